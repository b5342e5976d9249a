"""`arqp list` and `arqp info`."""

from __future__ import annotations

import fnmatch
from typing import Any

import click

from ..bench.reports.summary import TextTable, number_text
from . import options
from .progress import load_target, progress
from .views import echo, note, print_fields, print_json, print_table

_OBJECTIVES = {
    "C": "constant",
    "L": "linear",
    "Q": "quadratic",
    "S": "sum of squares",
    "O": "general",
    "N": "none",
}


@click.command("list")
@click.argument("pattern", default="*")
@options.source_option
@click.option(
    "--kind",
    type=click.Choice(["unconstrained", "bounded", "example"]),
    default="unconstrained",
    show_default=True,
    help="Bounded problems have bounds or fixed variables; the examples are arqp's own.",
)
@click.option(
    "--min-n", type=int, default=0, help="Least number of free variables, at the default size."
)
@click.option("--max-n", type=int, help="Greatest number of free variables, at the default size.")
@click.option(
    "--class",
    "classes",
    multiple=True,
    metavar="PATTERN",
    help="CUTEst's classification or its start, as S, SUR2 or '?U??-RN*'; repeatable.",
)
@click.option("--scalable", is_flag=True, help="Only problems with parameters.")
@click.option("--names", is_flag=True, help="Print names only, as a list file.")
@options.json_option
def list_problems(
    pattern: str,
    source: str,
    kind: str,
    min_n: int,
    max_n: int | None,
    classes: tuple[str, ...],
    scalable: bool,
    names: bool,
    as_json: bool,
) -> None:
    """List the problems whose names match PATTERN, such as 'DIXMAAN*'."""
    from ..problems.loading import entries

    pattern = pattern.upper() if set("*?[") & set(pattern) else f"*{pattern.upper()}*"
    found = [
        entry
        for entry in entries(source, kind)
        if fnmatch.fnmatchcase(entry.name.upper(), pattern)
        and (entry.defaults or not scalable)
        and any(fnmatch.fnmatchcase(entry.classification, f"{c.upper()}*") for c in classes or [""])
    ]
    if kind == "bounded" and (min_n or max_n or as_json or not names):
        from ..problems.loading import with_free_size

        with progress("counting the fixed variables"):
            found = list(map(with_free_size, found))
    if min_n or max_n:
        found = [entry for entry in found if entry.n and min_n <= entry.n <= (max_n or entry.n)]
    if as_json:
        print_json([vars(entry) for entry in found])
    elif names:
        echo(*(entry.name for entry in found))
    else:
        rows = [
            [
                e.name,
                number_text(e.n),
                e.description or e.classification,
                " ".join(f"{k}={v}" for k, v in e.defaults.items()),
                e.source,
            ]
            for e in found
        ]
        print_table(TextTable("", ["problem", "n", "class", "parameters", "source"], rows))
        others = "; --kind bounded lists those with bounds" * (kind == "unconstrained")
        note(f"{len(found)} problems{others}")


@click.command()
@click.argument("name")
@options.source_option
@options.param_option
@options.drop_bounds_option
@options.json_option
def info(name: str, source: str, params: tuple[str, ...], drop_bounds: bool, as_json: bool) -> None:
    """Show one problem's size, bounds, parameters and class."""
    import numpy as np

    from ..bench.files.lists import parse_params, target_for
    from ..problems.base import Problem
    from ..problems.loading import find_entry, is_path, twin_of

    entry = find_entry(name, source)
    facts: dict[str, Any] = {
        "problem": entry.name,
        "source": entry.source,
        "n": entry.n,
        "kind": entry.kind,
    }
    facts |= {
        "classification": entry.classification,
        "params": entry.defaults,
        "listed": entry.listed,
    }
    if entry.kind != "constrained" or is_path(name):
        target, (problem, x0, *_) = load_target(
            target_for(name, source, parse_params(params), drop_bounds), None
        )
        assert isinstance(problem, Problem)
        below, above = np.isfinite(problem.lower), np.isfinite(problem.upper)
        if (below | above).any() or (is_path(name) and not drop_bounds):
            facts["kind"] = "bounded" if (below | above).any() else "unconstrained"
        facts |= {
            "lower_bounds": int(below.sum()),
            "upper_bounds": int(above.sum()),
            "x0_outside": int(((x0 < problem.lower) | (x0 > problem.upper)).sum()),
        }
        facts |= {
            "source": target.source,
            "n": problem.n,
            "params": entry.defaults | dict(target.params),
        }
        with np.errstate(all="ignore"):
            facts |= {
                "f0": problem.value(x0),
                "grad_norm0": float(np.linalg.norm(problem.gradient(x0))),
            }
    elif twin := twin_of(entry, source):
        facts["least_squares_form"] = twin
    if as_json:
        print_json(facts)
        return
    objective = (
        entry.description or f"objective: {_OBJECTIVES.get(entry.classification[:1], 'unknown')}"
    )
    fields = {key: str(facts[key] or "") for key in ("problem", "source", "n", "kind")}
    fields["class"] = f"{entry.classification} ({objective})"
    fields["least-squares form"] = facts.get("least_squares_form", "")
    if facts["kind"] == "bounded":
        fields["bounds"] = _bounds_text(facts)
    for key, value in facts["params"].items():
        listed = ", ".join(map(str, entry.listed.get(key, ())))
        fields[f"parameter {key}"] = str(value) + f" (the SIF file lists {listed})" * (
            "," in listed
        )
    if "f0" in facts:
        fields |= {
            "f at x0": f"{facts['f0']:.12g}",
            "gradient norm at x0": number_text(facts["grad_norm0"]),
        }
    print_fields(fields)


def _bounds_text(facts: dict[str, Any]) -> str:
    lower, upper, outside = facts["lower_bounds"], facts["upper_bounds"], facts["x0_outside"]
    if not (lower or upper):
        return "none on the variables that are not fixed"
    moved = f"; x0 breaks {outside}, and a run first moves it inside" * bool(outside)
    return f"{lower} lower and {upper} upper{moved}"
