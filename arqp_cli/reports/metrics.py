"""The columns that a report compares, and the words for them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from ..errors import InputError
from ..runs.columns import Row
from .formulas import typeset
from .naming import COST
from .profiles import Study
from .summary import number_in

_WORDS = {
    "derivative_evals": "derivative evaluations",
    "f_evals": "evaluations of f",
    "derivative_cost": "derivative cost",
    "f_cost": "cost of f",
    "seconds": "time",
    "nfev": "calls of f",
    "njev": "calls of the gradient",
    "nhev": "calls of the Hessian",
}
_USUAL = ("derivative_evals", "f_evals", "derivative_cost", "seconds")


def words_for(metric: str) -> str:
    return _WORDS.get(metric, metric)


def title_for(metric: str) -> str:
    """A column of the user's own keeps its spelling."""
    words = words_for(metric)
    return words[0].upper() + words[1:] if metric in (*_WORDS, COST) else metric


def chosen_metrics(study: Study, asked: Sequence[str]) -> list[str]:
    """Return those asked for; or else the usual ones that every configuration has."""
    for metric in asked:
        if names := study.lacking(partial(number_in, column=metric)):
            cause = f"solved runs of {typeset(names[0])} have no number in that column"
            raise InputError(f"--metric {metric}: {cause}")
    known = [m for m in _WORDS if _is_in(study.rows, m)]
    shared = [m for m in known or _USUAL if not study.lacking(partial(number_in, column=m))]
    if not (asked or shared):
        raise InputError(
            f"the tables share none of the counts {', '.join(_WORDS)}; name a column with --metric"
        )
    return list(dict.fromkeys(asked)) or [m for m in shared if m in _USUAL] or shared


def _is_in(rows: Sequence[Row], column: str) -> bool:
    return any(row[column] is not None for row in rows)
