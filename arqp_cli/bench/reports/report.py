"""Choose a report's tables and figures, and say on each what ran and what was left out."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ...runs.columns import Row
from ...support.errors import InputError
from ...support.text import one_line
from ..files.histories import read_history
from . import tables
from .caveats import Caveat, listed, replaced, unnamed_settings
from .gallery import Gallery, file_name
from .metrics import chosen_metrics, finding, ranked, ranking_table, title_for
from .naming import counted, labels, name_like
from .profiles import Histories, Study
from .summary import METRICS, Summary, TextTable, number_in
from .tables import Trend, usual_column


@dataclass(frozen=True)
class Choices:
    metrics: Sequence[str] = ()
    renamed: Mapping[str, str] = field(default_factory=dict)
    tau_max: float = math.inf
    histories: Path | None = None
    against: str = ""
    """The column to plot the metrics against."""
    baseline: str = ""
    """Words that name the configuration with which the others are compared."""


class Report:
    def __init__(self, rows: Sequence[Row], choices: Choices, caveats: Sequence[Caveat]) -> None:
        self.study = study = Study(rows, choices.renamed)
        self.metrics = metrics = chosen_metrics(study, choices.metrics)
        self.caveats = [*caveats, *replaced(rows), *_uneven(study), *unnamed_settings(study.names)]
        signed = [metric for metric in metrics if not study.is_cost(metric)]
        if signed:
            advice = f"{listed(signed)} has values below 0, and so no means, profile or pairs."
            self.caveats.append(Caveat("", advice))
        histories = self._histories(choices.histories) if choices.histories else None
        # By default the tables also hold the usual columns that only some configurations have.
        usual = [m for m in METRICS if any(number_in(row, m) is not None for row in study.rows)]
        columns = list(dict.fromkeys(choices.metrics or [*usual, *metrics]))
        summary = Summary(study.rows, choices.renamed, columns)
        facts = [caveat.fact for caveat in self.caveats if caveat.fact]
        self.notes = [*summary.notes(), *facts]
        """What every table and figure has to say."""
        order = ranked(study, metrics[0])
        baseline = _baseline(study, choices.baseline) if choices.baseline else order[0]
        self.finding = finding(study, order, metrics[0])
        column = choices.against or usual_column(study)
        trend = Trend(study, column, choices.renamed) if column else None
        # Tables and plots of single problems are many, so only a metric that is named gets them.
        detailed = metrics if choices.metrics else metrics[:1]

        means, *failures = summary.tables()
        others = {"ranking": ranking_table(study, order, baseline, metrics)}
        others |= {"common": tables.common_means(study, columns)}
        others |= {"failures": failures[0]} if failures else {}
        others |= {"against": tables.against(trend, metrics)} if trend else {}
        for metric in detailed:
            name = file_name("problems", metric, others) if "problems" in others else "problems"
            others[name] = tables.by_problem(study, metric, f"{title_for(metric)} by problem")
        self.tables: dict[str, TextTable] = {
            "settings": tables.settings(study),
            "summary": means.noting(facts),
            **{name: table.noting(self.notes) for name, table in others.items()},
        }

        self.gallery = gallery = Gallery(study, self.notes, choices.tau_max)
        if trend:
            gallery.add_trends(trend, metrics)
        gallery.add_profiles([metric for metric in metrics if metric not in signed])
        for metric in (metric for metric in detailed if metric not in signed):
            gallery.add_pairs(baseline, metric)
        if histories:
            gallery.add_decrease_profiles(histories)
            gallery.add_descents(histories, metrics)

    def _histories(self, folder: Path) -> Histories:
        found = {id(row): read_history(folder, row) for row in self.study.rows}
        missing = sum(history is None for history in found.values())
        if missing == len(found):
            raise InputError(
                f"{folder} holds no history of these runs; sweep with --histories {folder}"
            )
        if missing:
            advice = f"{one_line(folder.name)} lacks the histories of {counted(missing, 'run')}."
            self.caveats.append(Caveat("", advice))
        if late := sum(history.has_late_counts for history in found.values() if history):
            fact = (
                f"The histories of {counted(late, 'run')} are from before arqp 0.6, and charge "
                "arqp one more gradient at each point than a peer."
            )
            self.caveats.append(Caveat(fact, "Sweep again with --retry old to renew them."))
        return lambda row: found[id(row)]


def _baseline(study: Study, words: str) -> str:
    """The words may be those of the name that --label has replaced."""
    original = {name: study.names[key] for key, name in labels(study.names).items()}
    names = original | {name: name for name in study.runs}
    if not (name := name_like(words, list(original)) or name_like(words, list(study.runs))):
        raise InputError(
            f"--baseline {words!r} names no one configuration; they are: {'; '.join(original)}"
        )
    return names[name]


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
