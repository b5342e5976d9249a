"""One run: an instance and its settings go in, and a `Result` comes out."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from ..core.records import Iteration, Stop
from ..ending.ending import Ending
from ..evaluation.account import Account
from ..evaluation.evaluator import Evaluator
from ..methods.choice import method_for
from ..methods.own import with_variant_made
from ..numerics.matrices import Array
from ..numerics.region import Box
from ..numerics.work import counting
from ..oracles.answers import CheckedOracle
from ..oracles.choice import oracle_for
from ..oracles.exact import ExactOracle
from ..oracles.meter import Meter
from ..oracles.protocol import RunOracle
from ..problems.base import Problem
from ..settings.choices import peer_named
from ..settings.record import Settings
from ..support.errors import BudgetExhausted, InputError, LeftThePath, warn
from ..support.limits import MAX_DEGREE
from ..support.status import Status
from .instance import Instance
from .result import Result, Solver

if TYPE_CHECKING:
    from .theory.audit import Audit


class Watcher:
    """What a caller wants to see of a run. By default that is nothing."""

    on_call: Callable[[Account], None] | None = None
    """Hears each call of the problem's code."""
    keeps_history = False

    def on_start(self, result: Result) -> None:
        """Hear that the set-up is done. The result fills in as the run goes on."""

    def on_iteration(self, record: Iteration) -> Stop | None:
        """See an iteration of ours. A Stop ends the run."""
        return None

    def on_end(self, result: Result) -> None:
        """Make a report. Its calls go through the run's own journal, workers and budget."""


def run(instance: Instance, c: Settings, watcher: Watcher | None = None) -> Result:
    """Solve the instance with settings that were made for its traits.

    An exception after the set-up, or Ctrl-C, ends the run and is left in `result.error`. The caller
    raises it, once it has kept what the run has found.
    """
    watcher, region = watcher or Watcher(), instance.region
    c = with_variant_made(c) if c.has_own_variant else c
    x0 = instance.start(region, c)
    account = Account(not instance.is_builtin, region, c.max_calls)
    account.on_call = watcher.on_call
    result = Result(c, x0, account)
    with contextlib.ExitStack() as stack:
        if c.journal is not None or c.workers is not None:
            _open_journal_and_workers(instance, result, stack)
        start = _solve(instance, result, watcher, result.x0)
        while (start := _unconfirmed(result) if start is None else start) is not None:
            start = _solve(instance, result, watcher, start)
        if c.has_shared_noise and c.solver == "arqp" and not result.error:
            from .verdict import by_true_values

            result.outcome = by_true_values(result)
        if (fault := result.outcome.fault) and result.outcome.stop.status.is_success:
            warn(fault.message)
        try:
            watcher.on_end(result)
        except BaseException as error:
            result.error = result.error or error
            account.close()
            watcher.on_end(result)
        if account.journal and not result.error:
            account.journal.settle()
    account.journal = account.workers = account.on_call = None
    return result


def _solve(instance: Instance, result: Result, watcher: Watcher, x0: Array) -> Array | None:
    """Run the solver, and put its end into the result. The counts go on from any earlier end.

    Return the best point of a journal, if the run has left that journal's path.
    """
    c = _with_exact_orders(result.settings, instance)
    earlier, account = getattr(result, "outcome", None), result.account
    oracle = _oracle(instance, c, result)
    meter = Meter(oracle, _fixed_accuracies(c))
    if earlier:
        meter.counts = earlier.counts
    if watcher.keeps_history:
        meter.listeners.append(result.history.listener(meter, account, result.truth))
    audit = _audit(c, result, meter) if c.audit else None

    def observe(record: Iteration) -> Stop | None:
        if audit:
            audit.observe(record)
        result.trace.add(record, oracle)
        return watcher.on_iteration(record)

    solver: Solver
    if c.solver == "arqp":
        method = method_for(c, meter, x0, account.region)
        watcher.on_start(result)
        solver = ending = Ending(method, observe)
        if earlier:
            ending.count_from(earlier)
    else:
        from .peers.harness import PeerHarness, prepared

        solve = prepared(c)
        watcher.on_start(result)
        solver = PeerHarness(solve, cast(ExactOracle, oracle).evaluator, meter, x0, c)

    start, cpu_start, best = time.perf_counter(), time.process_time(), None
    result.solver = solver
    try:
        if account.journal:
            account.journal.may_leave = c.solver == "arqp"
        with counting(result.inner_work):
            result.outcome = solver.run()
        result.add_stats(c.given["variant"].stats if c.has_own_variant else result.outcome.stats)
    except LeftThePath as left:
        result.outcome, best = solver.outcome_so_far(Stop(Status.INTERRUPTED, "")), left.x
    except BaseException as error:
        result.end_with(error)
    if account.journal:
        account.journal.may_leave = False
    result.seconds += time.perf_counter() - start
    result.cpu_seconds += time.process_time() - cpu_start
    result.add_work_of(oracle)
    result.history.close()
    if audit:
        result.add_violations(audit.finish(result.outcome))
    return best


def _unconfirmed(result: Result) -> Array | None:
    """Return the last point, if the run's end rests on replays that the function does not
    repeat."""
    journal, x, status = result.account.journal, result.outcome.x, result.outcome.stop.status
    if not journal or result.error or status is Status.INTERRUPTED:
        return None
    try:
        with np.errstate(all="ignore"):
            return None if journal.confirms(x, status) else x
    except BaseException as error:
        if status.is_success or not isinstance(error, BudgetExhausted):
            result.end_with(error)
        return None


def _with_exact_orders(c: Settings, instance: Instance) -> Settings:
    """Add to the set 𝓔 each order that the oracle gives without an error of its own."""
    problem = instance.subject
    is_own_values = c.solver == "arqp" and not c.oracle_kind.adds_error
    if not (is_own_values and isinstance(problem, Problem)) or (problem.levels and not c.climbs):
        return c
    highest = c.p if c.given_order is None else c.given_order
    exact = {0, *filter(problem.knows, range(1, highest + 1))}
    if c.curvature == "approximate" and not problem.is_builtin:
        exact.discard(2)
    return replace(c, exact_orders=tuple(sorted(exact.union(c.exact_orders))))


def _fixed_accuracies(c: Settings) -> dict[int, float]:
    """Return the one accuracy of each order, in a run that is a baseline for dynamic accuracy."""
    orders = range(MAX_DEGREE + 1) if c.fixed_accuracy else ()
    return {i: 0.0 if i in c.exact_orders else c.fixed_accuracy or 0.0 for i in orders}


def _oracle(instance: Instance, c: Settings, result: Result) -> RunOracle:
    """Return the run's oracle, and give the result its way to true values."""
    problem = instance.subject
    has_residuals = c.curvature == "gauss-newton" and getattr(problem, "has_residuals", False)
    if c.curvature == "gauss-newton" and not has_residuals:
        raise InputError(
            "curvature gauss-newton needs a sum of squares: a CUTEst problem whose groups are all "
            "squares, `least_squares`, or a model with `residuals`"
        )
    if not isinstance(problem, Problem):
        if c.audit or c.solver != "arqp":
            raise InputError(
                "the audit and the peers need true values, which an oracle does not give"
            )
        return CheckedOracle(problem, result.account, len(result.x0))
    if c.curvature == "approximate":
        problem = problem.with_approximate_hessian()
    if c.solver == "arqp":
        problem.prepare(c.p if c.curvature == "hessian" else 1)
    else:
        peer = peer_named(c.solver, isinstance(result.account.region, Box))
        problem = problem.as_sum_of_squares() if peer.takes_residuals else problem
        problem.prepare(max(1, peer.order))
    evaluator = Evaluator(problem, result.account)
    result.truth = evaluator.for_reporting()
    return oracle_for(evaluator, c)


def _audit(c: Settings, result: Result, meter: Meter) -> Audit:
    from .theory.audit import Audit

    assert result.truth is not None
    # With a store of its own, it cannot change what the run is told.
    return Audit(Evaluator(result.truth.problem, result.account), meter, c)


def _open_journal_and_workers(
    instance: Instance, result: Result, stack: contextlib.ExitStack
) -> None:
    from ..evaluation.journal.best import BestRecord
    from ..evaluation.journal.file import JournalFile, path_of
    from ..evaluation.journal.repeats import Repeats
    from ..evaluation.journal.replay import Journal
    from ..evaluation.workers import workers_for

    c, account, x0 = result.settings, result.account, result.x0
    workers = stack.enter_context(workers_for(c.workers))
    if not account.users_code:
        for name, is_given in ("journal", c.journal is not None), ("workers", workers):
            if is_given:
                warn(f"{name} has no effect: it is for your own function, not a CUTEst problem")
        return
    account.workers = workers
    if c.journal is not None:
        file, subject = JournalFile(path_of(c.journal), x0.tolist()), instance.subject
        has_tol = not isinstance(subject, Problem) or subject.levels is not None
        repeats = Repeats(file, account.repeat, x0, account.region, has_tol)
        account.journal = stack.enter_context(
            Journal(
                file, repeats, BestRecord(account.region, len(x0), instance.traits.is_fit)
            ).opened()
        )
