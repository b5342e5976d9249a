"""`arqp solve`."""

from __future__ import annotations

import contextlib
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..bench.reports.naming import setting_text
from ..bench.reports.summary import number_text
from ..runs.columns import WORK, Row, settings_row, trace_columns
from ..settings.choices import is_reference
from ..settings.defaults import planned_settings, settings_for
from ..settings.identity import Run
from ..support.errors import InputError
from ..support.own_code import blaming
from ..support.paths import located
from ..support.status import Status
from ..support.system import on_native_exit, output_to_stderr
from . import options
from .options import option_flag, with_options
from .progress import load_target, progress
from .views import note, print_fields, print_json

if TYPE_CHECKING:
    from ..core.records import Iteration
    from ..evaluation.account import Account
    from ..runs.instance import Instance
    from ..runs.result import Result

_VIOLATIONS_SHOWN, _ENTRIES_SHOWN = 20, 6


@click.command(cls=options.Grouped)
@click.argument("name")
@options.method_options()
@option_flag
@options.problem_options
@options.json_option
@click.option("--out", type=options.FILE, help="Add the result to this CSV table.")
@click.option("--trace", type=options.FILE, help="Write a CSV row for each iteration.")
@click.option(
    "--plot",
    type=options.FILE,
    callback=options.figure_path,
    help="Draw the run as PDF, SVG or PNG.",
)
@options.run_options
@options.force_option
def solve(
    name: str,
    source: str,
    params: tuple[str, ...],
    x0: Path | None,
    drop_bounds: bool,
    as_json: bool,
    out: Path | None,
    trace: Path | None,
    plot: Path | None,
    force: bool,
    keywords: tuple[str, ...],
    **flags: Any,
) -> None:
    """Solve one problem: a CUTEst name, a SIF file, or your own as model.py:problem."""
    journal, workers = flags.pop("journal"), flags.pop("workers")
    chosen = with_options(options.one_method(flags), keywords)
    settings = planned_settings(
        chosen | {"journal": journal, "workers": workers}, is_reference(name)
    )
    options.warn_of_idle(flags, [settings], is_reference(name))
    if settings.solver != "arqp" and (trace or plot):
        raise InputError("--trace and --plot show arqp's iterations, so they need --solver arqp")

    from ..bench.files import lists, outputs
    from ..bench.files.dependencies import Recorder, cell_text
    from ..bench.files.table import table_bytes
    from ..bench.files.table_writer import TableWriter

    target = lists.target_for(
        name, options.source_for(source, settings.oracle), lists.parse_params(params), drop_bounds
    )
    files = (each.rpartition(":")[0] or each for each in (name, *settings.references))
    inputs, run = [x0, *map(located, files)], Run(target, settings, settings.digest)
    outputs.claim([(trace, "trace"), (plot, "stamped")], [*inputs, out, journal], force)
    if out:
        outputs.refuse_inputs(out, [*inputs, journal])
    # The user's code may change the directory.
    out, trace, plot = (path and path.absolute() for path in (out, trace, plot))
    recorder = Recorder(ignored=[x0, out, journal])
    watching = recorder.watching if target.file or settings.references else contextlib.nullcontext
    with _surviving(run, as_json, None), watching() if target.file else contextlib.nullcontext():
        target, instance = load_target(target, x0, settings.seed)
    run = Run(target, settings, run.solver_digest)
    with TableWriter(out, force) if out else contextlib.nullcontext() as writer:
        with _surviving(run, as_json, writer.append if writer else None), watching():
            result, row = _solved(run, instance)
        row["files"] = cell_text(recorder.inputs())
        failure = None if isinstance(result.error, KeyboardInterrupt) else result.error
        if isinstance(failure, InputError) and not result.outcome.iterations:
            raise failure
        if writer and not failure:
            writer.append(row)
        for violation in (result.violations or [])[:_VIOLATIONS_SHOWN]:
            note(f"audit: iteration {violation.iteration}: {violation.rule}: {violation.detail}")
        if as_json:
            point = {"x": result.outcome.x.tolist(), "active_mask": result.active_mask.tolist()}
            print_json(row | point)
        else:
            _print_summary(row, result)
    result.trace.close(target.label, result.settings, result.outcome)
    if trace:
        outputs.write_whole(
            trace, table_bytes(result.trace.rows(), trace_columns(settings.p, settings.q))
        )
    if plot:
        from ..bench.reports import figures

        figures.save(figures.history(*result.trace.to_draw()), plot)
    if failure:
        with blaming(*filter(is_reference, (*settings.references, target.name))):
            raise failure
    sys.exit(130 if result.error else 0 if Status(row["status"]).is_success else 1)


def _solved(planned: Run, instance: Instance) -> tuple[Result, Row]:
    from ..runs.row import result_row
    from ..runs.run import Watcher, run

    class Shown(Watcher):
        state, calls = f"solving {planned.target.label}", ""

        def on_iteration(self, record: Iteration) -> None:
            if record.trial:
                self.state = _progress_text(record, record.trial.current.value)
                update(self.state + self.calls)

        def count(self, account: Account) -> None:
            self.calls = f"  {account.spent} calls"
            update(self.state + self.calls)

        def on_end(self, result: Result) -> None:
            self.row = result_row(planned, instance, result)

    shown = Shown()
    shown.on_call = shown.count if planned.target.file else None
    own_code = filter(is_reference, (*planned.settings.references, planned.target.name))
    with output_to_stderr(), progress(shown.state) as update, blaming(*own_code):
        result = run(instance, settings_for(planned.settings.given, instance.traits), shown)
    return result, shown.row


def _surviving(
    run: Run, as_json: bool, keep: Callable[[Row], None] | None
) -> contextlib.AbstractContextManager[None]:
    """Report a run that native code ends, as a Fortran STOP does, in place of ending in silence."""
    if run.target.source not in ("pycutest", "user") and not run.solver_digest:
        return contextlib.nullcontext()
    message = "native code ended the process, as a Fortran STOP does"

    def report() -> None:
        row = settings_row(run) | {"status": Status.CRASHED.value, "message": message}
        if as_json:
            print_json(row | {"x": None, "active_mask": None})
        else:
            print_fields({"problem": run.target.label, "status": f"{row['status']}: {message}"})
        if keep:
            keep(row)

    return on_native_exit(report, status=1)


def _progress_text(record: Iteration, value: float) -> str:
    gradient_norm = record.taylor.gradient_norm
    return (
        f"iteration {record.number}  f {value:.8g}  ‖g‖ {gradient_norm:.1e}  σ {record.sigma:.1e}"
    )


def _method_text(row: Row) -> str:
    phrases = [f"ε = {setting_text(row['eps'])}" if row["eps"] else "no gradient test"]
    if row["solver"] == "arqp":
        orders = f"p = {row['p']}, q = {row['q']}"
        phrases = [
            f"{row['variant']} {row['options']}".strip(),
            orders,
            *phrases,
            f"ω = {row['omega']:g}",
        ]
    else:
        phrases = [
            f"{row['solver']} {row['options']}".strip(),
            *["q = 2"] * (row["q"] > 1),
            *phrases,
        ]
    if row["sigma_rule"] not in ("", "adaptive"):
        phrases.append(f"the {row['sigma_rule']} rule for σ")
    if row["noise"]:
        words = {"noise_level": "level", "noise_floor": "floor", "failure_probability": "failures"}
        sizes = [f"{word} {setting_text(row[name])}" for name, word in words.items() if row[name]]
        phrases += [f"{row['noise']} noise", *sizes, f"seed {row['seed']}"]
    elif row["solver"] == "arqp" or row["oracle"] != "exact":
        phrases.append(f"{row['oracle']} oracle")
    if row["curvature"] and row["curvature"] not in ("hessian", row["oracle"]):
        phrases.append(f"{row['curvature']} curvature")
    if row["fixed_accuracy"]:
        phrases.append(f"a fixed accuracy of {row['fixed_accuracy']:g}")
    if row["perturb"]:
        phrases.append(f"a start perturbed by {row['perturb']:g}")
    return ", ".join(phrases)


def _departures_text(row: Row) -> str:
    if not row["departures"]:
        return ""
    advice = "" if row["audit"] else "; --audit says where"
    return f"{row['departures']} from the paper's conditions, so its bound does not apply{advice}"


def _audit_text(result: Result) -> str:
    if not result.violations:
        return "" if result.violations is None else "no violations"
    rules = Counter(violation.rule for violation in result.violations).most_common()
    return f"{len(result.violations)} violations: " + ", ".join(
        f"{n} of {rule}" for rule, n in rules
    )


def _print_summary(row: Row, result: Result) -> None:
    from ..runs.result import bounds_text, levels_text

    def text(name: str) -> str:
        values = row[name] if isinstance(row[name], tuple) else [row[name]]
        return "" if row[name] is None else ", ".join(map(number_text, values))

    kinds = ("successful", "unsuccessful", "accuracy_improving")
    split = ", ".join(f"{row[kind]} {kind.replace('_', '-')}" for kind in kinds)
    measures = f"{row['certificate']}: φ = {text('phi')} at δ = {text('delta')}"
    work = [f"{name} {row[name]:.10g}" for name in WORK if row[name]]
    x, replayed = result.outcome.x, result.account.replayed
    name = f"{row['problem']} {row['params']}".strip()
    print_fields(
        {
            "problem": f"{name}, n = {row['n']}, {row['source']}",
            "method": _method_text(row),
            "status": f"{row['status']}: {row['message']}",
            "certificate": row["certificate"] and measures,
            "f": "" if row["f"] is None else f"{row['f']:.12g}",
            "gradient norm": text("grad_norm"),
            "least eigenvalue": text("min_eig"),
            "x": ", ".join(f"{value:.8g}" for value in x[:_ENTRIES_SHOWN])
            + ", …" * (len(x) > _ENTRIES_SHOWN),
            "bounds": bounds_text(result.active_mask),
            "iterations": f"{row['iterations']} ({split})",
            "evaluations": f"{row['f_evals']} of f, {row['derivative_evals']} of derivatives",
            "real calls": "{nfev} of f, {njev} of the gradient, {nhev} of the Hessian".format(
                **row
            ),
            "journal": f"{replayed} of those calls replayed" if replayed else "",
            "levels": levels_text(result.calls_by_level),
            "cost": f"{text('f_cost')} for f, {text('derivative_cost')} for derivatives",
            "oracle's work": ", ".join(work),
            "floor hits": str(row["floor_hits"] or ""),
            "unverified steps": str(row["unverified_steps"] or ""),
            "restarts": str(row["restarts"] or ""),
            "departures": _departures_text(row),
            "stats": ", ".join(f"{name} {value:g}" for name, value in result.stats.items()),
            "audit": _audit_text(result),
            "seconds": f"{text('seconds')} ({text('oracle_seconds')} in the oracle)",
        },
        colours={"status": "bold green" if Status(row["status"]).is_success else "bold red"},
    )
