"""The method for a fit without a Jacobian, on the J that `RegressionOracle` regresses.

It is the paper's idea again. J comes with an error, Step 2.2 compares the decrease that this error
may hide with the step's, and Step 5 is one call along the direction that hides most. A stop stands
only if J is regular and good enough for standard errors. Otherwise the oracle hands over to
differences, and from then on this is `LeanGaussNewton`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from ..core.check import Shortfall
from ..core.iterate import Iterate
from ..core.model import StepModel
from ..core.optimality import OptimalityTest
from ..core.records import Accuracies, Stop, Trial
from ..numerics.linearization import Linearization
from ..numerics.matrices import EPSILON, Array, Matrix, column_squares, dot, norm
from ..numerics.region import FREE, Box, Mask, Region
from ..numerics.regression import Regressed
from ..numerics.subproblems.measures import Measures
from ..numerics.subproblems.norm import ModelNorm
from ..numerics.subproblems.quadratic.bounded import quadratic_in
from ..numerics.subproblems.quadratic.secular import ROUGHLY, Ball
from ..numerics.subproblems.step import Step
from ..oracles.meter import Meter
from ..oracles.protocol import RegressingOracle
from ..settings.record import Settings
from .gauss_newton import LeanGaussNewton
from .paper import LARGEST_SIGMA, SMALLEST_SIGMA, Cause, Paper, Remaining, Restart
from .trust_radius import SigmaTarget

_FIRST_RADIUS, _LEAST_RADIUS = 1.0, 1e-13
"""Tuned. The radius is in the oracle's units, which are about the sizes of x."""
_GOOD_RHO, _POOR_RHO, _WILD_RHO = 0.7, 0.1, -100.0
"""Customary. The radius doubles after a good ρ, halves after a poor one, and falls to a quarter
where f has grown by the third multiple of itself."""
_BLAMED, _SPARED = 0.1, 0.8
"""Tuned. If the variance of J s was above the first share of that of the higher terms, the call has
mended J, and the radius keeps the second share."""
_NEWTON_STEPS, _STRAIGHT = 3, 0.05
"""Tuned. The curved model gets so many Newton steps, unless it changes the gain by under this
share."""
_HIDDEN = 1.0  # Tuned. A probe is made if it should uncover this share of the step's gain.
_PROBE, _SHORTEST_PROBE, _LONGEST_PROBE = 0.1, 1e-7, 0.3
"""Tuned. A probe is this share of the step, and longer in noise, within these limits."""
_NOISE_PROBE, _SHRUNK = 1e-5, 0.03
"""Tuned. After a poor step, a probe looks for noise over the first offset, or the second share of
the step. That is done again once the steps have shrunk to that share."""
_STANDARD_ERRORS = 0.1  # Customary. In noise, x may be left so far from the minimizer.
_NOTABLE_NOISE, _FALLEN = 1e-3, 0.2
"""Tuned. Noise above this share of r is measured again once r has fallen to that share."""
_TRUSTED = 0.01  # Limit. Standard errors are then within this share.
_PROBES_IN_NOISE, _TRUSTED_IN_NOISE = 4, 0.1
"""Tuned. In noise, each variable gets so many probes at a stop. If J is then within this share,
differences would do no better."""
_ROUGH = 0.3  # Tuned. A J with this share of error may be singular.
_REGULAR = 1e-12  # Rounding: a smaller share of J'J's largest eigenvalue has few digits.
_STEPS_PER_VARIABLE = 30  # Tuned. A longer fit follows a valley, where differences do better.
_LOST, _GROWN = 1e-4, 30.0
"""Tuned. A variable is lost once it changes f by under this share, or has grown by this factor."""


class Regression(LeanGaussNewton):
    """The default for a fit without `jac`."""

    oracle: RegressingOracle
    trusted_error = _TRUSTED

    def __init__(self, c: Settings, meter: Meter, x0: Array, region: Region = FREE) -> None:
        super().__init__(c, meter, x0, region)
        self.is_learning = True
        self._for_differences = self._watchdog, self.accuracies
        self._watchdog = None
        self._radius, self._unit = _FIRST_RADIUS, 1.0
        """The trust radius, and the length in the model's norm of one of the oracle's units."""
        self._regressed_at: Iterate | None = None
        self._probes = self._last_probes = 0
        """The probes since the last trial, and those that were made at stops."""
        self._probe = self._at_end = x0
        """The offset that Step 2.2 has chosen, and r at the step's end by the model."""
        self._first_columns: Array | None = None
        self._is_trusted, self._looked_at = False, math.inf
        self._is_movable = region.lower < region.upper if isinstance(region, Box) else None

    # Step 1

    def request(self, point: Iterate, accuracies: Sequence[float]) -> bool:
        if not self.is_learning:
            return super().request(point, accuracies)
        if point is not self._regressed_at:
            point.memo.clear()
            if not point.request({1: math.inf}, keeps_better=False):
                return False
            self._regressed_at, point.memo["regressed"] = point, self.oracle.last
        return True

    def matrix(self, point: Iterate) -> Matrix:
        if not self.is_learning:
            return super().matrix(point)
        units, r, local = _known_at(point)
        self._unit = float(units.min())
        self.units = units / self._unit
        self.norm = ModelNorm(self.units)
        loss = self.oracle.loss
        matrix = Linearization(r, local.jacobian / units, loss).gauss_newton_matrix()
        point.memo["guide"] = matrix
        if self._first_columns is None:
            self._first_columns = column_squares(local.jacobian)
        return matrix

    def wants_accuracy(self, test: OptimalityTest, j: int) -> bool:
        return not self.is_learning and super().wants_accuracy(test, j)

    # Step 2

    def first_radius(self, measures: Measures) -> float:
        return self._radius * self._unit if self.is_learning else super().first_radius(measures)

    def takes_rough_step(self) -> bool:
        return self.is_learning and not self.c.max_step

    def step(self, model: StepModel) -> Step:
        step = super().step(model)
        if not self.is_learning:
            return step
        if self.k > _STEPS_PER_VARIABLE * (len(self.x0) + 1) or self._radius < _LEAST_RADIUS:
            return step._replace(decrement=0.0)
        units = _known_at(self.point).units
        z, gain = self._on_curved_model(step.vector / units, step.decrement, model.region)
        if not gain or norm(s := model.region.held(z * units)) > (self.c.max_step or math.inf):
            return step
        return Step(s, norm(s), gain, gain, (), (), True, norm(z) * self._unit)

    def _on_curved_model(self, z: Array, promised: float, region: Region) -> tuple[Array, float]:
        """Return a step for the curved model, from Gauss-Newton's, with its gain; 0 for none."""
        (units, r, local), loss = _known_at(self.point), self.oracle.loss
        best, least = 0 * z, (first := loss.cost(r))
        self._at_end, steps = r + local.jacobian.dot(z), 0
        for _ in range(3 * _NEWTON_STEPS + 3):
            residuals = r + local.change(z)
            if not (cost := loss.cost(residuals)) < least:
                z = (z + best) / 2
                continue
            news = abs(least - cost - (0.0 if steps else promised))
            best, least, steps, self._at_end = z, cost, steps + 1, residuals
            if steps > _NEWTON_STEPS or news < _STRAIGHT * min(first - least, least):
                break
            at, influence = (
                Linearization(residuals, local.jacobian_at(z), loss),
                loss.influence(residuals),
            )
            matrix = at.gauss_newton_matrix()
            if isinstance(matrix, np.ndarray):
                values, vectors, _ = lapack.dsyev(local.curvature(z, influence))
                matrix += (vectors * np.maximum(values, 0.0)).dot(vectors.T)
            gradient = influence.dot(at.jacobian) - matrix @ z
            solver = quadratic_in(region.scaled(units), gradient, matrix, None)
            z = solver.solve(Ball(self._radius, ROUGHLY, is_rough=True)).step
        return best, first - least

    def check_step(self, model: StepModel, step: Step) -> Shortfall | None:
        """Ask for a probe if the best one should uncover much beside the step's gain."""
        if not self.is_learning:
            return super().check_step(model, step)
        local, enough = _known_at(self.point).model, _HIDDEN * step.decrement
        if self._probes >= len(self.x0) or local.freedom <= 0:
            return None
        inverse = self._inverse(model.sigma * step.model_length / 2 * self._unit**2)
        if (variance := self._variance_at_end()) * np.vdot(inverse, local.covariance) <= enough:
            return None
        share, self._probe = self._best_probe(inverse, _PROBE * step.model_length / self._unit)
        return (0.0,) if variance * share > enough else None

    def _variance_at_end(self) -> float:
        """Return the factor of trace((J'J)⁻¹ P) in the decrease that the error of J hides."""
        influence = self.oracle.loss.influence(self._at_end)
        return _known_at(self.point).model.variance(influence) / 2

    def _inverse(self, multiplier: float) -> Array:
        """Return (J'J + λ)⁻¹ in the oracle's units, with zeros where a bound binds."""
        (_, r, local), taylor = _known_at(self.point), self.point.taylor
        region = taylor.region
        is_free = ~region.binding(taylor.gradient) if isinstance(region, Box) else None
        return _inverse(local.jacobian, self.oracle.loss.weights(r), is_free, multiplier)

    def _error_of_jacobian(self, point: Iterate) -> tuple[float, Array]:
        """Return the error of J as a share of J, summed over its singular directions; and (J'J)⁻¹.

        It is infinite for a singular J.
        """
        local = _known_at(point).model
        inverse = _inverse(local.jacobian, None, self._is_movable, 0.0)
        if not _REGULAR * inverse.trace() * norm(local.jacobian.ravel("K")) ** 2 < 1:
            return math.inf, inverse
        variance = max(local.variance(), local.size**2) * np.vdot(inverse, local.covariance)
        return math.sqrt(abs(variance)), inverse

    def _best_probe(self, inverse: Array, length: float) -> tuple[float, Array]:
        """Return how much one call can take off trace(inverse P), and its offset."""
        (units, _, local), taylor = _known_at(self.point), self.point.taylor
        noise, covariance = self.oracle.noise / local.size, local.covariance
        h = max(length, min(math.sqrt(noise), _LONGEST_PROBE), _SHORTEST_PROBE)
        # The probe's own slope errs by its curvature and by its noise.
        blur = h * h + 2 * (noise / h) ** 2 + _REGULAR * covariance.trace()
        gains = covariance.dot(inverse).dot(covariance)
        values, vectors, failed = lapack.dsygv(gains, covariance + blur * np.eye(len(units)))
        s = vectors[:, -1] * units * (h / (norm(vectors[:, -1]) or 1.0))
        # Downhill it may gain; opposite the other calls, it cancels their curvature.
        away = local.offsets.sum(axis=0) / units if noise else taylor.gradient
        s = -s if dot(s, away) > 0 else s
        z = max((taylor.region.held(way) / units for way in (s, -s)), key=norm)
        return 0.0 if failed else values[-1], z

    # Step 3

    def improve(self, trial: Trial) -> Trial:
        return trial if self.is_learning else super().improve(trial)

    def accuracies_after(self, trial: Trial) -> tuple[float, ...]:
        return self.accuracies if self.is_learning else super().accuracies_after(trial)

    def review(self, trial: Trial) -> Trial:
        if not self.is_learning:
            return super().review(trial)
        oracle, self._probes, (units, _, local) = self.oracle, 0, _known_at(self.point)
        z, is_poor = trial.s.vector / units, not (trial.accepted and trial.rho > _POOR_RHO)
        length = norm(z)
        if trial.accepted and trial.rho > _GOOD_RHO:
            self._radius = max(self._radius, 2 * length)
        elif not trial.rho * trial.s.decrement > _WILD_RHO * trial.current.value:
            self._radius = length / 4
        elif is_poor:
            is_blamed = dot(z, local.covariance.dot(z)) > _BLAMED * length**4
            # A step that is lost in the noise would teach nothing.
            least = min(math.sqrt(oracle.noise / local.size), _LONGEST_PROBE) / 3
            self._radius = max(min(self._radius, length) * (_SPARED if is_blamed else 0.5), least)
        trial, point = Paper.review(self, trial), self.candidate if trial.accepted else self.point
        if not trial.accepted:
            self._regress_again(point)
        size = norm(oracle.last.residuals)
        has_fallen = _NOTABLE_NOISE * size < oracle.noise and size < _FALLEN * oracle.noise_at
        if has_fallen or (is_poor and not oracle.noise and length < _SHRUNK * self._looked_at):
            inward, self._looked_at = -z if trial.accepted else z, length
            oracle.look_for_noise(point.x, inward * min(_NOISE_PROBE / length, _SHRUNK))
            self._regress_again(point)
        return trial

    # Step 4

    def next_sigma(self, trial: Trial) -> float:
        return self._sigma_for_radius() if self.is_learning else super().next_sigma(trial)

    def _sigma_for_radius(self) -> float:
        """The model changes with each call, and so σ may too."""
        length = self._radius * self._unit
        return self.sigma_for(SigmaTarget(SMALLEST_SIGMA, LARGEST_SIGMA, length, length))

    # Step 5

    def next_accuracies(self, accuracies: Accuracies) -> tuple[float, ...]:
        if not self.is_learning:
            return super().next_accuracies(accuracies)
        self._probes += 1 if self._probe_at(self._probe) else len(self.x0)
        return self.point.error_bounds[0], *(each / 2 for each in accuracies[1:])

    def _probe_at(self, z: Array) -> bool:
        if is_news := self.oracle.probe(self.point.x, z):
            self._regress_again(self.point)
            self.set_sigma(self._sigma_for_radius())
        return is_news

    def _regress_again(self, point: Iterate) -> None:
        """Where that fails the model stays as it was, and the next Step 1 ends the regression."""
        self._regressed_at, memo = None, dict(point.memo)
        if self.oracle.noise:
            point.value = self.oracle.evaluate(point.x, 0, 0.0)
        if not self.evaluate(point, self.accuracies):
            point.memo = memo

    # The reaction to a stop

    def remaining(self) -> Remaining:
        """What the error of J may hide is left too."""
        step, decrease = super().remaining()
        if not self.is_learning:
            return Remaining(step, decrease)
        if (local := _known_at(self.point).model).freedom <= 0:
            return Remaining(step, math.inf)
        hidden = self._variance_at_end() * float(np.vdot(self._inverse(0.0), local.covariance))
        return Remaining(step, decrease + hidden)

    def allowance(self, tolerated: float) -> float:
        """In noise, the residuals place x far better than f does, which only has to agree."""
        if not (self.is_learning and (noise := self.oracle.noise) and self.point.value):
            return tolerated
        r = _known_at(self.point).residuals
        by_data = min(_STANDARD_ERRORS**2 * dot(r, r) / 2 / len(r), self.point.value.bound)
        return max(tolerated, by_data, noise**2 * len(self.x0) / len(r))

    def is_doubtful(self) -> bool:
        return not self.is_learning and super().is_doubtful()

    def resumes(self, stop: Stop) -> bool:
        """Probe where J is too rough for standard errors, if it is regular."""
        if not self.is_learning:
            return super().resumes(stop)
        self._is_trusted = False
        if not stop.passed:
            return False
        error, inverse = self._error_of_jacobian(self.point)
        is_noisy, trusted = self.oracle.noise > 0, self.trusted_error
        is_spent = self._last_probes >= len(self.x0) * (_PROBES_IN_NOISE if is_noisy else 1)
        self._is_trusted = error <= (_TRUSTED_IN_NOISE if is_noisy and is_spent else trusted)
        if self._is_trusted or is_spent or error == math.inf:
            return False
        self._last_probes += 1
        # The longest probe whose curvature does no harm suffers least from unseen noise.
        harmless = trusted / _known_at(self.point).model.size / math.sqrt(inverse.trace())
        return self._probe_at(self._best_probe(inverse, _PROBE * min(harmless, trusted))[1])

    def restart_for(self, stop: Stop) -> Restart | None:
        if not self.is_learning:
            return super().restart_for(stop)
        if stop.status.is_limit or self._is_trusted:
            return None
        # Only a test of f can settle a run.
        self.point.value_within(math.inf, 0.0)
        start = self.best.start if self._has_lost_a_variable() else self.point
        self.oracle.hand_over()
        self.best.mark_outdated()
        self.is_learning, (self._watchdog, self.accuracies) = False, self._for_differences
        point = start.without_values()
        point.value_within(0.0, 0.0)
        return Restart(Cause.DIFFERENCES, point)

    def restart(self, restart: Restart) -> None:
        super().restart(restart)
        if restart.cause is Cause.LEVEL and self.is_learning:
            # The radius may have shrunk for errors that are gone now.
            self._radius = max(self._radius, _LONGEST_PROBE)
            self._probes, self._last_probes, self._looked_at = 0, 0, math.inf
            if self._regressed_at is restart.point:
                self.set_sigma(self._sigma_for_radius())

    def _has_lost_a_variable(self) -> bool:
        """Return whether the run is on a plateau or far out in a valley. A finer J may avoid those,
        and the final check must have seen the way there."""
        point = self.point
        if self._first_columns is None or not (known := point.memo.get("regressed")):
            return False
        level, columns = _LOST * norm(known.residuals) ** 2, column_squares(known.model.jacobian)
        has_grown = (np.abs(point.x) > _GROWN * np.abs(self.x0)) & (self.x0 != 0)
        is_in_valley = has_grown.any() and self._error_of_jacobian(point)[0] > _ROUGH
        return bool(is_in_valley or ((columns < level) & (self._first_columns > level)).any())


def _inverse(rows: Array, weights: Array | None, is_free: Mask | None, shift: float) -> Array:
    """Return (J'WJ + shift)⁻¹ for the free variables, with zeros for the others."""
    matrix = rows.T.dot(rows if weights is None else weights[:, None] * rows)
    if is_free is not None:
        matrix *= is_free * is_free[:, None]
    values, vectors, _ = lapack.dsyev(matrix)
    if is_free is not None:
        vectors *= is_free[:, None]
    values = np.maximum(values, EPSILON * values[-1] + 1e-300)
    return np.asarray((vectors / (values + shift)).dot(vectors.T))


def _known_at(point: Iterate) -> Regressed:
    known: Regressed = point.memo["regressed"]
    return known
