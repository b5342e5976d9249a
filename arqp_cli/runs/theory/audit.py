"""Check a run against true values: the oracle's bounds, each step's rules, and the certificate.

The audit believes only what it sees itself: the oracle's requests and answers, the true function,
and the points, σ and radii that the method chose. Every formula is written out again here.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from math import factorial
from typing import Any, NamedTuple

import numpy as np

from ...core.records import Iteration, Kind, Trial
from ...ending.outcome import Outcome
from ...evaluation.differences.derivatives import best_derivative
from ...evaluation.evaluator import Evaluator
from ...methods.paper import Cause
from ...numerics.accuracy import Estimate
from ...numerics.matrices import EPSILON, Array, Operator, norm
from ...numerics.polynomial import power
from ...numerics.region import Box
from ...numerics.tensors import is_finite, magnitude, rescaled
from ...oracles.meter import Meter
from ...oracles.regression import RegressionOracle
from ...settings.record import Settings
from ...support.errors import BudgetExhausted
from ...support.status import Status
from .independent_checks import (
    Ends,
    Polynomial,
    decrement_and_gradient,
    distance,
    greatest_decrement,
    model_at,
)
from .sigma_audit import Checkpoint, SigmaAudit
from .theorem import iteration_bound

_ROUNDING = 100 * EPSILON  # Rounding: a value errs by this share of the size of its terms.
_SLACK = 1 + 1e-6  # Rounding: this allows for the audit's own arithmetic.
_LEAN_KAPPA, _LEAN_SHORTEST = 100, 1e-2  # Limit. docs/lean.md states these under departure 1.
_LEAN_FAST, _LEAN_ROUGH = 0.03, 0.1  # Limit. It states these under departure 4.
_LEAN_STEPS_AWAY, _LEAN_WEIGHT = 40, 1e12  # Limit. It states these under departures 8 and 9.


class Violation(NamedTuple):
    """A rule that an iteration broke, with the numbers that show it."""

    iteration: int
    rule: str
    detail: str


class _Answer(NamedTuple):
    """A value that the oracle gave, with the accuracy that was asked for."""

    estimate: Estimate
    request: float

    @property
    def avoidable(self) -> float:
        """The error that the method answers for: none past what it asked of the oracle."""
        return min(self.estimate.bound, self.request)


def _series(sizes: Sequence[float], radius: float) -> float:
    return sum(size * power(radius, i) / factorial(i) for i, size in enumerate(sizes, 1) if size)


class Audit:
    """Listens to the meter, and observes each iteration."""

    def __init__(self, evaluator: Evaluator, meter: Meter, parameters: Settings) -> None:
        meter.listeners.append(self._note_answer)
        meter.on_revision = self._note_revision
        self._evaluator, self._c = evaluator.for_reporting(), parameters
        self._claimed_eps = parameters.eps
        self._oracle = meter.oracle
        self._is_simulation = meter.oracle.levels is not None
        self.violations: list[Violation] = []
        self._sigma = SigmaAudit(parameters, self._require)
        self._may_drop = parameters.is_lean and parameters.q <= 2
        """Whether the model may be quadratic although p is higher, by departure 12."""
        self._k = self._steps = 0
        self._answers: dict[bytes, dict[int, _Answer]] = {}
        self._last_decrement = 0.0
        self._too_rough: tuple[float, ...] = ()
        """The accuracies that the last iteration sent to Step 5."""
        self._held: tuple[float, ...] = ()
        """The accuracies of the last iteration, which the paper never loosens."""
        self._kappa, self._has_met_edge = math.nan, False
        self._away: tuple[float, int] | None = None
        """While lean's watchdog lets f rise: the f that the run has left, and at which step."""
        self._checkpoints: dict[bytes, Checkpoint] = {}
        self._start: bytes | None = None
        self._expected: bytes | None = None
        """The point at which the next iteration should begin."""
        self._truth: tuple[bytes, list[Any], list[float]] | None = None

    def _note_revision(self, x: Array) -> None:
        self._answers.pop(x.tobytes(), None)
        self._sigma.note_revision()

    def _note_answer(self, x: Array, order: int, accuracy: float, estimate: Estimate) -> None:
        held = self._answers.setdefault(x.tobytes(), {})
        # Lean follows a simulation's gradient for as long as its steps gain, whatever its error.
        is_met = estimate.bound <= accuracy and not (self._is_simulation and self._c.is_lean)
        answer = _Answer(estimate, accuracy if is_met else 0.0)
        worse = (
            order
            and order in held
            and estimate.bound > held[order].estimate.bound
            and not self._is_simulation
        )
        held[order] = held[order]._replace(request=answer.request) if worse else answer
        if self._c.climbs or (order and self._is_regressing):
            return
        true, uncertainty, _ = best_derivative(self._evaluator, x, order)
        if is_finite(true):
            error = distance(estimate.value, true, len(x))
            allowed = estimate.bound + uncertainty + _ROUNDING * magnitude(true)
            self._require("oracle bound", f"order {order}", error, allowed)

    def observe(self, record: Iteration) -> None:
        here = record.x.tobytes()
        if self._c.climbs or self._is_regressing:
            self._check_fall(record)
            return
        if record.trial and (eps := record.trial.model.constants.eps) != self._c.eps:
            # The final check has lowered ε.
            self._c = replace(self._c, eps=eps)
        if record.restart in (Cause.JOURNAL, Cause.DIFFERENCES) and self._start is None:
            # This audit begins where a journal's records end, or a regression does.
            record = record._replace(restart="")
        self._start = self._start or here
        starts_again = record.restart is Cause.ERRORS and here == self._start
        if record.restart in (Cause.PLATEAU, Cause.DESCENT) and self._expected:
            rise = self._f(record.x) - self._f(np.frombuffer(self._expected))
            self._require("restart", "the rise of f in the final check", rise, 0)
        elif self._expected not in (None, here) and not starts_again:
            checkpoint, self._away = self._checkpoints.get(here), None
            self._require("watchdog", "returns to a new point", checkpoint is None, 0)
            if checkpoint:
                self._sigma.note_return(checkpoint)
        self._sigma.observe(record)
        self._check_step_5(record)
        self._has_met_edge |= record.restart is Cause.EDGE
        self._expected = here
        if record.trial is not None:
            self._check_trial(record, record.trial)
            if record.kind is Kind.SUCCESSFUL:
                self._expected = record.trial.next_x.tobytes()
        kept = {self._expected, *self._checkpoints}
        self._answers = {x: answers for x, answers in self._answers.items() if x in kept}
        self._k = record.number + 1

    @property
    def _is_regressing(self) -> bool:
        return isinstance(self._oracle, RegressionOracle) and self._oracle.is_regressing

    def _check_fall(self, record: Iteration) -> None:
        """A regression, or one level of a simulation, has no bounds. It promises that f falls."""
        if self._c.climbs:
            self._evaluator.stay_at(self._oracle.level or 0)
        self._k, self._answers = record.number, {}
        if (trial := record.trial) and trial.accepted:
            rise = self._f(trial.next_x) - self._f(record.x)
            self._require("true decrease", "the rise of f", rise, 2 * trial.rounding)

    def finish(self, outcome: Outcome) -> list[Violation] | None:
        """Check the run's end, and return all violations. None if that is cut short without any."""
        try:
            with np.errstate(all="ignore"):
                self._check_end(outcome)
        except BudgetExhausted:
            return self.violations or None
        return self.violations

    def _check_end(self, outcome: Outcome) -> None:
        done = outcome.kinds[Kind.SUCCESSFUL] + outcome.kinds[Kind.UNSUCCESSFUL]
        if done and not (outcome.departures or self._c.is_regressed or self._c.climbs):
            self._require("iteration bound", "|S| + |U|", done, iteration_bound(self._c, outcome))
        if self._away and outcome.x.tobytes() not in self._checkpoints:
            self._require("watchdog", "the last f", self._f(outcome.x), self._away[0])
        if outcome.stop.status is Status.CONVERGED:
            self._check_certificate(outcome)

    def _require(self, rule: str, what: str, found: float, limit: float) -> None:
        """Record a violation unless found ≤ limit."""
        if not found <= limit + (_SLACK - 1) * abs(limit):
            detail = f"{what}: {found:.6g} against {limit:.6g}"
            self.violations.append(Violation(self._k, rule, detail))

    def _f(self, x: Array) -> float:
        return float(self._evaluator.evaluate(x, 0).value)

    def _ends(self, x: Array) -> Ends | None:
        box = self._evaluator.region
        return (box.lower - x, box.upper - x) if isinstance(box, Box) else None

    def _ends_of_model(self, record: Iteration) -> Ends | None:
        """After a restart along an edge, the model is minimized within temporary bounds."""
        box = record.taylor.region
        if self._has_met_edge and isinstance(box, Box):
            return box.lower, box.upper
        return self._ends(record.x)

    def _true(self, x: Array, degree: int) -> tuple[list[Any], list[float]]:
        """Return the true derivatives, and for each its error from rounding or from differences."""
        if self._truth is None or self._truth[0] != x.tobytes() or len(self._truth[1]) < degree:
            pairs = [best_derivative(self._evaluator, x, i) for i in range(1, degree + 1)]
            uncertainties = [
                uncertainty + _ROUNDING * magnitude(value) for value, uncertainty, _ in pairs
            ]
            self._truth = x.tobytes(), [each.value for each in pairs], uncertainties
        return self._truth[1][:degree], self._truth[2][:degree]

    def _check_step_5(self, record: Iteration) -> None:
        """Every accuracy must have fallen by γ_φ at least. Lean lowers only those at fault."""
        for i, (before, now) in enumerate(zip(self._too_rough, record.accuracies, strict=False), 1):
            self._require("step 5 accuracy", f"φ_{i}", now, self._c.gamma_accuracy * before)
        if self._c.has_own_variant and not self._c.is_lean:
            for i, (before, now) in enumerate(zip(self._held, record.accuracies, strict=False), 1):
                self._require("looser accuracy", f"φ_{i}", now, before)
            self._held = record.accuracies
        is_checked = record.kind is Kind.ACCURACY_IMPROVING and not self._c.is_lean
        self._too_rough = record.accuracies if is_checked else ()

    def _check_trial(self, record: Iteration, trial: Trial) -> None:
        c, s, answers = self._c, trial.s.vector, self._answers[record.x.tobytes()]
        # If no Hessian was asked for, the model's is an approximation, which carries no claim.
        p = record.taylor.degree
        self._require("degree", "p over the model's", c.p, c.p if p == 2 and self._may_drop else p)
        held = [answers[i] for i in range(1, p + 1) if i in answers]
        approximations, weights = record.taylor.derivatives[len(held) :], trial.model.norm.weights
        model, errors = (
            [*(each.estimate.value for each in held), *approximations],
            [each.avoidable for each in held],
        )
        true, uncertainties = self._true(record.x, len(held))
        true, uncertainties = (
            [*true, *approximations],
            [*uncertainties, *(_ROUNDING * magnitude(d) for d in approximations)],
        )
        if weights is not None:
            # The units of a model with an approximate Hessian are the user's, or those of x0.
            largest = math.inf if approximations else _LEAN_WEIGHT if c.is_lean else 1.0
            self._require(
                "norm", "the weights' spread", weights.max() / min(1.0, weights.min()), largest
            )
        length, decrement = norm(s), decrement_and_gradient(model, s)[0]
        slack = _series(uncertainties, length) + 1e-9 * abs(decrement)
        if ends := self._ends(record.x):
            beyond = norm(s - np.clip(s, *ends))
            self._require("bounds", "the step's part outside", beyond, _ROUNDING * length)

        # Step 1, at the order that found descent.
        j, d = trial.model.descent.order, trial.model.descent.displacement
        radius = record.radii[j - 1]
        found = decrement_and_gradient(model[:j], d)[0] + _series(uncertainties[:j], norm(d))
        if lenient := bool(approximations) and c.is_lean:
            self._require("step 1 check", "twice φ_1", 2 * errors[0], norm(np.asarray(model[0])))
        else:
            self._check("step 1 check", errors[:j], radius, found, c.varsigma * c.eps[j - 1] / 2)

        # Step 2.1.
        def gain(v: Array) -> float:
            penalty = (
                record.sigma
                * power(norm(v if weights is None else v / weights), p + 1)
                / factorial(p + 1)
            )
            return decrement_and_gradient(model, v)[0] - penalty

        least = max(0.0, gain(d) - _series(uncertainties, norm(d)))
        self._require("model decrease", "Δm(d) over Δm(s)", least, gain(s) + slack)
        if math.isnan(self._kappa):
            self._kappa = self._lean_kappa(np.asarray(model[0]), decrement, length)
        if length < 1 and not approximations:
            self._check_short_step(record, trial, model, errors, uncertainties)

        # Step 2.2's first CHECK, and the lemma that rests on it.
        allowed = c.omega * (decrement + slack)
        if lenient:
            allowed = max(allowed, norm(np.asarray(model[0])) * length / 2)
        self._require("step 2.2 check", "Σ φ_i ‖s‖^i / i!", _series(errors, length), allowed)
        error = abs(decrement - decrement_and_gradient(true, s)[0])
        unmet = _series([each.estimate.bound - each.avoidable for each in held], length)
        self._require("decrement error", "|ΔT̄ − ΔT|", error, allowed + unmet + slack)
        self._require("screen", "steps rejected without f", not trial.is_evaluated, 0)
        if trial.is_evaluated:
            self._check_acceptance(record, trial, decrement, slack, true)
        self._steps += 1

    def _check(
        self, rule: str, errors: Sequence[float], radius: float, found: float, xi: float
    ) -> None:
        """CHECK must not have said `insufficient`."""
        floor = xi * power(radius, len(errors)) / factorial(len(errors))
        allowed = self._c.omega * max(found, floor)
        self._require(rule, f"errors to order {len(errors)}", _series(errors, radius), allowed)

    def _check_short_step(
        self,
        record: Iteration,
        trial: Trial,
        model: Polynomial,
        errors: list[float],
        uncertainties: list[float],
    ) -> None:
        """The model's stopping rule `extDA-mterm`, and Step 2.2's second CHECK."""
        c, s, radii = self._c, trial.s.vector, trial.s.radii
        length = norm(s)
        xis = [
            c.varsigma * c.theta * (1 - c.omega) * eps / (2 * (1 + c.omega) ** 2) for eps in c.eps
        ]
        # What rounding does to the model's derivatives at s, the penalty's among them.
        if ends := self._ends_of_model(record):
            units = 1.0 if trial.model.norm.weights is None else trial.model.norm.weights
            low, high = (np.where(abs(e - s) <= _ROUNDING * abs(s), 0.0, e - s) for e in ends)
            ends = np.minimum(low, 0.0) / units, np.maximum(high, 0.0) / units
        if trial.model.norm.weights is not None:
            # The rule is that of the model in its own variables.
            model, s = (
                [rescaled(d, trial.model.norm.weights) for d in model],
                s / trial.model.norm.weights,
            )
            uncertainties = [_ROUNDING * magnitude(d) for d in model]
        sizes = [*uncertainties, _ROUNDING * record.sigma]
        rounding = [
            sum(e * norm(s) ** k / factorial(k) for k, e in enumerate(sizes[i:]))
            for i in range(c.q)
        ]
        # Departure 13 leaves only the rule of order 1, with a forcing term.
        is_forced = c.is_lean and c.p == 2 and type(record.taylor.hessian) is Operator
        for order, xi in enumerate(xis[:1] if is_forced else xis, start=1):
            radius = radii[order - 1] if order <= len(radii) else 1.0
            level = xi * radius**order / factorial(order) / c.varsigma
            phi = level
            if is_forced:
                level = max(level, self._kappa * length**2)
            if local := model_at(model, record.sigma, s, order):
                d = greatest_decrement(local, radius, ends)
                phi, noise = decrement_and_gradient(local, d)[0], _series(rounding[:order], norm(d))
                self._require("model stopping rule", f"φ_{order} of m", phi, level + noise)
                phi += _series(rounding[:order], radius)
            if c.is_lean and c.q <= 2:
                kappa = self._kappa
                spread = sum(
                    e * length**k / factorial(k) for k, e in enumerate(errors[order - 1 :])
                )
                allowed = max(c.omega * min(xis[order - 1 :]), kappa * length ** (c.p - order + 1))
                self._require("model check", f"errors in order {order} of m", spread, allowed)
            else:
                tripled = [3 * max(errors[i:]) for i in range(order)]
                self._check("model check", tripled, radius, phi, xi)

    def _lean_kappa(self, gradient: Array, decrement: float, length: float) -> float:
        """The largest κ that lean may have fixed at its first step."""
        rate = max(norm(gradient), decrement / length)
        return 2 * _LEAN_KAPPA * rate * _LEAN_SHORTEST**-self._c.p

    def _check_acceptance(
        self, record: Iteration, trial: Trial, decrement: float, slack: float, true: Polynomial
    ) -> None:
        """Step 3: the accuracy of both values of f, and the decrease that it guarantees."""
        c, x, f = self._c, record.x, self._f
        ends = {"f(x)": x, "f(x + s)": self._evaluator.region.moved(x, trial.s.vector)}
        answers = {name: self._answers[point.tobytes()][0] for name, point in ends.items()}
        allowed, last = c.omega * (decrement + slack), self._last_decrement
        is_rough = c.is_lean and c.q <= 2 and decrement - slack < _LEAN_FAST * last
        limit = max(allowed, _LEAN_ROUGH * last) if is_rough else allowed
        for name, answer in answers.items():
            self._require("step 3 accuracy", name, answer.avoidable, limit)
        # Only the watchdog's steps may go against ρ.
        if c.has_own_variant and not (trial.is_provisional or self._away):
            is_against = (record.kind is Kind.SUCCESSFUL) != (trial.rho >= c.eta1)
            self._require("acceptance", "verdicts against ρ", is_against, 0)
        if record.kind is not Kind.SUCCESSFUL:
            return
        self._last_decrement = decrement + slack
        before, after, arrived = *map(f, ends.values()), f(trial.next_x)
        # The terms that cancel inside f are about as large as those of its second order.
        terms = abs(before) + (magnitude(true[1]) * float(x @ x) if len(true) > 1 else 0.0)
        # An error that the oracle could not avoid enters twice: in the values, and in ρ's guard.
        errors = [(each.estimate.bound, each.avoidable) for each in answers.values()]
        beyond = [bound if bound > allowed else bound - avoidable for bound, avoidable in errors]
        noise = _ROUNDING * terms + slack + 2 * sum(beyond)
        self._require(
            "extrapolation",
            "f at the longer step",
            arrived - after,
            noise if c.is_lean else 0.0,
        )
        wanted = (c.eta1 - 2 * c.omega) * decrement
        if not c.is_lean or trial.rho >= c.eta1:
            self._require("true decrease", "(η1 − 2ω) ΔT over Δf", wanted, before - arrived + noise)
        elif self._away is None and (trial.is_provisional or not c.has_own_variant):
            self._away = before, self._steps
            self._checkpoints[x.tobytes()] = Checkpoint(
                record.sigma, trial.model.norm.weights, trial.degree
            )
            if len(self._checkpoints) > _LEAN_STEPS_AWAY:
                del self._checkpoints[next(iter(self._checkpoints))]
        if self._away and arrived < self._away[0]:
            self._away = None
        elif self._away:
            self._require("watchdog", "its steps", self._steps - self._away[1], _LEAN_STEPS_AWAY)

    def _check_certificate(self, outcome: Outcome) -> None:
        c, answers = self._c, self._answers.get(outcome.x.tobytes(), {})
        true, uncertainties = self._true(outcome.x, c.q)
        for j, (eps, radius) in enumerate(
            zip(self._claimed_eps, outcome.radii, strict=True), start=1
        ):
            d = greatest_decrement(true[:j], radius, self._ends(outcome.x))
            found, noise = (
                decrement_and_gradient(true[:j], d)[0],
                _series(uncertainties[:j], norm(d)),
            )
            self._require("certificate", f"φ_{j}", found, eps * radius**j / factorial(j) + noise)
            lenient = c.is_lean and min(c.p, 2) not in answers
            if all(i in answers for i in range(1, j + 1)) and not lenient:
                # A stop needs a decrement below ε δ^j / j!, so CHECK allows no more than this.
                errors = [answers[i].avoidable for i in range(1, j + 1)]
                self._check("step 1 check", errors, radius, 0.0, c.varsigma * eps)
