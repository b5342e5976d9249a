"""The slope of f along one variable, with an interval that suits the function.

With noise e in f and curvature c, a forward difference errs by c h / 2 + 2 e / h, which is least at
h = 2 √(e / c). That is used while it meets the request. Otherwise a central difference measures c
anew, and if need be is extrapolated. Intervals come from what the function shows, never from the
size of x alone (Shi, Xie, Xuan and Nocedal, arXiv:2110.06380). At a bound, or at an edge of f's
domain, each formula turns to the open side.

The methods are generators. Each yields the offsets at which it needs f, and finds the answers in
`changes` when it resumes. So all variables advance together, with one batch of calls in a round.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import NamedTuple, TypeAlias, TypeVar

from ...numerics.accuracy import Estimate, is_jump
from ...numerics.matrices import EPSILON
from ..noise import USUAL_SHARE

_T = TypeVar("_T")
Task: TypeAlias = Generator[list[float], None, _T]

SHORTEST = 1e-100
"""Rounding: the square of a shorter interval is near underflow."""
AIMED = 1e3
"""Tuned. An interval aims at a second difference of this times e, and is refused at 100 times
more."""
_SHORTEST_ULPS = 16  # Rounding: x + h must differ from x.
_LONGEST_SHARE = 0.5
"""Derived. An interval stays within this share of max(|x_i|, 1), since extrapolation reaches four
times as far."""
_VISIBLE = 8.0  # Derived. A second difference holds four values' noise, and this is twice that.
_SEARCH_FACTOR, _SEARCHES = (
    64.0,
    8,
)
"""Limit. So many searches cross 14 decades when there is nothing to go by."""
_LEVELS, _RESCALINGS = 5, 10
"""Limit. Extrapolation goes up to order 10, at intervals up to 4^10 apart."""
_ONE_SIDED = 4.0  # Derived. (4 f(h) − 3 f(0) − f(2h)) / 2h has this many times the central noise.


class Parabola(NamedTuple):
    """The parabola through three values of f on a line."""

    slope: float
    second: float
    """The second difference, f(h) − 2 f(0) + f(−h) if it is central."""
    side: int
    """0 if central."""


def _slope(value: float, error: float) -> Estimate:
    return Estimate(value, error, guaranteed=False)


class Line:
    """One variable's view of f near x. It outlives a request, so that no point is asked twice."""

    def __init__(self, size: float, centre: float, down: float, up: float) -> None:
        """`size` is |x_i|, `centre` is f(x), and the variable may move by `down` and `up`."""
        self._size, self._centre, self._down, self._up = size, centre, down, up
        self.changes = {0.0: 0.0}
        """f(x + h e_i) − f(x) by h; NaN beyond an edge."""
        self.noise, self.is_noisy = 0.0, False
        """The error of a value; and whether that was measured, and is more than rounding."""
        self.curvature, self.best_interval = math.nan, 0.0
        """What one point hands on to the next."""
        self.open_side, self.plateau, self.suspects_noise = 0, 0.0, False
        """The way from an edge; the longest h with equal values; and whether noise is suspected."""

    @property
    def is_fixed(self) -> bool:
        return max(self._down, self._up) < _VISIBLE * self._shortest

    def forward_plan(self, share: float) -> tuple[float, float] | None:
        """The interval and the error of a forward difference, if one can meet this share."""
        curvature, noise = self.curvature, self.noise
        if not 0 < (least := 2 * math.sqrt(noise * curvature)) <= share:
            return None
        # Where the request allows, a longer h guards against unseen noise.
        h = self._fitted(least / curvature * min(4.0, math.sqrt(share / least)))
        error = curvature * h / 2 + 2 * noise / h
        return (h, error) if error <= share else None

    def forward(self, h: float, error: float, share: float, last: float) -> Task[Estimate]:
        """`last` is the slope at the point before."""
        expected = abs(last) * h + self.curvature * h * h + self.noise
        for step in h, -h:
            (change,) = yield from self._at(step)
            if math.isnan(change):
                continue
            if is_jump(change, expected, self._centre) or (last and not change):
                break
            return _slope(change / step, error)
        return (yield from self.two_sided(share, is_final=False))

    def two_sided(self, share: float, is_final: bool) -> Task[Estimate]:
        noise = self.noise
        wanted = 4 * noise / share if share else math.inf
        h = yield from self._searched(wanted, share)
        slope, second, side = yield from self._parabola(h)
        if math.isnan(slope):
            # Edges hold the variable on both sides. Others may free it, but no run can end here.
            return _slope(0.0, math.inf if is_final else 0.0)
        self.curvature = max(abs(second), _VISIBLE * noise) / h / h
        rounding = 2 * noise / h * (_ONE_SIDED if side else 1)
        # The true slope lies between the forward and the backward quotient.
        seen = abs(second) / (2 * h) + rounding
        # The third derivative is assumed harmless if f bends little beside its own size.
        mild = abs(second) <= max(
            AIMED * noise, noise ** (2 / 3) * abs(self._centre) ** (1 / 3) / 10
        )
        error = rounding if mild and not is_final else seen
        if error <= share:
            return _slope(slope, error)
        finer = yield from self._extrapolated(h, wanted, share)
        return finer if finer.bound < seen else _slope(slope, seen)

    @property
    def _shortest(self) -> float:
        return max(_SHORTEST_ULPS * EPSILON * self._size, SHORTEST)

    def _fitted(self, h: float) -> float:
        """The power of two near h that is allowed for this variable, so that x + h is exact."""
        h = min(max(h, self._shortest), _LONGEST_SHARE * max(self._size, 1.0))
        h = math.ldexp(1.0, round(math.log2(h)))
        # One extrapolation must fit on the roomier side.
        if h > (room := max(self._down, self._up) / 4):
            return math.ldexp(1.0, math.floor(math.log2(room)))
        return h

    def _at(self, *offsets: float) -> Task[list[float]]:
        if missing := [
            h for h in offsets if h not in self.changes and -self._down <= h <= self._up
        ]:
            yield missing
        return [self.changes.get(h, math.nan) for h in offsets]

    def _parabola(self, h: float, side: int = 0) -> Task[Parabola]:
        """Through x and two more points: central, unless a side is given or the other is closed."""
        if not side:
            ahead, behind = yield from self._at(h, -h)
            side = yield from self._side_from_edge(h, ahead, behind)
            if not side:
                return Parabola((ahead - behind) / (2 * h), ahead + behind, 0)
            self.open_side = side
        near, far = yield from self._at(side * h, 2 * side * h)
        second = (far - near) - near
        if math.isfinite(second) and is_jump(near, abs(far - near) + self.noise, self._centre):
            self.suspects_noise = True
            return Parabola(math.nan, math.nan, side)
        return Parabola((near - second / 2) / (side * h), second, side)

    def _side_from_edge(self, h: float, ahead: float, behind: float) -> Task[int]:
        """The side that is left where the other has no value, or lies across a jump; else 0."""
        if math.isnan(ahead) or math.isnan(behind):
            return math.isnan(behind) - math.isnan(ahead)
        (smaller, side), (larger, _) = sorted([(abs(ahead), 1), (abs(behind), -1)])
        if not is_jump(larger, smaller + self.noise, self._centre):
            return 0
        # On a parabola, one side can be level by chance.
        (far,) = yield from self._at(2 * side * h)
        return side if is_jump(larger, abs(far)) else 0

    def _searched(self, wanted: float, share: float) -> Task[float]:
        """An interval over which f changes visibly, yet is still close to a parabola."""
        noise, too_curved = self.noise, 100 * AIMED
        h = USUAL_SHARE * (self._size or 1.0)
        if self.curvature > 0:
            # Noise makes the unit long already, and a longer interval meets the third derivative.
            unit = math.sqrt(noise / self.curvature)
            least = (_VISIBLE / 2 if self.is_noisy else _VISIBLE) * unit
            h = min(max(wanted, least), math.sqrt(too_curved) * unit / 2)
        elif self.is_noisy:
            # The best interval if f varies on the scale of x, as USUAL_SHARE is for rounding.
            best = (2 * noise / (abs(self._centre) + noise)) ** (1 / 3)
            h = max(h, best * max(self._size, 1.0))
        h, before = self._fitted(h), None
        for _ in range(_SEARCHES):
            slope, second = map(abs, (yield from self._parabola(h))[:2])
            if before:
                # A second difference goes like h², and a change from equal values like h at least.
                ratio = h / before[0]
                hidden = _VISIBLE * noise * max(1.0, ratio) ** 2
                change = second + slope * h * (before[0] == self.plateau)
                self.suspects_noise |= change > _SEARCH_FACTOR / 2 * (before[1] * ratio**2 + hidden)
            if flat := slope == second == 0:
                self.plateau = max(self.plateau, h)
            ceiling = max(
                too_curved * noise, USUAL_SHARE**1.5 * abs(self._centre), share * h / _SEARCH_FACTOR
            )
            if math.isnan(slope):
                following = h / _SEARCH_FACTOR
            elif second > ceiling:
                following = h * max(math.sqrt(ceiling / second) / 8, _SEARCH_FACTOR**-2)
            elif flat or (second < _VISIBLE * noise and h < wanted):
                following = (
                    _SEARCH_FACTOR * h if flat else min(_SEARCH_FACTOR * h, max(wanted, 2 * h))
                )
            else:
                break
            following = self._fitted(following)
            if following == h or (before and (following > h) != (h > before[0])):
                return min(h, following) if math.isfinite(slope) and following < h else h
            before, h = (h, second), following
        return h

    def _extrapolated(self, safe: float, wanted: float, share: float) -> Task[Estimate]:
        """Move the interval by fours, up while noise rules the error and down while shape does."""
        h = self._fitted(max(safe, min(wanted, self.best_interval or _SEARCH_FACTOR * safe)))
        best, direction = _slope(math.nan, math.inf), 0.0
        for _ in range(_RESCALINGS):
            slope, truncation, rounding = yield from self._richardson(h, share)
            if truncation + rounding < best.bound:
                best, self.best_interval = _slope(slope, truncation + rounding), h
            factor = 4.0 if truncation <= rounding else 0.25
            following = self._fitted(factor * h)
            if best.bound <= share or following == h or direction not in (0.0, factor):
                break
            h, direction = following, factor
        return best

    def _richardson(
        self, h: float, share: float, side: int = 0
    ) -> Task[tuple[float, float, float]]:
        """The slope from intervals h, 2h, 4h, …; the change that the last made; and the noise."""
        slope, second, side = yield from self._parabola(h, side)
        unit = self.noise / h * (_ONE_SIDED if side else 1)
        row, best = [slope], (slope, math.inf, 1.5 * unit)
        for level in range(1, _LEVELS):
            if 2**level * h > 2 * max(self._size, 1.0):
                break
            coarse, wide_second, turned = yield from self._parabola(2**level * h, side)
            if turned != side:
                inward = yield from self._richardson(h, share, turned)
                return inward if inward[1] + inward[2] < best[1] + best[2] else best
            # A peak narrower than h gives equal slopes too, but its bend does not grow like h².
            if level == 1 and abs(wide_second) < 2 * abs(second) - 2 * _VISIBLE * self.noise:
                return slope, abs(second) / h, best[2]
            finest, row = row[-1], [coarse, *row]
            for k in range(1, level + 1):
                # A central error has even powers of h only.
                row[k] += (row[k] - row[k - 1]) / (2 ** (k + 1 if side else 2 * k) - 1)
            if not (change := abs(row[-1] - finest)) < best[1]:
                break
            best = row[-1], change, best[2]
            if change <= max(unit, share - best[2]):
                break
        return best
