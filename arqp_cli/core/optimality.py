"""Step 1: compute the optimality measures and check for termination.

The measure φ_j^δ is the greatest decrement of the degree-j Taylor polynomial within the radius δ.
Order j passes if a decrement of at least ς φ_j^δ is at most ς ε_j δ^j / ((1 + ω) j!). Otherwise δ
is halved until the whole model gains half of that level at the displacement, which becomes d_k.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from math import factorial

from ..numerics.polynomial import Model, Taylor
from ..numerics.subproblems.measures import Measure
from ..support.status import Status
from .certificate import SMALLEST_LEVEL, Certifier
from .check import VISIBLE, Shortfall, error_bound, shortfall
from .iterate import Iterate
from .model import Descent
from .parameters import Parameters
from .records import Stop

_NARROWER = 4.0  # Tuned. Each smaller radius costs a search, and a tiny one needs a fine gradient.


class OptimalityTest:
    """One pass through Step 1. `radii` starts as δ_k^(0) and ends as δ_k^(1)."""

    taylor: Taylor
    """The polynomial that was tested. A method may give the point another afterwards."""

    def __init__(
        self,
        c: Parameters,
        point: Iterate,
        radii: tuple[float, ...],
        falling: bool = False,
        wants_accuracy: Callable[[OptimalityTest, int], bool] = lambda test, j: True,
    ) -> None:
        """`falling` says that the last step clearly lowered f. `wants_accuracy` is the method's."""
        self._c, self.point, self._falling, self._wants_accuracy = c, point, falling, wants_accuracy
        self.radii = list(radii)
        self.found: dict[int, Measure] = {}
        """φ_1 is proportional to its radius, so it is kept, and tested, on radius 1."""
        self.stopped = False

    @cached_property
    def certifier(self) -> Certifier:
        return Certifier(self._c, self.point)

    def run(self, model: Callable[[], Model]) -> Descent | Shortfall | Stop:
        self.taylor = self.point.taylor
        result = self._test_orders(model)
        self.stopped = isinstance(result, Stop)
        return result

    def _test_orders(self, model: Callable[[], Model]) -> Descent | Shortfall | Stop:
        orders = range(1, self._c.q + 1)
        for j in orders:
            if result := self._test_order(j, model):
                return result
        for j in orders[1:]:
            if result := self._test_unproved(j, model):
                return result
        return self.certifier.verdict(self.found, self.radii)

    def _test_order(self, j: int, model: Callable[[], Model]) -> Descent | Shortfall | Stop | None:
        """Steps 1.1 to 1.4 for one j. None means that this order passes."""
        c, point = self._c, self.point
        while True:
            radius = self._radius(j)
            threshold = self._threshold(j, radius)
            # Step 1.1
            found = self.found[j] = point.measures.at(j, radius, threshold)
            xi = c.varsigma * c.eps[j - 1] / 2
            if needs := shortfall(radius, found.decrement, point.error_bounds[:j], xi, c.omega):
                can_improve = point.can_improve(needs)
                if can_improve and self._wants_accuracy(self, j):
                    return needs
                # Without better derivatives, the inequality and its error bound decide.
                if self.passes_with_error(j):
                    return None
                # A decrement that may be all error is followed only while f itself falls.
                least = 0.0 if self._falling or can_improve else VISIBLE * self.error(j)
                if found.decrement <= least:
                    return self.certifier.floor(j, radius)
                threshold = min(threshold, found.decrement / 2)

            # Step 1.2
            if found.decrement <= threshold:
                found = point.measures.sharpened(j, radius, threshold, found, c.varsigma)
                self.found[j] = found
            if found.decrement <= threshold:
                return None
            # Step 1.3
            if j == 1:
                return self._steepest_descent(model(), threshold)
            gain = model().decrement(found.displacement)
            if gain >= threshold / 2 and gain > 0:
                return Descent(j, found.displacement, gain, tuple(self.radii))
            # Step 1.4
            self.radii[j - 1] = radius / 2
            if threshold < SMALLEST_LEVEL:
                return self._vanished(j)

    def _steepest_descent(self, model: Model, threshold: float) -> Descent | Stop:
        """Steps 1.3 and 1.4 for j = 1, where halving δ changes neither CHECK nor the direction."""
        taylor, direction = model.taylor, self.found[1].displacement
        radius = self.radii[0]
        if not taylor.region.contains(radius * direction):
            radius = min(radius, max(taylor.region.room(direction), 2 * SMALLEST_LEVEL))
        coefficients = [model.penalty(1.0), *reversed(taylor.steepest_ray)]
        while radius > SMALLEST_LEVEL:
            rate = 0.0
            for coefficient in coefficients:
                rate = rate * radius - coefficient
            if rate >= threshold / 2:
                self.radii[0] = radius
                return Descent(1, radius * direction, rate * radius, tuple(self.radii))
            radius /= 2
        return self._vanished(1)

    def _test_unproved(
        self, j: int, model: Callable[[], Model]
    ) -> Descent | Shortfall | Stop | None:
        """Search harder for an order that has passed without a proof; in a box, on smaller radii.

        Little can be lost in a narrow box, so an order must not pass for that reason alone.
        """
        measures, proves = self.point.measures, self.certifier.proves
        while not proves(j, radius := self.radii[j - 1]):
            measures.look_harder(j, radius, self._threshold(j, radius))
            if (result := self._test_order(j, model)) or proves(j, radius := self.radii[j - 1]):
                return result
            smaller = measures.clear_radius(radius, self._c.eps[1])
            if smaller == radius:
                if not measures.is_held_by_near_bounds(j, radius, self._threshold(j, radius)):
                    break
                smaller = radius / _NARROWER
            self.radii[j - 1] = smaller
            if result := self._test_order(j, model):
                return result
        return None

    @property
    def measures(self) -> tuple[float, ...]:
        """Each decrement on the scale of its ε."""
        scaled = []
        for j, found in self.found.items():
            scaled.append(found.decrement / (self._radius(j) ** j / factorial(j) or 1))
        return tuple(scaled)

    def claims(self, stop: Stop) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The φ_j and the δ_j to report."""
        found, radii = dict(self.found), [1.0, *self.radii[1:]]
        for j in range(2, self._c.q + 1) if stop.certificate == "proved" else ():
            # A larger radius is a stronger claim, and costs no evaluation.
            radii[j - 1], wider = self.certifier.widest(j, radii[j - 1])
            found[j] = wider or found[j]
        return tuple(measure.decrement for measure in found.values()), tuple(radii)

    def _radius(self, j: int) -> float:
        return self.radii[j - 1] if j > 1 else 1.0

    def _threshold(self, j: int, radius: float) -> float:
        """The right-hand side of `arqpeda-termj`."""
        c = self._c
        return c.varsigma * c.eps[j - 1] / (1 + c.omega) * radius**j / factorial(j)

    def error(self, j: int) -> float:
        """Return the most by which the decrement of order j can be wrong."""
        return error_bound(self._radius(j), self.point.error_bounds[:j])

    def passes_with_error(self, j: int) -> bool:
        """Return whether order j passes whatever the errors of the derivatives are."""
        radius = self._radius(j)
        found = self.found[j].decrement
        if found + self.error(j) <= self._threshold(j, radius):
            return True
        # φ_j is at least what was found, so a large decrement spares the attempt at a proof.
        return found <= self.certifier.level(j, radius) and self.certifier.proves(j, radius)

    def _vanished(self, j: int) -> Stop:
        message = f"the radius of order {j} fell below the range of double precision"
        advice = "raise eps or rescale" if self._c.tests_gradient else "rescale"
        return Stop(Status.STALLED, f"{message}; {advice} the problem")
