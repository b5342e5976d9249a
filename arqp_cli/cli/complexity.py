"""`arqp complexity`."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..bench.reports.naming import counted
from ..bench.reports.summary import TextTable, number_text
from ..settings.choices import is_reference
from ..settings.defaults import settings_for
from ..settings.identity import as_stored
from ..support.errors import InputError
from ..support.own_code import blaming
from ..support.system import output_to_stderr
from . import options
from .options import option_flag, with_options
from .progress import load_target, progress
from .views import note, print_fields, print_json, print_table

if TYPE_CHECKING:
    from ..bench.sweeps.eps_sweep import EpsSweep

_OF_NOISE = "noise_level", "noise_floor", "failure_probability"
_ORIGINS = {
    "given": "as given",
    "estimated": "estimated, and so are the bounds; see --lipschitz and --f-low",
    "partly estimated": "one of them estimated from the iterates, so the bounds are estimates",
    "constructed": "the largest over the tolerances, measured on the constructed functions",
}


@click.command(cls=options.Grouped)
@click.argument("name", required=False)
@click.option(
    "--worst-case", is_flag=True, help="Build the slowest function for each ε, and hold σ constant."
)
@click.option(
    "--eps",
    "eps_lists",
    type=options.Numbers(float),
    multiple=True,
    help="The tolerances, as 1e-2,1e-3,1e-4.  [default: 1e-1 to 1e-8]",
)
@click.option(
    "--lipschitz",
    type=options.Positive(or_equal=True),
    help="A Lipschitz constant for f and its derivatives up to order p.",
)
@click.option("--f-low", type=float, help="A lower bound on f.")
@options.method_options(without=("eps", "solver"))
@option_flag
@options.problem_options
@options.json_option
@click.option("--out", type=options.FILE, help="The CSV table.  [default: under results/]")
@click.option(
    "--plot",
    type=options.FILE,
    callback=options.figure_path,
    help="The log-log plot.  [default: beside the table]",
)
@options.force_option
def complexity(
    name: str | None,
    worst_case: bool,
    eps_lists: tuple[tuple[float, ...], ...],
    lipschitz: float | None,
    f_low: float | None,
    source: str,
    params: tuple[str, ...],
    x0: Path | None,
    drop_bounds: bool,
    as_json: bool,
    out: Path | None,
    plot: Path | None,
    force: bool,
    keywords: tuple[str, ...],
    **flags: Any,
) -> None:
    """Measure evaluations against ε, and fit the exponent of the complexity theorem."""
    if worst_case == (name is not None):
        raise InputError("give either a problem's name or --worst-case")
    if worst_case and (params or x0 or lipschitz is not None or f_low is not None):
        raise InputError("--worst-case builds its own function, start and constants")
    chosen = with_options(options.one_method(flags), keywords)
    tolerances = [eps for each in eps_lists for eps in each]
    c = settings_for(chosen)
    options.warn_of_idle(flags, [c])

    from ..bench.files import lists, outputs, table
    from ..bench.reports import figures
    from ..bench.sweeps import eps_sweep
    from ..problems.base import Problem

    label = "worst case"
    if name is not None:
        source = options.source_for(source, c.oracle)
        target, (problem, start, *_) = load_target(
            lists.target_for(name, source, lists.parse_params(params), drop_bounds), x0, c.seed
        )
        if not isinstance(problem, Problem):
            raise InputError("the bound needs true values, which an oracle does not give")
        label = target.label
    variant = f"{c.variant} {c.options}".strip()
    stem = f"complexity {label} p{c.p} q{c.q} {variant} {c.noise or as_stored(c)['oracle']}"
    stem += "".join(
        f" {name} {vars(c)[name]}" for name in _OF_NOISE if c.has_shared_noise and vars(c)[name]
    )
    out = out or Path("results") / f"{re.sub('[^A-Za-z0-9]+', '-', stem)}.csv"
    plot = plot or out.with_suffix(".png")
    outputs.claim([(out, "eps_sweep"), (plot, "stamped")], [x0], force)
    with (
        output_to_stderr(),
        progress("starting") as update,
        blaming(*filter(is_reference, [*c.references, name or ""])),
    ):

        def show(eps: float) -> None:
            update(f"ε = {eps:.3g}")

        if name is None:
            result = eps_sweep.worst_case(chosen, tolerances, show)
        else:
            assert isinstance(problem, Problem)
            result = eps_sweep.measure(problem, start, chosen, tolerances, (lipschitz, f_low), show)
    outputs.write_whole(out, table.table_bytes(result.rows, eps_sweep.COLUMNS))
    if as_json:
        fit = {"fitted_exponent": result.fitted, "fitted_uncertainty": result.uncertainty}
        print_json(fit | {"exponent": result.exponent, "rows": result.rows})
    else:
        _print_eps_sweep(result)
    figures.save(
        figures.eps_sweep(
            f"{label}, {variant}, p = {c.p}, q = {c.q}",
            result.rows,
            result.fitted,
            result.exponent,
        ),
        plot,
    )
    note(f"The table is in {out}, and the plot in {plot}")


def _print_eps_sweep(result: EpsSweep) -> None:
    header = [
        "eps",
        "status",
        "f evals",
        "bound",
        "deriv. evals",
        "bound",
        "accuracy cuts",
        "bound",
    ]

    def power(logarithm: float | None) -> str:
        return "–" if logarithm is None else f"1e{logarithm:.0f}"

    rows = [
        [
            *(number_text(row["eps"]), row["status"]),
            *(str(row["f_evals"]), power(row["log10_f_evals_bound"])),
            *(str(row["derivative_evals"]), power(row["log10_derivative_evals_bound"])),
            *(str(row["accuracy_improving"]), number_text(row["accuracy_bound"])),
        ]
        for row in result.rows
    ]
    print_table(TextTable("", header, rows))
    lipschitz, gap = (
        number_text(max(row[name] for row in result.rows)) for name in ("lipschitz", "f_gap")
    )
    violations = [
        row["audit_violations"] for row in result.rows if row["audit_violations"] is not None
    ]
    slope = f"{number_text(result.fitted, 4)} ± {number_text(result.uncertainty, 2)}"
    departed = sum(bool(row["departures"]) for row in result.rows)
    departures = (
        f"{counted(departed, 'run')} left the paper's conditions; no bound applies there"
        if departed
        else ""
    )
    origin = _ORIGINS[result.rows[0]["constants"]]
    print_fields(
        {
            "fitted exponent": f"{slope} (95%), for derivative evaluations",
            "theorem's exponent": number_text(result.exponent, 4),
            "constants": f"L = {lipschitz} and f(x0) − f_low = {gap}, {origin}",
            "departures": departures,
            "audit": f"{sum(violations) or 'no'} violations" if violations else "",
        }
    )
