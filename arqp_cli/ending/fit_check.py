"""The final check of a fit, whose curvature J'J costs no call.

Where J is regular and sees every parameter, Gauss-Newton's decrement is the whole answer, and the
check is free. Otherwise f is searched along what J misses. If that finds no lower point, the fit
stands only where it is a minimizer: not on a plateau, nor far out in a valley that has no end.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np

from ..core.records import Stop
from ..methods.gauss_newton import GaussNewton
from ..methods.paper import Cause, Restart
from ..numerics.compact import submatrix, widened
from ..numerics.linearization import is_well_conditioned
from ..numerics.matrices import Array, Gram, diagonal_of, known_diagonal
from ..numerics.region import Mask
from ..numerics.subproblems.quadratic.choice import shifts_of
from ..support.status import Status
from ..support.text import variables_text
from .curvature import Curvature, doubtful_lines, free_variables, of_matrix
from .nearby import Line, Nearby
from .plateau import MOST_VARIABLES, UNSEEN, lines_across

_MOST_DESCENTS = 10  # Limit. Each plateau that a run leaves brings one more variable back.
_INWARD = 1e-3  # Tuned. A variable on a bound of 0 leaves it so that r changes by this share.
_MATTERS = 1e-3  # Tuned. A variable matters if it changes f by this share somewhere.
_SHARE = 0.1  # Tuned. A parameter takes part in a valley if it has this share in its direction.
_GROWN = 30.0  # Tuned. A parameter that has grown by this factor may be on its way to infinity.
_WEAK, _REGULAR = 1e-8, 1e-6
"""Tuned. With a unit diagonal, J'J has an eigenvalue below the first along a valley, and none
below the second at a regular point."""
_FIRST_MARK = 50  # Tuned. From this iteration on, a large fit tries a step from J now and then.
_DEPTH = 10  # Limit. A large J'J gets so many products for each Krylov space.
_ADVICE = "give a start nearer to the answer, or bounds"


class FitCheck:
    """The check of one fit that ends by its decrease."""

    def __init__(self, method: GaussNewton) -> None:
        self._method, self._descents, self._mark = method, 0, _FIRST_MARK

    def review(self, stop: Stop, level: float) -> Stop | Restart:
        """Return the stop that stands, or a lower point. A decrease below `level` does not
        count."""
        method, point = self._method, self._method.point
        value = point.value.value if point.value else 0.0
        # A cost within its own error is final, unless no parameter has a share in it.
        if not value > level and not UNSEEN * value > method.squared_terms():
            return stop
        end = _End(method, level)
        method.meter.is_exploring = True
        if restart := self._restart(end, end.lines()):
            return restart
        cause = end.plateau() or end.valley(has_jumped=self._descents > 0)
        return Stop(Status.STALLED, cause, is_final=True) if cause else stop

    def shortcut(self, level: Callable[[], float]) -> Restart | None:
        """Return a lower point for a long fit, whose J'J may have lost the digits that it needs."""
        if self._method.k < self._mark:
            return None
        self._mark *= 2
        end = _End(self._method, level())
        return self._restart(end, end.careful_lines())

    def _restart(self, end: _End, lines: Iterable[Line]) -> Restart | None:
        for line in lines:
            if line.change < -end.level and self._descents < _MOST_DESCENTS:
                lower = self._method.point.moved(line.step)
                lower.value_within(end.near.error, end.near.error)
                if self._method.evaluate(lower, self._method.accuracies):
                    self._descents += 1
                    return Restart(Cause.PLATEAU, lower)
        return None


class _End:
    """What J'J, and the searches that it calls for, show at one point."""

    def __init__(self, method: GaussNewton, level: float) -> None:
        self._method, self.near = method, Nearby(method)
        near, self._matrix = self.near, method.guide(method.point)
        self.level = max(level, 2 * near.error)
        diagonal = known_diagonal(self._matrix)
        assert diagonal is not None
        self._squares = squares = diagonal
        # A slope that is next to nothing beside its column holds no variable on a bound.
        is_slight = near.is_loose & (near.gradient**2 <= UNSEEN * squares * near.value)
        self._is_free = is_slight | free_variables(near, near.gradient, UNSEEN**2 * near.value)
        self._is_unseen = self._is_free & (squares * near.x**2 < UNSEEN * near.value)
        down, up = near.region.rooms(near.x)
        self._sides = (down == 0).astype(float) - (up == 0)
        """1 on a lower bound, and −1 on an upper one."""
        self._level_ones: dict[int, bool] = {}
        """The variables along which f stays level, and whether f depends on each elsewhere."""

    def lines(self) -> Iterator[Line]:
        """Search whatever J'J may miss."""
        near, level, squares = self.near, self.level, self._squares
        yield from self.careful_lines()
        yield min(self._far_lines(), key=_change, default=Line(0 * near.x, 0.0))

        # A variable may gain much by itself, although the whole model has ceased to.
        gains = np.where(self._is_free & (squares > 0), near.gradient**2 / (2 * squares), 0.0)
        for i in np.argsort(-gains)[:MOST_VARIABLES].tolist():
            if gains[i] > 10 * level:
                step = _along(near.x, i, -near.gradient[i] / squares[i])
                yield near.backtrack(step, gains[i], level)
        if isinstance(self._matrix, Gram):
            yield from doubtful_lines(near, self._curvature, level)

        # A symmetric start may be a saddle that J'J cannot show, in variables that never moved.
        is_unmoved = (near.x - self._method.x0) ** 2 * squares < UNSEEN**2 * near.value
        is_searched = self._is_unseen | (self._is_free & is_unmoved)
        for i in np.flatnonzero(is_searched)[:MOST_VARIABLES].tolist():
            yield from self._both_ways(i)

    def careful_lines(self) -> Iterator[Line]:
        """Search the step from J itself, where the model has only had J'J."""
        step = self._method.careful_step(self._is_free)
        if step is not None and (decrement := -float(self.near.gradient @ step) / 2) > self.level:
            yield self.near.backtrack(step, decrement, self.level)

    def _far_lines(self) -> Iterator[Line]:
        """Try other sizes of the unseen variables, while the others make up for each."""
        near, matrix, squares, is_unseen = self.near, self._matrix, self._squares, self._is_unseen
        # Where J is nearly singular, any variable may have a share in the direction that it misses.
        is_tried = self._is_free if isinstance(matrix, Gram) else is_unseen
        inward = np.where((squares > 0) & (near.x == 0), self._sides * _INWARD, 0.0)
        inward *= np.sqrt(near.value / np.where(squares > 0, squares, math.inf))
        order = sorted(np.flatnonzero(is_tried).tolist(), key=lambda i: not is_unseen[i])
        for i in order[:MOST_VARIABLES]:
            drift = np.zeros(len(squares))
            if is_unseen[i] and isinstance(matrix, Gram):
                drift = _compensation(matrix, i, self._is_free & ~is_unseen & (inward == 0))
            start = float(self._method.x0[i] if is_unseen[i] else near.x[i])
            yield from lines_across(near, i, start, near.value, inward, drift)

    def _both_ways(self, i: int) -> Iterator[Line]:
        """Search one variable, and note whether f stays level on a side that is open."""
        near, square = self.near, self._squares[i]
        length = math.sqrt(100 * self.level / square) if square else math.inf
        if self._is_unseen[i]:
            length = min(length, near.sizes[i])
        rises, is_level = False, False
        for sign, rooms in zip((-1, 1), near.region.rooms(near.x), strict=True):
            yield (line := near.search(_along(near.x, i, sign * length), self.level))
            rises |= not line.change <= self.level
            is_level |= line.change <= self.level and rooms[i] > 2 * abs(near.x[i])
        # An amplitude on its bound of 0 rightly switches its other parameters off.
        is_switched_off = not square and (self._sides * (near.x == 0)).any()
        if is_level and self._is_unseen[i] and not (self._sides[i] or is_switched_off):
            squares = [diagonal_of(each)[i] for _, each in self._method.earlier.values()]
            was_seen = max(squares, default=0.0) * near.x[i] ** 2 > _MATTERS * near.value
            self._level_ones[i] = rises or was_seen

    def plateau(self) -> str:
        """Return the words for a fit on a plateau. A parameter that never matters makes none."""
        if self._level_ones and self._is_unseen.all():
            cause = "the cost does not depend on any parameter near this point"
            return f"{cause}, so nothing was fitted; {_ADVICE}"
        names = variables_text([i for i, matters in self._level_ones.items() if matters])
        cause = f"the fit lies on a plateau, where the cost hardly depends on {names}"
        return names and f"{cause}; {_ADVICE}"

    def valley(self, has_jumped: bool) -> str:
        """Return the words for a fit whose parameters grow along a direction that J has lost."""
        method = self._method
        if not isinstance(self._matrix, Gram):
            return ""
        # A redundant model has a valley too, but is singular everywhere.
        earlier = method.earlier.values()
        regular = [at for at, each in earlier if is_well_conditioned(each, _REGULAR)]
        curvature = self._curvature
        is_determined = curvature.is_trusted.all() and curvature.newton()[1] <= self.level
        if is_determined or not (regular or has_jumped):
            return ""
        weak = curvature.directions[:, curvature.values < _WEAK] * curvature.stiffness[:, None]
        first = np.abs(np.where(method.x0, method.x0, regular[0] if regular else math.inf))
        has_grown = (np.abs(self.near.x) > _GROWN * first) & (np.abs(weak) > _SHARE).any(axis=1)
        names = variables_text(np.flatnonzero(has_grown).tolist())
        cause = f"the fit runs off along a valley that has no end, with {names} growing"
        return names and f"{cause}; {_ADVICE}, or take a model with fewer parameters"

    @cached_property
    def _curvature(self) -> Curvature:
        return of_matrix(self.near, self._matrix, self.level, _DEPTH)


def _change(line: Line) -> float:
    return line.change if line.change < math.inf else math.inf


def _along(x: Array, i: int, length: float) -> Array:
    step = np.zeros(len(x))
    step[i] = length
    return step


def _compensation(matrix: Gram, i: int, others: Mask) -> Array:
    """Return the move of the others that best undoes in r a unit move of variable i."""
    shifts = shifts_of(submatrix(matrix, others)) if others.any() else None
    solve = shifts and shifts.factor(0.0)
    if not solve:
        return np.zeros(len(others))
    return widened(-solve((matrix.rows[:, i] @ matrix.rows)[others]), others)
