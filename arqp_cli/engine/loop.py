"""ARqpEDA2, the algorithm `extDA-ARqpEDA` of Gould and Toint (arXiv:2111.14098).

At x_k it minimizes the model m_k(s) = T_p(x_k, s) + σ_k ‖s‖^(p+1) / (p+1)!, whose derivatives are
inexact. CHECK decides whether they are accurate enough for each decrement that the method relies
on. If they are not, Step 5 asks for more. `Engine.iterate` is one iteration.
"""

from __future__ import annotations

from ..numerics.matrices import Array
from ..numerics.region import FREE, Region
from ..oracles.meter import Meter
from ..oracles.protocol import RunOracle
from .best_point import BestPoint
from .check import Shortfall
from .curvature.hessian import Hessian
from .iterate import Iterate
from .records import Descent, Iteration, Kind, Outcome, Restart, Stop, Trial
from .rounding import RoundingEstimate
from .state import State
from .steps.acceptance import Acceptance
from .steps.length import within_max_step
from .steps.optimality import OptimalityTest
from .steps.sigma import Regularization
from .termination import Termination, not_finite
from .tolerances import Tolerances
from .variants.paper import Paper


class Engine:
    """The state of one run, and the iteration that advances it."""

    def __init__(
        self,
        oracle: RunOracle,
        x0: Array,
        variant: Paper,
        curvature: Hessian,
        region: Region = FREE,
        tolerances: Tolerances | None = None,
    ) -> None:
        """Step 0. The constants are the variant's `parameters`."""
        self.c = c = variant.parameters
        self.variant, self.meter, self.region = variant, Meter(oracle), region
        self.termination = Termination(c, tolerances or Tolerances(), x0)
        self.state = State(
            Iterate(self.meter, x0, c, curvature, region),
            tuple(0.0 if i in c.exact_orders else a for i, a in enumerate(c.accuracy0, 1)),
            c.delta0,
            Regularization(c, variant.first_step_limit(x0)),
        )
        self.k = 0
        self.best, self.rounding = BestPoint(self.state.point), RoundingEstimate()
        self._acceptance = Acceptance(variant, self.rounding, self.termination)
        self._test = OptimalityTest(c, self.state.point, c.delta0)
        self._kinds, self._unverified_steps = dict.fromkeys(Kind, 0), 0
        self._restarts = 0
        self._restart: Restart | None = None

    def iterate(self) -> Iteration | Stop:
        c, variant, termination, state = self.c, self.variant, self.termination, self.state
        point = state.point

        # Step 1: compute the optimality measures and check for termination.
        if not point.evaluate(state.accuracies):
            return not_finite(point, self.k)
        falling, least_signal = termination.progress.is_falling, variant.least_signal(point)
        self._test = OptimalityTest(c, point, state.radii, falling, least_signal)
        descent = self._test.run(state.model)
        if isinstance(descent, Stop):
            return termination.at_step_1(state, descent)
        if stop := termination.limit_reached(self.k):
            return stop
        if not isinstance(descent, Descent):
            return self._improve_accuracy(descent)

        # Step 2.1: minimize the model.
        step = within_max_step(c, point, variant.step(state, descent), descent)
        if stop := termination.at_step_2(state, step.decrement):
            return stop

        # Step 2.2: check the accuracy of the decrement, and of the model's measures.
        if needs := variant.check_step(point, step, descent):
            if point.can_improve(needs):
                return self._improve_accuracy(needs)
            self.meter.counts.floor_hits += 1

        # Step 3: accept or reject the trial point.
        candidate = self._acceptance.try_step(state, descent, step)
        if isinstance(candidate, Stop):
            return candidate
        trial = candidate.trial
        record = self._record(Kind.SUCCESSFUL if trial.accepted else Kind.UNSUCCESSFUL, trial)
        self.best.note_trial(point, candidate)
        state.advance(c, candidate)

        # Step 4: update the regularization parameter.
        sigma = variant.next_sigma(state, trial)
        state.regularization.update(sigma, trial)
        return self._counted(record)

    def _improve_accuracy(self, needs: Shortfall) -> Iteration:
        """Step 5. The point, σ and the radii δ_k^(0) stay as they are."""
        state, record = self.state, self._record(Kind.ACCURACY_IMPROVING, None)
        state.accuracies = self.variant.next_accuracies(state.accuracies, state.point, needs)
        return self._counted(record)

    def restart(self, cause: Restart, point: Iterate) -> None:
        """Begin again from this point. The next iteration's record names the cause."""
        self.state.point, self._restart = point, cause
        self._restarts += 1
        if cause is Restart.ERRORS:
            self.state.regularization.undo_failures()
            self.best.mark_outdated()
        else:
            self.state.regularization.reset(with_least=cause is not Restart.EDGE)
            self.termination.progress.reset()
        if cause in (Restart.UNITS, Restart.PLATEAU):
            point.curvature.start_afresh(point)
        self.reset_failures()

    def count_from(self, earlier: Outcome) -> None:
        """Go on with the counts of a run that has ended here on a journal's answers."""
        self.k, self._kinds, self.meter.counts = earlier.iterations, earlier.kinds, earlier.counts
        self._unverified_steps = earlier.unverified_steps
        self._restarts, self._restart = earlier.restarts + 1, Restart.JOURNAL

    def reset_failures(self) -> None:
        """Forget the recent failed steps, which say nothing of the steps to come."""
        self.rounding.reset_failures()
        self.termination.progress.reset_failures()
        self.termination.settling.reset()

    def aim_at_proof(self) -> bool:
        """After an unproved stop, take radii on which a proof may hold. False if there are none."""
        radii = self._test.certifier.provable_radii(self._test.radii)
        self.state.radii = radii or self.state.radii
        return radii is not None

    def final_point(self, stop: Stop) -> Iterate:
        """Return the point that a stop speaks of, unless an accepted point is clearly lower."""
        point = self.state.point
        at_step_1 = stop.status.is_stuck and self._test.stopped
        if stop.status.is_success or (at_step_1 and not self.best.lies_below(point)):
            return point
        return self.best.point

    def outcome(self, stop: Stop) -> Outcome:
        """Return the end of the run. No oracle is asked, so this can follow an exception."""
        point, regularization = self.final_point(stop), self.state.regularization
        phi, radii = self._test.claims(stop)
        if point is not self._test.point:
            phi = (point.taylor.gradient_norm,) if hasattr(point, "taylor") else ()
        return Outcome(
            stop,
            point.x,
            self.meter.counts,
            self._kinds,
            value=point.value,
            gradient=point.estimates[1].value if 1 in point.estimates else None,
            phi=phi,
            radii=radii,
            accuracies=self.state.accuracies,
            sigma0=regularization.first,
            sigma_max=regularization.largest,
            unverified_steps=self._unverified_steps,
            restarts=self._restarts,
            departures=self.variant.departures,
        )

    def _record(self, kind: Kind, trial: Trial | None) -> Iteration:
        state, test, oracle = self.state, self._test, self.meter.oracle
        return Iteration(
            self.k,
            kind,
            state.point.x,
            state.point.taylor,
            state.regularization.sigma,
            state.accuracies,
            test.measures,
            tuple(test.radii),
            trial,
            oracle.knob.settings[oracle.level or 0] if oracle.knob else None,
            self._restart,
        )

    def _counted(self, record: Iteration) -> Iteration:
        """Count an iteration, now that it is whole."""
        self.k += 1
        self._kinds[record.kind] += 1
        self._restart = None
        if record.trial and not record.trial.step.verified:
            self._unverified_steps += 1
        return record
