"""ARqpEDA2. `Engine.iterate` is one iteration of the paper's algorithm, `extDA-ARqpEDA`."""

from __future__ import annotations

import math

from ..oracles.meter import Meter
from ..oracles.protocol import RunOracle
from ..taylor.matrices import Array, norm
from ..taylor.region import FREE, Region
from .best_point import BestPoint
from .check import Shortfall
from .iterate import Curvature, Iterate
from .limits import Limits
from .parameters import Parameters
from .records import Descent, Iteration, Kind, Outcome, Stop, Trial
from .state import State
from .status import Status
from .steps.acceptance import Judge
from .steps.optimality import OptimalityTest
from .steps.safeguards import Safeguards
from .steps.settling import Settling, Tolerances
from .steps.sigma import Regularization
from .variants.lean import variant_for
from .watchdog import Watchdog


class Engine:
    def __init__(
        self,
        oracle: RunOracle,
        x0: Array,
        c: Parameters,
        curvature: Curvature,
        region: Region = FREE,
        tolerances: Tolerances | None = None,
    ) -> None:
        """Step 0."""
        self.c, self.meter, self.limits = c, Meter(oracle), Limits(c)
        self.safeguards = Safeguards(norm(x0), c)
        self._variant = variant = variant_for(c)
        self._watchdog = Watchdog(
            variant.handles_slow_progress and curvature.is_newton_like, c.eta1
        )
        self._judge = Judge(c, variant, self.safeguards, self._watchdog)
        self.state = State(
            Iterate(self.meter, x0, c, curvature, region),
            tuple(0.0 if i in c.exact_orders else a for i, a in enumerate(c.accuracy0, 1)),
            c.delta0,
            Regularization(c, variant, self.limits.deadline),
        )
        self.settling = Settling(tolerances or Tolerances(c.ftol or 0.0), x0)
        self._test = OptimalityTest(c, self.state.point, c.delta0)
        self.region, self.best = region, BestPoint(self.state.point)
        self._kinds, self._unverified_steps = dict.fromkeys(Kind, 0), 0

    def iterate(self) -> Iteration | Stop:
        c, state, point = self.c, self.state, self.state.point

        # Step 1: compute the optimality measures and check for termination.
        if not point.evaluate(state.accuracies):
            return Stop(Status.EVALUATION_ERROR, f"a derivative is not finite at x_{self.limits.k}")
        rules, falling = self._variant.at(point), self.safeguards.falling
        self._test = test = OptimalityTest(c, point, state.radii, falling, rules.is_lenient)
        found = test.run(state.model)
        if isinstance(found, Stop):
            return self.safeguards.confirmed(point, found)
        if stop := self.limits.reached():
            return stop
        if not isinstance(found, Descent):
            return self._improve_accuracy(found)

        # Step 2.1: minimize the model.
        step = state.model_step(self._variant, found, self.limits.deadline)
        if not 0 < step.decrement < math.inf:
            return self.safeguards.cannot_move(point)
        if stop := self.settling(state, step.decrement):
            return stop

        # Step 2.2: check the accuracy of the decrement, and of the model's measures.
        j = found.order
        needs = rules.check_step(point, step, j, test.radii[j - 1])
        if needs and point.can_improve(needs):
            return self._improve_accuracy(needs)
        self.meter.counts.floor_hits += needs is not None

        # Step 3: accept or reject the trial point.
        judged = self._judge(state, found, step)
        if isinstance(judged, Stop):
            return judged
        trial, accepted, following, accuracies = judged
        state.radii = tuple(test.radii)
        self.best.note(point, trial.rounding)
        if back := self._watchdog.recalls(state, trial):
            record, self.state = self._record(Kind.UNSUCCESSFUL, trial), back
            return self._counted(record)
        record = self._record(Kind.SUCCESSFUL if accepted else Kind.UNSUCCESSFUL, trial)
        if accepted:
            self.best.note(following, trial.rounding)
            state.move(c, following, accuracies, step)
            self._variant.note_success(step)
        point.usual_curvature.learn(point, following, trial, accepted)

        # Step 4: update the regularization parameter.
        state.regularization.update(state.point, trial, accepted, self._watchdog.is_nonmonotone)
        return self._counted(record)

    def _improve_accuracy(self, needs: Shortfall) -> Iteration:
        """Step 5. The point, σ and the radii δ_k^(0) stay as they are."""
        state, record = self.state, self._record(Kind.ACCURACY_IMPROVING, None)
        rules = self._variant.at(state.point)
        state.accuracies = rules.tightened(state.accuracies, state.point, needs)
        return self._counted(record)

    @property
    def on_excursion(self) -> bool:
        return self._watchdog.away

    def end_excursion(self, misled: bool) -> bool:
        """Go back from an excursion; if `misled`, even from one that has just ended lower."""
        if back := self._watchdog.away or (misled and self._watchdog.has_just_landed):
            self.state = self._watchdog.go_back(self.state)
            self.safeguards.reset_failures()
        return back

    def start_afresh(self) -> None:
        """The oracle has revised its bounds, so the recent failures were not σ's fault."""
        self.state.point = self.state.point.afresh()
        self.state.regularization.reset_failures()
        self.safeguards.reset_failures()
        self.best.doubt()

    def confine(self, region: Region) -> None:
        """Go on from the same x, within another region."""
        self.state.point = self.state.point.afresh(region=region)
        self.state.regularization.restart()
        self.safeguards.restart()

    def aim_at_proof(self) -> bool:
        """After an unproved stop, go on with radii on which a proof may hold, if there are any."""
        radii = self._test.certifier.provable_radii(self._test.radii)
        self.state.radii = radii or self.state.radii
        return radii is not None

    def last_point(self, stop: Stop) -> Iterate:
        """The point that a stop speaks of, if that may be returned; or else the lowest."""
        point, tested = self.state.point, stop.status.is_stuck and self._test.stopped
        fit = stop.status.is_success or (tested and not self.best.lies_below(point))
        return point if fit else self.best.point

    def outcome(self, stop: Stop) -> Outcome:
        """It asks nothing of the oracle, so it can follow an exception in mid-iteration."""
        state, point, (phi, radii) = self.state, self.last_point(stop), self._test.claims(stop)
        if point is not self._test.point:
            phi = (point.taylor.gradient_norm,) if hasattr(point, "taylor") else ()
        gradient = point.estimates[1].value if 1 in point.estimates else None
        sigmas = state.regularization.first, state.regularization.largest
        found = point.value, gradient, phi, radii, state.accuracies, *sigmas, self._unverified_steps
        return Outcome(stop, point.x, self.meter.counts, self._kinds, *found)

    def _counted(self, record: Iteration) -> Iteration:
        """An iteration counts once it is whole."""
        self.limits.k += 1
        self._kinds[record.kind] += 1
        self._unverified_steps += record.trial is not None and not record.trial.step.verified
        return record

    def _record(self, kind: Kind, trial: Trial | None) -> Iteration:
        """This iteration as it began."""
        state, test, k = self.state, self._test, self.limits.k
        if trial and (weights := state.regularization.weights) is not None:
            trial = trial._replace(weights=weights)
        seen = state.regularization.sigma, state.accuracies, test.measures, tuple(test.radii)
        tolerance = self.meter.oracle.tolerance
        return Iteration(k, kind, state.point.x, state.point.taylor, *seen, trial, tolerance)
