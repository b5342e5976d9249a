"""What a run may claim once Step 1 has found no descent: proved, estimated, or neither.

The claim is `optex` in the paper: φ_j^δ(x) ≤ ε_j δ^j / j! for the true f and each j ≤ q. A search
bounds φ_j only from below. So `proved` needs an upper bound from `numerics/subproblems/proofs.py`
that includes the oracle's errors, and those errors must be guaranteed.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from math import factorial

import numpy as np

from ..numerics.region import Box
from ..numerics.subproblems.binding import FEW_BOUNDS, active_bounds
from ..numerics.subproblems.measures import Measure
from ..numerics.subproblems.quadratic.choice import eigenvalue_error
from ..numerics.subproblems.quadratic.curvature import FAILURE_PROBABILITY
from ..numerics.subproblems.search import WORK
from ..support.status import Status
from .check import error_bound
from .iterate import Iterate
from .parameters import Parameters
from .records import Stop

SMALLEST_LEVEL = 1e-300
"""Rounding: a radius or a threshold below this is about to underflow."""
_ADVICE_MARGIN = 1.25  # Rounding: the ε that a message names has two digits, and must still hold.
_NEW_ESTIMATE = 8.0  # Tuned. A new run measures each error anew, and may find it larger.
_ADVICE_DOUBLINGS = 24
"""Rounding: a proof's own bound exceeds the eigenvalues' error by n² at most."""
_WIDENING_WORK = WORK / 100  # Limit. A wider radius is welcome, but not worth a second's search.


class Certifier:
    """The claims that one point supports, and the words for them."""

    def __init__(self, c: Parameters, point: Iterate) -> None:
        self._c, self._point = c, point
        self._proved: set[tuple[int, float]] = set()

    def proves(self, j: int, radius: float) -> bool:
        """Whether `optex` holds for order j, if the oracle's bounds do."""
        point = self._point
        if (j, radius) in self._proved or point.measures.proves(
            j, radius, self._c.eps[j - 1], point.error_bounds
        ):
            self._proved.add((j, radius))
            return True
        return False

    def verdict(self, found: Mapping[int, Measure], radii: Sequence[float]) -> Stop:
        q, point = self._c.q, self._point
        unproved = [j for j in found if not self.proves(j, radii[j - 1])]
        for j in unproved:
            if j == 1 or not self._resolves(j, radii[j - 1], found[j].decrement):
                return self.floor(j, radii[j - 1] if j > 1 else 1.0)
        reasons = [
            f"the error bound of derivative {i} is not guaranteed"
            for i in range(1, q + 1)
            if not point.estimates[i].guaranteed
        ][:1]
        if unproved and point.measures.unfinished:
            reasons.append(
                f"Lanczos spent its {point.measures.unfinished} products before it could exclude "
                "negative curvature"
            )
        elif unproved and (degenerate := self._degenerate_bounds()):
            faces = (
                ""
                if degenerate <= FEW_BOUNDS
                else f", and {degenerate} have too many faces to search"
            )
            reasons.append(
                f"an active bound with a gradient entry near zero defeats the proof{faces}"
            )
        elif any(self._is_blocked(j, radii[j - 1]) for j in unproved):
            reasons.append(
                "the only descent that was found leaves the box, which defeats the proof"
            )
        elif unproved == [2]:
            reasons.append(
                "no factorization proves the bound on φ_2, and the search for negative curvature "
                f"fails with probability {FAILURE_PROBABILITY:g}"
            )
        elif unproved:
            reasons.append(f"no upper bound confirms the search for φ_{unproved[-1]}")
        message = "; ".join([f"an approximate minimizer of order {q} was found", *reasons])
        return Stop(Status.CONVERGED, message, "estimated" if reasons else "proved")

    def _degenerate_bounds(self) -> int:
        box, gradient = self._point.taylor.region, self._point.taylor.gradient
        if not isinstance(box, Box):
            return 0
        on_one = np.not_equal(*active_bounds(box))
        return int((on_one & (abs(gradient) <= self._c.eps[1])).sum())

    def _is_blocked(self, j: int, radius: float) -> bool:
        return self._point.measures.is_blocked(j, radius, self.level(j, radius))

    def level(self, j: int, radius: float) -> float:
        """Return ε_j δ^j / j!, which φ_j may not exceed."""
        return self._c.eps[j - 1] * radius**j / factorial(j)

    def floor(self, j: int, radius: float) -> Stop:
        """Return the stop for an order that can be neither passed nor improved."""
        point = self._point
        error = error_bound(radius, point.error_bounds[:j])
        hidden = self._hidden(radius) if j > 1 else 0.0
        if error == math.inf and not all(each.guaranteed for each in point.estimates.values()):
            cause = "no difference fits between the edges of f's domain"
            return Stop(Status.STALLED, f"{cause}; give bounds, or start farther inside")
        if error > hidden:
            i = max(range(j), key=lambda i: point.error_bounds[i] * radius**i / factorial(i + 1))
            cause = f"derivative {i + 1} is known only to {point.error_bounds[i]:.1e}"
        elif j > 1:
            shift = eigenvalue_error(point.taylor.hessian)
            cause = f"rounding moves the Hessian's eigenvalues by {shift:.1e}"
        else:
            cause = "rounding hides the gradient's norm"
        return Stop(Status.ACCURACY_FLOOR, cause)

    def advice(self, radii: Sequence[float], first_gradient_norm: float) -> str:
        """Return words that name an ε at which a new run from here passes Step 1 at every order.

        Nobody wants an ε that noise has made so large that the start would pass too.
        """
        c, value = self._c, self._point.value
        least = max(self._supported(j, radii[j - 1] if j > 2 else 1.0) for j in range(1, c.q + 1))
        eps = _ADVICE_MARGIN * least * (1 + c.omega) / c.varsigma
        if eps >= first_gradient_norm and value and value.bound and not value.guaranteed:
            noise = f"noise of about {value.bound:.1e} in f hides any further decrease"
            return f"{noise}; to go on, lower that noise, as by more samples or more digits"
        if not min(c.eps) < eps < math.inf:
            return "raise eps or rescale the problem"
        return f"raise eps to {eps:.1e}, which this point supports"

    def _supported(self, j: int, radius: float) -> float:
        point, scale = self._point, max(radius**j / factorial(j), SMALLEST_LEVEL)
        held = [point.estimates[i] for i in range(1, j + 1)]
        errors = [each.bound * (1 if each.guaranteed else _NEW_ESTIMATE) for each in held]
        found = point.measures.at(j, radius, self._c.eps[j - 1] * scale).decrement
        eps = (found + error_bound(radius, errors) + (self._hidden(radius) if j > 1 else 0)) / scale
        tries = (eps * 2.0**k for k in range(_ADVICE_DOUBLINGS) if j > 1 and 0 < eps < math.inf)
        return next((e for e in tries if point.measures.proves(j, radius, e, errors)), eps)

    def provable_radii(self, radii: Sequence[float]) -> tuple[float, ...] | None:
        """After an unproved stop: smaller radii on which a nondegenerate minimizer is proved."""
        c, point, smaller = self._c, self._point, list(radii)
        if c.q < 3 or not all(point.estimates[i].guaranteed for i in range(1, c.q + 1)):
            return None
        for j in range(3, c.q + 1):
            if not self.proves(j, radii[j - 1]):
                smaller[j - 1] = point.measures.convex_radius(j, radii[j - 1] / 2)
                if not self.level(j, smaller[j - 1]) > point.resolution:
                    return None
        return tuple(smaller) if smaller != list(radii) else None

    def widest(self, j: int, radius: float) -> tuple[float, Measure | None]:
        """Return the largest proved radius of order j among 1, ½, ¼, …, with its measure."""
        measures = self._point.measures
        radii = [0.5**k for k in range(math.ceil(-math.log2(radius)))]
        best = next((wider for wider in radii if self.proves(j, wider)), radius)
        # Boxes, where they apply, prove wider radii than norms. They cost more, so go up by steps.
        for wider in reversed([wider for wider in radii if wider > best]):
            level = self.level(j, wider) - error_bound(wider, self._point.error_bounds[:j])
            found = measures.at(j, wider, level, stop_early=True) if level > 0 else None
            if found is None or found.decrement > level:
                break
            measures.sharpened(j, wider, level, found._replace(bound=math.inf), 1.0, _WIDENING_WORK)
            if not self.proves(j, wider):
                break
            best = wider
        return best, measures.at(j, best, self.level(j, best)) if best > radius else None

    def _hidden(self, radius: float) -> float:
        """The decrement that rounding in the Hessian can hide from a search."""
        return eigenvalue_error(self._point.taylor.hessian) * radius**2 / 2

    def _resolves(self, j: int, radius: float, decrement: float) -> bool:
        """Whether a search that found no more than `decrement` shows anything."""
        level = self.level(j, radius)
        if level < SMALLEST_LEVEL:
            return False
        clear = decrement + self._hidden(radius) <= level
        return clear or (j > 2 and self._point.measures.least_curvature > 0)
