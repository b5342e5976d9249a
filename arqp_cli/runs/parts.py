"""Build the collaborators that a plan names."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from ..engine.curvature.gauss_newton import GaussNewton
from ..engine.curvature.hessian import Hessian
from ..engine.curvature.secant import Secant
from ..engine.curvature.structured import StructuredSecant
from ..engine.parameters import Parameters
from ..engine.variants.lean.simulation import LeanSimulation
from ..engine.variants.lean.variant import Lean
from ..engine.variants.paper import Paper
from ..evaluation.account import Account
from ..evaluation.evaluator import Evaluator
from ..evaluation.levels import Knob
from ..numerics.region import Box
from ..oracles.checked import CheckedOracle
from ..oracles.exact import ExactOracle, FiniteDifferenceOracle, FitOracle
from ..oracles.noise import NoiseOracle
from ..oracles.protocol import Oracle, RunOracle
from ..oracles.simulation.oracle import DifferencedSimulation, SimulationOracle
from ..oracles.wrappers import FixedOracle
from ..problems.base import Problem
from ..settings.choices import peer_named
from ..support.errors import InputError
from .plan import Plan

if TYPE_CHECKING:
    from .theory.audit import Audit

_FIT = "exact", "gauss-newton"


class Parts(NamedTuple):
    """The objects that one run is made of."""

    account: Account
    oracle: RunOracle
    curvature: Hessian
    work: Mapping[str, float]
    """The oracle's, as it grows."""
    evaluator: Evaluator | None = None
    truth: Evaluator | None = None
    audit: Audit | None = None
    simulation: SimulationOracle | None = None


def assemble(subject: Problem | Oracle, account: Account, run: Plan) -> Parts:
    method, c, curvature = run.method, run.parameters, _curvature(run)
    if not isinstance(subject, Problem):
        if method.audit or method.solver != "arqp":
            raise InputError(
                "the audit and the peers need true values, which an oracle does not give"
            )
        return Parts(account, _fixed(CheckedOracle(subject, account), run), curvature, {})
    if method.curvature == "approximate":
        subject = subject.with_approximate_hessian()
    ours = method.solver == "arqp"
    peer = None if ours else peer_named(method.solver, bounded=isinstance(account.region, Box))
    subject.prepare(max(1, peer.order) if peer else curvature.orders)
    evaluator = Evaluator(subject, account)
    # A peer's gradients end no run, since its harness tests the true ones.
    eps = c.eps[0] if ours else 0.0
    inner = _oracle(evaluator, run, eps if c.tests_gradient else None)
    oracle, audit = _fixed(inner, run), None
    if method.audit:
        from .theory.audit import Audit

        # With a memory of its own, it cannot change what the run is told.
        audit = Audit(Evaluator(subject, account), oracle, c, method.model_curvature == "secant")
    truth = evaluator.for_reporting()
    simulation = inner if isinstance(inner, SimulationOracle) else None
    return Parts(account, oracle, curvature, inner.work, evaluator, truth, audit, simulation)


def _fixed(oracle: RunOracle, run: Plan) -> RunOracle:
    accuracy = run.method.fixed_accuracy
    return FixedOracle(oracle, accuracy, run.parameters.exact_orders) if accuracy else oracle


def _curvature(run: Plan) -> Hessian:
    method, c = run.method, run.parameters
    if c.p == 1 or method.model_curvature == "hessian":
        return Hessian(c)
    if method.model_curvature == "gauss-newton":
        return GaussNewton(c, run.x_scale)
    return Secant(c) if method.model_curvature == "secant" else StructuredSecant(c)


def variant_for(c: Parameters, knob: Knob | None = None) -> Paper:
    if c.variant != "lean":
        return Paper(c)
    return LeanSimulation(c, knob.is_listed) if knob and c.p <= 2 else Lean(c)


def variant_of(run: Plan, knob: Knob | None) -> Paper:
    """Return the variant of a run, which may be the user's."""
    if not run.parameters.has_own_variant:
        return variant_for(run.parameters, knob)
    from ..engine.variants.user.adapter import UserVariant
    from .own_variant import own_variant

    return UserVariant(run.parameters, own_variant(run.method))


def _oracle(evaluator: Evaluator, run: Plan, eps: float | None) -> ExactOracle:
    method, c = run.method, run.method.parameters
    if method.oracle == "noise":
        return NoiseOracle(evaluator, method.seed, method.noise == "adversarial", eps)
    if method.oracle == "precision":
        from ..oracles.precision import PrecisionOracle

        return PrecisionOracle(evaluator, eps)
    if method.oracle == "subsample":
        from ..oracles.subsample import SubsampleOracle

        # A sample can miss the one term that matters, so none may be fine enough to end a run.
        failure = method.failure_probability or 0.0
        share = c.omega if method.model_curvature == "hessian" else 1.0
        return SubsampleOracle(
            evaluator, method.seed, failure, [share * each for each in c.eps], eps
        )
    if evaluator.problem.knob and method.takes_oracle and method.oracle != "finite-difference":
        is_lean = method.solver == "arqp" and c.variant == "lean"
        kind = SimulationOracle if evaluator.problem.knows(1) else DifferencedSimulation
        return kind(
            evaluator, eps, c.q if is_lean and c.p <= 2 and not method.fixed_accuracy else None
        )
    if run.tolerances.ftol_at_floor and (method.oracle, method.curvature) == _FIT:
        return FitOracle(evaluator, eps)
    if method.given_order is None or (method.oracle == "secant" and method.given_order):
        return ExactOracle(evaluator, eps)
    return FiniteDifferenceOracle(evaluator, method.given_order, eps)
