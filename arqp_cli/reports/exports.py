"""A report's figures and tables as files."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from pathlib import Path

from ..files.outputs import STAMP, write_whole
from . import markup
from .drawing import save
from .gallery import Drawing
from .latex import latex
from .report import Report
from .summary import TextTable


def exports(
    report: Report, folder: Path, formats: Sequence[str], has_captions: bool = True
) -> dict[Path, Callable[[], None]]:
    """Each file that an export would write, with what writes it.

    Figures without their captions drawn in come with a table of those.
    """
    files: dict[Path, Callable[[], None]] = {}
    tables = report.tables | ({} if has_captions else {"captions": _captions(report)})
    for name, table in tables.items():
        texts = {
            "tex": f"% {STAMP}\n" + latex(table, re.sub(r"[^A-Za-z0-9]", "-", name)),
            "md": f"<!-- {STAMP} -->\n\n" + markup.markdown(table),
        }
        wanted = texts.keys() & formats
        for suffix in wanted or ["md"] * (name == "captions"):
            path = folder / f"{name}.{suffix}"
            files[path] = partial(write_whole, path, texts[suffix].encode())
    # A figure's formats follow each other, so it is drawn once for all of them.
    drawn = lru_cache(1)(lambda drawing: drawing.draw(**{} if has_captions else {"note": ""}))

    def write(drawing: Drawing, path: Path) -> None:
        save(drawn(drawing), path)

    for drawing in report.gallery.drawings:
        for suffix in (suffix for suffix in formats if suffix not in ("tex", "md")):
            path = folder / f"{drawing.name}.{suffix}"
            files[path] = partial(write, drawing, path)
    return files


def _captions(report: Report) -> TextTable:
    rows = [[each.name, f"{each.caption} {each.note}".strip()] for each in report.gallery.drawings]
    return TextTable("Captions of the figures", ["figure", "caption"], rows, report.notes)
