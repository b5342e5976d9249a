"""A study of one setting: each metric against its values, with a curve for each other choice."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from ..errors import InputError
from ..files.table import is_solved
from ..runs.columns import Row
from .naming import configuration, labels, problem_key, setting_text
from .profiles import Study, count_solved
from .summary import number_in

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
