"""The model m_k of one iteration, as the hooks of a method see it.

It holds the oracle's values and no way to the oracle. The arrays that it hands out are copies, so a
user's variant can be given the same record as our own methods are.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from ..numerics.matrices import Array, congruent, to_public
from ..numerics.polynomial import Expansion, Model, Taylor
from ..numerics.region import Region
from ..numerics.subproblems.norm import ModelNorm
from ..numerics.subproblems.quadratic.secular import Solution
from ..numerics.subproblems.step import Step, StepProblem
from ..support.arrays import read_only, real_vector
from ..support.errors import AnswerError
from .parameters import Parameters, as_number


class Descent(NamedTuple):
    """What Step 1 hands to Step 2: j_k, d_k, Δm_k(d_k) and the radii δ_k^(1)."""

    order: int
    displacement: Array
    model_decrement: float
    radii: tuple[float, ...]


class StepModel(NamedTuple):
    """m_k(s) = T_p(s) + σ ‖s‖^(p+1) / (p+1)!, less its constant term."""

    origin: Array
    region: Region
    """The steps that are allowed."""
    sigma: float
    descent: Descent
    problem: StepProblem
    """Step 2.1's subproblem, in the variables in which the norm is Euclid's."""
    norm: ModelNorm
    constants: Parameters
    expansions: dict[bytes, Expansion]
    """The last one, since an inner solver asks for the gradient and the Hessian at one s."""

    def minimize(self, start: Expansion | Solution | None = None) -> Step:
        """Return a step that meets `extDA-descent` and `extDA-mterm`, searching from `start`."""
        # Weights are at least 1, so d_k gains no less in their norm.
        fallback = self.norm.scaled(self.descent.displacement)
        step = self.problem.solve(fallback, self.descent.model_decrement, start)
        return step.in_original_variables(self.norm.weights)

    def minimizer(self, sigma: float) -> Array:
        """Return the step that Step 2.1's solver finds for this σ in place of σ_k."""
        if not 0 < (sigma := as_number(sigma, "the σ for model.minimizer")) < math.inf:
            raise AnswerError(f"the σ for model.minimizer must be finite and above 0, not {sigma}")
        model = self.problem.model._replace(sigma=sigma)
        problem = self.problem._replace(model=model, limit=math.inf)
        step = problem.solve_along(self.norm.scaled(self.descent.displacement))
        return np.array(self.norm.unscaled(step.vector))

    @property
    def x(self) -> Array:
        return read_only(self.origin)

    @property
    def displacement(self) -> Array:
        """Step 1's d_k. The paper's step lowers the model at least as much."""
        return read_only(self.region.held(self.descent.displacement))

    @property
    def tolerances(self) -> tuple[float, ...]:
        """ξ_1 to ξ_q. The paper's step, if shorter than 1, is a ξ-approximate minimizer of m_k."""
        return self.problem.tolerances

    @property
    def lower(self) -> Array:
        """The lower bounds on s; −∞ where there is none."""
        return read_only(self.region.project(np.full(len(self.origin), -math.inf)))

    @property
    def upper(self) -> Array:
        """The upper bounds on s; ∞ where there is none."""
        return read_only(self.region.project(np.full(len(self.origin), math.inf)))

    def value(self, s: ArrayLike) -> float:
        """Return m_k(s) − m_k(0)."""
        return -self.problem.model.decrement(self._scaled(s))

    def gradient(self, s: ArrayLike | None = None) -> Array:
        """Return the model's gradient at s. At 0, the default, that is the inexact one of f."""
        return np.array(self.norm.scaled(self._expand(s).gradient))

    def hessian(self, s: ArrayLike | None = None) -> Any:
        """Return the model's Hessian at s, as a SciPy sparse array where that is smaller."""
        hessian, weights = self._expand(s).hessian, self.norm.weights
        return to_public(hessian if weights is None else congruent(hessian, 1 / weights))

    def taylor_along(self, v: ArrayLike) -> Polynomial:
        """Return T_p(t v) − T_p(0) as a polynomial in t. It has no penalty."""
        return Polynomial([0.0, *self.problem.model.taylor.ray(self._scaled(v))])

    def _scaled(self, s: ArrayLike | None) -> Array:
        n = len(self.origin)
        if s is None:
            return np.zeros(n)
        return self.norm.scaled(real_vector(s, n, "a vector for the model"))

    def _expand(self, s: ArrayLike | None) -> Expansion:
        y = self._scaled(s)
        if y.tobytes() not in self.expansions:
            # Without its region, the model has a value outside the bounds too.
            unbounded = Model(Taylor(self.problem.model.taylor.derivatives), self.sigma)
            self.expansions.clear()
            self.expansions[y.tobytes()] = unbounded.expand(y)
        return self.expansions[y.tobytes()]
