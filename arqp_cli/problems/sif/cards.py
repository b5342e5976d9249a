"""From a file's bytes to its sections and cards, in the fixed form."""

from __future__ import annotations

import contextlib
import math
import re
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple

from ...support.errors import ArqpWarning, InputError
from ...support.text import decoded, split_lines

_SYNONYMS = {
    "GROUPS": ("ROWS", "CONSTRAINTS"),
    "VARIABLES": ("COLUMNS",),
    "CONSTANTS": ("RHS", "RHS'"),
    "QUADRATIC": ("HESSIAN", "QUADS", "QUADOBJ", "QSECTION", "QMATRIX"),
}
_INDICATORS = {
    **{
        word: word for word in ("NAME", "RANGES", "BOUNDS", "START POINT", "OBJECT BOUND", "ENDATA")
    },
    **{f"{a} {b}": f"{a} {b}" for a in ("ELEMENT", "GROUP") for b in ("TYPE", "USES")},
    **{word: word for word in ("ELEMENTS", "TEMPORARIES", "GLOBALS", "INDIVIDUALS")},
    **{other: word for word, others in _SYNONYMS.items() for other in (word, *others)},
}
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[ED]([-+]?\d+)|([-+]\d+))?", re.IGNORECASE)
_HARMLESS_CUT = 1e-6  # Many CUTEst files write a few more digits than their field holds.
_file_name: ContextVar[str | None] = ContextVar("file_name", default=None)


@contextlib.contextmanager
def reading(name: str | None) -> Iterator[None]:
    """Let the warnings within this block name their file. With None, there are none."""
    token = _file_name.set(name)
    try:
        yield
    finally:
        _file_name.reset(token)


def warn_of_file(text: str) -> None:
    if name := _file_name.get():
        warnings.warn(f"{name}: {text}", ArqpWarning, stacklevel=2)


class Card(NamedTuple):
    """A data card. The report numbers its fields from 1, and so do these names.

    Leading blanks are part of a name, as they are to the Fortran decoder.
    """

    line: int
    code: str
    f2: str
    f3: str
    f5: str
    text: str

    @classmethod
    def of(cls, line: int, text: str) -> Card:
        # A dollar sign at the start of field 3 or 5 begins a comment.
        fields = text[:14] if text[14:15] == "$" else text[:39] if text[39:40] == "$" else text
        names = (_name(fields[span]) for span in (slice(4, 14), slice(14, 24), slice(39, 49)))
        return cls(line, text[1:3].strip().upper(), *names, text)  # type: ignore[call-arg]

    def trimmed(self) -> Card:
        """For names that stand in Fortran formulas, where blanks do not count."""
        return self._replace(f2=self.f2.strip(), f3=self.f3.strip(), f5=self.f5.strip())

    @property
    def operand(self) -> float:
        """Field 4 of a parameter's card. Blank means 0, unless a number stands beside the field."""
        beside = [self.f3] * self.code.endswith("E") + self.text[36:49].split()[:1]
        return self.number(4, 0.0 if all(_read(t.strip()) is None for t in beside) else None)

    @property
    def formula(self) -> str:
        """Field 7."""
        if self.text[65:].strip() and self.text[64:66].count(" ") == 0 and "$" not in self.text:
            raise self.fault("the formula runs past column 65; continue it on a card with a +")
        return self.text[24:65]

    @property
    def is_constraint(self) -> bool:
        """Of a card in the section GROUPS."""
        return self.code[-1:] in ("G", "L", "E") and self.code[:-1] in ("", "X", "Z", "D")

    def number(self, field: int, blank: float | None = 0.0) -> float:
        """Field 4 or 6. Blanks inside it do not count, as in Fortran."""
        start = {4: 24, 6: 49}[field]
        text = self.text[start : start + 12].partition("$")[0].replace(" ", "")
        if not text and blank is not None:
            return blank
        value = _read(text)
        if value is None or not math.isfinite(value):
            columns = f"columns {start + 1} to {start + 12}"
            raise self.fault(f"field {field} ({columns}) must be a number, not {text!r}")
        if (
            text
            and (early := re.search(r" ([-+.\d]+)$", self.text[start - 10 : start]))
            and self.text[start] != " "
        ):
            self._warn_if_cut(early[1] + text, text)
        if spill := re.match(
            r"[-+.\dEDed]+", self.text[start + 12 : start + 15 if field == 4 else None]
        ):
            self._warn_if_cut(text + spill[0], text)
        return value

    def _warn_if_cut(self, written: str, kept: str) -> None:
        meant, read = _read(written), _read(kept) or 0.0
        if meant is not None and not math.isclose(meant, read, rel_tol=_HARMLESS_CUT):
            warn_of_file(
                f"line {self.line}: {written} lies partly outside its field, and is read as {kept}"
            )

    def fault(self, cause: str) -> InputError:
        return InputError(f"line {self.line}: {cause}")


def _name(field: str) -> str:
    # A word in quotes, such as 'SCALE', is a keyword wherever it begins.
    return field.strip() if "'" in field and field.lstrip()[0] == "'" else field.rstrip()


def _read(text: str) -> float | None:
    found = _NUMBER.fullmatch(text)
    return float(f"{found[1]}e{found[2] or found[3] or 0}") if found else None


class Section(NamedTuple):
    name: str
    line: int
    cards: list[Card]


def lines_of(data: bytes) -> list[str]:
    text, _ = decoded(data)
    return [line.expandtabs().rstrip() for line in split_lines(text.replace("\xa0", " "))]


def parts_of(data: bytes) -> Iterator[list[Section]]:
    """The data part, and then the parts that define elements and groups. Each ends at ENDATA."""
    sections: list[Section] = []
    begun, number = False, 0
    for number, text in enumerate(lines_of(data), start=1):
        if not text or text[0] == "*":
            continue
        name = _indicator(text) if text[0] != " " else None
        if text.upper().startswith("FREE FORMAT"):
            raise InputError(f"line {number}: the free form is not read; use the fixed form")
        if not sections and name not in (("ELEMENTS", "GROUPS") if begun else ("NAME",)):
            # Fortran routines may follow the last part. A formula that calls one is refused.
            if begun or text.upper().startswith("FIXED FORMAT"):
                continue
            raise InputError(f"line {number}: a SIF file begins with a NAME card in column 1")
        if name == "ENDATA":
            yield sections
            sections, begun = [], True
        elif name:
            sections.append(Section(name, number, []))
        elif text[0] == " ":
            sections[-1].cards.append(Card.of(number, text))
        elif not text.upper().startswith("FIXED FORMAT"):
            raise InputError(
                f"line {number}: {text[:14].strip()!r} is no section; data cards begin with a blank"
            )
    if sections or not begun:
        raise InputError(
            f"line {number}: the file ends without {'ENDATA' if sections else 'a NAME card'}"
        )


def data_cards(lines: list[str], *wanted: str) -> Iterator[tuple[str, Card]]:
    """The cards of some sections of the data part, each with its section. Nothing is checked."""
    section = None
    for number, text in enumerate(lines, start=1):
        if text[:1] not in " *":
            if (section := _indicator(text)) == "ENDATA":
                return
        elif section in wanted and text[:1] == " ":
            yield section, Card.of(number, text)


def _indicator(text: str) -> str | None:
    words = text.upper().split()
    return _INDICATORS.get(" ".join(words[:2])) or _INDICATORS.get("".join(words[:1]))
