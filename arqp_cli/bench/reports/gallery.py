"""Choose a report's figures, and say on each what it leaves out."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import NamedTuple

from matplotlib.figure import Figure

from ..files.histories import COUNTS
from . import comparisons, figures
from .caveats import listed
from .drawing import Style, grid_styles, line_style
from .metrics import title_for, words_for
from .naming import counted
from .profiles import Cost, Histories, Study, budget
from .tables import Trend

_DECREASE_TOLERANCES = ("1e-1", "1e-3", "1e-5", "1e-7")  # Moré and Wild's.
_LONGEST_FILE_NAME = 80


class Drawing(NamedTuple):
    name: str
    """Of its file, without the suffix."""
    caption: str
    note: str
    """What this figure alone has to say."""
    draw: Callable[..., Figure]
    """Hundreds of figures would fill the memory, so each is made when it is needed. By default it
    has all its notes drawn in; `note=""` leaves them out."""
    has_legend: bool = True
    """If so, `draw(has_legend=False)` leaves that out."""


class Gallery:
    """The figures of one study, in groups."""

    def __init__(self, study: Study, notes: Sequence[str], tau_max: float) -> None:
        """`notes` go on every figure."""
        self._study, self._notes, self._tau_max = study, notes, tau_max
        self.styles = {name: line_style(i) for i, name in enumerate(study.runs)}
        self.trend_styles: dict[str, Style] = {}
        self.trends: list[Drawing] = []
        self.profiles: list[Drawing] = []
        self.pairs: list[Drawing] = []
        self.decreases: list[Drawing] = []
        self.descents: dict[str, Drawing] = {}

    @property
    def drawings(self) -> list[Drawing]:
        return [*self.trends, *self.profiles, *self.pairs, *self.decreases, *self.descents.values()]

    def add_trends(self, trend: Trend, metrics: Sequence[str]) -> None:
        """Call this first, since it also gives the configurations of one curve one colour."""
        self.styles = grid_styles(trend.places()) or self.styles
        self.styles = {name: self.styles[name] for name in self._study.runs}
        column, shares, common = trend.column, trend.shares_solved(), len(self._study.common)
        self.trend_styles = comparisons.trend_styles(shares)
        draw = partial(comparisons.trend, is_numeric=trend.is_numeric)
        for metric in metrics if common else ():
            drawing = self._drawing(
                self._name("against", f"{column} {metric}"),
                f"{title_for(metric)} against {column}.",
                trend.note([metric]),
                partial(draw, trend.means(metric), trend.values, column, words_for(metric)),
            )
            self.trends.append(drawing)
        drawing = self._drawing(
            self._name("against", f"{column} solved"),
            f"The share of problems solved, against {column}.",
            self._size(),
            partial(draw, shares, trend.values, column, "share of problems solved", is_share=True),
        )
        self.trends.append(drawing)

    def add_profiles(self, metrics: Sequence[str]) -> None:
        study = self._study
        for metric in metrics:
            self._add_profile(
                self.profiles,
                self._name("performance", metric),
                f"Performance profile (Dolan-Moré) of {words_for(metric)}.",
                study.ratio(metric),
                f"τ: {words_for(metric)} / the best",
            )
        # A curve at zero would say that a solver failed, where its table only lacks a column.
        lacking = study.lacking(budget)
        if any(c.values for name, c in study.curves(budget).items() if name not in lacking):
            self._add_profile(
                self.profiles,
                "data-profile",
                "Data profile of the solved runs, with the budget in simplex gradients.",
                budget,
                "(f evals + n × derivative evals) / (n + 1)",
                without=lacking,
                remark=f"Not drawn, for want of n or counts: {listed(lacking)}." * bool(lacking),
            )
        if metrics and (spreads := study.seed_spread(metrics[0])):
            draw = partial(figures.spread, spreads, words_for(metrics[0]), self.styles)
            caption = "Spread over seeds, with one dot for each problem."
            self.profiles.append(self._drawing("seeds", caption, "", draw, has_legend=False))

    def add_pairs(self, baseline: str, metric: str) -> None:
        """Add a plot of each other configuration against the baseline."""
        for name in self._study.runs:
            if name != baseline and (ratios := self._study.log_ratios(name, baseline, metric)):
                size = counted(len(ratios), "problem")
                failures = " Hatched bars are failures." * (not all(map(math.isfinite, ratios)))
                drawing = self._drawing(
                    self._name("ratio", f"{metric} {name}"),
                    f"{title_for(metric)} of {name} over that of {baseline}.",
                    f"A bar for each of the {size} that either solves.{failures}",
                    partial(comparisons.log_ratios, ratios, name, baseline, words_for(metric)),
                    has_legend=False,
                )
                self.pairs.append(drawing)

    def add_decrease_profiles(self, histories: Histories) -> None:
        found = {
            name: [histories(row) is not None for own in runs.values() for row in own]
            for name, runs in self._study.runs.items()
        }
        lacking = [name for name, own in found.items() if not any(own)]
        missing = sum(own.count(False) for own in found.values() if any(own))
        remarks = [f"Not drawn, for want of histories: {listed(lacking)}."] * bool(lacking)
        remarks += [f"Unsolved for want of a history: {counted(missing, 'run')}."] * bool(missing)
        for tolerance in _DECREASE_TOLERANCES:
            data, ratio = self._study.decrease_costs(histories, float(tolerance))
            for kind, cost, xlabel in (
                ("data", data, "(calls of f + n × gradients) / (n + 1)"),
                ("performance", ratio, "τ: (calls of f + n × gradients) / the best"),
            ):
                self._add_profile(
                    self.decreases,
                    f"decrease-{kind}-{tolerance}",
                    f"{kind.title()} profile (Moré-Wild) on the decrease of f, to {tolerance}.",
                    cost,
                    xlabel,
                    title=f"Solved: within {tolerance} of the best decrease",
                    without=lacking,
                    remark=" ".join(remarks),
                )

    def add_descents(self, histories: Histories, metrics: Sequence[str]) -> None:
        count = next((metric for metric in metrics if metric in COUNTS), "nfev")
        for problem in self._study.problems:
            runs = self._study.descents(problem, histories, count)
            if not any(runs.values()):
                continue
            least = min(values[-1] for own in runs.values() for _, values in own)
            seeds = any(run != own[0] for own in runs.values() for run in own)
            self.descents[problem] = self._drawing(
                self._name("progress", problem, "/"),
                f"The least f so far against {words_for(count)}.",
                f"The least f, {least:.7g}, is drawn on the lowest line."
                + " Medians, with bands that span the seeds." * seeds,
                partial(figures.descents, problem, runs, least, words_for(count), self.styles),
            )

    def _add_profile(
        self,
        group: list[Drawing],
        name: str,
        caption: str,
        cost: Cost,
        xlabel: str,
        *,
        title: str = "",
        without: Collection[str] = (),
        remark: str = "",
    ) -> None:
        study = self._study
        curves = {key: curve for key, curve in study.curves(cost).items() if key not in without}
        seeds = study.curves_by_seed(cost)
        notes = [self._size()]
        notes += ["Bands span the seeds."] * any(c != own[0] for own in seeds.values() for c in own)
        notes += [remark] * bool(remark)
        widest = self._tau_max if "performance-" in name else math.inf
        draw = partial(
            figures.profile, curves, xlabel, widest, seeds=seeds, styles=self.styles, title=title
        )
        group.append(self._drawing(name, caption, " ".join(notes), draw))

    def _drawing(
        self,
        name: str,
        caption: str,
        note: str,
        draw: Callable[..., Figure],
        has_legend: bool = True,
    ) -> Drawing:
        whole = " ".join([note, *self._notes]).strip()
        return Drawing(name, caption, note, partial(draw, note=whole), has_legend)

    def _size(self) -> str:
        return f"{counted(len(self._study.profiled), 'problem')}."

    def _name(self, kind: str, text: str, joint: str = "-") -> str:
        taken = [each.name for each in self.drawings if each.name.startswith(kind)]
        return file_name(kind, text, taken, joint)


def file_name(kind: str, text: str, taken: Collection[str], joint: str = "-") -> str:
    """Safe in any file system, also one that ignores case, and unlike those that are taken."""
    name = kind + joint + re.sub(r"\W", "_", text)[:_LONGEST_FILE_NAME]
    name = name.encode()[: 2 * _LONGEST_FILE_NAME].decode(errors="ignore")
    return f"{name}-{len(taken)}" if name.lower() in map(str.lower, taken) else name
