"""A fit given by the user's residuals, under the conventions of SciPy's `least_squares`.

The user's code gives r, and perhaps J. f = ½‖r‖², or a robust loss, and its gradient J'ψ(r) are our
own sums. A call of the residuals counts as one of f, and a call of `jac` as one of the gradient.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ...evaluation.differences.jacobian import Differenced, DifferenceJacobian
from ...evaluation.differences.quotients import ComplexStep, Layout
from ...evaluation.differences.steep import with_finite_slopes
from ...evaluation.evaluator import (
    COLUMN_ERRORS,
    JACOBIAN,
    RESIDUALS,
    Adapter,
    Evaluation,
    Evaluator,
    Quantity,
)
from ...evaluation.levels import PER_DECADE
from ...numerics.accuracy import Estimate, is_clearly_above
from ...numerics.losses import Loss
from ...numerics.matrices import Array, norm
from ...numerics.region import Mask
from ...numerics.squares import column_norms
from ...support.arrays import as_real_array
from ...support.errors import InputError
from .adjustable import Adjustable, levels_of
from .callables import UsersProblem
from .returns import FitReader, as_error, read_declared

_LARGEST_REGRESSED = 50
"""Measured. With more variables, a regression takes far longer than the calls of a cheap model."""
_BY_DIFFERENCES = (None, False, "2-point", "3-point", "cs")


class ResidualProblem(UsersProblem):
    """f and its gradient follow from r and J. Without `jac`, J comes from differences of r."""

    has_residuals = is_fit = True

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
    ) -> None:
        if isinstance(fun, Adjustable):
            if fun.hess is not None or jac not in _BY_DIFFERENCES:
                advice = "a fit takes no hess" if fun.hess else "give jac to it, not beside it"
                raise InputError(f"the residuals are an Adjustable: {advice}")
            self.levels = levels_of(fun)
            fun, jac = map(self.levels.wrapped, (fun.fun, jac if fun.jac is None else fun.jac))
        super().__init__(getattr(fun, "__name__", "residuals"), "user", x0)
        if not callable(fun):
            raise InputError(f"the residuals must be a function, not {type(fun).__name__}")
        self.differences_jacobian = not (callable(jac) or jac is True)
        if self.differences_jacobian and not (
            isinstance(jac, str | bool | None) and jac in _BY_DIFFERENCES
        ):
            raise InputError(
                f"jac must be a function, True, '2-point', '3-point' or 'cs', not {jac!r:.40}"
            )
        if kwargs:
            fun, jac = partial(fun, **kwargs), partial(jac, **kwargs) if callable(jac) else jac
        self.fun, self.jac, self.paired = fun, jac, jac is True
        self.args = tuple(args) if isinstance(args, tuple | list) else (args,)
        self.loss = loss or Loss()
        self.sparsity, self.diff_step = _pattern(jac_sparsity, self.n), diff_step
        has_no_wish = (jac is None or jac is False) and jac_sparsity is None and diff_step is None
        self.may_regress = has_no_wish and self.n <= _LARGEST_REGRESSED

    def knows(self, order: int) -> bool:
        return order <= 1

    def adapter(self) -> Adapter:
        return FitAdapter(self)


def _pattern(sparsity: Any, n: int) -> Any:
    if sparsity is None:
        return None
    found = sparsity if sparse.issparse(sparsity) else as_real_array(sparsity, "jac_sparsity")
    if found.ndim != 2 or found.shape[1] != n:
        raise InputError(f"jac_sparsity must have {n} columns, but has shape {found.shape}")
    return sparse.csc_array(found)


_LOOSER_JACOBIAN = 3 * PER_DECADE // 2
"""Tuned. J is taken so many levels looser than r. In J'r, the error of J multiplies only the small
residuals."""
_SAME_PLACE = 0.99  # Derived. Until ‖r‖ has fallen to this share, its noise is as it was.
_ROUGH = 0.01  # Tuned. A column with this share of error is worth another try.


class FitAdapter:
    """One run's way to the user's residuals, with what that run has learned of their noise."""

    def __init__(self, problem: ResidualProblem) -> None:
        self._problem, sparsity = problem, problem.sparsity
        self._layout = layout = Layout(problem.n, sparsity)
        self._by_tol: dict[int, DifferenceJacobian] = defaultdict(
            lambda: DifferenceJacobian(layout, problem.jac == "3-point", problem.diff_step)
        )
        """A jump at a loose tol passes for curvature, so far tighter ones learn their own
        intervals."""
        self._differences = self._by_tol[0]
        self._reader = FitReader(problem.n, 0 if sparsity is None else sparsity.shape[0])
        self._refined_at = math.inf
        """‖r‖ where its noise was last measured."""

    @property
    def masked(self) -> Mask | None:
        return self._reader.masked

    def __call__(
        self, evaluator: Evaluator, x: Array, quantity: Quantity, level: int | None
    ) -> Evaluation:
        problem = self._problem
        self._reader.level = level if problem.levels and problem.levels.is_listed else None
        if level is not None and self._reader.level is None:
            self._differences = self._by_tol[level // (2 * PER_DECADE)]
        if quantity is RESIDUALS or (quantity is JACOBIAN and problem.paired):
            return self._call_fun(evaluator, x, level)
        residuals = evaluator.evaluate(x, RESIDUALS, level)
        r = residuals.value
        if quantity == 0:
            return {0: self._value(residuals)}
        if quantity == 1 and not norm(r) < math.inf:
            return {1: Estimate(np.full(problem.n, math.nan), 0.0, False)}
        influence = problem.loss.influence(r)
        found: Evaluation
        if problem.paired:
            found = {JACOBIAN: evaluator.evaluate(x, JACOBIAN, level)}
        elif not problem.differences_jacobian:
            found = self._call_jac(evaluator, x, level)
        elif problem.jac == "cs":
            step = ComplexStep(problem.fun, self._layout)
            matrix = step.jacobian(evaluator.account, x, problem.arguments(level, problem.args))
            found = {JACOBIAN: Estimate(self._reader.without_masked(matrix), 0.0, False)}
        else:
            evaluator, precision = evaluator.at_level(level), self._precision(level)
            found = _parts(self._differences.jacobian(evaluator, x, r, influence, precision))
        matrix = with_finite_slopes(evaluator.at_level(level), x, found[JACOBIAN].value, RESIDUALS)
        if matrix is not found[JACOBIAN].value:
            found[JACOBIAN] = Estimate(matrix, 0.0, False)
        found[1] = self._gradient(x, r, influence, found[JACOBIAN])
        if residuals.guaranteed and found[JACOBIAN].guaranteed:
            found[1] = _with_declared_errors(found[1], residuals, found[JACOBIAN])
        # In a large fit, the differences have pushed r out of the store.
        return found | {RESIDUALS: residuals}

    def refine(self, evaluator: Evaluator, x: Array, level: int | None) -> Evaluation:
        """Measure the residuals' noise, and return the values at x that are now known better."""
        r, jacobian, loss, errors = evaluator.linearization(x, level)
        is_rough = errors is not None and errors.max() > _ROUGH
        if not (norm(r) < _SAME_PLACE * self._refined_at or is_rough):
            return {}
        self._refined_at, precision = norm(r), self._precision(level)
        differences, problem, evaluator = (
            self._differences,
            self._problem,
            evaluator.at_level(level),
        )
        found: Evaluation = {}
        if differences.measure_noise(evaluator, x, r, precision, column_norms(jacobian)):
            found[0] = self._value(Estimate(r, 0.0, False))
        if errors is None or not problem.differences_jacobian or problem.diff_step is not None:
            return found
        finer = differences.refined()
        is_better = found or is_clearly_above(errors, finer.column_errors).any()
        if is_better and math.isfinite(finer.jacobian.bound):
            found |= _parts(finer)
            found[1] = self._gradient(x, r, loss.influence(r), found[JACOBIAN])
        return found

    def _precision(self, level: int | None) -> float:
        """Return the relative error of the residuals, which sizes the intervals of differences."""
        levels = self._problem.levels
        return max(levels.tol(level or 0) if levels else 0.0, self._reader.precision)

    def _call_fun(self, evaluator: Evaluator, x: Array, level: int | None) -> Evaluation:
        problem = self._problem
        args = problem.arguments(level, problem.args)
        if not problem.paired:
            returned = evaluator.account.call((0,), problem.fun, x.copy(), *args)
            return {RESIDUALS: self._residuals(returned)}
        pair = evaluator.account.call((0, 1), problem.fun, x.copy(), *args)
        if isinstance(pair, Estimate) or not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise InputError("with jac=True, fun must return the pair (residuals, Jacobian)")
        return {RESIDUALS: self._residuals(pair[0]), **self._jacobian(pair[1])}

    def _call_jac(self, evaluator: Evaluator, x: Array, level: int | None) -> Evaluation:
        problem = self._problem
        if (
            level
            and problem.levels
            and not problem.levels.is_listed
            and level < problem.levels.last
        ):
            level = max(0, level - _LOOSER_JACOBIAN)
        args = problem.arguments(level, problem.args)
        return self._jacobian(evaluator.account.call((1,), problem.jac, x.copy(), *args))

    def _residuals(self, returned: Any) -> Estimate:
        def read(value: Any, bound: float = 0.0) -> Estimate:
            r, precision = self._reader.residuals(value), self._reader.precision
            return Estimate(r, precision and precision * norm(r), False)

        return read_declared(returned, read, "the residuals")

    def _jacobian(self, returned: Any) -> Evaluation:
        if isinstance(returned, Estimate):
            found = self._jacobian(returned.value)
            matrix, shown, _ = found[JACOBIAN]
            return found | {JACOBIAN: Estimate(matrix, max(shown, as_error(returned, "jac")), True)}
        matrix, precision = self._reader.jacobian(returned)
        if not precision:
            return {JACOBIAN: Estimate(matrix, 0.0, False)}
        shares = np.full(self._problem.n, precision)
        return _parts(Differenced(Estimate(matrix, precision * _frobenius(matrix), False), shares))

    def _value(self, residuals: Estimate) -> Estimate:
        """Return f. Noise δ in r changes it by ψ'δ + ½ δ'δ, whose terms mostly cancel or repeat."""
        r, error, _ = residuals
        loss, noise = self._problem.loss, self._differences.noise_at(r)
        if residuals.guaranteed:
            return Estimate(loss.cost(r), error * (norm(loss.influence(r)) + error / 2), True)
        if not noise:
            return Estimate(loss.cost(r), 0.0, False)
        return Estimate(
            loss.cost(r), noise * (norm(loss.influence(r)) + noise / 2) / len(r) ** 0.5, False
        )

    def _gradient(self, x: Array, r: Array, influence: Array, jacobian: Estimate) -> Estimate:
        """Return J'ψ(r), whose error is about ‖ψ‖ e_J + ‖J‖ e_r."""
        matrix, precision = jacobian.value, self._reader.precision
        error = jacobian.bound * norm(influence) if jacobian.bound else 0.0
        if precision and not hasattr(matrix, "matvec"):
            # A residual is rounded as the terms that cancel in it are, which are about |J| |x|.
            terms = norm(r) + norm(abs(matrix) @ abs(x))
            error += precision * _frobenius(matrix) * terms
        if type(matrix) is np.ndarray:
            return Estimate(influence.dot(matrix), error, False)
        return Estimate(np.asarray(matrix.T @ influence, float), error, False)


def _with_declared_errors(gradient: Estimate, residuals: Estimate, jacobian: Estimate) -> Estimate:
    """Add what J makes of r's error, if that has no preferred direction: ‖J‖_F e_r / √m."""
    columns = column_norms(jacobian.value)
    if columns is None:
        return gradient
    from_residuals = norm(columns) * residuals.bound / math.sqrt(len(residuals.value))
    return Estimate(gradient.value, gradient.bound + from_residuals, True)


def _parts(found: Differenced) -> Evaluation:
    return {JACOBIAN: found.jacobian, COLUMN_ERRORS: Estimate(found.column_errors, 0.0, False)}


def _frobenius(jacobian: Any) -> float:
    return norm(jacobian.data if sparse.issparse(jacobian) else jacobian.ravel())
