"""Step 1: compute the optimality measures and check for termination."""

from __future__ import annotations

from collections.abc import Callable
from math import factorial

from ..subproblems.measures import Measure
from ..taylor.matrices import EPSILON, frobenius
from ..taylor.polynomial import Model
from .check import Shortfall, error_bound, shortfall
from .iterate import Iterate
from .parameters import Parameters
from .records import Descent, Stop
from .status import Status

_SMALLEST_THRESHOLD = 1e-300


class OptimalityTest:
    """One pass through Step 1. `radii` starts as δ_k^(0) and ends as δ_k^(1)."""

    def __init__(self, c: Parameters, point: Iterate, radii: tuple[float, ...]) -> None:
        self._c, self._point = c, point
        self.radii = list(radii)
        self.found: dict[int, Measure] = {}

    def run(self, model: Callable[[], Model]) -> Descent | Shortfall | Stop:
        c, point = self._c, self._point
        for j, eps in enumerate(c.eps, start=1):
            while True:
                radius = self.radii[j - 1]
                threshold = c.varsigma * eps / (1 + c.omega) * radius**j / factorial(j)
                # Step 1.1
                found = self.found[j] = point.measures.at(j, radius, threshold)
                xi = c.varsigma * eps / 2
                if needs := shortfall(radius, found.decrement, point.bounds[:j], xi, c.omega):
                    return needs
                # Step 1.2
                if found.decrement <= threshold:
                    found = point.measures.sharpened(j, radius, threshold, found, c.varsigma)
                    self.found[j] = found
                if found.decrement <= threshold:
                    break
                # Step 1.3
                if j == 1:
                    return self._steepest_descent(model(), threshold / radius)
                gain = model().decrement(found.displacement)
                if gain >= threshold / 2:
                    return Descent(j, found.displacement, gain)
                # Step 1.4
                self.radii[j - 1] = radius / 2
                if threshold < _SMALLEST_THRESHOLD:
                    return _vanished(j)
        return self._certificate()

    @property
    def measures(self) -> tuple[float, ...]:
        """Each decrement on the scale of its ε."""
        return tuple(
            [
                f.decrement * factorial(j) / (self.radii[j - 1] ** j or 1)
                for j, f in self.found.items()
            ]
        )

    def _steepest_descent(self, model: Model, slope: float) -> Descent | Stop:
        """Steps 1.3 and 1.4 for j = 1, where halving δ changes neither CHECK nor the direction."""
        taylor, radius = model.taylor, self.radii[0]
        coefficients = [model.penalty(1.0), *reversed(taylor.steepest_ray)]
        while radius > _SMALLEST_THRESHOLD:
            rate = 0.0
            for coefficient in coefficients:
                rate = rate * radius - coefficient
            if rate >= slope / 2:
                self.radii[0] = radius
                found = self.found[1] = self._point.measures.at(1, radius, 0.0)
                return Descent(1, found.displacement, rate * radius)
            radius /= 2
        return _vanished(1)

    def _proves(self, j: int) -> bool:
        """Whether the upper bound on the inexact φ_j, plus the oracle's error, meets ε_j."""
        radius = self.radii[j - 1]
        total = self.found[j].bound + error_bound(radius, self._point.bounds[:j])
        return total <= self._c.eps[j - 1] * radius**j / factorial(j)

    def provable_radii(self) -> tuple[float, ...] | None:
        """After an unproved stop: smaller radii on which a nondegenerate minimizer is proved."""
        c, point, radii = self._c, self._point, list(self.radii)
        if not all(point.estimates[i].guaranteed for i in range(1, c.q + 1)):
            return None
        for j in range(3, c.q + 1):
            if not self._proves(j):
                radii[j - 1] = point.measures.convex_radius(j, radii[j - 1] / 2)
                if not c.eps[j - 1] * radii[j - 1] ** j / factorial(j) > point.resolution:
                    return None
        return tuple(radii) if radii != self.radii else None

    def _certificate(self) -> Stop:
        q, estimates = self._c.q, self._point.estimates
        if q > 1 and not self._proves(2):
            rounding = EPSILON * frobenius(self._point.taylor.hessian)
            if rounding > self._c.eps[1]:
                # A search that finds no negative curvature then shows nothing.
                cause = f"rounding blurs the Hessian's eigenvalues by {rounding:.1e}"
                return Stop(Status.ACCURACY_FLOOR, f"{cause}; raise eps or rescale the problem")
        message = f"an approximate minimizer of order {q} was found"
        if rough := [i for i in range(1, q + 1) if not estimates[i].guaranteed]:
            reason = f"the error bound of derivative {rough[0]} is not guaranteed"
        elif open_orders := [j for j in self.found if not self._proves(j)]:
            reason = f"no upper bound confirms the search for φ_{open_orders[0]}"
        else:
            return Stop(Status.CONVERGED, message, "proved")
        return Stop(Status.CONVERGED, f"{message}; {reason}", "estimated")


def _vanished(j: int) -> Stop:
    message = f"the radius of order {j} fell below the range of double precision"
    return Stop(Status.STALLED, f"{message}; raise eps or rescale the problem")
