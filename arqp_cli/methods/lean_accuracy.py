"""Lean's departures 1 to 4 and 13: ask only for the accuracy that a step calls for.

The paper's second CHECK demands an accuracy of about ωθε/6 from the first short step on. It needs
that only to bound the step from below, and errors of order ‖s‖^(p−ℓ+1) in the model's derivative ℓ
do so too. So the accuracies follow the steps: they tighten as the steps shrink, and may loosen.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from math import factorial

from ..core.check import Shortfall
from ..core.iterate import Iterate
from ..core.model import Descent, StepModel
from ..core.parameters import USUAL_EPS, usual_first_accuracy
from ..core.records import Accuracies, Trial
from ..numerics.matrices import DENSE_SIZE, Array, Operator
from ..numerics.polynomial import power
from ..numerics.region import FREE, Region
from ..numerics.subproblems.quadratic.lanczos import Forcing
from ..numerics.subproblems.step import Step
from ..oracles.meter import Meter
from ..settings.record import Settings
from .paper import Paper

EXPECTED_SHRINK = 0.3
"""Tuned. While the decrement is steady, the next step is expected to be this share as long."""

_KAPPA_FACTOR = 100
"""Tuned. κ is this times the first step's scale. Any constant keeps the bound's order."""
_SHORTEST_FIRST = 1e-2  # Tuned. κ takes the first step as at least this long, whatever ε is.
_CUTS_WHILE_LOOSENING = 20  # Tuned. After so many passes through Step 5, accuracies only tighten.
_FORECAST_MARGIN = 0.1  # Tuned. A forecast that proves too loose costs a whole evaluation.
_FINAL_MARGIN = 40  # Tuned. A forecast stays within this factor of what the final test needs.
_VALUE_MARGIN = 0.01  # Tuned. A value this much finer than needed also serves the next iteration.
_FAST = 0.03  # Tuned. A decrement that has fallen to this share is one of Newton's last steps.
_GOOD_FIT = 0.2  # Tuned. A step with a smaller misfit |1 − ρ| has borne the model out.
_ROUGH_SHARE = 0.1
"""Derived. If f errs by this share of the last decrement, no hidden rise can undo that step."""
_FORCING, _FORCING_SHARE = (0.1, 0.5), 0.9
"""Tuned. A Krylov step leaves a share of the gradient within these limits. It aims at the third
number times the last fall, or times ε."""
_INCREMENTAL_GAMMA = 0.5  # Limit. From this γ_φ up, the user has said that refining is cheap.


class LeanAccuracy(Paper):
    """The paper's steps with lean's accuracies.

    An incremental oracle refines a value for the added work alone, so it is given no margins.
    """

    def __init__(self, c: Settings, meter: Meter, x0: Array, region: Region = FREE) -> None:
        super().__init__(c, meter, x0, region)
        self.accuracy_max = c.accuracy_max
        # The usual first accuracies follow ε, and the work far from a minimizer must not.
        usual = usual_first_accuracy(c.eps, c.f_scale)
        if {*c.accuracy0, c.accuracy_max} == {usual}:
            self.accuracy_max = max(usual, self.loosest_accuracy() * c.f_scale)
            self.accuracies = self.without_exact_orders((self.accuracy_max,) * c.p)
        self.is_incremental = c.gamma_accuracy >= _INCREMENTAL_GAMMA
        self.last_decrement = 0.0
        """The decrement of the last accepted step."""
        self._kappa = 0.0
        """The constant in front of the powers of ‖s‖, fixed at the first step."""
        self._cuts = 0
        self._last_misfit = math.inf
        self._rough_decrement = math.inf
        """The decrement of the last step for which f was asked only roughly."""

    def loosest_accuracy(self) -> float:
        """Return the first accuracy and φ_max, in units of f, where the user has given neither."""
        return usual_first_accuracy([USUAL_EPS], 1.0)

    def evaluate(self, point: Iterate, accuracies: Sequence[float]) -> bool:
        if not super().evaluate(point, accuracies):
            return False
        # Products with a matrix of entries cost no call, so its steps are better solved well.
        is_newton = self.c.q <= 2 == point.orders == point.taylor.degree
        if is_newton and len(point.x) > DENSE_SIZE and type(point.taylor.hessian) is Operator:
            point.measures.allow(self._forcing(point))
        return True

    def _forcing(self, point: Iterate) -> Forcing:
        """Departure 13: ask a Krylov step for about the fall that the gradient has just made.

        That is a forcing term as in Eisenstat and Walker (SIAM J. Sci. Comput. 17, 1996).
        """
        size, eps = point.taylor.gradient_norm, self.c.eps[0]
        fall = point.memo.setdefault("fall", size / (self.point.taylor.gradient_norm or 1.0))
        if point.gradient_norm_bound <= self.c.varsigma * eps / (1 + self.c.omega):
            # Step 1 will stop here, unless it finds a d_k that needs no Krylov space.
            return Forcing(math.inf, math.inf)
        share = min(max(_FORCING_SHARE * fall, _FORCING[0]), _FORCING[1])
        return Forcing(max(share * size, _FORCING_SHARE * eps), self._kappa or _KAPPA_FACTOR * size)

    def model(self, descent: Descent) -> StepModel:
        """Departure 13: a step with a forcing term has a stopping rule of order 1 only."""
        model = super().model(descent)
        if not model.problem.measures.forcing:
            return model
        return model._replace(problem=model.problem._replace(q=1))

    def check_step(self, model: StepModel, step: Step) -> Shortfall | None:
        if not self._kappa:
            rate = max(self.point.taylor.gradient_norm, step.decrement / step.length)
            length = min(max(step.length, _SHORTEST_FIRST), 1.0)
            self._kappa = _KAPPA_FACTOR * rate * length**-self.c.p
        return super().check_step(model, step)

    def check_model(self, step: Step, order: int) -> Shortfall | None:
        """Departure 1: tie the model's accuracy to ‖s‖."""
        if self.c.q > 2:
            return super().check_model(step, order)
        needs, bounds = self._model_needs(step.length, order), self.point.error_bounds
        is_short = any(bound > need for bound, need in zip(bounds, needs, strict=True))
        return needs if is_short else None

    def next_accuracies(self, accuracies: Accuracies) -> tuple[float, ...]:
        """Departure 2: tighten only the orders at fault, and straight to what they need."""
        needs = accuracies.shortfall
        if self.is_incremental:
            # The lowest order is the cheapest, and may leave the others more allowance.
            count = next(i for i in range(1, len(needs) + 1) if self.point.can_improve(needs[:i]))
            needs = needs[:count]
        self._cuts += 1
        return self.tightened(needs)

    def accuracies_after(self, trial: Trial) -> tuple[float, ...]:
        """Departure 3: ask for what Step 2.2 is expected to need for the step after this one."""
        c, accuracies, step = self.c, self.accuracies, trial.s
        if not any(accuracies):
            return accuracies
        if self.is_incremental:
            return tuple(self.accuracy_max if old else 0.0 for old in accuracies)
        shrink = EXPECTED_SHRINK * self.trend(step)
        # ΔT/‖s‖ falls with the step, while the curvature ΔT/‖s‖² stays much the same.
        needs = [
            c.omega * step.decrement * power(step.length, -i) * factorial(i) / c.p
            for i in range(1, c.p + 1)
        ]
        needs[0] *= shrink
        if shrink * step.length < 1:
            for order in range(1, min(c.q, 2) + 1):
                needs = list(map(min, needs, self._model_needs(shrink * step.length, order)))
        final = c.omega * c.varsigma * min(c.eps) / _FINAL_MARGIN
        ceilings = (self.accuracy_max,) * c.p if self._cuts < _CUTS_WHILE_LOOSENING else accuracies
        return tuple(
            min(ceiling, max(_FORECAST_MARGIN * need, min(old, final))) if old else 0.0
            for old, need, ceiling in zip(accuracies, needs, ceilings, strict=True)
        )

    def value_accuracy(self, step: Step, allowed: float) -> float:
        """Departure 4: ask for f finely enough for the next iteration too, or else only roughly.

        Newton's last steps would need f to about ε², so their gradients judge them instead.
        """
        if self.is_incremental:
            return allowed
        is_fast = step.decrement < _FAST * min(self.last_decrement, self._rough_decrement)
        if is_fast and self._last_misfit < _GOOD_FIT and self.c.q <= 2:
            self._rough_decrement = step.decrement
            return max(allowed, _ROUGH_SHARE * self.last_decrement)
        return _VALUE_MARGIN * allowed

    def review(self, trial: Trial) -> Trial:
        self._last_misfit = abs(1 - trial.rho)
        if trial.accepted:
            self.last_decrement = trial.s.decrement
        return super().review(trial)

    def tightened(self, needs: Shortfall) -> tuple[float, ...]:
        """Return the accuracies with each order at fault cut to γ_φ times what it needs."""
        found = list(self.accuracies)
        for i, (bound, need) in enumerate(zip(self.point.error_bounds, needs, strict=False)):
            if bound > need:
                found[i] = self.c.gamma_accuracy * min(need, found[i])
        return tuple(found)

    def trend(self, step: Step) -> float:
        """Return the factor by which the decrement has fallen since the last accepted step."""
        return min(1.0, step.decrement / (self.last_decrement or step.decrement))

    def _model_needs(self, length: float, order: int) -> Shortfall:
        """Return the accuracies with which the model's derivative of this order is fine enough.

        Order t enters that derivative at s with the weight ‖s‖^(t−order) / (t−order)!.
        """
        c, terms = self.c, self.c.p - order + 1
        # This derivative enters the measures of all higher orders too.
        xi = min(self.tolerances[order - 1 :])
        share = max(c.omega * xi, self._kappa * length**terms) / terms
        return tuple(
            share * factorial(t - order) * power(length, order - t) if t >= order else math.inf
            for t in range(1, c.p + 1)
        )
