"""`arqp report` and `arqp compare`."""

from __future__ import annotations

import math
import sys
from pathlib import Path

import click

from ..support.errors import InputError
from ..support.text import one_line
from . import options
from .progress import progress
from .views import echo, print_json, warn

_FORMATS = (*options.FIGURE_FORMATS, "tex", "md")
where_option = click.option(
    "--where",
    "conditions",
    multiple=True,
    metavar="COLUMN=VALUE",
    help="Keep only these rows; repeatable, and A|B means either.",
)
solved_option = click.option(
    "--solved",
    multiple=True,
    metavar="WORD",
    help="A status of another tool that counts as solved; repeatable.",
)


@click.command()
@click.argument("tables", metavar="CSV...", nargs=-1, required=True, type=options.FILE)
@click.option(
    "--out", type=options.FILE, default="results/report.html", show_default=True, help="The page."
)
@click.option(
    "--export",
    type=click.Path(file_okay=False, path_type=Path),
    help="Also write each figure and table to this folder.",
)
@click.option(
    "--format",
    "formats",
    type=click.Choice(_FORMATS),
    multiple=True,
    help="What --export writes; repeatable.  [default: all]",
)
@click.option(
    "--no-caption",
    is_flag=True,
    help="Draw no caption into exported figures, and write the table `captions`.",
)
@where_option
@solved_option
@click.option(
    "--label",
    "wishes",
    multiple=True,
    metavar="OLD=NEW",
    help="Rename a configuration, or a curve of --against; repeatable. OLD is enough words of its "
    "name, such as lean.",
)
@click.option(
    "--math",
    "has_math",
    is_flag=True,
    help=r"Typeset each $...$ in a --label, in Matplotlib's subset of TeX; \$ is a dollar.",
)
@click.option(
    "--metric",
    "metrics",
    multiple=True,
    metavar="COLUMN",
    help="What to profile and tabulate; repeatable. cost is f_cost + derivative_cost.  "
    "[default: evaluations, derivative_cost and time]",
)
@click.option(
    "--against",
    metavar="COLUMN",
    help="Plot each metric against this setting or option, as in a study of omega.",
)
@click.option(
    "--baseline",
    metavar="NAME",
    help="The configuration that each other is compared with.  [default: the first in rank]",
)
@click.option(
    "--tau-max",
    type=options.Positive(1.0),
    default=math.inf,
    metavar="T",
    help="End performance profiles at this ratio.  [default: show all]",
)
@click.option(
    "--histories",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder of `sweep --histories`, for each problem's f against evaluations, "
    "and profiles on the decrease of f.",
)
@options.force_option
def report(
    tables: tuple[Path, ...],
    out: Path,
    export: Path | None,
    formats: tuple[str, ...],
    conditions: tuple[str, ...],
    solved: tuple[str, ...],
    wishes: tuple[str, ...],
    metrics: tuple[str, ...],
    no_caption: bool,
    has_math: bool,
    against: str | None,
    baseline: str | None,
    tau_max: float,
    histories: Path | None,
    force: bool,
) -> None:
    """Write profiles, plots and tables to one offline page."""
    from ..bench.files import outputs
    from ..bench.files.table import read_table
    from ..bench.reports import caveats, selection
    from ..bench.reports.naming import counted, new_names

    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out must be a page that ends in .html, not {out}")
    if (formats or no_caption) and not export:
        flag = "--format" if formats else "--no-caption"
        raise InputError(f"{flag} chooses what --export writes; give --export FOLDER too")
    rows = selection.with_derived_columns([r for path in tables for r in read_table(path, solved)])
    if not rows:
        raise InputError(f"there are no runs in {', '.join(map(str, tables))}")
    chosen = selection.where(rows, conditions)
    (rows,) = selection.aligned(selection.current(chosen))
    columns = [selection.column_named(name, rows) for name in metrics]
    found = caveats.tell_apart([rows], columns, ours=["version"])
    found += caveats.unsolved(rows) + caveats.idle_words(rows, solved)
    found += caveats.doubtful_commas(rows, columns)
    # The terminal has already been told of these.
    stale = f"Left out: {counted(len(chosen) - len(rows), 'row')} from before a file changed."
    told = [caveats.Caveat(stale)] * (len(rows) < len(chosen))
    with progress("loading"):
        from ..bench.reports.formulas import typeset, with_formulas
        from ..bench.reports.page import exports, page
        from ..bench.reports.report import Choices, Report

        column = selection.column_named(against, rows) if against else ""
        renamed = new_names(rows, list(map(one_line, wishes)), column)
        baseline = next((old for old, new in renamed.items() if new == baseline), baseline)
        if has_math:
            renamed = {old: with_formulas(new) for old, new in renamed.items()}
        choices = Choices(columns, renamed, tau_max, histories, column, baseline or "")
        made = Report(rows, choices, told + found)
        files = exports(made, export, formats or _FORMATS, not no_caption) if export else {}
    for caveat in made.caveats[len(told) :]:
        warn(typeset(str(caveat)))
    outputs.claim([(path, "stamped") for path in (out, *files)], tables, force)
    with progress("drawing", len(made.gallery.drawings) + len(files)) as update:
        sources = [one_line(path.name) for path in tables]
        outputs.write_whole(out, page(made, sources, update).encode())
        for path, write in files.items():
            update(path.name)
            write()
    echo(f"The report is in {out}" + f", and its figures and tables are in {export}" * bool(export))


@click.command()
@click.argument("old", type=options.FILE)
@click.argument("new", type=options.FILE)
@click.option(
    "--tolerance",
    type=options.Positive(or_equal=True),
    default=0.3,
    show_default=True,
    help="The allowed rise in a run's counts, beyond 3; a third of it applies to means.",
)
@where_option
@solved_option
@click.option(
    "--metric",
    "metrics",
    multiple=True,
    metavar="COLUMN",
    help="The counts to compare; repeatable.",
)
@options.json_option
def compare(
    old: Path,
    new: Path,
    tolerance: float,
    conditions: tuple[str, ...],
    solved: tuple[str, ...],
    metrics: tuple[str, ...],
    as_json: bool,
) -> None:
    """Name the problems lost and the counts that rose from OLD to NEW. Exits 1 if there are any."""
    from ..bench.files.table import read_table
    from ..bench.reports import caveats
    from ..bench.reports.naming import counted
    from ..bench.reports.regressions import compare as find_regressions
    from ..bench.reports.selection import column_named, where, with_derived_columns

    before, after = (with_derived_columns(read_table(path, solved)) for path in (old, new))
    if conditions:
        before, after = where(before, conditions), where(after, conditions)
    columns = [column_named(name, before) for name in metrics]
    result, found = find_regressions(before, after, tolerance, columns)
    found += caveats.unsolved(before) + caveats.unsolved(after)
    found += caveats.idle_words(before + after, solved)
    for caveat in dict.fromkeys(found + caveats.doubtful_commas(before + after, columns)):
        warn(str(caveat))
    if as_json:
        print_json(vars(result))
    else:
        count = len(result.regressions)
        total = counted(count, "regression") if count else "No regressions"
        verdict = f"{total} in {counted(result.matched, 'matched run')}."
        echo(*result.notes, *result.regressions, verdict)
    sys.exit(1 if result.regressions else 0)
