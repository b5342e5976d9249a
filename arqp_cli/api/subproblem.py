"""`minimize_model`: Step 2.1's solver, for a model that the caller gives."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.parameters import as_number
from ..numerics.matrices import Array, norm
from ..numerics.polynomial import Model, Taylor
from ..numerics.subproblems.binding import measures_of
from ..numerics.subproblems.step import Step, StepProblem
from ..numerics.tensors import Derivative, is_finite, rescaled
from ..problems.base import as_vector
from ..problems.user.returns import Reader
from ..support.errors import InputError
from ..support.limits import MAX_DEGREE

_SHARE = 1e-11  # Rounding: the model's gradient can be found to about this share of its terms.


def minimize_model(derivatives: Sequence[Any], sigma: float) -> Array:
    """Minimize g's + H[s]²/2 + T[s]³/6 + … + σ‖s‖^(p+1)/(p+1)!, as Step 2.1 does.

    Parameters
    ----------
    derivatives : sequence
        The first p derivatives, as `[g, H, T]`, with p from 1 to 8. Each is a symmetric array. H
        may also be a SciPy sparse array or a `LinearOperator`.
    sigma : float
        The weight σ, above 0. Note the factorial: a penalty written as w‖s‖^(p+1)/(p+1) has
        σ = p! w.

    Returns
    -------
    s : ndarray, shape (n,)
        For p ≤ 2, the global minimizer, in the hard case too. For a higher p that is NP-hard to
        find, and s is a local minimizer that a descent from 0 reaches. It is 0 only if no descent
        of any order is found.

    Raises
    ------
    InputError
        If a derivative has the wrong shape, or is not finite or not symmetric.

    Examples
    --------
    >>> import numpy as np
    >>> from arqp_cli import minimize_model
    >>> minimize_model([np.array([-3.6, 4.8]), np.eye(2)], sigma=2.0).round(6)
    array([ 1.2, -1.6])
    """
    if not 0 < (sigma := as_number(sigma, "sigma")) < math.inf:
        raise InputError(f"sigma must be finite and above 0, not {sigma}")
    terms = _checked(derivatives)
    with np.errstate(all="ignore"):
        rough = _step(Model(Taylor(terms), sigma), None, 0.0)
        if rough is None or not 0 < rough.model_decrement < math.inf:
            return np.zeros(terms[0].shape[0])  # type: ignore[union-attr]
        # The paper has no stopping rule for a step of length 1 or more. In these units it is short.
        unit = 4 * rough.length
        taylor = Taylor([rescaled(each, np.full(len(rough.vector), unit)) for each in terms])
        model = Model(taylor, sigma * unit ** (len(terms) + 1))
        fine = _step(model, rough.vector / unit, _SHARE * rough.decrement)
    return rough.vector if fine is None else unit * fine.vector


def _step(model: Model, start: Array | None, tolerance: float) -> Step | None:
    """Return a minimizer from `start`; or else from the first order that shows descent, if any."""
    taylor, q = model.taylor, min(model.taylor.degree, 2)
    measures = measures_of(taylor, tolerance)
    problem = StepProblem(model, measures, q if tolerance else 0, (tolerance,) * q, 0.0)
    if start is not None:
        return problem.solve(start, (1 - _SHARE) * model.decrement(start))
    for order in range(1, taylor.degree + 1):
        if (found := measures.at(order, 1.0, 0.0)).decrement > 0 and norm(found.displacement):
            return problem.solve_along(found.displacement)
    return None


def _checked(derivatives: Any) -> list[Derivative]:
    if not isinstance(derivatives, list | tuple) or not 1 <= len(derivatives) <= MAX_DEGREE:
        raise InputError(f"derivatives must be a list such as [g, H], of 1 to {MAX_DEGREE} arrays")
    n, terms = len(as_vector(derivatives[0], "the gradient")), []
    for order, given in enumerate(derivatives, start=1):
        terms.append(Reader(f"derivative {order}", order, n).read(given).value)
        if not is_finite(terms[-1]):
            raise InputError(f"derivative {order} must be finite")
    return terms
