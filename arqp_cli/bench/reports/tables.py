"""The tables that set configurations side by side, or a metric against one setting's values."""

from __future__ import annotations

import statistics
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from ...runs.columns import Row
from ...support.errors import InputError
from ..files.table import is_solved
from .instances import full_name
from .naming import configuration, labels, problem_key, setting_text, settings_in, what_ran
from .profiles import Study, count_solved, different_minima
from .summary import TextTable, heading, marked_best, number_in, number_text

_MARKS = {
    "†": "solved runs reached different minima",
    "*": "some seeds failed and are left out",
    "‡": "some run settled without a certificate",
}


def settings(study: Study) -> TextTable:
    rows = [
        [name, ", ".join([settings_in(key)["solver"], *what_ran(key)])]
        for key, name in sorted(study.names.items(), key=lambda pair: pair[1])
    ]
    ours = any(row["format"] for row in study.rows)
    notes = ["Settings of arqp that are not named have their defaults."] * ours
    return TextTable("What ran", ["configuration", "solver and settings"], rows, notes)


def common_means(study: Study, metrics: Sequence[str]) -> TextTable:
    rows = [
        [name, *(number_text(study.common_mean(name, metric)) for metric in metrics)]
        for name in study.runs
    ]
    return TextTable(study.over_common(metrics), ["configuration", *map(heading, metrics)], rows)


def against(trend: Trend, metrics: Sequence[str]) -> TextTable:
    """The numbers of the plots against a setting."""
    shares, means = trend.shares_solved(), list(map(trend.means, metrics))
    rows = [
        [name, x or "–", f"{shares[name][x]:.0%}", *(number_text(each[name][x]) for each in means)]
        for name in shares
        for x in ("", *trend.values)
        if x in shares[name]
    ]
    header = ["configuration", trend.column, "solved", *map(heading, metrics)]
    return TextTable(f"Against {trend.column}", header, rows, [trend.note(metrics)])


def by_problem(study: Study, metric: str, title: str) -> TextTable:
    """Its narrow form numbers the configurations, and has neither ranges nor causes of failure."""
    seeds = any(len(rows) > 1 for runs in study.runs.values() for rows in runs.values())
    # A row that has n comes last, and stands for its problem.
    samples = {problem_key(row): row for row in sorted(study.rows, key=lambda row: bool(row["n"]))}
    sizes = {problem: row["n"] for problem, row in samples.items()}
    titles = {problem: full_name(row) for problem, row in samples.items()}
    has_sizes = any(sizes.values())

    def table(names: Sequence[str], brief: bool) -> TextTable:
        rows = [
            [
                titles[problem] + " †" * study.minima_differ(problem),
                *[str(sizes[problem] or "")] * has_sizes,
                *marked_best([_cost(study, c, problem, metric, brief) for c in study.runs], min),
            ]
            for problem in study.problems
        ]
        notes = ["The median over seeds" + ", with the range" * (not brief) + "."] * seeds
        notes += [
            f"{mark}: {meaning}."
            for mark, meaning in _MARKS.items()
            if any(row[0].endswith(f" {mark}") or mark in "".join(row[1:]) for row in rows)
        ]
        notes += ["A dash: not run."] * any("–" in row[1:] for row in rows)
        notes += ["Bold: the least."] * (len(names) > 1)
        return TextTable(title, ["problem", *["n"] * has_sizes, *names], rows, notes)

    numbers = [f"({i})" for i in range(1, len(study.runs) + 1)]
    key = "; ".join(f"{number} {name}" for number, name in zip(numbers, study.runs, strict=True))
    narrow = table(numbers, brief=True).noting([f"Columns: {key}."])
    return table(list(study.runs), brief=False)._replace(narrow=narrow)


def details(study: Study, problem: str, metrics: Sequence[str]) -> TextTable:
    rows = []
    for name, runs in study.runs.items():
        if own := runs.get(problem):
            solved = study.solved(name, problem)
            costs = [_cost(study, name, problem, metric) for metric in metrics]
            values = sorted(row["f"] for row in solved or own if row["f"] is not None)
            apart = values and different_minima(values[0], values[-1])
            f = " to ".join(number_text(v, 7) for v in values[:1] + values[-1:] * bool(apart))
            gradient_norms = (
                row["grad_norm"] for row in solved or own if row["grad_norm"] is not None
            )
            gradient_norm = number_text(max(gradient_norms, default=None), 2)
            failure = next((r["message"] or r["status"] for r in own if not is_solved(r)), "")
            rows.append([name, f"{len(solved)}/{len(own)}", *costs, f, gradient_norm, failure])
    header = ["configuration", "solved", *map(heading, metrics), "f", "gradient norm", "failure"]
    kept = [i for i in range(len(header)) if any(row[i] not in ("", "–") for row in rows)]
    return TextTable(problem, [header[i] for i in kept], [[row[i] for i in kept] for row in rows])


def _cost(study: Study, name: str, problem: str, metric: str, brief: bool = False) -> str:
    """The median over the solved seeds, with their range."""
    own, solved = study.runs[name].get(problem, []), study.solved(name, problem)
    if own and not solved:
        return "fail" if brief or not own[0]["status"][:1].isalpha() else str(own[0]["status"])
    costs = [cost for row in solved if (cost := number_in(row, metric)) is not None]
    if not costs:
        return "–"
    low, middle, high = (
        number_text(v, 3 if v < 100 else 4)
        for v in (min(costs), statistics.median(costs), max(costs))
    )
    marks = "*" * (len(solved) < len(own)) + "‡" * any(r["status"] == "settled" for r in solved)
    return middle + f" ({low}–{high})" * (low != high and not brief) + marks


_MOST_CURVES = 6  # More in one profile cannot be told apart.
Points = dict[str, dict[str, float]]
"""By curve, and by the setting's value as text. A curve that lacks the setting has only ""."""


class Trend:
    """The rows that the profiles use, by curve and by the value of one column."""

    def __init__(self, study: Study, column: str, renamed: Mapping[str, str]) -> None:
        self.column, self._study = column, study
        used = set(study.profiled)
        rows = [row for row in study.rows if problem_key(row) in used]
        texts = {_value(row, column) for row in rows} - {""}
        if len(texts) < 2:
            found = f"every run that has it has {min(texts)}" if texts else "no run has one"
            raise InputError(f"--against {column} needs two values or more, but {found}")
        numbers = {text: number_in({column: text.replace(",", " ")}, column) for text in texts}
        self.is_numeric = None not in numbers.values()
        self.values = sorted(texts, key=lambda t: (numbers[t] if self.is_numeric else 0, t))
        names = labels(study.names, renamed, apart=column)
        runs: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
        for row in rows:
            runs[names[configuration(row)]][_value(row, column)].append(row)
        # Runs without the setting are a line of their own, also beside others that have it.
        for name in [
            name for name, by_value in runs.items() if "" in by_value and len(by_value) > 1
        ]:
            runs[f"{name}, no {column}"][""] = runs[name].pop("")
        self.runs = dict(sorted(runs.items()))

    def means(self, metric: str) -> Points:
        """Return the geometric means over the problems that all configurations solve."""
        common = set(self._study.common)

        def mean(rows: Sequence[Row]) -> float:
            solved = _by_problem(row for row in rows if is_solved(row))
            return self._study.mean((solved[p] for p in solved if p in common), metric)

        return {name: {x: mean(rows) for x, rows in by.items()} for name, by in self.runs.items()}

    def note(self, metrics: Sequence[str]) -> str:
        """Return what the means are over. A column such as n parts the problems among them."""
        points = [rows for by_value in self.runs.values() for rows in by_value.values()]
        is_parted = any(not set(self._study.common) <= _by_problem(rows).keys() for rows in points)
        parted = f" Each point has only those with its {self.column}." * is_parted
        return f"{self._study.over_common(metrics)}.{parted}"

    def shares_solved(self) -> Points:
        """Return the shares solved. A problem's seeds share its weight."""

        def share(rows: Sequence[Row]) -> float:
            runs = _by_problem(rows).values()
            return count_solved(runs) / len(runs)

        return {name: {x: share(rows) for x, rows in by.items()} for name, by in self.runs.items()}

    def places(self) -> dict[str, tuple[int, int]]:
        """Return for each configuration the numbers of its curve and of its value."""
        return {
            self._study.names[configuration(row)]: (i, self.values.index(x) if x else 0)
            for i, by_value in enumerate(self.runs.values())
            for x, rows in by_value.items()
            for row in rows
        }


def usual_column(study: Study) -> str:
    """Return the numeric setting with most values, if there are too many curves for a profile."""
    if len(study.runs) <= _MOST_CURVES:
        return ""
    values = defaultdict(set)
    for name in labels(study.names).values():
        for column, _, text in (word.partition("=") for word in name.split()):
            if number_in({column: text}, column) is not None:
                values[column].add(text)
    # Of equals, the last is taken, since names begin with the orders p and q.
    columns = [c for c in reversed(values) if len({_value(r, c) for r in study.rows} - {""}) > 1]
    return max(columns, key=lambda column: len(values[column]), default="")


def _value(row: Row, column: str) -> str:
    # A peer's row has a p only to fill the column.
    is_idle = column == "p" and row["format"] and row["solver"] != "arqp"
    return "" if is_idle else setting_text(row.get(column), 12)


def _by_problem(rows: Iterable[Row]) -> dict[str, list[Row]]:
    found = defaultdict(list)
    for row in rows:
        found[problem_key(row)].append(row)
    return found
