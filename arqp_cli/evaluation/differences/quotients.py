"""The columns of a Jacobian at one point, for intervals that the caller chooses."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...numerics.accuracy import is_jump
from ...numerics.matrices import Array, Indices, column_squares, norm
from ...numerics.region import Mask
from ...support.errors import InputError
from ..account import Account
from ..evaluator import RESIDUALS, Evaluator


class Layout:
    """The groups of columns, and where their entries are kept.

    Columns without a common row share a call (Curtis, Powell and Reid, IMA J. Appl. Math. 13,
    1974).
    """

    def __init__(self, n: int, sparsity: Any = None) -> None:
        self.n, self._pattern = n, None if sparsity is None else sparse.csc_array(sparsity != 0)
        self.groups = np.arange(n) if self._pattern is None else _column_groups(self._pattern)
        self.count = n if self._pattern is None else int(self.groups.max()) + 1
        self.columns: Any = slice(None)
        """Takes a number for each variable to one for each entry."""
        if self._pattern is not None:
            self.columns = np.repeat(np.arange(n), np.diff(self._pattern.indptr))

    def moves(self, steps: Array) -> tuple[list[int], Iterator[Array]]:
        """Return the groups in which a variable moves, and the move for each of them."""
        moving = sorted(set(self.groups[steps != 0].tolist()))
        return moving, (steps * (self.groups == k) for k in moving)

    def entries(self, changes: Array) -> Array:
        """Return the entries, from a column of changes for each group."""
        if self._pattern is None:
            return changes
        return np.asarray(changes[self._pattern.indices, self.groups[self.columns]])

    def norms(self, entries: Array) -> Array:
        if self._pattern is None:
            return np.sqrt(column_squares(entries))
        return np.sqrt(np.bincount(self.columns, entries**2, self.n))

    def matrix(self, entries: Array) -> Any:
        if (pattern := self._pattern) is None:
            return entries
        return sparse.csc_array((entries, pattern.indices, pattern.indptr), pattern.shape).tocsr()


def _column_groups(pattern: Any) -> Indices:
    """Return each column's group, which is the first that shares no row with it."""
    # Bit k of a row's number says that a column of group k has an entry there.
    taken, groups = [0] * pattern.shape[0], []
    rows = pattern.indices.tolist()
    for first, last in itertools.pairwise(pattern.indptr.tolist()):
        column, clashes = rows[first:last], 0
        for row in column:
            clashes |= taken[row]
        free = ~clashes & (clashes + 1)
        for row in column:
            taken[row] |= free
        groups.append(free.bit_length() - 1)
    return np.array(groups)


class Columns(NamedTuple):
    """A Jacobian's entries as `Layout` keeps them, and for each variable what they showed."""

    entries: Array
    sizes: Array
    steps: Array
    """The steps that were taken, which are 0 for a variable that was not moved."""
    bends: Array
    """The sizes of the second differences, which are 0 for forward differences."""


class Quotients:
    """The differences around one point x, where the residuals are r.

    They lead inward from a bound, and turn away from an edge of the function's domain.
    """

    def __init__(self, layout: Layout, evaluator: Evaluator, x: Array, r: Array) -> None:
        self.layout, self.evaluator, self.x, self.r = layout, evaluator, x, r
        self.size = norm(r)

    def forward(self, h: Array) -> Columns:
        return self._first_side(h, 1)[0]

    def central(self, h: Array) -> Columns:
        layout, at = self.layout, self.layout.columns
        near, is_one_sided = self._first_side(h, 2)
        first = near.steps
        second = self.taken(np.where(is_one_sided, 2.0, -1.0) * first)
        far = self._quotients(second)
        # The parabola through the three values; or the line, where the third is beyond an edge.
        is_lost = is_jump(far.sizes, near.sizes) & self._is_at_edge(far)
        is_lost |= (second == first) | (second == 0)
        share = np.where(is_lost, 0.0, first / (second - first))
        excess = np.where(is_lost[at], 0.0, (far.entries - near.entries) * share[at])
        entries, bends = near.entries - excess, 2 * layout.norms(excess) * np.abs(first)
        return Columns(entries, layout.norms(entries), first, bends)

    def merged(self, chosen: Mask, new: Columns, old: Columns) -> Columns:
        """Return the new columns where they are `chosen`, and the old ones elsewhere."""
        masks = chosen[self.layout.columns], chosen, chosen, chosen
        return Columns(*map(np.where, masks, new, old))

    def taken(self, steps: Array) -> Array:
        """Return the steps as rounding and the bounds leave them."""
        return self.evaluator.region.project(self.x + steps) - self.x

    def _first_side(self, h: Array, span: int) -> tuple[Columns, Mask]:
        """Return one-sided quotients, and a mask of the variables whose other side is closed."""
        sides, h = self.evaluator.region.inward(self.x, h, span)
        is_closed = sides != 0
        near = self._quotients(self.taken(np.where(sides < 0, -h, h)))
        # Beside an edge of the domain, the other side may serve.
        turns = self._is_at_edge(near) & ~is_closed
        if turns.any():
            other = self._quotients(self.taken(np.where(turns, -h, 0.0)))
            turns &= is_jump(near.sizes, other.sizes)
            near = self.merged(turns, other, near)
        return near, is_closed | turns

    def _is_at_edge(self, found: Columns) -> Mask:
        return ~(found.sizes * np.abs(found.steps) <= self.size)

    def _quotients(self, steps: Array) -> Columns:
        layout = self.layout
        moving, moves = layout.moves(steps)
        table = np.zeros((layout.count, len(self.r)))
        values = self.evaluator.values((self.x + move for move in moves), RESIDUALS)
        for k, found in zip(moving, values, strict=True):
            np.subtract(math.nan if found is None else found, self.r, out=table[k])
        entries = layout.entries(table.T)
        entries /= np.where(steps, steps, 1.0)[layout.columns]
        return Columns(entries, layout.norms(entries), steps, np.zeros(layout.n))


_SHARE = 1e-30
"""Rounding: the square of this share of |x_j| is invisible even beside a narrow feature far out."""
_LEAST_SIZE = 1e-30
"""Rounding: a variable at 0 gets this size, so that its step does not underflow."""


@dataclass(frozen=True)
class ComplexStep:
    """A real function of x and a group of columns, so that journals and workers take its calls.

    Im r(x + i h e_j) / h is column j up to O(h²), and nothing cancels in it, so h can be tiny
    (Squire and Trapp, SIAM Review 40, 1998).
    """

    fun: Callable[..., Any]
    layout: Layout

    def __call__(self, x: Array, group: int, *args: Any) -> Any:
        found = self.fun(x + 1j * _steps(x) * (self.layout.groups == group), *args)
        if not np.iscomplexobj(found):
            raise InputError("jac='cs' needs complex residuals for a complex x, but they are real")
        return np.atleast_1d(np.imag(found))

    def jacobian(self, account: Account, x: Array, args: tuple[Any, ...]) -> Any:
        layout = self.layout
        calls = [partial(account.call, (0,), self, x.copy(), k, *args) for k in range(layout.count)]
        account.start_workers(calls)
        try:
            table = np.array([call() for call in calls], float)
        finally:
            account.release_workers()
        return layout.matrix(layout.entries(table.T) / _steps(x)[layout.columns])


def _steps(x: Array) -> Array:
    return _SHARE * np.maximum(np.abs(x), _LEAST_SIZE)
