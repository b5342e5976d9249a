"""SIF files on disk: the folder MASTSIF, and what a file says of itself before it is built."""

from __future__ import annotations

import contextlib
import os
import re
from functools import cache
from pathlib import Path

from ...support.errors import InputError
from ...support.limits import INFINITE_BOUND, MAX_FILE_BYTES
from ...support.text import read_bytes
from ..cache import cached
from ..entry import Entry, Params, listed_values, spellings
from ..separable.structure import Structure
from .cards import Card, data_cards, lines_of, parts_of, reading
from .data import DEFAULT, INTEGER_MARKS, Data
from .parameters import is_settable

COLLECTION = "https://bitbucket.org/optrove/sif"
_CLASSIFICATION = re.compile(r"^\*.*classification ++(?:C-C?)?(\S+)", re.IGNORECASE | re.MULTILINE)
_REVISION = b"2"
"""Raise it when the reader takes a file in another way, so that no cached reading is used."""


def unavailable() -> str:
    """Why names cannot be looked up in MASTSIF; empty if they can."""
    folder = os.environ.get("MASTSIF")
    if folder and names(Path(folder)):
        return ""
    fault = f"MASTSIF ({folder}) holds no SIF file" if folder else "MASTSIF is not set"
    return f"{fault}; point it to a clone of {COLLECTION}. A path to a SIF file works without it"


def names(folder: Path) -> dict[str, Path]:
    """Each SIF file in the folder, under all its spellings."""
    return _names(folder, folder.stat().st_mtime_ns) if folder.is_dir() else {}


@cache
def _names(folder: Path, changed: int) -> dict[str, Path]:
    paths = [path for path in sorted(folder.iterdir()) if path.suffix.upper() == ".SIF"]
    found = {spelling: path for path in paths for spelling in spellings(path.stem)}
    return found | {path.stem.upper(): path for path in paths}


def content_of(path: Path) -> bytes:
    return read_bytes(path, MAX_FILE_BYTES)


def entry(path: Path, name: str, source: str) -> Entry:
    lines = lines_of(content := content_of(path))
    marked = (
        Card.of(i, text) for i, text in enumerate(lines, 1) if "$-P" in text and text[0] == " "
    )
    try:
        defaults: Params = {
            card.f2.strip(): int(card.operand) if card.code == "IE" else card.operand
            for card in filter(is_settable, marked)
        }
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    text = "\n".join(line for line in lines if line[:1] == "*" or "$-P" in line)
    label = found[1].upper() if (found := _CLASSIFICATION.search(text)) else ""
    n = int(size[1]) if (size := re.search(r"-(\d{1,18})-\w+$", label)) else None
    kind = _kind(content, lines)
    return Entry(
        name, source, kind, n, label, defaults, listed_values(text, defaults), path=str(path)
    )


def _kind(content: bytes, lines: list[str]) -> str:
    """From the cards, since a file's classification is a comment, and some are wrong."""
    bounds = []
    for section, card in data_cards(lines, "GROUPS", "BOUNDS"):
        if section == "BOUNDS":
            bounds.append(card)
        elif card.is_constraint:
            return "constrained"
    codes = {card.code for card in bounds}
    if codes <= {"FR", "XR"} and bounds and bounds[0].f3 == DEFAULT:
        return "unconstrained"
    if codes & {"FR", "XR", "MI", "XM"} and not codes & {"FX", "XX", "ZX", "ZL", "ZU"}:
        # Whether every variable is freed shows only when the cards are carried out.
        with contextlib.suppress(InputError):
            data = Data(next(parts_of(content)), {})
            if all(
                sign * side.get(i, side.default) >= INFINITE_BOUND
                for i in range(len(data.variables))
                for sign, side in ((-1, data.lower), (1, data.upper))
            ):
                return "unconstrained"
    return "bounded"


def has_integers(found: Entry) -> bool:
    cards = data_cards(lines_of(content_of(Path(found.path))), "VARIABLES")
    return any(card.f3 in INTEGER_MARKS for _, card in cards)


def load_structure(found: Entry, params: Params) -> Structure:
    content = content_of(Path(found.path))

    def build() -> Structure:
        from .reader import read

        with reading(found.name):
            return read(content, params)

    return cached("sif/problem", _REVISION + content, found.defaults | params, build)
