"""From a name as the user wrote it to a problem, or to the number of its free variables."""

from __future__ import annotations

import contextlib
import difflib
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from ..support.errors import ArqpWarning, InputError
from ..support.paths import located, portable
from .cutest import installation
from .embedded.examples import EXAMPLES
from .embedded.index import s2mpj_entry, s2mpj_index
from .entry import ONLY_BOUNDS, Entry, Params, refuse_crossed, spelling_key, spellings
from .sif import library

if TYPE_CHECKING:
    from .base import Problem


from .embedded.store import load_structure

SOURCES = ("auto", "pycutest", "sif", "embedded")


def load_problem(
    name: str | os.PathLike[str],
    source: str = "auto",
    params: Mapping[str, float | str] | None = None,
    drop_bounds: bool = False,
) -> Problem:
    """Load a CUTEst problem, a built-in example or a SIF file.

    Parameters
    ----------
    name : str or path
        The problem's name, in any case, or the path of a SIF file.
    source : {"auto", "pycutest", "sif", "embedded"}, optional
        Where it comes from. "auto" takes the first of pycutest, embedded and sif that works and
        has the name. Their default sizes differ.
    params : dict, optional
        SIF parameters, as `{"N": 100}`.
    drop_bounds : bool, optional
        Whether to ignore the problem's bounds.

    Returns
    -------
    problem : Problem
        It can be given to `minimize`, or serve a solver of your own through these members:

        n : int
            The number of variables. Fixed ones stay fixed, and do not count.
        x0 : ndarray, shape (n,)
            The problem's own start, which may lie outside the bounds.
        lower, upper : ndarray, shape (n,)
            The bounds; infinite where there is none.
        value(x), gradient(x)
            f, and its gradient.
        hessian(x)
            A NumPy array, or a SciPy sparse array where that is smaller.
        tensor(x, order)
            A derivative as a dense symmetric array; refused if it would not fit in memory.
        directional(x, v, order)
            That derivative of t → f(x + t v) at 0. Order 0 is f(x).

    Raises
    ------
    InputError
        If the name, the source or a parameter is unknown, or the problem has other constraints.

    Notes
    -----
    Give each thread its own problem. With pycutest use processes, since it has one object for
    each problem and changes the working directory while it loads.

    Examples
    --------
    >>> from arqp_cli import load_problem, minimize
    >>> problem = load_problem("ARWHEAD", source="embedded", params={"N": 20})
    >>> problem.n, problem.value(problem.x0)
    (20, 57.0)
    >>> minimize(problem, p=3, q=2, oracle="noise", omega=0.05).certificate
    'proved'
    """
    entry, values = resolve(str(name), source, params or {})
    try:
        return _build(entry, values, drop_bounds)
    except InputError as error:
        label = " ".join([entry.name, *(f"{key}={value}" for key, value in values.items())])
        raise InputError(f"{label}: {error}") from None


def resolve(name: str, source: str, params: Mapping[str, object]) -> tuple[Entry, Params]:
    """Check all that can be checked without building the problem."""
    entry = find_entry(name, source)
    values = entry.checked(params)
    # The user's own file is left to its reader, which names the line.
    if entry.kind == "constrained" and not is_path(name):
        advice = f"; {twin} is its least-squares form" if (twin := twin_of(entry, source)) else ""
        raise InputError(f"{entry.name} has constraints, and {ONLY_BOUNDS}{advice}")
    return entry, values


def twin_of(entry: Entry, source: str) -> str:
    """Return the problem that minimizes the squares of this one's equations; empty if none does.

    CUTEst has pairs such as MISRA1A and MISRA1ALS, or BEALENE and BEALE.
    """
    if entry.kind != "constrained":
        return ""
    stem = entry.name.removesuffix("NE")
    for name in f"{stem}LS", stem:
        with contextlib.suppress(InputError):
            if (found := find_entry(name, source)).kind != "constrained":
                return found.name
    return ""


def is_path(name: str) -> bool:
    """Whether this means a SIF file. ROSENBR.SIF means the name where no such file exists."""
    return name.upper().endswith(".SIF") and (
        bool(os.path.dirname(name)) or located(name).is_file()
    )


def find_entry(name: str, source: str) -> Entry:
    if source not in SOURCES:
        raise InputError(f"source must be one of {', '.join(SOURCES)}, not {source!r}")
    if is_path(name):
        if source == "pycutest":
            _files_of(source)
        # Only the user's own choice hands a file to a compiler.
        return library.entry(
            located(name), portable(name), source if source == "pycutest" else "sif"
        )
    key, known = spelling_key(name), dict[str, str]()
    if key in EXAMPLES and source in ("auto", "embedded"):
        return EXAMPLES[key]
    for each in _working(source):
        if each == "embedded":
            if key in _embedded_names():
                return s2mpj_entry(_embedded_names()[key])
            known |= _embedded_names()
            continue
        files = _files_of(each)
        for spelling in sorted(spellings(_embedded_names().get(key, key)), key=key.__ne__):
            if path := files.get(spelling):
                return library.entry(path, path.stem, each)
        known |= {spelling: path.stem for spelling, path in files.items()}
    close = dict.fromkeys(known[match] for match in difflib.get_close_matches(key[:40], known))
    advice = f"did you mean {', '.join(close)}?" if close else "`arqp list` shows the names"
    no_file = ", and no such file" * name.upper().endswith(".SIF")
    raise InputError(f"unknown problem {name[:60]!r}{no_file}; {advice}")


def entries(source: str, *kinds: str) -> list[Entry]:
    """The problems of these kinds, or the examples, by name."""
    if kinds == ("example",):
        return list(EXAMPLES.values())
    names: set[str] = set()
    for each in _working(source):
        if each == "embedded":
            names |= {name for name, (own, _) in s2mpj_index().items() if own in kinds}
        else:
            names |= {path.stem for path in _files_of(each).values()}
    found: dict[str, Entry] = {}
    for name in sorted(names):
        try:
            entry = find_entry(name, source)
        except InputError as error:
            warnings.warn(f"left out a file: {error}", ArqpWarning, stacklevel=2)
        else:
            found[entry.name] = entry
    return [found[name] for name in sorted(found, key=str.upper) if found[name].kind in kinds]


def _working(source: str) -> list[str]:
    """The sources to try, in order."""
    if source != "auto":
        return [source]
    faults = {"pycutest": installation.unavailable(), "embedded": "", "sif": library.unavailable()}
    return [each for each, fault in faults.items() if not fault]


def _files_of(source: str) -> dict[str, Path]:
    if reason := (installation if source == "pycutest" else library).unavailable():
        raise InputError(f"the {source} source does not work here: {reason}")
    return library.names(
        installation.folder() if source == "pycutest" else Path(os.environ["MASTSIF"])
    )


@cache
def _embedded_names() -> dict[str, str]:
    names = [*s2mpj_index(), *EXAMPLES]
    return {spelling: name for name in names for spelling in spellings(name)}


def _build(entry: Entry, params: Params, drop_bounds: bool) -> Problem:
    if entry.path and library.has_integers(entry):
        message = f"{entry.name} has integer variables, which arqp treats as continuous"
        warnings.warn(message, ArqpWarning, stacklevel=3)
    if entry.source == "pycutest":
        from .cutest.compiled import CutestProblem

        return CutestProblem(entry, params, drop_bounds)
    import numpy as np

    from .embedded.examples import example_structure
    from .embedded.store import load_structure
    from .formula_problem import FormulaProblem

    if entry.path:
        structure = library.load_structure(entry, params)
    else:
        structure = (example_structure if entry.name in EXAMPLES else load_structure)(
            entry.name, params
        )
    if not drop_bounds:
        refuse_crossed(structure.lower, structure.upper)
    structure = structure.without_fixed_variables()
    if not len(structure.x0):
        raise InputError("all its variables are fixed")
    if drop_bounds:
        infinite = np.full(len(structure.x0), np.inf)
        structure = replace(structure, lower=-infinite, upper=infinite)
    return FormulaProblem(entry.name, entry.source, structure, params)


def with_free_size(entry: Entry) -> Entry:
    """Return the entry with its fixed variables left out of n. That takes a cached build."""
    if entry.kind == "bounded" and entry.n:
        # One that cannot be built keeps its size, and says why when it is run.
        with contextlib.suppress(InputError):
            built = (
                library.load_structure(entry, {}) if entry.path else load_structure(entry.name, {})
            )
            return replace(entry, n=int((built.lower != built.upper).sum()))
    return entry
