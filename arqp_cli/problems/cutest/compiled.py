"""The pycutest source: problems compiled from the user's own SIF files."""

from __future__ import annotations

import contextlib
import hashlib
import importlib
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from ...evaluation.differences.verification import disagreement
from ...evaluation.evaluator import Part
from ...numerics.matrices import DENSE_SIZE, Array, Operator, Sparse, from_scipy, norm, probe
from ...numerics.tensors import Derivative
from ...support.activity import Activity, announce
from ...support.errors import ArqpWarning, InputError
from ...support.system import output_to_stderr
from ..base import Problem
from ..entry import ONLY_BOUNDS, Entry, Params, refuse_crossed
from ..formula_problem import FormulaProblem
from ..separable.structure import with_infinities
from ..sif import library
from ..sif.cards import Card, lines_of, parts_of
from ..sif.parameters import is_settable, require_room
from . import installation

_BUILD = "import sys, pycutest; pycutest.import_problem(*sys.argv[1:3])"
_STEM = "PROBLEM"
_LARGEST_DENSE = 1000  # Tuned. Above this, forming a full Hessian costs more than its products.
_WRONG_HESSIAN = 1e-4  # The least fault among CUTEst's files is 4e-3.
_TEST_STEP = 0.01  # The longest step of `disagreement`, relative to a variable's size.
_DIFFERENCED = "derivatives that Fortran lacks come from differences"
_AGREEMENT = 1e-5  # Rounding: constants in a Fortran formula are single precision.
_DECODER_SHARE = 0.45  # Measured. The Fortran decoder needs this share of our reader's peak memory.


class CutestProblem(Problem):
    """Orders 0 to 2 come from Fortran. Higher ones come from our reading of the same file."""

    def __init__(self, entry: Entry, params: Params, drop_bounds: bool) -> None:
        self._entry = entry
        self._native = native = _compiled(
            library.content_of(Path(entry.path)), tuple(params.items())
        )
        if native.m:
            raise InputError(f"it has constraints, and {ONLY_BOUNDS}")
        # pycutest takes a variable with crossed bounds for a fixed one, so they cannot be dropped.
        refuse_crossed(native.bl_full, native._module.info["bu"])
        if not native.n:
            raise InputError("all its variables are fixed")
        super().__init__(entry.name, "pycutest", np.array(native.x0, dtype=float), params)
        box = with_infinities(native.bl, native.bu)
        if not drop_bounds:
            self.lower, self.upper = box
        self._test_point, self._scale = _inner_point(self._x0, *box)
        self._full = native.nnzh > self.n**2 / 10
        self._highest = 2
        """The highest order that Fortran supplies."""
        if (mismatch := self._hessian_mismatch()) > _WRONG_HESSIAN:
            self._highest = 1
            instead = (
                "it is derived from the value formulas"
                if self._reading
                else "differences of the gradient take its place"
            )
            self._warn(
                f"the Hessian in its SIF file disagrees with its gradient by {mismatch:.2%}, "
                f"so {instead}"
            )

    def knows(self, order: int) -> bool:
        return order <= self._highest or self._reading is not None

    @property
    def has_residuals(self) -> bool:
        return self._reading is not None and self._reading.has_residuals

    def part_of_fit(self, x: Array, part: Part) -> Any:
        assert self._reading is not None
        return self._reading.part_of_fit(x, part)

    def as_sum_of_squares(self) -> Problem:
        # Fortran takes the constants in a formula in single precision, and our reader does not.
        return self._reading or self

    def prepare(self, order: int) -> None:
        if (order > self._highest or (order > 1 and self._has_dense_group)) and self._reading:
            self._reading.prepare(order)

    def true_value(self, x: Array) -> float:
        return float(self._native.obj(_contiguous(x)))

    def derivative(self, x: Array, order: int) -> Derivative:
        if order == 1:
            return np.array(self._native.grad(_contiguous(x)))
        if (order > self._highest or self._has_dense_group) and self._reading:
            return self._reading.derivative(x, order)
        hessian: Derivative = self._fortran_hessian(_contiguous(x))
        return hessian

    @cached_property
    def _has_dense_group(self) -> bool:
        """Whether Fortran's Hessian is full only by a few rank-one terms, which we keep apart."""
        if not (self._full and self.n > DENSE_SIZE and self._reading):
            return False
        with np.errstate(all="ignore"):
            return isinstance(self._reading.derivative(self._test_point, 2), Sparse)

    def _fortran_hessian(self, x: Array) -> Any:
        native = self._native
        if self.n <= DENSE_SIZE or (self._full and self.n <= _LARGEST_DENSE):
            return np.ascontiguousarray(native.hess(x))
        if self._full:
            # CUTEst applies a dense group's rank-one term without forming it.
            return Operator(self.n, lambda v: np.array(native.hprod(_contiguous(v), x=x)))
        return from_scipy(native.sphess(x))

    @cached_property
    def _reading(self) -> FormulaProblem | None:
        """The file as our reader takes it, if that works and gives Fortran's f and gradient."""
        try:
            structure = library.load_structure(self._entry, self.params).without_fixed_variables()
        except InputError as error:
            self._warn(f"{_DIFFERENCED}, since arqp cannot read it ({error})")
            return None
        ours, x = FormulaProblem(self.name, self.source, structure, self.params), self._test_point
        if ours.n == self.n:
            gradient, value = self._scale * self.gradient(x), self.value(x)
            gaps = abs(ours.value(x) - value), norm(self._scale * ours.gradient(x) - gradient)
            if all(gap <= _AGREEMENT * (abs(value) + norm(gradient)) for gap in gaps):
                return ours
        self._warn(f"{_DIFFERENCED}, since arqp's reading of it disagrees with Fortran's")
        return None

    def _hessian_mismatch(self) -> float:
        """How far H v is from differences of the gradient, near the start."""
        x, scale, v = self._test_point, self._scale, self._scale * probe(self.n, 2)
        with np.errstate(all="ignore"):
            product = scale * (self._fortran_hessian(x) @ v)
            found = disagreement(lambda ys: [scale * self.gradient(y) for y in ys], x, v, product)
        gap = 0.0 if found is None else norm(product - found)
        return gap and gap / max(norm(product), gap)

    def _warn(self, text: str) -> None:
        warnings.warn(f"{self.name}: {text}", ArqpWarning, stacklevel=3)


def _inner_point(x0: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """A point near the start, and the variables' sizes. Differences there stay within the bounds,
    outside which f need not be defined."""
    x = np.clip(x0, lower, upper)
    scale = np.minimum(np.where(x == 0, 0.1, np.abs(x)), upper - lower)
    step = _TEST_STEP * scale
    return np.clip(x + step * probe(len(x), 1), lower + 2 * step, upper - 2 * step), scale


def _contiguous(x: Array) -> Array:
    # The C layer does not check strides.
    return np.array(x, dtype=np.float64, order="C")


@cache
def _compiled(content: bytes, params: tuple[tuple[str, int | float], ...]) -> Any:
    """Each file and set of parameters has a cache entry of its own, built under a lock."""
    pycutest = installation.pycutest()
    identity = repr((params, np.__version__, sys.version_info[:2])).encode()
    entry = (
        "arqp" + hashlib.sha256(identity + installation.fingerprint() + content).hexdigest()[:16]
    )
    folder = Path(os.environ["PYCUTEST_CACHE"]) / "pycutest_cache_holder" / entry
    seal = folder / "seal"
    if not seal.is_file():
        announce(Activity.COMPILING)
    try:
        with FileLock(folder.with_suffix(".lock")):
            if not seal.is_file() or seal.read_bytes() != _digest(folder):
                shutil.rmtree(folder, ignore_errors=True)
                _build(content, params, folder)
                seal.write_bytes(_digest(folder))
            importlib.invalidate_caches()
            with output_to_stderr(), contextlib.chdir(folder):
                return pycutest.import_problem(_STEM, entry)
    except (ImportError, OSError, RuntimeError) as error:
        raise InputError(f"pycutest could not load it: {error}") from None


def _build(content: bytes, params: tuple[tuple[str, int | float], ...], folder: Path) -> None:
    """pycutest changes directory and prints, so it builds in a process of its own.

    That process gets a MASTSIF with this one file, so no other file can take its place.
    """
    data_part = itertools.chain.from_iterable(itertools.islice(parts_of(content), 1))
    require_room(data_part, dict(params), _DECODER_SHARE)
    command = [sys.executable, "-c", _BUILD, _STEM, folder.name]
    with tempfile.TemporaryDirectory() as home:
        text = "\n".join(_with_values(line, dict(params)) for line in lines_of(content))
        (Path(home) / f"{_STEM}.SIF").write_text(text, encoding="ascii", errors="replace")
        done = subprocess.run(
            command,
            cwd=folder.parent,
            env=os.environ | {"MASTSIF": home},
            capture_output=True,
            text=True,
            errors="replace",
        )
    if done.returncode or not (folder / "__init__.py").is_file():
        shutil.rmtree(folder, ignore_errors=True)
        last = [line.strip() for text in (done.stdout, done.stderr) for line in _telling(text)]
        raise InputError(f"pycutest could not build it: {' '.join(' '.join(last).split())}")


def _telling(output: str) -> list[str]:
    """The decoder's own complaints, which it marks with stars; or else the last line."""
    lines = output.strip().splitlines()
    return [line for line in lines if line.lstrip().startswith(("**", "Line "))][:3] or lines[-1:]


def _with_values(line: str, params: Params) -> str:
    """The line, with our value if it sets one of `params`.

    sifdecoder's own -param loses a parameter whose name ends in another's, as LN does in N.
    """
    card = Card.of(0, line)
    if not (line[:1] == " " and is_settable(card) and card.f2.strip() in params):
        return line
    texts = (f"{params[card.f2.strip()]:.{digits}G}" for digits in range(12, 4, -1))
    return line[:24] + next(text for text in texts if len(text) <= 12).ljust(12) + line[36:]


def _digest(folder: Path) -> bytes:
    """A damaged library would crash the process, so it is checked before it is loaded."""
    digest = hashlib.sha256()
    for path in sorted([*folder.glob("*.so"), *folder.glob("*.d"), *folder.glob("*.py")]):
        digest.update(path.read_bytes())
    return digest.hexdigest().encode()
