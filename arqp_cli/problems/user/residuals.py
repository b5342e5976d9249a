"""A fit given by the user's residuals, under the conventions of SciPy's `least_squares`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ...differences.jacobian import DifferenceJacobian, Layout
from ...differences.probes import Prober
from ...errors import InputError
from ...evaluation.evaluator import JACOBIAN, RESIDUALS, Computed, Evaluator, Reading
from ...taylor.matrices import Array, Matrix, norm
from ...taylor.squares import gram
from ..base import as_real_array
from .adjustable import Adjustable
from .callables import UsersProblem
from .losses import Loss

_BY_DIFFERENCES = (None, False, "2-point", "3-point")
_LOOSER_JACOBIAN = 30.0
"""Tuned. In J'r, J's error meets only the residuals, while r's meets the whole signal."""


class ResidualProblem(UsersProblem):
    """f and its gradient follow from r and J. Without `jac`, J comes from differences of r."""

    has_residuals = True

    def __init__(
        self,
        fun: Any,
        x0: Array,
        args: Any = (),
        jac: Any = None,
        *,
        kwargs: Mapping[str, Any] | None = None,
        loss: Loss | None = None,
        jac_sparsity: Any = None,
        diff_step: Array | None = None,
        tests_gradient: bool = True,
    ) -> None:
        """Unless it `tests_gradient`, the run has no use for the gradient's error."""
        if isinstance(fun, Adjustable):
            if fun.hess is not None or jac not in _BY_DIFFERENCES:
                advice = "a fit takes no hess" if fun.hess else "give jac to it, not beside it"
                raise InputError(f"the residuals are an Adjustable: {advice}")
            self.loosest, self.tightest = float(fun.loosest), float(fun.tightest)
            fun, jac = fun.fun, jac if fun.jac is None else fun.jac
        super().__init__(getattr(fun, "__name__", "residuals"), "user", x0)
        if not callable(fun):
            raise InputError(f"the residuals must be a function, not {type(fun).__name__}")
        self.differenced = not (callable(jac) or jac is True)
        if self.differenced and not (isinstance(jac, str | bool | None) and jac in _BY_DIFFERENCES):
            raise InputError(
                f"jac must be a function, True, '2-point' or '3-point', not {jac!r:.40}"
            )
        if kwargs:
            fun, jac = partial(fun, **kwargs), partial(jac, **kwargs) if callable(jac) else jac
        self._fun, self._jac, self.paired = fun, jac, jac is True
        self.args = tuple(args) if isinstance(args, tuple | list) else (args,)
        self.loss, self._tests_gradient = loss or Loss(), tests_gradient
        self._sparsity, self._diff_step = _pattern(jac_sparsity, self.n), diff_step

    def knows(self, order: int) -> bool:
        return order <= 1

    def gauss_newton(self, residuals: Array, jacobian: Any) -> Matrix:
        return gram(jacobian, self.loss.weights(residuals))

    def gradient_from(self, residuals: Array, jacobian: Any) -> Array:
        return super().gradient_from(self.loss.influence(residuals), jacobian)

    def reading(self) -> Reading:
        columns = DifferenceJacobian(
            Layout(self.n, self._sparsity), self._jac == "3-point", self._diff_step
        )
        lengths = [] if self._sparsity is None else [self._sparsity.shape[0]]
        return partial(self._read, columns, lengths)

    def _read(
        self,
        columns: DifferenceJacobian,
        lengths: list[int],
        evaluator: Evaluator,
        x: Array,
        order: int,
        tol: float | None,
    ) -> dict[int, Computed]:
        args = self.args if tol is None else (tol, *self.args)
        if order == RESIDUALS or (order == JACOBIAN and self.paired):
            found = evaluator.call((0, 1) if self.paired else (0,), self._fun, x.copy(), *args)
            if not self.paired:
                return {RESIDUALS: _residuals(found, lengths)}
            if not (isinstance(found, tuple | list) and len(found) == 2):
                raise InputError("with jac=True, fun must return the pair (residuals, Jacobian)")
            r = _residuals(found[0], lengths)
            return {RESIDUALS: r, JACOBIAN: _jacobian(found[1], (lengths[0], self.n))}
        residuals = evaluator.evaluate(x, RESIDUALS, tol)
        if order == 0:
            return {0: Computed(self.loss.cost(residuals))}
        influence = self.loss.influence(residuals)
        if order == 1:
            return {1: self._gradient(evaluator, x, tol, residuals, influence)}
        if not self.differenced:
            if tol and self.tightest and tol > self.tightest:
                args = min(self.loosest or tol, _LOOSER_JACOBIAN * tol), *self.args
            found = evaluator.call((1,), self._jac, x.copy(), *args)
            return {JACOBIAN: _jacobian(found, (len(residuals), self.n))}
        prober = Prober(partial(evaluator.probes, tol=tol), evaluator.account.region)
        jacobian, errors = columns.jacobian(prober, RESIDUALS, x, residuals, influence, tol or 0.0)
        return {JACOBIAN: Computed(jacobian, norm(errors))}

    def _gradient(
        self, evaluator: Evaluator, x: Array, tol: float | None, residuals: Array, influence: Array
    ) -> Computed:
        if not np.isfinite(residuals).all():
            return Computed(np.full(self.n, math.nan))
        rounded = evaluator.doubt(RESIDUALS)
        jacobian = evaluator.evaluate(x, JACOBIAN, tol)
        doubt = evaluator.doubt(JACOBIAN) * norm(influence)
        if rounded and not hasattr(jacobian, "matvec"):
            doubt += rounded * _size(jacobian) * (norm(residuals) + norm(abs(jacobian) @ abs(x)))
        return Computed(np.asarray(jacobian.T @ influence, float), doubt * self._tests_gradient)


def _precision(value: Any) -> float:
    """That of a format shorter than double; else 0."""
    kind: Any = getattr(value, "dtype", None)
    return float(np.finfo(kind).eps) if str(kind) in ("float32", "float16") else 0.0


def _size(jacobian: Any) -> float:
    return norm(jacobian.data if sparse.issparse(jacobian) else jacobian.ravel())


def _residuals(value: Any, lengths: list[int]) -> Computed:
    """The doubt is relative. `lengths` holds the number of residuals, once that is known."""
    r = np.atleast_1d(as_real_array(value, "the residuals"))
    if r.ndim != 1 or not len(r):
        raise InputError(f"the residuals must be a non-empty vector, but have shape {r.shape}")
    if not lengths:
        lengths.append(len(r))
    if len(r) == 1 and not np.isfinite(r[0]):
        # A model that fails may say so with one NaN.
        return Computed(np.full(lengths[0], r[0]))
    if len(r) != lengths[0]:
        raise InputError(
            f"there are {len(r)} residuals, but earlier calls or jac_sparsity have {lengths[0]}"
        )
    return Computed(r, _precision(value))


def _jacobian(value: Any, shape: tuple[int, int]) -> Computed:
    if sparse.issparse(value):
        found = sparse.csr_array(value, dtype=float, copy=True)
    elif hasattr(value, "matvec"):
        found = value
    else:
        found = as_real_array(value, "the Jacobian")
        if found.ndim < 2 and 1 in shape and found.size == math.prod(shape):
            found = found.reshape(shape)
    if tuple(found.shape) != shape:
        raise InputError(
            f"the Jacobian must have a row for each residual, so the shape {shape}, "
            f"but has {found.shape}"
        )
    precision = 0.0 if hasattr(value, "matvec") else _precision(value)
    return Computed(found, precision and precision * _size(found))


def _pattern(sparsity: Any, n: int) -> Any:
    if sparsity is None:
        return None
    found = sparsity if sparse.issparse(sparsity) else as_real_array(sparsity, "jac_sparsity")
    if found.ndim != 2 or found.shape[1] != n:
        raise InputError(f"jac_sparsity must have {n} columns, but has shape {found.shape}")
    return sparse.csc_array(found)
