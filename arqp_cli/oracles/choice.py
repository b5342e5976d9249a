"""The oracle that a run's settings name, for a problem or for the user's own oracle."""

from __future__ import annotations

from ..evaluation.account import Account
from ..evaluation.evaluator import Evaluator
from ..numerics.accuracy import Estimate
from ..numerics.matrices import Array
from ..problems.user.returns import Reader, as_value
from ..settings.record import Settings
from ..support.errors import InputError
from .exact import ExactOracle, FiniteDifferenceOracle, FitOracle
from .noise import NoiseOracle
from .protocol import Oracle, RunOracle
from .simulation.oracle import DifferencedSimulation, SimulationOracle


def oracle_for(evaluator: Evaluator, c: Settings) -> ExactOracle:
    """Return the oracle of a problem."""
    # A peer's gradients end no run, since its harness tests the true ones.
    eps = c.eps[0] if c.solver == "arqp" else 0.0
    ends_at = eps if c.tests_gradient else None
    if c.oracle == "noise":
        return NoiseOracle(evaluator, c.seed, c.noise == "adversarial", ends_at)
    if c.oracle == "precision":
        from .precision import PrecisionOracle

        return PrecisionOracle(evaluator, ends_at)
    if c.oracle == "subsample":
        from .subsample import SubsampleOracle

        # A sample can miss the one term that matters, so none may be fine enough to end a run.
        share = c.omega if c.curvature == "hessian" else 1.0
        full_below = [share * each for each in c.eps]
        return SubsampleOracle(evaluator, c.seed, c.failure_probability or 0.0, full_below, ends_at)
    if evaluator.problem.levels and c.takes_oracle and c.oracle == "exact":
        is_lean = c.solver == "arqp" and c.variant == "lean" and c.p <= 2 and not c.fixed_accuracy
        kind = SimulationOracle if evaluator.problem.knows(1) else DifferencedSimulation
        return kind(evaluator, ends_at, c.q if is_lean else None)
    if c.ends_by_decrease and c.oracle == "exact" and c.curvature == "gauss-newton":
        return FitOracle(evaluator, ends_at)
    if c.given_order is None or (c.is_secant and c.given_order):
        return ExactOracle(evaluator, ends_at)
    return FiniteDifferenceOracle(evaluator, c.given_order, ends_at)


class CheckedOracle(RunOracle):
    """The user's oracle, with each call counted and each result validated."""

    def __init__(self, oracle: Oracle, account: Account) -> None:
        self._oracle, self._account = oracle, account
        self._readers: dict[int, Reader] = {}

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        answer = self._account.call((order,), self._oracle.evaluate, x.copy(), order, accuracy)
        name = f"the oracle, for order {order},"
        if not isinstance(answer, tuple) or len(answer) not in (2, 3):
            raise InputError(f"{name} must return Estimate(value, bound)")
        value, bound, guaranteed = Estimate(*answer)
        bound = as_value(bound, f"{name} as its bound,")
        if not bound >= 0:
            raise InputError(f"{name} must return a bound of at least 0, not {bound}")
        if not order:
            return Estimate(as_value(value, name), bound, bool(guaranteed))
        reader = self._readers.setdefault(order, Reader(name, order, len(x)))
        value, error, _ = reader.read(value, bound)
        # An error that the oracle's own bound covers leaves that bound guaranteed.
        return Estimate(value, max(bound, error), bool(guaranteed) and error <= bound)
