"""The settings of a sweep: every combination of the repeated flags."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ...settings.defaults import planned_settings, settings_for
from ...settings.identity import Run, Target
from ...settings.record import Settings
from ...support.errors import InputError
from ...support.limits import require_few_runs


@dataclass(frozen=True)
class Grid:
    targets: Sequence[Target]
    settings: Sequence[Settings]
    seeds: Sequence[int]
    left_out: Sequence[tuple[int, int]]
    """The pairs (p, q) with q > p."""

    @classmethod
    def of(
        cls, targets: Sequence[Target], options: Mapping[str, Sequence[Any]], repeats: int
    ) -> Grid:
        """`options` holds the values of each flag that was given."""
        options = {name: list(dict.fromkeys(values)) for name, values in options.items()}
        require_few_runs(len(targets) * repeats * math.prod(map(len, options.values())))
        seeds = sorted({seed + i for seed in options.pop("seed", [0]) for i in range(repeats)})
        for seed in (seeds[0], seeds[-1]):
            settings_for({"seed": seed})
        methods, left_out = dict[Settings, None](), dict[tuple[int, int], None]()
        are_own_files = all(target.file for target in targets)
        for values in itertools.product(*options.values()):
            chosen = dict(zip(options, values, strict=True))
            p, q = chosen.get("p"), chosen.get("q", 1)
            if p is not None and q > p >= 1:
                left_out[p, q] = None
                continue
            _trim(chosen, options, "q", ("eps", "delta0"))
            _trim(chosen, options, "p", ("accuracy0",))
            if len(options.get("p", ())) > 1 and "exact_orders" in chosen:
                chosen["exact_orders"] = [order for order in chosen["exact_orders"] if order <= p]
            methods[planned_settings(chosen, are_own_files)] = None
        if not methods:
            raise InputError("every combination has q > p, and Step 0 needs q ≤ p")
        return cls(targets, list(methods), seeds, list(left_out))

    def with_keywords(self, choices: Mapping[tuple[str, ...], Sequence[str]]) -> Grid:
        """Return the grid in which the user's code in each run has each of its choices."""
        each = [(method, choices.get(method.references, [""])) for method in self.settings]
        require_few_runs(len(self.targets) * len(self.seeds) * sum(len(own) for _, own in each))
        methods = [method.with_given(options=text) for method, own in each for text in own]
        return replace(self, settings=methods)

    def __len__(self) -> int:
        return len(self.targets) * len(self.settings) * len(self.seeds)

    def __iter__(self) -> Iterator[Run]:
        """Problem by problem, so that a worker loads each once. But the runs of one
        `isolation_group` come together, so that a worker is seldom replaced."""
        by_reference = {method.references: method for method in self.settings}
        digests = {reference: method.digest for reference, method in by_reference.items()}
        ours = [method for method in self.settings if not method.references]
        pairs = [(target, method) for target in self.targets if not target.file for method in ours]
        by_file = sorted(self.targets, key=lambda target: target.file)
        pairs += [(t, m) for m in self.settings for t in by_file if m.references or t.file]
        for (target, method), seed in itertools.product(pairs, self.seeds):
            yield Run(target, method.with_given(seed=seed), digests[method.references])


def isolation_group(run: Run) -> Hashable:
    """Return a key that is equal for runs that may share a process; None without a user's file."""
    if not (run.settings.references or run.target.file):
        return None
    return replace(run.settings, seed=0), run.target.file


def _trim(
    chosen: dict[str, Any], options: Mapping[str, Sequence[Any]], by: str, names: Sequence[str]
) -> None:
    """A list with a value for each order serves the lower orders of the grid too."""
    for name in names:
        if name in chosen and by in chosen and len(chosen[name]) == max(options[by]):
            chosen[name] = chosen[name][: chosen[by]]
