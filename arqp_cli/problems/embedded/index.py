"""The names, kinds and parameters of S2MPJ's problems, read without building them."""

from __future__ import annotations

import csv
import importlib.util
import re
from functools import cache
from pathlib import Path

from ...support.errors import InputError
from ..entry import Entry, Params, listed_values

_KINDS = {"u": "unconstrained", "b": "bounded", "l": "constrained", "n": "constrained"}
_DEFAULT = re.compile(r"if nargin<\d+:\s+v_\['(.+?)'\] = (int|float)\((.+?)\);")


@cache
def s2mpj_folder() -> Path:
    # Importing optiprofiler takes a second, and only its files are needed.
    spec = importlib.util.find_spec("optiprofiler")
    if spec is None or spec.origin is None:
        raise InputError(
            "the embedded source needs optiprofiler: pip install 'optiprofiler==2.0.*'"
        )
    return Path(spec.origin).parent / "problem_libs" / "s2mpj"


def s2mpj_file(name: str) -> Path:
    return s2mpj_folder() / "src" / "python_problems" / f"{name}.py"


@cache
def s2mpj_index() -> dict[str, tuple[str, int]]:
    """Each problem's kind and default size."""
    with (s2mpj_folder() / "probinfo_python.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.reader(file))[1:]
    return {row[0]: (_KINDS[row[1]], int(row[3])) for row in rows if row[1] in _KINDS}


@cache
def s2mpj_entry(name: str) -> Entry:
    text = s2mpj_file(name).read_text(encoding="utf-8")
    defaults: Params = {
        key: int(float(value)) if kind == "int" else float(value)
        for key, kind, value in _DEFAULT.findall(text)
    }
    classification = re.search(r'self\.pbclass\s*=\s*"(?:C-C?)?(.*?)"', text)
    kind, n = s2mpj_index()[name]
    label = classification[1] if classification else ""
    return Entry(name, "embedded", kind, n, label, defaults, listed_values(text, defaults))
