"""ARqpEDA2, the algorithm `extDA-ARqpEDA` of Gould and Toint (arXiv:2111.14098).

At x_k it minimizes the model m_k(s) = T_p(x_k, s) + σ_k ‖s‖^(p+1) / (p+1)!, whose derivatives are
inexact. CHECK decides whether they are accurate enough for each decrement that the method relies
on. If they are not, Step 5 asks for more.

`Method.iterate` is one iteration, and the bodies of the steps follow it in the paper's order. Each
body is a hook that a subclass may override. Step 1's test is none, so a certificate means the same
for every method.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from math import factorial
from typing import Protocol

from ..numerics.accuracy import likely_rounding
from ..numerics.matrices import Array, dot, frobenius, norm
from ..numerics.polynomial import Model, power
from ..numerics.region import FREE, Region
from ..numerics.subproblems.norm import EUCLID, ModelNorm
from ..numerics.subproblems.step import Step, StepProblem
from ..support.status import Status
from .check import Shortfall, shortfall, strictest
from .iterate import CountedOracle, Iterate
from .model import Descent, StepModel
from .optimality import OptimalityTest
from .parameters import SIGMA_RANGE, Parameters
from .records import UNKNOWN, Accuracies, Iteration, Kind, Stop, Trial

NOT_FINITE = Stop(Status.EVALUATION_ERROR, "a derivative is not finite")
NO_PROGRESS = Stop(Status.ACCURACY_FLOOR, "rounding in double precision prevents progress")

_RESOLVED = 1e3  # Derived. A decrement of so many times the error of f gives ρ three digits.
_SMALLEST_RADIUS = 1e-100  # Rounding: δ_1 must leave room for Step 1.4's halvings.


class OtherTests(Protocol):
    """Stopping tests beside the paper's, such as a limit on the iterations."""

    def after_step_1(self) -> Stop | None: ...

    def after_step_2(self, decrement: float) -> Stop | None: ...


class Method:
    """The printed algorithm, with the simplest choice wherever the paper leaves one.

    One instance serves one run, and holds x_k, the accuracies φ_i, the radii δ_k and σ_k.
    """

    def __init__(
        self, c: Parameters, oracle: CountedOracle, x0: Array, region: Region = FREE
    ) -> None:
        """Carry out Step 0. `Parameters.of` has checked the constants."""
        self.c, self.counts = c, oracle.counts
        self.point = self.candidate = Iterate(oracle, x0, c, region)
        """x_k, and the point that Step 3 has tried last."""
        self.accuracies = self.without_exact_orders(c.accuracy0)
        self.radii = c.delta0
        self.sigma = self.sigma0 = self.sigma_max = c.sigma0 or math.nan
        self.k, self.kinds, self.unverified_steps = 0, dict.fromkeys(Kind, 0), 0
        self.is_falling = False
        """Whether the last step lowered f by clearly more than the error of f."""
        self.test = OptimalityTest(c, self.point, self.radii)
        self.tolerances = c.model_tolerances

    def iterate(self, other_tests: OtherTests) -> Iteration | Stop:
        point = self.point

        # Step 1: compute the optimality measures and check for termination.
        if not self.evaluate(point, self.accuracies):
            return NOT_FINITE
        self.test = OptimalityTest(self.c, point, self.radii, self.is_falling, self.wants_accuracy)
        descent = self.test.run(self.model_of_step_1)
        if isinstance(descent, Stop):
            return descent
        if stop := other_tests.after_step_1():
            return stop
        if not isinstance(descent, Descent):
            return self._improve_accuracy(descent)

        # Step 2.1: minimize the model.
        model = self.model(descent)
        step = self.step(model)
        if not 0 < step.decrement < math.inf:
            return NO_PROGRESS
        if stop := other_tests.after_step_2(step.decrement):
            return stop

        # Step 2.2: check the accuracy of the decrement, and of the model's measures.
        if needs := self.check_step(model, step):
            if point.can_improve(needs):
                return self._improve_accuracy(needs)
            self.counts.floor_hits += 1

        # Step 3: accept or reject the trial point.
        trial = self._try_step(model, step)
        if isinstance(trial, Stop):
            return trial
        trial, accuracies = self._judge(trial)
        record = self._record(Kind.SUCCESSFUL if trial.accepted else Kind.UNSUCCESSFUL, trial)
        self._advance(trial, accuracies)

        # Step 4: update the regularization parameter.
        interval = self.sigma_interval(trial.rho if trial.accepted else -math.inf)
        self.set_sigma(self.next_sigma(trial._replace(interval=interval)))
        return self._count(record)

    # Step 0

    def without_exact_orders(self, accuracies: Sequence[float]) -> tuple[float, ...]:
        """Return the accuracies with 0 for each order in the paper's set 𝓔."""
        exact = self.c.exact_orders
        return tuple(0.0 if i in exact else each for i, each in enumerate(accuracies, start=1))

    def first_sigma(self) -> float:
        """Return σ_0 if the user gave none. x_0's derivatives are known by then."""
        return max(1.0, self.c.sigma_min or 0.0)

    @property
    def sigma_min(self) -> float:
        return self.c.sigma_min or SIGMA_RANGE * self.sigma0

    def set_sigma(self, sigma: float) -> None:
        self.sigma, self.sigma_max = sigma, max(sigma, self.sigma_max)
        if math.isnan(self.sigma0):
            self.sigma0 = sigma

    # Step 1. The test itself is in `optimality.py`.

    def evaluate(self, point: Iterate, accuracies: Sequence[float]) -> bool:
        """Give a point a Taylor polynomial of this accuracy. False if that is not finite."""
        if not self.request(point, accuracies):
            return False
        if point.has_new_derivatives:
            point.build_polynomial()
        return True

    def request(self, point: Iterate, accuracies: Sequence[float]) -> bool:
        """Ask for the derivatives that are missing or too rough. False if one is not finite."""
        wanted = point.too_rough(accuracies)
        return not wanted or point.request(wanted)

    def wants_accuracy(self, test: OptimalityTest, j: int) -> bool:
        """Step 1.1: return whether to go to Step 5, now that CHECK has said `insufficient`."""
        return True

    def model_of_step_1(self) -> Model:
        if math.isnan(self.sigma):
            self.set_sigma(self.first_sigma())
        return Model(self.point.taylor, self.sigma)

    # Step 2

    def model(self, descent: Descent) -> StepModel:
        """Return m_k."""
        return self.model_in(EUCLID, descent, math.inf)

    def model_in(self, model_norm: ModelNorm, descent: Descent, limit: float) -> StepModel:
        """Return m_k with this norm in its penalty. Its minimization may end at this length."""
        c, point = self.c, self.point
        measures = model_norm.measures(point.measures)
        problem = StepProblem(
            Model(measures.taylor, self.sigma),
            measures,
            # The stopping rule says nothing of f unless each derivative has an error bound.
            c.q if point.orders == point.taylor.degree else 0,
            self.tolerances,
            point.resolution if c.q > 2 else 0.0,
            limit,
        )
        return StepModel(
            point.x, point.taylor.region, self.sigma, descent, problem, model_norm, c, {}
        )

    def step(self, model: StepModel) -> Step:
        """Step 2.1: return an approximate minimizer of the model that does at least as well as
        d_k."""
        return model.minimize()

    def check_step(self, model: StepModel, step: Step) -> Shortfall | None:
        """Step 2.2: return the accuracies that the step needs; None if those held are enough."""
        c, errors, j = self.c, self.point.error_bounds, model.descent.order
        if not any(errors):
            return None
        radius = model.descent.radii[j - 1]
        xi = c.varsigma * c.eps[j - 1] / (2 * (1 + c.omega)) * factorial(c.p) / factorial(j)
        xi *= radius**j * power(max(radius, step.length), -c.p)
        found = [shortfall(step.length, step.decrement, errors, xi, c.omega)]
        for order in range(1, len(step.radii) + 1):
            found.append(self.check_model(step, order))
        return strictest(found)

    def check_model(self, step: Step, order: int) -> Shortfall | None:
        """Step 2.2: run the second CHECK, on the model's own measure of this order."""
        bounds = self.point.error_bounds
        # By `extDA-abserr-derm`, the model's derivatives err up to three times more than f's.
        errors = [3 * max(bounds[i:]) for i in range(order)]
        radius, measure = step.radii[order - 1], step.measures[order - 1]
        needs = shortfall(radius, measure, errors, self.tolerances[order - 1], self.c.omega)
        return needs and tuple(min(needs[: t + 1]) / 3 for t in range(len(bounds)))

    # Step 3

    def _try_step(self, model: StepModel, step: Step) -> Trial | Stop:
        """Evaluate f at both ends of the step, and compute ρ."""
        point = self.point
        self.candidate = candidate = point.moved(step.vector)
        linear_decrement = -dot(point.taylor.gradient, step.vector)
        held = point.value or UNKNOWN
        trial = Trial(model, step, linear_decrement, candidate.x, held, accuracies=self.accuracies)
        if not self.screen(model, step):
            return trial

        # By `extDA-Df-DT` and `extDA-Df+-DT`, both values must be within ω ΔT.
        allowed = self.c.omega * step.decrement
        request = 0.0 if 0 in self.c.exact_orders else self.value_accuracy(step, allowed)
        current = point.value_within(max(allowed, request), request)
        if not math.isfinite(current.value):
            return Stop(Status.EVALUATION_ERROR, f"f is {current.value} at the current point")
        if not norm(candidate.x - point.x):
            return NO_PROGRESS
        self.prepare(candidate, trial)
        value = candidate.value_within(allowed, request)

        rho, rounding = -math.inf, 0.0
        if math.isfinite(value.value):
            rounding = self.rounding_of(step, current.value, value.value)
            # An oracle at its floor leaves an error that no request can remove either.
            if current.bound > allowed or value.bound > allowed:
                rounding += sum(each.bound for each in (current, value) if each.bound > allowed)
            rho = ratio(current.value - value.value, step.decrement, rounding)
        return trial._replace(
            current=current,
            value=value,
            next_value=value,
            value_accuracy=request,
            rho=rho,
            rounding=rounding,
            is_resolved=step.decrement > _RESOLVED * rounding,
        )

    def screen(self, model: StepModel, step: Step) -> bool:
        """Return False to reject a step before f is evaluated. The paper tries every step."""
        return True

    def value_accuracy(self, step: Step, allowed: float) -> float:
        """Return the accuracy to ask of f, where this much error is allowed."""
        return allowed

    def prepare(self, candidate: Iterate, trial: Trial) -> None:
        """Do what must come before f is asked for at a trial point. The paper has nothing."""

    def rounding_of(self, step: Step, current: float, value: float) -> float:
        """Return the rounding error of `current` − `value`, which are f at the step's ends."""
        return likely_rounding(current, 0.0)

    def _judge(self, trial: Trial) -> tuple[Trial, tuple[float, ...]]:
        """Return the trial with its verdict, and the accuracies for x_(k+1)."""
        accuracies = self.accuracies
        if trial.is_evaluated:
            trial = self.improve(trial)
        if trial.is_evaluated and self.accept(trial):
            # Step 1 would evaluate the derivatives next. Doing so now lets an overflow reject
            # the step.
            accuracies = self.accuracies_after(trial)
            if self.evaluate(self.candidate, accuracies):
                trial = trial._replace(accepted=True)
            else:
                trial = trial._replace(rho=-math.inf, overflowed=True)
        return self.review(trial), accuracies

    def improve(self, trial: Trial) -> Trial:
        """Return the trial with a better ρ or a lower `candidate`. The paper takes it as it is."""
        return trial

    def accept(self, trial: Trial) -> bool:
        return trial.rho >= self.c.eta1

    def accuracies_after(self, trial: Trial) -> tuple[float, ...]:
        """Return the accuracies to ask for at the trial point. The paper keeps those it has."""
        return self.accuracies

    def review(self, trial: Trial) -> Trial:
        """Learn from a trial that has been judged, and return it. The run is still at x_k."""
        return trial

    def _advance(self, trial: Trial, accuracies: tuple[float, ...]) -> None:
        """Set x_(k+1) and δ_(k+1)."""
        before, self.radii = self.point, trial.model.descent.radii
        if not trial.accepted:
            return
        self.point, self.accuracies = self.candidate, accuracies
        self.radii = trial.s.radii + self.radii[len(trial.s.radii) :]
        if trial.s.radii and before.taylor.degree > 2:
            # The test of order 1 is the same on any radius, so δ_1 is free. On a wide one, d_k may
            # find a far and poor minimizer that the step then has to match.
            curvature = self.sigma + frobenius(before.taylor.hessian)
            first = min(1.0, max(_SMALLEST_RADIUS, self.c.eps[0] / curvature))
            self.radii = first, *self.radii[1:]

    # Step 4

    def sigma_interval(self, rho: float) -> tuple[float, float]:
        """Return the interval for σ_(k+1), `extDA-sigupdate`."""
        c, sigma = self.c, self.sigma
        if rho >= c.eta2:
            return max(self.sigma_min, c.gamma1 * sigma), sigma
        if rho >= c.eta1:
            return sigma, c.gamma2 * sigma
        return c.gamma2 * sigma, c.gamma3 * sigma

    def next_sigma(self, trial: Trial) -> float:
        """Return σ_(k+1). The run is at x_(k+1) by now."""
        return trial.interval[0]

    # Step 5

    def _improve_accuracy(self, needs: Shortfall) -> Iteration:
        """Tighten the accuracies. The point, σ and the radii δ_k^(0) stay as they are."""
        record = self._record(Kind.ACCURACY_IMPROVING, None)
        self.accuracies = self.next_accuracies(Accuracies.of(self.accuracies, needs, self.c))
        return self._count(record)

    def next_accuracies(self, accuracies: Accuracies) -> tuple[float, ...]:
        return tuple(self.c.gamma_accuracy * accuracy for accuracy in accuracies)

    def _record(self, kind: Kind, trial: Trial | None) -> Iteration:
        test = self.test
        state = self.point.x, test.taylor, self.sigma, self.accuracies
        return Iteration(self.k, kind, *state, test.measures, tuple(test.radii), trial)

    def _count(self, record: Iteration) -> Iteration:
        """Count an iteration, now that it is whole."""
        self.k += 1
        self.kinds[record.kind] += 1
        if record.trial and not record.trial.s.verified:
            self.unverified_steps += 1
        return record


def ratio(decrease: float, decrement: float, rounding: float) -> float:
    """Return ρ, `extDA-rhok-def`.

    The rounding error of the decrease is added to both parts, so that ρ tends to 1 once the
    decrement sinks below it (Conn, Gould and Toint, Trust-Region Methods, section 17.4.2).
    """
    return (decrease + rounding) / (decrement + rounding)
