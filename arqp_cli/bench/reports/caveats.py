"""Keep apart the rows that would overwrite each other, and tell what a reader would not guess."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

from ...runs.columns import COLUMNS, STAT, Row
from ..files.cells import decimal_marks, may_be_thousands
from ..files.table import is_solved
from .naming import (
    COST,
    DERIVED,
    OTHER,
    Configuration,
    configuration,
    counted,
    labels,
    problem_key,
    setting_text,
    settings_in,
    telling_settings,
)

_MOST_LISTED = 6


class Caveat(NamedTuple):
    fact: str
    """Goes into captions too, unless it is empty."""
    advice: str = ""
    """For the terminal and the page."""

    def __str__(self) -> str:
        return f"{self.fact} {self.advice}".strip()


def listed(names: Iterable[str]) -> str:
    every = list(dict.fromkeys(names))
    more = len(every) - _MOST_LISTED
    return ", ".join(every[:_MOST_LISTED]) + f" and {more} more" * (more > 0)


def run_key(row: Row) -> Hashable:
    return configuration(row), problem_key(row), row["seed"]


def tell_apart(
    tables: Sequence[Sequence[Row]], metrics: Collection[str], ours: Collection[str] = ()
) -> list[Caveat]:
    """Where one table has a run several times, make the columns that differ part of its name.

    Those may be the user's own columns, `drop_bounds`, or the further ones of `ours`.
    """
    groups = defaultdict(list)
    for place, table in enumerate(tables):
        for row in table:
            groups[configuration(row)].append(((place, problem_key(row), row["seed"]), row))
    found = []
    for group in groups.values():
        columns = _further_settings(group, metrics, ours)
        for _, row in group:
            cells = ((name, setting_text(row.get(name))) for name in columns)
            row[OTHER] = " ".join(f"{name}={text}" for name, text in cells if text)
        found += columns
    advice = (
        f"Rows that differ in {listed(found)} are taken as separate configurations. "
        "If a column numbers repeats, name it seed; if it tells problems apart, name it params."
    )
    return [Caveat("", advice)] * bool(found)


def _further_settings(
    group: Sequence[tuple[Hashable, Row]], metrics: Collection[str], ours: Collection[str]
) -> list[str]:
    """The unknown columns that act as settings.

    A result, such as a time, also differs between two rows of one problem. But it has new values
    on each problem, so it would make more configurations than any problem has rows.
    """
    if len({run for run, _ in group}) == len(group):
        return []
    rows = [row for _, row in group]
    # In our own tables, a column with gaps holds the user's remarks.
    candidates = [
        name
        for name in dict.fromkeys(name for row in rows for name in row)
        if (
            name in ("drop_bounds", *ours)
            or not (name in COLUMNS or name in (*metrics, COST) or name.startswith((" ", STAT)))
        )
        and not any(row["format"] and row.get(name) in (None, "") for row in rows)
    ]

    def runs(names: Sequence[str]) -> set[tuple[Hashable, ...]]:
        return {(run, *map(row.get, names)) for run, row in group}

    def configurations(names: Sequence[str]) -> int:
        return len({run[1:] for run in runs(names)})

    most = max(Counter(run[0] for run in runs(candidates)).values())
    chosen: list[str] = []
    for name in sorted(candidates, key=lambda name: (-len(runs([name])), configurations([name]))):
        if len(runs([*chosen, name])) > len(runs(chosen)) and (
            configurations([*chosen, name]) <= most
        ):
            chosen.append(name)
    return sorted(chosen, key=candidates.index)


def replaced(rows: Sequence[Row], key: Callable[[Row], Hashable] = run_key) -> list[Caveat]:
    """Of the rows with one key, only the last is used."""
    last = {key(row): row for row in rows}
    pairs = [(row, later) for row in rows if (later := last[key(row)]) is not row]
    if not pairs:
        return []
    differing = [
        name
        for row, later in pairs
        for name in row
        if row[name] != later.get(name) and name != COST and name[0] != " "
    ]
    # The user's own columns come first, as the likeliest cause.
    differing.sort(key=lambda name: name in COLUMNS)
    advice = (
        f"They are of {listed(problem_key(row) for row, _ in pairs)}, and differ in "
        f"{listed(differing)}. To keep them, give each its own solver, params or seed."
    )
    fact = f"Left out: {counted(len(pairs), 'row')} repeating a later row's settings and seed."
    return [Caveat(fact, advice if differing else "They are exact copies.")]


def unnamed_settings(configurations: Iterable[Configuration]) -> list[Caveat]:
    """Some defaults follow other settings, as η1 follows ω, and so change where no name says so."""
    group = [each for each in map(settings_in, configurations) if each["solver"] == "arqp"]
    # The values that suit the largest ω suit every other.
    group.sort(key=lambda values: float(values["omega"] or 0))
    named, causes = telling_settings(group, []), defaultdict(list)
    for name in DERIVED:
        if name not in named and len({values[name] for values in group} - {""}) > 1:
            cause = next((c for c in named if _follows(group, name, c)), ", ".join(named))
            causes[cause].append(name)
    # The name of a rule for σ stands for its constants.
    causes.pop("sigma_rule", None)
    found = []
    for cause, names in causes.items():
        spans = [_span([values[name] for values in group]) for name in names]
        changes = ", ".join(f"{name} {span}" for name, span in zip(names, spans, strict=True))
        last = {name: values[name] for values in group for name in names if values[name]}
        flags = " ".join(f"--{name.replace('_', '-')} {last[name]}" for name in names)
        fact = f"Other settings change with {cause}: {changes}."
        found.append(Caveat(fact, f"To hold them fixed, give {flags}."))
    return found


def _follows(group: Sequence[Mapping[str, str]], name: str, cause: str) -> bool:
    """Return whether each value of the cause goes with one value of the named setting."""
    pairs = {(each[cause], each[name]) for each in group}
    return len(pairs) == len(dict(pairs))


def _span(texts: Sequence[str]) -> str:
    ordered = sorted(filter(None, texts), key=lambda text: float(text.partition(",")[0]))
    return f"from {ordered[0]} to {ordered[-1]}"


def unsolved(rows: Sequence[Row]) -> list[Caveat]:
    """Another tool's word for success would otherwise pass for a failure."""
    groups = defaultdict(list)
    for row in rows:
        groups[configuration(row)].append(row)
    found = []
    for key, name in labels(groups).items():
        if not any(map(is_solved, group := groups[key])):
            words = listed(repr(row["status"]) for row in group)
            hint = " If one means success, give it to --solved." * (not group[0]["format"])
            found.append(Caveat("", f"No run of {name} is solved; its statuses: {words}.{hint}"))
    return found


def idle_words(rows: Sequence[Row], accepted: Sequence[str]) -> list[Caveat]:
    theirs = {row["status"] for row in rows if not row["format"]}
    return [
        Caveat("", f"--solved {word} has no effect: no row of another tool has that status.")
        for word in accepted
        if word.strip().lower() not in theirs
    ]


def doubtful_commas(rows: Sequence[Row], metrics: Iterable[str]) -> list[Caveat]:
    """In a column of the user's own, nothing may settle what 1,234 means."""
    found = []
    for metric in metrics:
        cells = [cell for row in rows if isinstance(cell := row.get(metric), str)]
        doubtful = [cell for cell in cells if "," in cell and may_be_thousands(cell)]
        if doubtful and "," not in decimal_marks(cells):
            advice = f"In {metric}, {doubtful[0]} is read as {doubtful[0].replace(',', '.')}."
            found.append(Caveat("", f"{advice} If it means thousands, remove the commas."))
    return found
