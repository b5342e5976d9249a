"""The columns that a report compares, and the ranking of its configurations by them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

from ...runs.columns import Row
from ...support.errors import InputError
from .caveats import listed
from .formulas import typeset
from .naming import COST, counted
from .profiles import Study
from .summary import TextTable, heading, marked_best, number_in, number_text

_WORDS = {
    "derivative_evals": "derivative evaluations",
    "f_evals": "evaluations of f",
    "derivative_cost": "derivative cost",
    "f_cost": "cost of f",
    "seconds": "time",
    "cpu_seconds": "CPU time",
    "factorizations": "factorizations",
    "inner_iterations": "inner iterations",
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


_METRICS_SHOWN = 2  # The table stands beside a figure.


def ranked(study: Study, metric: str) -> list[str]:
    """Return the names: those that solve most come first, and among them the cheapest."""

    def rank(name: str) -> tuple[float, float]:
        mean = study.common_mean(name, metric)
        return -round(study.problems_solved(name), 9), math.inf if math.isnan(mean) else mean

    return sorted(study.runs, key=rank)


def ranking_table(
    study: Study, names: Sequence[str], baseline: str, metrics: Sequence[str]
) -> TextTable:
    total, common = len(study.profiled), len(study.common)
    solved = [study.problems_solved(name) for name in names]
    columns = {f"solved of {total}": marked_best([f"{round(s, 1):g}" for s in solved], max)}
    for metric in metrics[:_METRICS_SHOWN] if common else ():
        means = [study.common_mean(name, metric) for name in names]
        columns[heading(metric)] = marked_best(list(map(number_text, means)), min)
        if metric == metrics[0] and len(names) > 1 and (unit := means[names.index(baseline)]) > 0:
            columns["ratio"] = [f"{mean / unit:.2f}" for mean in means]
    notes = [f"{study.over_common(metrics[:_METRICS_SHOWN])}."] if common else []
    notes += [f"The ratio is to {baseline}."] * ("ratio" in columns)
    notes += ["A problem's seeds share its weight."] * any(s % 1 > 1e-9 for s in solved)
    rows = [[name, *(cells[i] for cells in columns.values())] for i, name in enumerate(names)]
    return TextTable("Ranking", ["configuration", *columns], rows, notes)


def finding(study: Study, names: Sequence[str], metric: str) -> str:
    """Return who solves most and who is cheapest, in words. Ties are named as ties."""
    total = counted(len(study.profiled), "problem")
    solved = {name: round(study.problems_solved(name), 1) for name in names}
    most = solved[names[0]]
    leaders = [name for name in names if solved[name] == most]
    if len(leaders) == len(names) > 1:
        text = f"Every configuration solves {most:g} of {total}."
    elif len(leaders) > 1:
        text = f"{len(leaders)} configurations share the most solved, {most:g} of {total}."
    else:
        text = f"{names[0]} solves {'the most, ' * (len(names) > 1)}{most:g} of {total}."
    means = {name: study.common_mean(name, metric) for name in names}
    if len(names) == 1 or not all(mean > 0 for mean in means.values()):
        return text
    least, greatest = min(means.values()), max(means.values())
    cheapest = [name for name in names if number_text(means[name]) == number_text(least)]
    if len(cheapest) == len(names):
        return f"{text} They do not differ in {words_for(metric)}."
    return (
        f"{text} The lowest mean of {words_for(metric)} is that of {listed(cheapest)}, and the "
        f"highest is {number_text(greatest / least)} times as large."
    )
