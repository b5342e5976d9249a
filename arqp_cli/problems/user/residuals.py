"""A fit given by the user's residuals, under the conventions of SciPy's `least_squares`.

The user's code gives r, and perhaps J. f = ½‖r‖², or a robust loss, and its gradient J'ψ(r) are our
own sums. A call of the residuals counts as one of f, and a call of `jac` as one of the gradient.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ...arrays import as_real_array
from ...differences.jacobian import DifferenceJacobian, Layout
from ...errors import InputError
from ...evaluation.evaluator import Adapter, Evaluation, Evaluator
from ...evaluation.prober import Prober
from ...evaluation.values import JACOBIAN, RESIDUALS, Computed, Quantity
from ...fits.losses import Loss
from ...fits.options import FitOptions
from ...taylor.matrices import Array, norm
from .adjustable import Adjustable
from .callables import UsersProblem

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
        options: FitOptions | None = None,
    ) -> None:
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
        self.fun, self.jac, self.paired = fun, jac, jac is True
        self.args = tuple(args) if isinstance(args, tuple | list) else (args,)
        self.loss, self.fit_options = loss or Loss(), options or FitOptions()
        self.sparsity, self.diff_step = _pattern(jac_sparsity, self.n), diff_step

    def knows(self, order: int) -> bool:
        return order <= 1

    def adapter(self) -> Adapter:
        return _FitAdapter(self).evaluate


class _FitAdapter:
    """Gives r and J from the user's functions, and f and its gradient from those."""

    def __init__(self, problem: ResidualProblem) -> None:
        self._problem, sparsity = problem, problem.sparsity
        self._differences = DifferenceJacobian(
            Layout(problem.n, sparsity), problem.jac == "3-point", problem.diff_step
        )
        self._m = 0 if sparsity is None else sparsity.shape[0]
        """The number of residuals, once that is known."""
        self._precision = 0.0
        """The precision of the residuals' format, if it is shorter than double."""

    def evaluate(
        self, evaluator: Evaluator, x: Array, quantity: Quantity, tol: float | None
    ) -> Evaluation:
        problem = self._problem
        if quantity == RESIDUALS or (quantity == JACOBIAN and problem.paired):
            args = problem.args if tol is None else (tol, *problem.args)
            orders = (0, 1) if problem.paired else (0,)
            returned = evaluator.account.call(orders, problem.fun, x.copy(), *args)
            if not problem.paired:
                return {RESIDUALS: self._read_residuals(returned)}
            if not (isinstance(returned, tuple | list) and len(returned) == 2):
                raise InputError("with jac=True, fun must return the pair (residuals, Jacobian)")
            return {
                RESIDUALS: self._read_residuals(returned[0]),
                JACOBIAN: self._read_jacobian(returned[1]),
            }
        residuals = evaluator.evaluate(x, RESIDUALS, tol).value
        if quantity == 0:
            return {0: Computed(problem.loss.cost(residuals))}
        if quantity == 1 and not np.isfinite(residuals).all():
            return {1: Computed(np.full(problem.n, math.nan))}
        influence = problem.loss.influence(residuals)
        if problem.paired:
            jacobian = evaluator.evaluate(x, JACOBIAN, tol)
        elif problem.differenced:
            prober = Prober(evaluator, tol)
            jacobian = self._differences.jacobian(prober, x, residuals, influence, tol or 0.0)
        else:
            jacobian = self._call_jac(evaluator, x, tol)
        return {JACOBIAN: jacobian, 1: self._gradient(x, residuals, influence, jacobian)}

    def _call_jac(self, evaluator: Evaluator, x: Array, tol: float | None) -> Computed[Any]:
        problem = self._problem
        if tol and problem.tightest and tol > problem.tightest:
            tol = min(problem.loosest or tol, _LOOSER_JACOBIAN * tol)
        args = problem.args if tol is None else (tol, *problem.args)
        return self._read_jacobian(evaluator.account.call((1,), problem.jac, x.copy(), *args))

    def _gradient(
        self, x: Array, residuals: Array, influence: Array, jacobian: Computed[Any]
    ) -> Computed[Array]:
        """Return J'ψ(r), whose error is about ‖ψ‖ e_J + ‖J‖ e_r."""
        matrix = jacobian.value
        error = jacobian.error * norm(influence) if jacobian.error else 0.0
        if self._precision and not hasattr(matrix, "matvec"):
            # A residual is rounded as the terms that cancel in it are, which are about |J| |x|.
            terms = norm(residuals) + norm(abs(matrix) @ abs(x))
            error += self._precision * _frobenius(matrix) * terms
        return Computed(np.asarray(matrix.T @ influence, float), error)

    def _read_residuals(self, returned: Any) -> Computed[Array]:
        r = np.atleast_1d(as_real_array(returned, "the residuals"))
        if r.ndim != 1 or not len(r):
            raise InputError(f"the residuals must be a non-empty vector, but have shape {r.shape}")
        self._m = self._m or len(r)
        if len(r) == 1 and not np.isfinite(r[0]):
            # A model that fails may say so with one NaN.
            return Computed(np.full(self._m, r[0]))
        if len(r) != self._m:
            raise InputError(
                f"there are {len(r)} residuals, but earlier calls or jac_sparsity have {self._m}"
            )
        precision = _short_precision(returned)
        self._precision = max(self._precision, precision)
        return Computed(r, precision and precision * norm(r))

    def _read_jacobian(self, returned: Any) -> Computed[Any]:
        shape, is_operator = (self._m, self._problem.n), hasattr(returned, "matvec")
        if sparse.issparse(returned):
            matrix = sparse.csr_array(returned, dtype=float, copy=True)
        elif is_operator:
            matrix = returned
        else:
            matrix = as_real_array(returned, "the Jacobian")
            if matrix.ndim < 2 and 1 in shape and matrix.size == math.prod(shape):
                matrix = matrix.reshape(shape)
        if tuple(matrix.shape) != shape:
            raise InputError(
                f"the Jacobian must have a row for each residual, so the shape {shape}, "
                f"but has {matrix.shape}"
            )
        precision = 0.0 if is_operator else _short_precision(returned)
        return Computed(matrix, precision and precision * _frobenius(matrix))


def _short_precision(value: Any) -> float:
    """Return the precision of the value's format if that is shorter than double, and else 0."""
    kind: Any = getattr(value, "dtype", None)
    if isinstance(kind, np.dtype) and kind.kind == "f" and kind.itemsize < 8:
        return float(np.finfo(kind).eps)
    return 0.0


def _frobenius(jacobian: Any) -> float:
    return norm(jacobian.data if sparse.issparse(jacobian) else jacobian.ravel())


def _pattern(sparsity: Any, n: int) -> Any:
    if sparsity is None:
        return None
    found = sparsity if sparse.issparse(sparsity) else as_real_array(sparsity, "jac_sparsity")
    if found.ndim != 2 or found.shape[1] != n:
        raise InputError(f"jac_sparsity must have {n} columns, but has shape {found.shape}")
    return sparse.csc_array(found)
