"""SciPy's result, with the inverse Hessian that people who fit models read as a covariance."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator, minres

from ..errors import ArqpWarning
from ..ledger.ledger import Ledger
from ..taylor.matrices import Matrix, to_dense

_LARGEST_DENSE = 2000  # 32 MB. A larger inverse is an operator, as L-BFGS-B's is.
_SOLVE_TOLERANCE = 1e-10


class FitResult(OptimizeResult):  # type: ignore[misc]
    """`hess_inv` costs a real Hessian, so it is computed when read, and counted then."""

    @classmethod
    def of(cls, fields: dict[str, Any], ledger: Ledger) -> FitResult:
        made = cls(fields)
        made.__dict__["_source"] = ledger, made["x"].copy()
        return made

    def __missing__(self, key: str) -> Any:
        if key != "hess_inv" or "_source" not in self.__dict__:
            raise KeyError(key)
        ledger, x = self.__dict__["_source"]
        before = ledger.book.calls
        with np.errstate(all="ignore"):
            self[key] = _inverse(ledger.best(x, 2).value)
        for order, name in enumerate(("nfev", "njev", "nhev")):
            self[name] += ledger.book.calls[order] - before[order]
        return self[key]

    def __contains__(self, key: object) -> bool:
        return bool(super().__contains__(key)) or (key == "hess_inv" and "_source" in self.__dict__)

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def __reduce__(self) -> tuple[Any, ...]:
        # The user's functions may not be fit to pickle.
        return OptimizeResult, (dict(self),)


def _inverse(hessian: Matrix) -> Any:
    n = hessian.shape[0]
    if n > _LARGEST_DENSE:
        forward = LinearOperator((n, n), lambda v: hessian @ np.ravel(v), dtype=float)
        return LinearOperator(
            (n, n), lambda v: minres(forward, v, rtol=_SOLVE_TOLERANCE)[0], dtype=float
        )
    dense = to_dense(hessian)
    if not np.isfinite(dense).all():
        return np.full((n, n), np.nan)
    # Parameters in odd units must not pass for a singular matrix.
    scale = 1 / np.sqrt(np.where(dense.diagonal() == 0, 1.0, np.abs(dense.diagonal())))
    scaled = dense * scale * scale[:, None]
    if not np.linalg.eigvalsh(scaled)[0] > 0:
        message = "the Hessian is not positive definite, so hess_inv is no covariance"
        warnings.warn(message, ArqpWarning, stacklevel=4)
    return np.linalg.pinv(scaled, hermitian=True) * scale * scale[:, None]
