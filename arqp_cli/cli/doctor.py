"""`arqp doctor`."""

from __future__ import annotations

import importlib.util
import tempfile

import click

from ..support.errors import InputError
from ..support.system import output_to_stderr
from ..version import __version__
from . import options
from .progress import progress
from .views import print_fields, print_json

_EXTRAS = {
    "GALAHAD": ("galahad", "--solver galahad-arc, -tru and -trb", "galahad-optrove"),
    "IPOPT": ("ipyopt", "--solver ipopt", "ipyopt"),
    "Dask": ("distributed", "--scheduler", "'dask[distributed]'"),
    "JAX": ("jax", "autodiff='jax'", "jax"),
}


@click.command()
@options.json_option
def doctor(as_json: bool) -> None:
    """Show which sources and extras work here, and how to mend the others."""
    with output_to_stderr(), progress("trying each source"):
        checks = {source: _source(source) for source in ("embedded", "sif", "pycutest")}
    checks["cache"] = _cache()
    for name, (module, use, package) in _EXTRAS.items():
        found = importlib.util.find_spec(module) is not None
        checks[name] = (
            found,
            f"for {use}" if found else f"optional, for {use}: pip install {package}",
        )
    if as_json:
        print_json(
            {name: {"works": works, "detail": text} for name, (works, text) in checks.items()}
        )
        return
    words, colours = {True: "works", False: "unavailable"}, {True: "green", False: "yellow"}
    print_fields(
        {"arqp": __version__}
        | {name: f"{words[works]}: {text}" for name, (works, text) in checks.items()},
        {name: colours[works] for name, (works, _) in checks.items()},
    )


def _source(source: str) -> tuple[bool, str]:
    from ..problems.loading import entries, load_problem

    try:
        found = entries(source, "unconstrained", "bounded")
        names = [entry.name for entry in found if entry.kind == "unconstrained"]
        if "ROSENBR" in names:
            problem = load_problem("ROSENBR", source)
            if abs((value := problem.value(problem.x0)) - 24.2) > 1e-9:
                return False, f"ROSENBR starts at f = {value}, not 24.2; reinstall this source"
        return True, f"{len(names)} unconstrained and {len(found) - len(names)} bounded problems"
    except InputError as error:
        return False, str(error).removeprefix(f"the {source} source does not work here: ")


def _cache() -> tuple[bool, str]:
    from ..problems.cache import cache_folder

    folder = cache_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        return False, f"{folder}: {error.strerror}; set ARQP_CACHE to a folder that can be written"
    return True, str(folder)
