"""The cheapest floating-point format that meets each request.

A format's error is judged against float64, so this models the saving and does not deliver it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..evaluation.evaluator import Evaluator
from ..numerics.accuracy import Estimate
from ..numerics.matrices import Array, Matrix, Sparse, frobenius, norm, probe
from ..numerics.tensors import DenseTensor, Tensor, is_finite
from ..problems.formula_problem import FormulaProblem
from ..problems.separable.evaluator import Point
from ..support.errors import InputError
from .exact import ExactOracle

ENERGY = {np.float16: 1 / 16, np.float32: 1 / 4, np.float64: 1.0}
"""Derived. A multiplication takes energy as the square of its bits."""


class PrecisionOracle(ExactOracle):
    """Evaluates a problem's formulas in float16, float32 or float64."""

    adds_error = True

    def __init__(self, evaluator: Evaluator, eps: float | None = 0.0) -> None:
        if not isinstance(problem := evaluator.problem, FormulaProblem):
            raise InputError(
                "the precision oracle evaluates formulas, so it needs --source embedded"
            )
        super().__init__(evaluator, eps)
        self._function = problem.function
        self._key = b""
        self._points: dict[Any, Point] = {}

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        true = super().evaluate(x, order, accuracy)
        if x.tobytes() != self._key:
            self._key, self._points = x.tobytes(), {}
        for kind in (np.float16, np.float32) if accuracy > 0 else ():
            if kind not in self._points:
                self._points[kind] = Point(self._function, _rounded(x, kind), kind)
            point = self._points[kind]
            value = _rounded(point.derivative(order) if order else point.value(), kind)
            if is_finite(value):
                error, guaranteed = _distance(value, true.value, len(x))
                if error <= accuracy:
                    # The format's own rounding is the least error that it can claim.
                    bound = max(error, min(accuracy, float(np.finfo(kind).smallest_subnormal)))
                    return self._charged(Estimate(value, bound, guaranteed), kind)
        return self._charged(true, np.float64)

    def approximate_hessian(self, x: Array, accuracy: float, gauss_newton: bool) -> Matrix:
        """It comes from the Jacobian in float64, which is charged."""
        self._charged(Estimate(None, 0.0), np.float64)
        return super().approximate_hessian(x, accuracy, gauss_newton)

    def _charged(self, estimate: Estimate, kind: Any) -> Estimate:
        self.work[f"{kind.__name__}_evals"] += 1
        self.work["energy"] += ENERGY[kind]
        return estimate


def _rounded(value: Any, kind: Any) -> Any:
    if isinstance(value, float):
        return float(kind(value))
    if isinstance(value, np.ndarray):
        return value.astype(kind).astype(float)
    if isinstance(value, Sparse):
        return Sparse(
            value.pattern, *(_rounded(a, kind) for a in (value.data, value.factor, value.core))
        )
    return DenseTensor(_rounded(value.entries, kind)) if isinstance(value, DenseTensor) else value


def _distance(value: Any, true: Any, n: int) -> tuple[float, bool]:
    """A bound on the induced norm of the difference, and whether it is guaranteed."""
    if isinstance(value, float):
        return abs(value - true), True
    if isinstance(value, DenseTensor):
        return norm((value.entries - true.entries).ravel()), True
    if isinstance(value, Tensor):
        sizes = [
            _distance(value.matrix(v), true.matrix(v), n)[0] for v in (probe(n, 1), probe(n, 2))
        ]
        return 2 * n ** (value.order / 2 - 1) * max(sizes), False
    if isinstance(value, Sparse):
        # F'CF − G'DG = F'(C − D)F + (F − G)'DF + G'D(F − G).
        f, g, change = (
            np.linalg.norm(m, axis=1)
            for m in (value.factor, true.factor, value.factor - true.factor)
        )
        low_rank = f @ np.abs(value.core - true.core) @ f + change @ np.abs(true.core) @ (f + g)
        return norm(value.data - true.data) + float(low_rank), True
    return frobenius(value - true), True
