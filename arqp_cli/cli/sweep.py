"""`arqp sweep`."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..bench.reports.caveats import listed, unnamed_settings
from ..bench.reports.naming import configuration
from ..bench.reports.summary import Summary
from ..runs.columns import settings_row
from ..settings.choices import peer_named
from ..settings.identity import Run, Target
from ..support.activity import Activity
from ..support.errors import InputError
from ..support.paths import anchor
from ..support.setting import LIMITS
from ..support.status import Status
from ..support.system import core_count, exiting_on_sigterm
from . import options
from .options import choices, option_flag
from .progress import Tally, progress
from .views import echo, note, print_json, print_table, warn

if TYPE_CHECKING:
    from ..bench.sweeps.resume import Executor
    from ..bench.sweeps.workers import Options

_TIME_LIMIT = 600.0


def _statuses(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> set[str]:
    words = {word.strip().lower() for value in values for word in value.split(",")}
    if unknown := words - {*Status, "old"}:
        raise click.BadParameter(f"{min(unknown)!r} is not one of {', '.join(Status)}, old")
    return words


@click.command(cls=options.Grouped)
@click.argument("listing", metavar="LIST...", nargs=-1, required=True)
@options.method_options()
@option_flag
@partial(options.problem_options, grid=True)
@options.json_option
@click.option("--out", type=options.FILE, help="The CSV table.  [default: under results/]")
@options.force_option
@click.option(
    "--histories",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep each run's last x, and its f against evaluations, in this folder.",
)
@click.option(
    "--traces",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep a trace of each run of arqp in this folder, named by its `run`.",
)
@click.option(
    "--retry",
    multiple=True,
    metavar="STATUS,...",
    callback=_statuses,
    help="Run the rows with these statuses again; old means those of other versions.",
)
@click.option(
    "--seeds",
    type=click.IntRange(1),
    default=1,
    metavar="N",
    help="Repeat each run with this many seeds.",
)
@click.option(
    "--jobs",
    type=click.IntRange(1, 1024),
    metavar="N",
    help="Worker processes.  [default: the cores]",
)
@options.flag(
    "--memory-limit",
    heading=LIMITS,
    type=options.Positive(),
    metavar="GB",
    help="End a run that uses more.",
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
def sweep(
    listing: tuple[str, ...],
    source: tuple[str, ...],
    params: tuple[str, ...],
    x0: tuple[Path, ...],
    drop_bounds: bool,
    as_json: bool,
    out: Path | None,
    force: bool,
    histories: Path | None,
    traces: Path | None,
    retry: set[str],
    seeds: int,
    jobs: int | None,
    memory_limit: float | None,
    scheduler: str | None,
    audit: bool,
    keywords: tuple[str, ...],
    **flags: Any,
) -> None:
    """Run each problem on a grid of settings.

    LIST is a list file; one of the lists list, mgh, unconstrained, bounded, squares, large
    and standard; or a problem: a name, a SIF file or model.py:problem. Repeating a flag makes a
    grid: --p 2 --p 3. The same command resumes an unfinished sweep.
    """
    from ..bench.files import lists, outputs
    from ..bench.files.table_writer import TableWriter
    from ..bench.sweeps.grid import Grid
    from ..bench.sweeps.resume import Sweep, default_path
    from ..bench.sweeps.workers import Options

    if scheduler and jobs:
        raise InputError("--jobs sets local workers; with --scheduler the cluster decides")
    for solver in set(flags["solver"]) - {"arqp"}:
        peer_named(solver)
    values, targets = lists.parse_params(params, grid=True), list[Target]()
    chosen: dict[str, Any] = {"time_limit": [_TIME_LIMIT], "audit": [audit]} | options.given(flags)
    runs_each = seeds * math.prod(len(set(each)) for each in chosen.values()) * (len(set(x0)) or 1)
    for each in source:
        each = options.source_for(each, *flags["oracle"])
        found = lists.targets_of(listing, each, values, drop_bounds, runs_each)
        targets = lists.distinct(targets + found)
    if x0:
        targets = _started_from(x0, targets, max(chosen["time_limit"]))
    grid = Grid.of(targets, chosen, seeds)
    if keywords:
        with progress("loading"):
            references = [each.references for each in grid.settings]
            grid = grid.with_keywords(choices(keywords, references, max(chosen["time_limit"])))
    options.warn_of_idle(
        flags | {"audit": audit}, grid.settings, any(each.file for each in targets)
    )
    planned = (settings_row(Run(grid.targets[0], each)) for each in grid.settings)
    for caveat in unnamed_settings(map(configuration, planned)):
        warn(str(caveat))
    if grid.left_out:
        note(f"Left out, since q > p: {'; '.join(f'p={p} q={q}' for p, q in grid.left_out)}.")
    path = out or default_path(Path(listing[0]).stem, grid)
    outputs.refuse_inputs(path, [*map(Path, listing), *x0])
    for folder in filter(None, (histories, traces)):
        outputs.claim_folder(folder)
    with exiting_on_sigterm(), TableWriter(path, force) as table:
        totals = Summary()
        job = Sweep(grid, table, totals.add, retry, histories, bool(scheduler), traces)
        done = len(grid) - job.remaining
        note(f"{len(grid)} runs to {path}" + f"; {done} are there already" * bool(done))
        for text, count in job.notes.items():
            note(f"Of the file's rows, {count} {text}.")
        asked = Options(
            anchor(),
            memory_limit and 1e9 * memory_limit,
            bool(histories),
            path.absolute(),
            bool(traces),
        )
        try:
            with (
                progress("starting", len(grid), done, has_workers=True) as tally,
                _executor(jobs or core_count(), asked, scheduler, tally) as executor,
                contextlib.closing(job.run(executor)) as rows,
            ):
                tally.failed = totals.failures
                for _ in rows:
                    tally.done, tally.failed = tally.done + 1, totals.failures
        except KeyboardInterrupt:
            done = len(grid) - job.remaining
            note(f"{done} of {len(grid)} runs are in {path}; the same command resumes.")
            raise
    if as_json:
        print_json({"out": str(path), "runs": len(grid), "configurations": totals.records()})
        return
    means, *failures = totals.tables()
    for summary in means.noting([each.fact for each in unnamed_settings(totals.totals)]), *failures:
        print_table(summary)
    echo(f"Results are in {path}")


def _started_from(files: tuple[Path, ...], targets: list[Target], limit: float) -> list[Target]:
    """A start is read for its problem's size, which a worker finds, as loading may crash."""
    from ..bench.files.starts import read_start
    from ..bench.sweeps.workers import sizes_of

    with progress("loading"):
        sizes = sizes_of(targets, limit)
    starts = {n: dict.fromkeys(read_start(file, n) for file in files) for n in set(sizes) if n}
    if not starts:
        raise InputError(f"{targets[0].label} cannot be loaded; `arqp solve` says why")
    usual = next(starts[n] for n in sizes if n)
    return [
        replace(target, x0=x0)
        for target, n in zip(targets, sizes, strict=True)
        for x0 in starts.get(n or 0, usual)
    ]


@contextlib.contextmanager
def _executor(jobs: int, asked: Options, scheduler: str | None, tally: Tally) -> Iterator[Executor]:
    """Yield what carries out the runs, and let the bar say what it is doing."""
    from ..bench.sweeps.cluster import run_on_cluster
    from ..bench.sweeps.workers import Workers

    if scheduler:
        tally.describe = lambda: f"running on {scheduler}"
        yield partial(run_on_cluster, address=scheduler, options=asked)
        return
    with contextlib.closing(Workers(jobs, asked)) as workers:
        tally.describe = lambda: _activity_text(workers.activities())
        yield workers.rows


def _activity_text(activities: list[tuple[Activity, str]]) -> str:
    """Compiling comes first, since it explains a bar that stands still."""
    phrases = []
    for activity in Activity.COMPILING, Activity.RUNNING, Activity.LOADING:
        if problems := listed(problem for own, problem in activities if own is activity):
            phrases.append(f"{activity.name.lower()} {problems}")
    return "; ".join(phrases)
