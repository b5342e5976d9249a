"""Choose between factorization and Lanczos, and estimate the least eigenvalue.

Both solve (H + λI) s = −g with H + λI positive semidefinite. A factorization finds the global
solution, so it is taken wherever its count of flops allows.
"""

from __future__ import annotations

import math

import numpy as np

from ...compact import Compact
from ...matrices import EPSILON, Array, Gram, Matrix, Operator, Sparse, Zero, frobenius, to_dense
from ..proofs import diagonal_minorant, positive_definite
from .compact import CompactSolver, LinearSolver
from .factorizations import (
    DenseShifts,
    GramShifts,
    Shifts,
    SparseShifts,
    factorization_flops,
    sparse_shifts,
)
from .lanczos import Krylov, Rescue, lowest_eigenpair
from .secular import Secular

Quadratic = Secular | Krylov | CompactSolver | LinearSolver

_ROUTINE_PRODUCTS = 3000
"""Tuned. A step is factored if one factorization costs no more than this many products H v."""
_PROOF_FLOPS = 3e10  # Limit. This takes some seconds, which are spent once or twice in a run.
_STEP_FLOPS_PER_VARIABLE = 20  # Measured. This is the vector work of a Lanczos step.
_DENSE_SPEED = 20  # Measured: LAPACK does so many flops in the time of one sparse flop.
_LARGEST_DENSE = 6000  # Limit. Each copy of such a matrix takes 300 MB.
_LARGEST_RANK = 100  # Limit. Each low-rank term costs a solve for each factorization.
_EIGENVALUE_ROUNDING = 10 * EPSILON
"""Rounding: a computed eigenvalue errs by this share of the matrix's norm."""
_FLOOR_MARGIN = 0.1  # Derived. This is far above the error of an estimate that has four digits.
_EIGENVALUE_DIGITS = 1e4  # Rounding: an estimate this far above its error has four digits.
_BISECTIONS = 60  # Limit. These give six digits from any bracket of doubles.


def shifts_of(matrix: Matrix, *, for_proof: bool = False) -> Shifts | None:
    """None if a factorization is impossible or too dear. A proof is worth more than a step."""
    if isinstance(matrix, np.ndarray):
        return DenseShifts(matrix)
    if isinstance(matrix, Gram) and not for_proof:
        return GramShifts(matrix)
    if isinstance(matrix, Sparse) and len(matrix.core) <= _LARGEST_RANK:
        budget = _PROOF_FLOPS if for_proof else _ROUTINE_PRODUCTS * len(matrix.data)
        if factorization_flops(matrix.pattern) <= budget:
            return sparse_shifts(matrix)
    return None


def quadratic(gradient: Array, hessian: Matrix, curvature_tolerance: float | None) -> Quadratic:
    """A solver for g's + ½ s'Hs. Only Lanczos uses the tolerance; see `Krylov`."""
    if isinstance(hessian, Compact):
        return CompactSolver(gradient, hessian)
    if isinstance(hessian, Zero):
        return LinearSolver(gradient)
    shifts = shifts_of(hessian)
    if shifts is None:
        return Krylov(gradient, hessian, curvature_tolerance, _rescue(hessian))
    return Secular(gradient, shifts, hessian.__matmul__)


def _rescue(matrix: Matrix) -> Rescue | None:
    """The cheaper of a sparse and a dense factorization, with its cost in Lanczos steps."""
    if not isinstance(matrix, Sparse) or len(matrix.core) > _LARGEST_RANK:
        return None
    n, flops = matrix.pattern.n, factorization_flops(matrix.pattern)
    step = 2 * len(matrix.data) + _STEP_FLOPS_PER_VARIABLE * n
    if n <= _LARGEST_DENSE and (dense := n**3 / 3 / _DENSE_SPEED) < flops:
        return Rescue(dense / step, lambda: DenseShifts(to_dense(matrix)))
    return Rescue(flops / step, lambda: sparse_shifts(matrix)) if flops <= _PROOF_FLOPS else None


def dual_bound(gradient: Array, hessian: Matrix, radius: float, shift: float) -> float:
    """½ g'(H + shift I)⁻¹g + ½ shift radius², or infinity if H + shift I is not definite.

    By duality no decrement in the ball is greater. Rounding is ignored, so this proves nothing.
    """
    if isinstance(hessian, Sparse) and (least := SparseShifts(hessian).spectrum()[0]) + shift > 0:
        bound = 0.5 * (float(gradient @ gradient) / (least + shift) + shift * radius**2)
        if bound <= shift * radius**2:
            return bound
    shifts = shifts_of(hessian, for_proof=True)
    solve = shifts and shifts.factor(shift)
    return 0.5 * (float(gradient @ solve(gradient)) + shift * radius**2) if solve else math.inf


def least_eigenvalue(matrix: Matrix) -> float:
    """To four digits or more, even where it lies below the rounding of the largest."""
    size = frobenius(matrix)
    if not 0 < size < math.inf:
        return 0.0 if size == 0 else math.nan
    shifts = shifts_of(matrix)
    if shifts is None:
        return lowest_eigenpair(matrix, EPSILON * size)[0]
    low, high = shifts.spectrum()
    if isinstance(matrix, np.ndarray):
        estimate, rounding_error = float(np.linalg.eigvalsh(matrix)[0]), eigenvalue_error(matrix)
        if abs(estimate) > _EIGENVALUE_DIGITS * rounding_error:
            return estimate
        low, high = max(low, estimate - rounding_error), min(high, estimate + rounding_error)
    # Bisect on the inertia, which bad scaling does not disturb; by magnitude across a wide bracket.
    unit = min(1e-3 * EPSILON * size, 1e-12)
    for _ in range(_BISECTIONS):
        if high - low <= max(1e-6 * abs(high), unit):
            break
        middle = unit * math.sinh((math.asinh(low / unit) + math.asinh(high / unit)) / 2)
        low, high = (middle, high) if shifts.factor(-middle) else (low, middle)
    return 0.5 * (low + high)


def eigenvalue_floor(matrix: Matrix) -> float:
    """A number below the least eigenvalue, or −infinity if none can be afforded."""
    estimate = least_eigenvalue(matrix)
    if isinstance(matrix, Operator) or not math.isfinite(estimate):
        return -math.inf
    if shifts_of(matrix, for_proof=True) is not None:
        near = estimate - _FLOOR_MARGIN * abs(estimate)
        for floor in near, near - matrix.shape[0] ** 2 * _EIGENVALUE_ROUNDING * frobenius(matrix):
            if positive_definite(matrix, -floor):
                return floor
    if isinstance(matrix, Sparse) and len(matrix.core) <= _LARGEST_RANK:
        # Gershgorin's discs, as computed here, are only a hint.
        discs = SparseShifts(minorant := diagonal_minorant(matrix)).spectrum()[0]
        if positive_definite(minorant, -(floor := discs - _FLOOR_MARGIN * abs(discs))):
            return floor
    return -math.inf


def eigenvalue_error(matrix: Matrix) -> float:
    """How far rounding may move a computed eigenvalue."""
    return _EIGENVALUE_ROUNDING * frobenius(matrix)
