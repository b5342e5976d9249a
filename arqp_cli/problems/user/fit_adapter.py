"""Answer an evaluator's requests of a fit: r and J from the user's code, and f and g from those."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from ...differences.complex_step import ComplexStep
from ...differences.jacobian import Differenced, DifferenceJacobian
from ...differences.layout import Layout
from ...error_model.noise import is_clearly_above
from ...errors import InputError
from ...evaluation.evaluator import Evaluation, Evaluator
from ...evaluation.prober import Prober
from ...evaluation.values import COLUMN_ERRORS, JACOBIAN, RESIDUALS, Computed, Quantity
from ...taylor.matrices import Array, norm
from ...taylor.region import Mask
from ...taylor.squares import column_norms
from .fit_returns import FitReader

if TYPE_CHECKING:
    from .residuals import ResidualProblem

_LOOSER_JACOBIAN = 30.0
"""Tuned. In J'r, J's error meets only the residuals, while r's meets the whole signal."""
_SAME_PLACE = 0.99  # Derived. Until ‖r‖ has fallen to this share, its noise is as it was.
_ROUGH = 0.01  # Tuned. A column with this share of error is worth another try.


class FitAdapter:
    """One run's way to the user's residuals, with what that run has learned of their noise."""

    def __init__(self, problem: ResidualProblem) -> None:
        self._problem, sparsity = problem, problem.sparsity
        self._layout = layout = Layout(problem.n, sparsity)
        self._differences = DifferenceJacobian(layout, problem.jac == "3-point", problem.diff_step)
        self._reader = FitReader(problem.n, 0 if sparsity is None else sparsity.shape[0])
        self._refined_at = math.inf
        """‖r‖ where its noise was last measured."""

    @property
    def masked(self) -> Mask | None:
        return self._reader.masked

    def __call__(
        self, evaluator: Evaluator, x: Array, quantity: Quantity, tol: float | None
    ) -> Evaluation:
        problem = self._problem
        if quantity is RESIDUALS or (quantity is JACOBIAN and problem.paired):
            return self._call_fun(evaluator, x, tol)
        r = evaluator.evaluate(x, RESIDUALS, tol).value
        if quantity == 0:
            return {0: self._value(r)}
        if quantity == 1 and not norm(r) < math.inf:
            return {1: Computed(np.full(problem.n, math.nan))}
        influence = problem.loss.influence(r)
        found: Evaluation
        if problem.paired:
            found = {JACOBIAN: evaluator.evaluate(x, JACOBIAN, tol)}
        elif not problem.differences_jacobian:
            found = self._call_jac(evaluator, x, tol)
        elif problem.jac == "cs":
            step = ComplexStep(problem.fun, self._layout)
            matrix = step.jacobian(evaluator.account, x, self._arguments(tol))
            found = {JACOBIAN: Computed(self._reader.without_masked(matrix))}
        else:
            prober, precision = Prober(evaluator, tol), max(tol or 0.0, self._reader.precision)
            found = _parts(self._differences.jacobian(prober, x, r, influence, precision))
        found[1] = self._gradient(x, r, influence, found[JACOBIAN])
        return found

    def refine(self, evaluator: Evaluator, x: Array, tol: float | None) -> Evaluation:
        """Measure the residuals' noise, and return the values at x that are now known better."""
        r, jacobian, loss, errors = evaluator.linearization(x, tol)
        is_rough = errors is not None and errors.max() > _ROUGH
        if not (norm(r) < _SAME_PLACE * self._refined_at or is_rough):
            return {}
        self._refined_at, precision = norm(r), max(tol or 0.0, self._reader.precision)
        differences, problem, prober = self._differences, self._problem, Prober(evaluator, tol)
        found: Evaluation = {}
        if differences.measure_noise(prober, x, r, precision, column_norms(jacobian)):
            found[0] = self._value(r)
        if errors is None or not problem.differences_jacobian or problem.diff_step is not None:
            return found
        finer = differences.refined()
        is_better = found or is_clearly_above(errors, finer.column_errors).any()
        if is_better and math.isfinite(finer.error):
            found |= _parts(finer)
            found[1] = self._gradient(x, r, loss.influence(r), found[JACOBIAN])
        return found

    def _arguments(self, tol: float | None) -> tuple[Any, ...]:
        return self._problem.args if tol is None else (tol, *self._problem.args)

    def _call_fun(self, evaluator: Evaluator, x: Array, tol: float | None) -> Evaluation:
        problem, args = self._problem, self._arguments(tol)
        if not problem.paired:
            returned = evaluator.account.call((0,), problem.fun, x.copy(), *args)
            return {RESIDUALS: self._residuals(returned)}
        pair = evaluator.account.call((0, 1), problem.fun, x.copy(), *args)
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise InputError("with jac=True, fun must return the pair (residuals, Jacobian)")
        return {RESIDUALS: self._residuals(pair[0]), **self._jacobian(pair[1])}

    def _call_jac(self, evaluator: Evaluator, x: Array, tol: float | None) -> Evaluation:
        problem = self._problem
        if tol and problem.tightest and tol > problem.tightest:
            tol = min(problem.loosest or tol, _LOOSER_JACOBIAN * tol)
        args = self._arguments(tol)
        return self._jacobian(evaluator.account.call((1,), problem.jac, x.copy(), *args))

    def _residuals(self, returned: Any) -> Computed[Array]:
        r, precision = self._reader.residuals(returned), self._reader.precision
        return Computed(r, precision and precision * norm(r))

    def _jacobian(self, returned: Any) -> Evaluation:
        matrix, precision = self._reader.jacobian(returned)
        if not precision:
            return {JACOBIAN: Computed(matrix)}
        shares = np.full(self._problem.n, precision)
        return _parts(Differenced(matrix, precision * _frobenius(matrix), shares))

    def _value(self, r: Array) -> Computed[float]:
        """Return f. Noise δ in r changes it by ψ'δ + ½ δ'δ, whose terms mostly cancel or repeat."""
        loss, noise = self._problem.loss, self._differences.noise_at(r)
        if not noise:
            return Computed(loss.cost(r))
        return Computed(loss.cost(r), noise * (norm(loss.influence(r)) + noise / 2) / len(r) ** 0.5)

    def _gradient(
        self, x: Array, r: Array, influence: Array, jacobian: Computed[Any]
    ) -> Computed[Array]:
        """Return J'ψ(r), whose error is about ‖ψ‖ e_J + ‖J‖ e_r."""
        matrix, precision = jacobian.value, self._reader.precision
        error = jacobian.error * norm(influence) if jacobian.error else 0.0
        if precision and not hasattr(matrix, "matvec"):
            # A residual is rounded as the terms that cancel in it are, which are about |J| |x|.
            terms = norm(r) + norm(abs(matrix) @ abs(x))
            error += precision * _frobenius(matrix) * terms
        if type(matrix) is np.ndarray:
            return Computed(influence.dot(matrix), error)
        return Computed(np.asarray(matrix.T @ influence, float), error)


def _parts(jacobian: Differenced) -> Evaluation:
    matrix, error, column_errors = jacobian
    return {JACOBIAN: Computed(matrix, error), COLUMN_ERRORS: Computed(column_errors)}


def _frobenius(jacobian: Any) -> float:
    return norm(jacobian.data if sparse.issparse(jacobian) else jacobian.ravel())
