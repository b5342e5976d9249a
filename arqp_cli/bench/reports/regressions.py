"""Find what got worse between two sweeps."""

from __future__ import annotations

import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from ...runs.columns import CONFIGURATION, MAIN_SETTINGS, Row
from ...support.errors import InputError
from ..files.table import is_solved
from .caveats import Caveat, listed, replaced, tell_apart
from .naming import OTHER, configuration, counted, labels, problem_key, setting_text, setting_texts
from .selection import aligned, current, unknown_settings
from .summary import number_in

_COUNTS = ("f_evals", "derivative_evals")
_CALLS = ("nfev", "njev", "nhev")
_SPARE_EVALUATIONS = 3
"""Other rounding can add an iteration or two to any run, however short."""
_RUNS_FOR_A_MEAN = 10


@dataclass
class Comparison:
    matched: int = 0
    regressions: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def compare(
    old: Sequence[Row], new: Sequence[Row], tolerance: float, metrics: Sequence[str] = ()
) -> tuple[Comparison, list[Caveat]]:
    """A run may need `tolerance` more evaluations, and a configuration's mean a third of that."""
    unknown = {
        row["problem"].upper(): names for row in (*old, *new) if (names := unknown_settings(row))
    }
    old, new = aligned(current(old), current(new))
    caveats = tell_apart([old, new], metrics)
    key = partial(_key, names=_matching_settings(old, new))
    caveats += [*replaced(old, key), *replaced(new, key)]
    before, after = ({key(row): row for row in rows} for rows in (old, new))
    for run in before.keys() - after.keys():
        if (problem := before[run]["problem"].upper()) in unknown:
            raise InputError(
                f"a run of {problem} cannot be matched, and a row of it has NaN or infinity in "
                f"{listed(unknown[problem])}; mend that cell"
            )
    pairs = [(before[run], after[run]) for run in sorted(before.keys() & after.keys())]
    if not pairs:
        raise InputError(
            "the two tables have no run in common: no problem has the same settings in both"
            + "".join(f". {caveat}".rstrip(".") for caveat in caveats)
        )
    result = Comparison(len(pairs), notes=_changed_settings(pairs))
    titles = labels(map(configuration, before.values()))
    ratios: dict[tuple[str, str], list[float]] = defaultdict(list)
    uncounted = 0
    for run, was in sorted(before.items()):
        method, now = titles[configuration(was)], after.get(run)
        name = f"{problem_key(was)} ({method}, seed {was['seed'] or 0})"
        if now is None:
            result.regressions.append(f"missing: {name} is not in the new table")
            continue
        _compare_endings(result, name, was, now)
        if is_solved(was) and is_solved(now):
            uncounted += not (counts := _counts_in(was, now, metrics))
            for count in counts:
                first, second = (number_in(row, count) or 0.0 for row in (was, now))
                ratios[method, count].append(max(1, second) / max(1, first))
                if second > (1 + tolerance) * first + _SPARE_EVALUATIONS:
                    result.regressions.append(f"slower: {name} has {count} {first:g} -> {second:g}")
    for (method, count), values in sorted(ratios.items()):
        mean, runs = statistics.geometric_mean(values), counted(len(values), "run")
        text = f"{method}: {count} × {mean:.3f} in the geometric mean of {runs}"
        if mean > 1 + tolerance / 3 and len(values) >= _RUNS_FOR_A_MEAN:
            result.regressions.append(f"slower: {text}")
        else:
            result.notes.append(text)
    settled = [sum(row["status"] == "settled" for row in rows) for rows in zip(*pairs, strict=True)]
    if any(settled):
        result.notes.append(
            f"settled: {settled[0]} old and {settled[1]} new runs count as solved, "
            "without a certificate"
        )
    if uncounted:
        advice = f"No count is in both tables for {counted(uncounted, 'solved run')}; see --metric."
        caveats.append(Caveat("", advice))
    return result, caveats


def _matching_settings(old: Sequence[Row], new: Sequence[Row]) -> Sequence[str]:
    """Default constants may change between versions, so they match runs only where they must."""
    names: Sequence[str] = (*MAIN_SETTINGS, "options")
    if any(not row["format"] and row["p"] is None for row in (*old, *new)):
        # Another tool's table has no settings, so its one solver is compared with the other's.
        alone = all(len({row["solver"] for row in rows}) == 1 for rows in (old, new))
        names = () if alone else ("solver",)
    every = (*CONFIGURATION, "source")
    collide = any(
        len({_key(row, names) for row in rows}) < len({_key(row, every) for row in rows})
        for rows in (old, new)
    )
    return every if collide else names


def _changed_settings(pairs: Sequence[tuple[Row, Row]]) -> list[str]:
    changes = (
        (name, setting_text(old[name]) or "none", setting_text(new[name]) or "none")
        for old, new in pairs
        if old["format"] and new["format"]
        for name in (*CONFIGURATION, "drop_bounds")
        if old[name] != new[name]
    )
    found = listed(f"{name} {was} -> {now}" for name, was, now in changes if was != now)
    return [f"settings differ: {found}"] * bool(found)


def _compare_endings(result: Comparison, name: str, was: Row, now: Row) -> None:
    if (now["audit_violations"] or 0) > (was["audit_violations"] or 0):
        result.regressions.append(f"audit: {name} has {now['audit_violations']} violations")
    settled = now["status"] == "settled"
    if is_solved(was) and not is_solved(now):
        result.regressions.append(f"lost: {name} now ends with {now['status']}")
    elif is_solved(now) and not is_solved(was):
        result.notes.append(f"gained: {name} now {'settles' if settled else 'converges'}")
    elif was["certificate"] == "proved" and (settled or now["certificate"] == "estimated"):
        result.regressions.append(f"certificate: {name} is no longer proved")


def _counts_in(was: Row, now: Row, metrics: Sequence[str]) -> list[str]:
    """The counts that both rows have: those asked for, else the paper's, else the real calls."""
    for names in [metrics] if metrics else (_COUNTS, _CALLS):
        if found := [
            name for name in names if None not in (number_in(was, name), number_in(now, name))
        ]:
            return found
    return []


def _key(row: Row, names: Sequence[str]) -> tuple[str, ...]:
    settings = setting_texts(tuple([row.get(name) or None for name in (*names, OTHER)]))
    return problem_key(row).upper(), *settings, str(row["seed"] or 0)
