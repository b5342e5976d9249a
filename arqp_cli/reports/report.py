"""Choose a report's tables and figures, and say on each what ran and what was left out."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from ..errors import InputError
from ..files.histories import COUNTS, read_history
from ..files.table import is_solved
from ..runs.columns import Row
from . import figures, tables
from .caveats import Caveat, listed, replaced
from .naming import counted
from .profiles import Cost, Histories, Study, budget
from .summary import METRICS, Summary, TextTable, number_in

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
_USUAL_METRICS = ("derivative_evals", "f_evals", "derivative_cost", "seconds")
_DECREASE_TOLERANCES = ("1e-1", "1e-3", "1e-5", "1e-7")  # Moré and Wild's.
_LONGEST_FILE_NAME = 80


@dataclass(frozen=True)
class Choices:
    metrics: Sequence[str] = ()
    renamed: Mapping[str, str] = field(default_factory=dict)
    tau_max: float = math.inf
    histories: Path | None = None


class Drawing(NamedTuple):
    name: str
    """Of its file, without the suffix."""
    caption: str
    draw: Callable[[], Figure]
    """Hundreds of figures would fill the memory, so each is made when it is needed."""


class Report:
    def __init__(self, rows: Sequence[Row], choices: Choices, caveats: Sequence[Caveat]) -> None:
        self.study = study = Study(rows, choices.renamed)
        self._choices, self.metrics = choices, self._metrics(choices.metrics)
        self.caveats = [*caveats, *replaced(rows), *_uneven(study)]
        # By default the tables also hold the usual columns that only some configurations have.
        usual = [m for m in METRICS if any(number_in(row, m) is not None for row in study.rows)]
        columns = list(dict.fromkeys(choices.metrics or [*usual, *self.metrics]))
        summary = Summary(study.rows, choices.renamed, columns)
        facts = [caveat.fact for caveat in self.caveats if caveat.fact]
        self.notes = [*summary.notes(), *facts]
        """What every table and figure has to say."""
        means, *failures = summary.tables()
        others = {"common": tables.common_means(study, columns)}
        others |= {"failures": failures[0]} if failures else {}
        for metric in self.metrics if choices.metrics else self.metrics[:1]:
            name = _file_name("problems", metric, others) if "problems" in others else "problems"
            others[name] = tables.by_problem(study, metric, f"{_capital(metric)} by problem")
        self.tables: dict[str, TextTable] = {
            "settings": tables.settings(study),
            "summary": means.noting(facts),
            **{name: table.noting(self.notes) for name, table in others.items()},
        }
        self.profiles: list[Drawing] = []
        self.descents: dict[str, Drawing] = {}
        self._add_profiles()
        if choices.histories:
            histories = self._histories(choices.histories)
            self._add_decrease_profiles(histories)
            self._add_descents(histories)
        if spreads := study.seed_spread(metric := self.metrics[0]):
            caption = "Spread over seeds, with one dot for each problem."
            note = " ".join(self.notes)
            draw = partial(
                figures.spread, spreads, _WORDS.get(metric, metric), list(study.runs), note
            )
            self.profiles.append(Drawing("seeds", caption, draw))

    def _lacking(self, cost: Cost) -> list[str]:
        """The configurations with a solved run whose cost is not known."""
        return [
            name
            for name, runs in self.study.runs.items()
            if any(is_solved(row) and cost(row) is None for own in runs.values() for row in own)
        ]

    def _metrics(self, asked: Sequence[str]) -> list[str]:
        """Those asked for; or else the usual ones that every configuration has."""
        for metric in asked:
            if names := self._lacking(partial(number_in, column=metric)):
                raise InputError(
                    f"--metric {metric}: solved runs of {names[0]} have no number in that column"
                )
        known = [m for m in _WORDS if any(row[m] is not None for row in self.study.rows)]
        shared = [
            m for m in known or _USUAL_METRICS if not self._lacking(partial(number_in, column=m))
        ]
        if not (asked or shared):
            raise InputError(
                f"the tables share none of the counts {', '.join(_WORDS)}; "
                "name a column with --metric"
            )
        return list(dict.fromkeys(asked)) or [m for m in shared if m in _USUAL_METRICS] or shared

    def _add_profile(
        self,
        name: str,
        caption: str,
        cost: Cost,
        xlabel: str,
        *,
        title: str = "",
        without: Collection[str] = (),
        remark: str = "",
    ) -> None:
        study = self.study
        curves = {key: curve for key, curve in study.curves(cost).items() if key not in without}
        seeds = study.curves_by_seed(cost)
        notes = [f"{counted(len(study.shared or study.problems), 'problem')}."]
        notes += ["Bands span the seeds."] * any(c != own[0] for own in seeds.values() for c in own)
        notes += [remark] * bool(remark)
        widest = self._choices.tau_max if "performance-" in name else math.inf
        draw = partial(
            figures.profile, curves, xlabel, widest, seeds=seeds, order=list(study.runs),
            title=title, note=" ".join([*notes, *self.notes]),
        )  # fmt: skip
        self.profiles.append(Drawing(name, caption, draw))

    def _add_profiles(self) -> None:
        for metric in self.metrics:
            words = _WORDS.get(metric, metric)
            self._add_profile(
                _file_name("performance", metric, [each.name for each in self.profiles]),
                f"Performance profile (Dolan-Moré) of {words}.",
                self.study.ratio(metric),
                f"τ: {words} / the best",
            )
        # A curve at zero would say that a solver failed, where its table only lacks a column.
        lacking = self._lacking(budget)
        if any(c.values for name, c in self.study.curves(budget).items() if name not in lacking):
            self._add_profile(
                "data-profile",
                "Data profile of the solved runs, with the budget in simplex gradients.",
                budget,
                "(f evals + n × derivative evals) / (n + 1)",
                without=lacking,
                remark=f"Not drawn, for want of n or counts: {listed(lacking)}." * bool(lacking),
            )

    def _histories(self, folder: Path) -> Histories:
        rows = {id(row): row for row in self.study.rows}
        history = cache(lambda key: read_history(folder, rows[key]))
        missing = sum(history(key) is None for key in rows)
        if missing == len(rows):
            raise InputError(
                f"{folder} holds no history of these runs; sweep with --histories {folder}"
            )
        if missing:
            self.caveats.append(
                Caveat("", f"{folder} lacks the histories of {counted(missing, 'run')}.")
            )
        return lambda row: history(id(row))

    def _add_decrease_profiles(self, histories: Histories) -> None:
        found = {
            name: [histories(row) is not None for own in runs.values() for row in own]
            for name, runs in self.study.runs.items()
        }
        lacking = [name for name, own in found.items() if not any(own)]
        missing = sum(own.count(False) for own in found.values() if any(own))
        remarks = [f"Not drawn, for want of histories: {listed(lacking)}."] * bool(lacking)
        remarks += [f"Unsolved for want of a history: {counted(missing, 'run')}."] * bool(missing)
        for tolerance in _DECREASE_TOLERANCES:
            data, ratio = self.study.decrease_costs(histories, float(tolerance))
            for kind, cost, xlabel in (
                ("data", data, "(calls of f + n × gradients) / (n + 1)"),
                ("performance", ratio, "τ: (calls of f + n × gradients) / the best"),
            ):
                self._add_profile(
                    f"decrease-{kind}-{tolerance}",
                    f"{kind.title()} profile (Moré-Wild) on the decrease of f, to {tolerance}.",
                    cost,
                    xlabel,
                    title=f"Solved: within {tolerance} of the best decrease",
                    without=lacking,
                    remark=" ".join(remarks),
                )

    def _add_descents(self, histories: Histories) -> None:
        count = next((metric for metric in self.metrics if metric in COUNTS), "nfev")
        for problem in self.study.problems:
            runs = self.study.descents(problem, histories, count)
            if any(runs.values()):
                seeds = any(run != own[0] for own in runs.values() for run in own)
                notes = ["Medians, with bands that span the seeds."] * seeds + self.notes
                self.descents[problem] = Drawing(
                    _file_name("progress", problem, [d.name for d in self.descents.values()], "/"),
                    f"The least f so far against {_WORDS[count]}.",
                    partial(figures.descents, problem, runs, _WORDS[count], " ".join(notes)),
                )


def _uneven(study: Study) -> list[Caveat]:
    """Merged tables seldom hold the same problems."""
    total, shared = len(study.problems), len(study.shared)
    if shared == total:
        return []
    advice = " ".join(
        f"{name} lacks {listed(missing)}."
        for name, runs in study.runs.items()
        if (missing := [problem for problem in study.problems if problem not in runs])
    )
    fact = (
        f"Profiles use only the {shared} of {total} problems that every configuration ran."
        if shared
        else "No problem was run by every configuration, so profiles count one not run as unsolved."
    )
    return [Caveat(fact, advice)]


def _capital(metric: str) -> str:
    """A column of the user's own keeps its spelling."""
    words = _WORDS.get(metric)
    return words[0].upper() + words[1:] if words else metric


def _file_name(kind: str, text: str, taken: Collection[str], joint: str = "-") -> str:
    """Safe in any file system, also one that ignores case, and unlike those that are taken."""
    name = kind + joint + re.sub(r"\W", "_", text)[:_LONGEST_FILE_NAME]
    name = name.encode()[: 2 * _LONGEST_FILE_NAME].decode(errors="ignore")
    return f"{name}-{len(taken)}" if name.lower() in map(str.lower, taken) else name
