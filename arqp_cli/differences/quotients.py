"""Difference quotients of the residuals at one point, for intervals that the caller chooses.

They lead inward from a bound, and turn away from an edge of the function's domain.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..error_model.jumps import is_jump
from ..evaluation.prober import Prober
from ..evaluation.values import RESIDUALS
from ..taylor.matrices import Array, norm
from ..taylor.region import Mask
from .layout import Layout


class Columns(NamedTuple):
    """A Jacobian's entries as `Layout` keeps them, and for each variable what they showed."""

    entries: Array
    sizes: Array
    steps: Array
    """The steps that were taken, which are 0 for a variable that was not moved."""
    bends: Array
    """The sizes of the second differences, which are 0 for forward differences."""


class Quotients:
    """The differences around one point x, where the residuals are r."""

    def __init__(self, layout: Layout, prober: Prober, x: Array, r: Array) -> None:
        self.layout, self.prober, self.x, self.r = layout, prober, x, r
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
        return self.prober.region.project(self.x + steps) - self.x

    def _first_side(self, h: Array, span: int) -> tuple[Columns, Mask]:
        """Return one-sided quotients, and a mask of the variables whose other side is closed."""
        sides, h = self.prober.inward(self.x, h, span)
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
        table = np.empty((layout.count, len(self.r)))
        table[:] = self.r
        values = self.prober.values((self.x + move for move in moves), RESIDUALS)
        for k, found in zip(moving, values, strict=True):
            table[k] = math.nan if found is None else found
        table -= self.r
        entries = layout.entries(table.T) / np.where(steps, steps, 1.0)[layout.columns]
        return Columns(entries, layout.norms(entries), steps, np.zeros(layout.n))
