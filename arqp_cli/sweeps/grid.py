"""The methods of a sweep: every combination of the repeated flags."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..errors import InputError
from ..limits import MAX_RUNS
from ..peers.registry import solver_digest
from ..runs.plan import method_for
from ..runs.settings import Method, Run, Target


@dataclass(frozen=True)
class Grid:
    targets: Sequence[Target]
    methods: Sequence[Method]
    seeds: Sequence[int]
    left_out: Sequence[tuple[int, int]]
    """The pairs (p, q) with q > p."""

    @classmethod
    def of(
        cls, targets: Sequence[Target], options: Mapping[str, Sequence[Any]], repeats: int
    ) -> Grid:
        """`options` holds the values of each flag that was given."""
        options = {name: list(dict.fromkeys(values)) for name, values in options.items()}
        size = len(targets) * repeats * math.prod(map(len, options.values()))
        if size > MAX_RUNS:
            raise InputError(
                f"this grid has {size:,} runs, and the limit is {MAX_RUNS:,}; split it"
            )
        seeds = sorted({seed + i for seed in options.pop("seed", [0]) for i in range(repeats)})
        for seed in (seeds[0], seeds[-1]):
            method_for({"seed": seed})
        methods, left_out = dict[Method, None](), dict[tuple[int, int], None]()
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
            methods[method_for(chosen)] = None
        if not methods:
            raise InputError("every combination has q > p, and Step 0 needs q ≤ p")
        return cls(targets, list(methods), seeds, list(left_out))

    def __len__(self) -> int:
        return len(self.targets) * len(self.methods) * len(self.seeds)

    def __iter__(self) -> Iterator[Run]:
        solvers = {method.solver for method in self.methods}
        digests = {name: solver_digest(name) for name in solvers}
        # Problem by problem, so that a worker loads each once.
        for target, method, seed in itertools.product(self.targets, self.methods, self.seeds):
            yield Run(target, replace(method, seed=seed), digests[method.solver])


def _trim(
    chosen: dict[str, Any], options: Mapping[str, Sequence[Any]], by: str, names: Sequence[str]
) -> None:
    """A list with a value for each order serves the lower orders of the grid too."""
    for name in names:
        if name in chosen and by in chosen and len(chosen[name]) == max(options[by]):
            chosen[name] = chosen[name][: chosen[by]]
