"""Give one problem one spelling, whichever source and parameters named it.

The sources have different default sizes. So GENROSE from one may be GENROSE N=10 from another, and
ARWHEAD at two default sizes is two problems.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

from ...problems.entry import cutest_spelling
from ...runs.columns import Row
from ...support.errors import InputError
from .naming import problem_key

ALL_PARAMS = " all params"
"""The key of a row's parameters with the defaults that are known, for a table to show."""
_CUTEST = ("embedded", "pycutest", "sif")
_SAME_VALUE = 1e-6  # Rounding: constants in a Fortran formula are single precision.


@dataclass(eq=False)
class _Spelling:
    """The rows of one problem that have the same source, parameters and n."""

    source: str
    n: int | None
    given: dict[str, str]
    defaults: dict[str, str]
    """Known only for the embedded source, whose files are the same on every machine."""
    rows: list[Row] = field(default_factory=list)
    first_values: dict[Hashable, float] = field(default_factory=dict)
    """f(x0), by what moves the start."""

    @property
    def values(self) -> dict[str, str]:
        return self.defaults | self.given

    @property
    def shortest(self) -> dict[str, str]:
        return {k: v for k, v in self.given.items() if self.defaults.get(k) != v}


def unify_problems(rows: Sequence[Row]) -> None:
    """Rewrite `problem` and `params`, so that rows of one problem agree and others differ."""
    names = {
        row["problem"].upper(): cutest_spelling(row["problem"])
        for row in rows
        if row["source"] in _CUTEST and ".SIF" not in row["problem"].upper()
    }
    by_name: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in rows:
        name: str = row["problem"] if ".py:" in row["problem"] else row["problem"].upper()
        by_name[names.get(name, name), row["start"]].append(row)
    for group in by_name.values():
        instances = _instances(_spellings(group))
        ours = next((row for row in group if row["source"]), group[0])
        problem, source = ours["problem"], ours["source"]
        for instance, text in zip(instances, _texts(instances), strict=True):
            values = _text({k: v for each in instance for k, v in each.values.items()})
            for row in (row for each in instance for row in each.rows):
                if not row["source"] or row["problem"].upper() in names:
                    row["problem"] = problem
                row |= {"params": text, "source": row["source"] or source, ALL_PARAMS: values}


def full_name(row: Row) -> str:
    """Return the problem's name with every parameter that is known, also those at their default."""
    return problem_key(row | {"params": row.get(ALL_PARAMS) or row["params"]})


def _spellings(rows: Sequence[Row]) -> list[_Spelling]:
    found: dict[Hashable, _Spelling] = {}
    for row in rows:
        if (key := (row["source"], row["params"], row["n"])) not in found:
            given = dict(word.partition("=")[::2] for word in row["params"].split())
            found[key] = _Spelling(row["source"], row["n"], given, _defaults(row))
        found[key].rows.append(row)
        if row["f0"] is not None:
            start = row["perturb"], row["perturb"] and row["seed"], row["drop_bounds"]
            found[key].first_values[start] = row["f0"]
    # A row without n, as after a crash, or another tool's can only join those that say more.
    return sorted(found.values(), key=lambda each: (not each.source, not each.n))


def _defaults(row: Row) -> dict[str, str]:
    if row["source"] != "embedded":
        return {}
    from ...problems.loading import find_entry

    try:
        return {k: str(v) for k, v in find_entry(row["problem"], "embedded").defaults.items()}
    except InputError:
        return {}


def _instances(spellings: Sequence[_Spelling]) -> list[list[_Spelling]]:
    """Group the spellings. Each joins those of its own source, if it can."""
    instances: list[list[_Spelling]] = []
    for new in spellings:
        fitting = [each for each in instances if any(_is_same(new, old) for old in each)]
        fitting.sort(key=lambda each: all(old.source != new.source for old in each))
        if not fitting:
            instances.append([new])
            continue
        fitting[0].append(new)
        # One with a size may show that two earlier groups are one.
        for other in fitting[1:] if new.n and new.source else ():
            fitting[0] += other
            instances.remove(other)
    return instances


def _is_same(a: _Spelling, b: _Spelling) -> bool:
    """`a` says no more than `b` does."""
    if a.n and b.n and a.n != b.n:
        return False
    given = a.given.keys() | b.given.keys()
    known = given & a.values.keys() & b.values.keys()
    if any(a.values[name] != b.values[name] for name in known):
        return False
    if given == known:
        return True
    if not a.source:
        # Another tool's row means our defaults, or the problem that has its n.
        is_settled = bool(a.n and b.n) or b.shortest.keys() <= known
        return b.source in _CUTEST and a.given.keys() <= known and is_settled
    # One has a parameter whose default in the other's source is not known. The same n and f(x0)
    # show that they agree, but not for a real number or the user's own, such as a seed.
    starts = a.first_values.keys() & b.first_values.keys()
    return (
        {a.source, b.source} <= set(_CUTEST)
        and all((a.given | b.given)[name].isdigit() for name in given - known)
        and bool(starts)
        and all(
            math.isclose(a.first_values[k], b.first_values[k], rel_tol=_SAME_VALUE) for k in starts
        )
    )


def _texts(instances: Sequence[Sequence[_Spelling]]) -> list[str]:
    """Return the parameters that name each: few, but true in all its sources, and distinct."""
    texts = []
    for instance in instances:
        if len({each.source for each in instance} - {""}) > 1:
            texts.append(_text(max((each.given for each in instance), key=len)))
        else:
            texts.append(_text(min((each.shortest for each in instance), key=len)))
    count = Counter(texts)
    return [
        f"{text} (n={instance[0].n})".strip() if count[text] > 1 and instance[0].n else text
        for instance, text in zip(instances, texts, strict=True)
    ]


def _text(params: dict[str, str]) -> str:
    return " ".join(f"{name}={value}" if value else name for name, value in params.items())
