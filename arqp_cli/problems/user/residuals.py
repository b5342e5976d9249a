"""A fit given by the user's residuals, under the conventions of SciPy's `least_squares`.

The user's code gives r, and perhaps J. f = ½‖r‖², or a robust loss, and its gradient J'ψ(r) are our
own sums. A call of the residuals counts as one of f, and a call of `jac` as one of the gradient.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from scipy import sparse

from ...arrays import as_real_array
from ...errors import InputError
from ...evaluation.evaluator import Adapter
from ...fits.losses import Loss
from ...fits.options import FitOptions
from ...taylor.matrices import Array
from .adjustable import Adjustable, knob_of
from .callables import UsersProblem
from .fit_adapter import FitAdapter

_BY_DIFFERENCES = (None, False, "2-point", "3-point", "cs")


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
            self.knob = knob_of(fun)
            fun, jac = map(self.knob.wrapped, (fun.fun, jac if fun.jac is None else fun.jac))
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
        self.loss, self.fit_options = loss or Loss(), options or FitOptions()
        self.sparsity, self.diff_step = _pattern(jac_sparsity, self.n), diff_step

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
