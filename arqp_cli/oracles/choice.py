"""The oracle that a run's settings name."""

from __future__ import annotations

from ..evaluation.evaluator import Evaluator
from ..settings.record import Settings
from .exact import ExactOracle, FiniteDifferenceOracle, FitOracle
from .noise import NoiseOracle
from .regression import RegressionOracle
from .simulation.one_level import OneLevel, OneLevelFit, OneLevelRegression
from .simulation.oracle import DifferencedSimulation, SimulationOracle


def oracle_for(evaluator: Evaluator, c: Settings) -> ExactOracle:
    """Return the oracle of a problem."""
    # A peer's gradients end no run, since its harness tests the true ones.
    eps = c.eps[0] if c.solver == "arqp" else 0.0
    ends_at = eps if c.tests_gradient else None
    if c.has_shared_noise:
        from .shared_noise import SharedNoise

        return SharedNoise(evaluator, c, ends_at)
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
    if c.climbs:
        if c.is_regressed:
            return OneLevelRegression(evaluator, ends_at, c.ends_by_decrease)
        return (OneLevelFit if c.curvature == "gauss-newton" else OneLevel)(evaluator, ends_at)
    if evaluator.problem.levels and c.takes_oracle and c.oracle == "exact":
        is_lean = c.is_lean and c.p <= 2 and not c.fixed_accuracy
        kind = SimulationOracle if evaluator.problem.knows(1) else DifferencedSimulation
        return kind(evaluator, ends_at, c.q if is_lean else None)
    if c.is_regressed:
        return RegressionOracle(evaluator, ends_at, c.ends_by_decrease)
    if c.ends_by_decrease and c.oracle == "exact" and c.curvature == "gauss-newton":
        return FitOracle(evaluator, ends_at)
    if c.given_order is None or (c.is_secant and c.given_order):
        return ExactOracle(evaluator, ends_at)
    return FiniteDifferenceOracle(evaluator, c.given_order, ends_at)
