"""One run: a problem and a method go in, and a `Result` comes out."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..engine.driver import Driver, Observer
from ..engine.loop import Engine
from ..engine.parameters import Parameters
from ..engine.records import Iteration, Kind, Outcome, Restart, Stop
from ..engine.status import Status
from ..evaluation.account import Account, BudgetExhausted
from ..evaluation.differences.derivatives import best_derivative
from ..evaluation.evaluator import RESIDUALS, Evaluator
from ..numerics.compact import submatrix
from ..numerics.matrices import Array, norm
from ..numerics.region import FREE, Box, Region, region_of
from ..numerics.subproblems.quadratic.choice import least_eigenvalue
from ..oracles.protocol import Oracle
from ..problems.base import Problem, Start, as_start
from ..problems.loading import load_problem
from ..problems.user.arguments import as_bounds
from ..settings.choices import ORACLES, peer_named
from ..support.errors import InputError, warn
from ..support.paths import with_portable_paths
from .columns import Row, results_row, settings_row
from .history import Progress, record_history
from .parts import Parts, assemble, variant_of
from .perturbation import perturbed
from .plan import Plan, Traits, plan
from .result import Result
from .settings import Method, Run, Target


class Instance(NamedTuple):
    """A loaded problem, or the user's oracle, with the start to use."""

    subject: Problem | Oracle
    x0: Start
    bounds: tuple[Array, Array] | None = None
    """In place of the problem's own."""
    own_start: bool = False
    """Whether the user chose x0, and so should hear if it lies outside the bounds."""

    @property
    def region(self) -> Region:
        if self.bounds is None and isinstance(self.subject, Problem):
            return region_of(self.subject.lower, self.subject.upper)
        return FREE if self.bounds is None else region_of(*self.bounds)

    def start(self, region: Region, method: Method) -> Array:
        x0 = region.project(self.x0)
        if self.own_start and (moved := np.flatnonzero(x0 != self.x0)).size:
            i, others = moved[0], f" and {len(moved) - 1} more" * (len(moved) > 1)
            message = f"x0 lies outside the bounds, and is moved into them: entry {i} from "
            warn(f"{message}{self.x0[i]:g} to {x0[i]:g}{others}")
        return perturbed(x0, method.perturb, method.seed, region) if method.perturb else x0

    @property
    def traits(self) -> Traits:
        if not isinstance(problem := self.subject, Problem):
            return Traits(lambda order: False, is_oracle=True)
        return Traits(
            problem.knows,
            problem.knob is not None,
            has_residuals=lambda: problem.has_residuals,
            is_builtin=problem.is_builtin,
            fit=problem.fit_options,
        )


class _Hooks(NamedTuple):
    """The arguments of `solve` through which its caller follows the run."""

    observe: Observer | None
    catching: tuple[type[BaseException], ...]
    on_parts: Callable[[Parts], None] | None
    on_start: Callable[[], None]
    history: list[Progress] | None


def load(target: Target) -> Instance:
    subject: Problem | Oracle
    if target.source == "user":
        from .model_file import load_user_problem

        subject = load_user_problem(target.name, target.params)
    else:
        subject = load_problem(target.name, target.source, target.params, target.drop_bounds)
    own = subject.x0  # type: ignore[union-attr]
    if target.x0 is not None and len(target.x0) != np.size(own):
        raise InputError(
            f"--x0 has {len(target.x0)} numbers, but {target.label} has {np.size(own)} variables"
        )
    x0, n = as_start(own if target.x0 is None else target.x0), np.size(own)
    bounds = getattr(subject, "bounds", None)
    ends = as_bounds(None if target.drop_bounds else bounds, n)
    own_start = target.source == "user" or target.x0 is not None
    return Instance(
        subject, x0, ends if target.drop_bounds or bounds is not None else None, own_start
    )


def solve(
    instance: Instance,
    method: Method,
    observe: Observer | None = None,
    *,
    catching: tuple[type[BaseException], ...] = (),
    prepare: Callable[[Account, Array], None] | None = None,
    on_parts: Callable[[Parts], None] | None = None,
    on_start: Callable[[], None] = lambda: None,
    history: list[Progress] | None = None,
) -> Result:
    """An exception of a kind in `catching` ends the run, and is kept in the result.

    `prepare` sees the account and the start before any call, `on_parts` sees what the run is made
    of, and `on_start` is called when the set-up is done. `history` gains an entry whenever f falls.
    """
    run = plan(method, instance.traits)
    x0 = instance.start(region := instance.region, run.method)
    is_builtin = isinstance(instance.subject, Problem) and instance.subject.is_builtin
    account = Account(not is_builtin, region, run.parameters.max_calls)
    if prepare:
        prepare(account, x0)
    hooks = _Hooks(observe, catching, on_parts, on_start, history)
    result = _solve_from(instance, run, account, x0, hooks, None)
    while result.is_unconfirmed:
        # The function no longer gives the replayed answers at this point, so go on from there.
        earlier = result
        result = _solve_from(instance, run, account, earlier.outcome.x, hooks, earlier.outcome)
        result.x0, result.seconds = x0, result.seconds + earlier.seconds
        result.work = {name: done + earlier.work.get(name, 0) for name, done in result.work.items()}
        if earlier.violations:
            result.violations = earlier.violations + (result.violations or [])
    if run.method.solver == "arqp" and not is_builtin:
        _warn_of_weak_claims(result.outcome, run.parameters, run.tolerances.is_fit)
    return result


def _solve_from(
    instance: Instance,
    run: Plan,
    account: Account,
    x0: Array,
    hooks: _Hooks,
    earlier: Outcome | None,
) -> Result:
    """The counts go on from those of the `earlier` outcome."""
    method, observe, history = run.method, hooks.observe, hooks.history
    parts = assemble(instance.subject, account, run)
    if hooks.on_parts:
        hooks.on_parts(parts)
    if method.solver != "arqp":
        return _solve_by_peer(parts, x0, method, hooks, earlier)

    def observers(record: Iteration) -> Stop | None:
        if parts.audit:
            # This audit begins where a journal's records end.
            is_first = earlier and record.restart is Restart.JOURNAL
            parts.audit.observe(record._replace(restart=None) if is_first else record)
        return observe(record) if observe else None

    variant = variant_of(run, parts.oracle.knob)
    hooks.on_start()
    start = time.perf_counter()
    engine = Engine(
        parts.audit or parts.oracle,
        x0,
        variant,
        parts.curvature,
        account.region,
        run.tolerances,
    )
    if earlier:
        engine.count_from(earlier)
    if history is not None:
        record_history(history, engine.meter, account, parts.truth)
    driver = Driver(engine, observers)
    outcome, error, is_unconfirmed = _ended(driver.run, driver.outcome, account, hooks.catching)
    result = Result(method, x0, outcome, time.perf_counter() - start, account, parts.truth)
    result.error, result.is_unconfirmed = error, is_unconfirmed
    if parts.audit:
        # An audit that the budget cuts short may report faults, but not that there are none.
        result.violations = parts.audit.violations or None
        with contextlib.suppress(BudgetExhausted), np.errstate(all="ignore"):
            parts.audit.finish(outcome)
            result.violations = parts.audit.violations
    result.work, result.is_differenced = dict(parts.work), parts.oracle.is_differenced
    if parts.simulation:
        result.errors = {k: parts.simulation.final_error(outcome.x, k) for k in (0, RESIDUALS)}
    return result


def _ended(
    run: Callable[[], Outcome],
    so_far: Callable[[Stop], Outcome],
    account: Account,
    catching: tuple[type[BaseException], ...],
) -> tuple[Outcome, BaseException | None, bool]:
    """Return the outcome, its exception, and whether it is a success on replayed values alone."""
    try:
        outcome, journal = run(), account.journal
        is_success = outcome.stop.status.is_success
        with np.errstate(all="ignore"):
            return outcome, None, bool(journal and is_success and not journal.confirms(outcome.x))
    except BudgetExhausted as spent:
        return so_far(Stop(Status.MAX_CALLS, str(spent))), None, False
    except catching as error:
        account.close()
        if isinstance(error, KeyboardInterrupt):
            return so_far(Stop(Status.INTERRUPTED, "interrupted by Ctrl-C")), error, False
        return so_far(Stop(Status.CRASHED, f"{type(error).__name__}: {error}")), error, False


def _warn_of_weak_claims(outcome: Outcome, c: Parameters, is_fit: bool) -> None:
    if outcome.stop.status is not Status.CONVERGED:
        return
    if outcome.fault:
        warn(outcome.fault.message)
    if outcome.kinds[Kind.SUCCESSFUL] or outcome.value is None or outcome.gradient is None:
        return
    size, gradient_norm = abs(outcome.value.value), norm(outcome.gradient)
    # Near a minimizer with f = 0, ‖g‖² / f is about the curvature, which is then not tiny.
    if (
        0 < size <= c.eps[0]
        and gradient_norm * gradient_norm <= c.eps[0] * size
        and gradient_norm > c.eps[0] * size
    ):
        advice = f"give f_scale={size:.0e}, so that eps is taken in f's own units"
        if is_fit:
            advice = "a fit without a tolerance on the gradient does not depend on units"
        warn(f"x0 passes the test only because f is tiny ({size:.1e}); {advice}")


def _solve_by_peer(
    parts: Parts, x0: Array, method: Method, hooks: _Hooks, earlier: Outcome | None
) -> Result:
    from .peers.harness import PeerHarness, prepared

    assert parts.evaluator is not None
    run = prepared(peer_named(method.solver), method.options)
    hooks.on_start()
    start, harness = (
        time.perf_counter(),
        PeerHarness(parts.evaluator, parts.oracle, x0, method.parameters),
    )
    if earlier:
        harness.meter.counts = earlier.counts
    if hooks.history is not None:
        record_history(hooks.history, harness.meter, parts.account, parts.truth)

    def so_far(stop: Stop) -> Outcome:
        outcome, lowest = harness.outcome(stop), harness.lowest[1]
        phi = outcome.phi if np.array_equal(outcome.x, lowest) else (math.nan,)
        return replace(outcome, stop=stop, x=lowest, phi=phi)

    outcome, error, is_unconfirmed = _ended(
        partial(run, harness), so_far, parts.account, hooks.catching
    )
    if outcome.stop.status is Status.MAX_CALLS:
        outcome = so_far(outcome.stop)
    result = Result(method, x0, outcome, time.perf_counter() - start, parts.account, parts.truth)
    result.error, result.is_unconfirmed = error, is_unconfirmed
    return result


def result_row(run: Run, instance: Instance, result: Result) -> Row:
    """The whole row, with true values at the start and at the last point."""
    truth, x, method = result.truth, result.outcome.x, result.method
    message = {"message": with_portable_paths(result.outcome.stop.message)}
    if not (truth and isinstance(problem := instance.subject, Problem)):
        own = {"oracle": "user", "noise": "", "seed": None}
        return settings_row(run) | results_row(result) | message | own
    # The user's own code is not run for a Hessian that the method has done without.
    peer = method.solver != "arqp" and peer_named(method.solver)
    first_order = peer.order < 2 if peer else method.model_curvature != "hessian"
    spared = first_order and method.parameters.q == 1 and not problem.is_builtin
    # A cell stays empty if the budget has no room for it.
    with np.errstate(all="ignore"):
        for name, point in ("f", x), ("f0", result.x0):
            with contextlib.suppress(BudgetExhausted):
                result.true_values[name] = truth.evaluate(point, 0).value
        with contextlib.suppress(BudgetExhausted):
            _measure(truth, x, result.true_values, curvature=not spared)
    row = settings_row(replace(run, method=method)) | results_row(result) | message
    row["run"] = run.identity
    adjusted = instance.traits.simulation and not ORACLES[method.oracle].adds_error
    return row | {"oracle": "adjustable"} if adjusted and method.takes_oracle else row


def _measure(truth: Evaluator, x: Array, cells: dict[str, float], *, curvature: bool) -> None:
    """`grad_norm` and `min_eig`, without the variables that the gradient holds on a bound."""
    gradient, around = best_derivative(truth, x, 1).value, truth.region.around(x)
    free = ~around.binding(gradient) if isinstance(around, Box) else np.ones(len(x), bool)
    cells["grad_norm"] = norm(gradient[free])
    if curvature and free.any() and math.isfinite(cells["grad_norm"]):
        hessian = best_derivative(truth, x, 2).value
        cells["min_eig"] = least_eigenvalue(hessian if free.all() else submatrix(hessian, free))
