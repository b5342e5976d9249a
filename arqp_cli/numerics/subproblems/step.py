"""Step 2.1: minimize the regularized model, and verify the conditions on the step.

The paper asks that the step lower the model at least as much as d_k does, `extDA-descent`. A step
shorter than 1 must also be an approximate minimizer of the model, of order q, `extDA-mterm`. At
degree 2 the global minimizer comes from the secular equation (Cartis, Gould and Toint, Math.
Program. 127, 2011). Above that, a local descent is followed by a test of each order.
"""

from __future__ import annotations

import math
from math import factorial
from typing import Any, NamedTuple

import numpy as np

from ..matrices import Array, norm
from ..polynomial import Expansion, Model, taylor_of_model
from ..region import Box
from .binding import measures_of
from .descent import descend
from .measures import Measure, Measures
from .placement import OVERSHOOT
from .quadratic.secular import FINELY, ROUGHLY, Ball, Cubic, Solution

_MAX_ESCAPES = 8  # Limit. One step may leave so many saddle points of the model.
_MAX_HALVINGS = 40  # Rounding: a radius of 1e-12 cubed is below any decrement's resolution.
_NEARER = 4  # Limit. In a box, so many radii of order 2 are tried.
_FINE_GAIN = FINELY**2  # Derived. A gain goes like the square of the distance that is left.
_FINEST_GAIN = 1e-14  # Rounding: a smaller share of the decrement is no gain.
_PAST_LIMIT = 1.01  # Rounding. A step cut back to the limit must not round to less than 1.
_ESCAPE_HALVINGS = 30  # Rounding: a move this much shorter gains nothing visible at order 2.
_ESCAPE_SHARE, _VISIBLE_GAIN = 0.1, 1e-13
"""Customary. A move must reach Armijo's share of its promised gain, and stand clear of rounding."""


class Step(NamedTuple):
    """The step s_k, with what Steps 2.2 and 3 need to know of it."""

    vector: Array
    length: float
    decrement: float
    """ΔT_p(s)."""
    model_decrement: float
    radii: tuple[float, ...]
    """δ_s; empty for a step of length 1 or more."""
    measures: tuple[float, ...]
    """The model's own decrements on those radii."""
    verified: bool
    """False if rounding or a limit kept the step from the model's stopping rule."""
    weighted_length: float = 0.0
    """The length in the model's norm, where that is not Euclid's."""

    @property
    def model_length(self) -> float:
        """The length in the model's norm."""
        return self.weighted_length or self.length

    def in_original_variables(self, weights: Array | None) -> Step:
        """This step in y as a step in x = weights ∘ y."""
        if weights is None:
            return self
        vector = weights * self.vector
        length = norm(vector)
        radii, measures = (self.radii, self.measures) if length < 1 else ((), ())
        gains = self.decrement, self.model_decrement
        return Step(vector, length, *gains, radii, measures, self.verified, self.length)


class StepProblem(NamedTuple):
    """One instance of Step 2.1."""

    model: Model
    measures: Measures
    q: int
    """The order of the stopping rule. 0 asks only that the step beat d_k."""
    tolerances: tuple[float, ...]
    """The stopping rule's ξ for each order."""
    resolution: float
    """The least decrement that rounding leaves visible; no radius is chosen to need less."""
    limit: float = math.inf
    """A length of 1 or more, at which the paper lets the minimization stop."""

    def solve(
        self, fallback: Array, least: float, start: Expansion | Solution | None = None
    ) -> Step:
        """A step with Δm(s) ≥ `least`, which is Δm at `fallback`, the paper's d_k.

        `start` is the minimizer that was found with σ. A `Solution` has no stopping rule to meet.
        """
        model, taylor = self.model, self.model.taylor
        if isinstance(start, Solution):
            length = norm(start.step)
            if (gain := start.decrement - model.penalty(length)) >= least:
                return Step(start.step, length, start.decrement, gain, (), (), True)
            start = None
        if taylor.degree == 1:
            step = taylor.region.held(whole := taylor.gradient / -model.sigma)
            length = norm(step)
            decrement = length * taylor.gradient_norm if step is whole else taylor.decrement(step)
            radii, measures = ((1.0,), (0.0,)) if length < 1 else ((), ())
            gain = decrement - model.penalty(length)
            return Step(step, length, decrement, gain, radii, measures, True)
        if taylor.degree == 2:
            step = self._cubic_step()
            if self.q <= 1 and (quick := self._quick_check(step, least)):
                return quick
            if not self.q and (quick := self._quick_check(fallback, -math.inf)):
                # Only rounding lets d_k beat the minimizer, and no stopping rule asks for more.
                return quick
            start = model.expand(step)
        at = self._descend(start or model.expand(fallback))
        if not at.decrement >= least:
            origin = model.expand(fallback)
            at = self._descend(origin)
            at = at if at.decrement >= origin.decrement else origin
        for escapes in range(_MAX_ESCAPES, -1, -1):
            found, lower = self._verify(at)
            if lower is None or not escapes:
                break
            at = self._descend(lower)
        return found

    def solve_along(self, direction: Array) -> Step:
        """Return a step, from the model's first minimizer along a direction of descent."""
        model, unit = self.model, direction / norm(direction)
        slopes = np.polynomial.Polynomial(
            [0.0, *model.taylor.ray(unit), model.penalty(1.0)]
        ).deriv()
        roots: Any = slopes.roots() if np.isfinite(slopes.coef / slopes.coef[-1]).all() else []
        lengths = [min(t.real, model.taylor.region.room(unit)) for t in roots if t.real > 0]
        start = next((t * unit for t in sorted(lengths) if model.decrement(t * unit) > 0), 0 * unit)
        return self.solve(start, model.decrement(start))

    def examine(self, s: Array) -> Step:
        """Return a step that was found elsewhere, with the result of the model's stopping rule."""
        # The model's decrement may have lost the polynomial's beside a far larger penalty.
        step, _ = self._verify(self.model.expand(s))
        return step._replace(decrement=self.model.taylor.decrement(step.vector))

    def _cubic_step(self) -> Array:
        # Without a stopping rule, a tolerance of 0 would ask a singular matrix for every digit.
        slack = 0.5 * self.tolerances[0] or FINELY * self.model.taylor.gradient_norm
        goal = Cubic(self.model.sigma, slack)
        step = self.measures.quadratic.solve(goal).step
        if norm(step) > OVERSHOOT * self.limit:
            return self.measures.quadratic.solve(Ball(_PAST_LIMIT * self.limit, FINELY)).step
        return step

    def _quick_check(self, s: Array, least: float) -> Step | None:
        """For p = 2 and q = 1, verification needs one product and no model Hessian."""
        model, length = self.model, norm(s)
        gradient, product = model.taylor.gradient, model.taylor.hessian @ s
        decrement = -float(s.dot(gradient)) - 0.5 * float(s.dot(product))
        gain = decrement - model.penalty(length)
        if not gain >= least:
            return None
        if length >= 1 or not self.q:
            return Step(s, length, decrement, gain, (), (), True)
        local = model.taylor.region.around(s)
        gradient_norm = norm(local.reduced(gradient + product + model.multiplier(length) * s))
        forcing = self.measures.forcing
        if gradient_norm <= max(self.tolerances[0], forcing.residual(length) if forcing else 0.0):
            return Step(s, length, decrement, gain, (1.0,), (gradient_norm,), True)
        return None

    def _descend(self, at: Expansion) -> Expansion:
        # Where σ follows no trust radius, the step is the model's minimizer to many digits.
        share = ROUGHLY if self.limit < math.inf else _FINE_GAIN

        def done(at: Expansion, gain: float) -> bool:
            length, gradient_norm = norm(at.point), at.gradient_norm
            # A small radius for an order above 2 needs a gradient that is smaller still.
            fine = _FINEST_GAIN if self.q > 2 and length < 1 else share
            close = min(gain, gradient_norm * length) <= fine * at.decrement
            return length >= self.limit or (
                close and (length >= 1 or gradient_norm <= self.tolerances[0])
            )

        return descend(self.model, at, 0.5 * norm(at.point), done)

    def _verify(self, at: Expansion) -> tuple[Step, Expansion | None]:
        """Test each order; where one fails, also return a lower point of the model if found."""
        length = norm(at.point)
        decrement = at.decrement + self.model.penalty(length)
        if length >= 1 or not self.q:
            return Step(at.point, length, decrement, at.decrement, (), (), True), None
        local = measures_of(
            taylor_of_model(self.model, at, self.q), self.measures.curvature_tolerance
        )
        radii, values = [1.0], [local.taylor.gradient_norm]
        verified, lower = values[0] <= self.tolerances[0], None
        for order in range(2, self.q + 1):
            radius, found, passed, below = self._check_order(local, at, order)
            radii.append(radius)
            values.append(found.decrement)
            verified, lower = verified and passed, lower or below
        step = Step(
            at.point, length, decrement, at.decrement, tuple(radii), tuple(values), verified
        )
        return step, lower

    def _check_order(
        self, local: Measures, at: Expansion, order: int
    ) -> tuple[float, Measure, bool, Expansion | None]:
        """The radius δ_s of one order, its measure, whether that passes, and any lower point."""
        xi = self.tolerances[order - 1] / factorial(order)
        radii = [0.5**k for k in range(_MAX_HALVINGS if order > 2 else 1)]
        radii = [radius for radius in radii if xi * radius**order > self.resolution] or [1.0]
        # Where the quadratic part rules, a bound settles the matter without a search.
        if order > 2 and (convex := local.convex_radius(order, 1.0)) in radii:
            radii.insert(0, convex)
        if order == 2 and (clear := local.clear_radius(1.0, 2 * xi)) < 1:
            # Descent beyond the rise from a bound is worth one look, but need not be ruled out.
            beyond, radii = local.at(2, 1.0, xi), [clear]
            if beyond.decrement > xi and (lower := self._escape(at, beyond, 2)):
                return 1.0, beyond, False, lower
        if order == 2 and isinstance(local.taylor.region, Box):
            # A far corner may lie lower in the model's quadratic, but not in the model.
            radii += [radii[0] * 0.25**k for k in range(1, _NEARER)]
        failures = []
        for radius in radii:
            found = local.at(order, radius, xi * radius**order, stop_early=True)
            if found.decrement <= xi * radius**order:
                return radius, found, True, None
            failures.append((radius, found))
        lower = next(filter(None, (self._escape(at, found, order) for _, found in failures)), None)
        return *max(failures, key=lambda failure: failure[0]), False, lower

    def _escape(self, at: Expansion, found: Measure, order: int) -> Expansion | None:
        """Follow a displacement of the model's Taylor polynomial, if the model itself descends."""
        for halvings in range(_ESCAPE_HALVINGS if order == 2 else 1):
            trial = self.model.expand(at.point + 0.5**halvings * found.displacement)
            wanted = max(
                _ESCAPE_SHARE * 0.25**halvings * found.decrement, _VISIBLE_GAIN * at.decrement
            )
            if wanted < trial.decrement - at.decrement < math.inf:
                return trial
        return None
