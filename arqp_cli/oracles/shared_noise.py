"""Noise that no request escapes, so that every solver of a study can be given the same.

It is a model of the error, which is relative or the user's own; a floor for each order; and a
chance that an answer breaks its bound. Each order has a random stream of its own, so that the k-th
gradient of every solver gets the same draws.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..evaluation.evaluator import Evaluator
from ..numerics.accuracy import Estimate
from ..numerics.matrices import EPSILON, Array, Matrix, norm
from ..numerics.tensors import is_finite, magnitude, public_form
from ..settings.record import Settings
from ..support.errors import AnswerError, InputError
from ..support.limits import MAX_DEGREE
from ..support.own_code import instance_of, named_object
from .answers import AnswerReader
from .noise import NoiseOracle

Noise = Callable[[Any, int, float, np.random.Generator], Estimate]

_BROKEN = 2.0, 10.0  # Limit. An answer that breaks its bound errs by a factor in this range.
_ROUNDINGS = 4 * EPSILON  # Rounding: adding an error to a value rounds the sum.


class RelativeNoise:
    """Multiplies each entry by 1 + level × a standard normal number. Mirrored entries share one."""

    def __init__(self, level: float) -> None:
        self._level = level

    def __call__(
        self, value: Any, order: int, accuracy: float, rng: np.random.Generator
    ) -> Estimate:
        if sparse.issparse(value):
            upper = sparse.triu(value, format="csr")
            upper.data *= 1 + self._level * rng.standard_normal(upper.nnz)
            noisy = upper + sparse.triu(upper, 1).T
            size = norm(noisy.data)
        else:
            draws = rng.standard_normal(np.shape(value))
            if order > 1:
                draws = draws[tuple(np.sort(np.indices(draws.shape, np.int32), axis=0))]
            noisy = value * (1 + self._level * draws)
            size = norm(np.ravel(noisy))
        # This standard error comes from the noisy value, since the method must not see the true
        # one.
        return Estimate(noisy, self._level * size, not self._level)


class SharedNoise(NoiseOracle):
    """The model's error, or else as much as the request allows; and never less than the floor."""

    def __init__(self, evaluator: Evaluator, c: Settings, eps: float | None) -> None:
        super().__init__(evaluator, c.seed, c.noise == "adversarial", eps)
        self._exact, self._chance = c.exact_orders, c.failure_probability or 0.0
        self._floors, self._model = c.noise_floor or (0.0,), _model_of(c)
        self._reader = AnswerReader(f"the noise {c.noise}", self.problem.n)
        self._streams = np.random.default_rng(c.seed).spawn(MAX_DEGREE + 1)
        self._is_trusted = True
        """False once the model has broken a bound that it guaranteed."""

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        if order in self._exact:
            return super().evaluate(x, order, 0.0)
        floor = self._floors[min(order, len(self._floors) - 1)]
        accuracy, self.rng = max(accuracy, floor), self._streams[order]
        true = found = self.true(x, order, accuracy)
        if self._model:
            found = self._modelled(self._model, true, order, accuracy)
        found = self.spoiled(found, x, order, floor if self._model else accuracy)
        bound = max(found.bound, floor)
        if not self._chance:
            return found._replace(bound=bound)
        is_broken, factor = self.rng.random() < self._chance, self.rng.uniform(*_BROKEN)
        if is_broken and 0 < bound < np.inf:
            return Estimate(self.at_random(true.value, order, factor * bound), bound, False)
        return Estimate(found.value, bound, False)

    def approximate_hessian(self, x: Array, accuracy: float, gauss_newton: bool) -> Matrix:
        """A guide is as noisy as a Hessian, or it would give our method an exact one for free."""
        self.rng = self._streams[2]
        floor = self._floors[min(2, len(self._floors) - 1)]
        if 2 in self._exact or not self._model:
            size = 0.0 if 2 in self._exact else max(accuracy, floor)
            return super().approximate_hessian(x, size, gauss_newton)
        guide = Estimate(super().approximate_hessian(x, floor, gauss_newton), 0.0)
        matrix: Matrix = self._modelled(self._model, guide, 2, accuracy).value
        return matrix

    def _modelled(self, model: Noise, true: Estimate, order: int, accuracy: float) -> Estimate:
        if not is_finite(true.value):
            return true
        given = public_form(true.value, order)
        answer = model(public_form(true.value, order), order, accuracy, self.rng)
        try:
            value, bound, guaranteed = self._reader.read(answer, order)
        except InputError as error:
            raise AnswerError(str(error)) from None
        if not is_finite(value):
            raise AnswerError(f"{self._reader.name(order)} must return a finite value")
        if guaranteed and self._is_trusted:
            distance = _least_norm(public_form(value, order) - given, order)
            self._is_trusted = distance <= (1 + _ROUNDINGS) * bound + _ROUNDINGS * magnitude(
                true.value
            )
        guaranteed = guaranteed and true.guaranteed and self._is_trusted
        return Estimate(value, bound + true.bound, guaranteed)


def _least_norm(error: Any, order: int) -> float:
    """Return the induced norm; for a sparse matrix or a tensor, a lower bound on it."""
    if order > 2 or sparse.issparse(error):
        return float(abs(error).max())
    return float(np.linalg.norm(error, 2)) if order else abs(error)


def _model_of(c: Settings) -> Noise | None:
    if c.noise in ("random", "adversarial"):
        return None
    if c.noise == "relative":
        return RelativeNoise(c.noise_level or 0.0)
    name, given = str(c.noise), c.given["noise"]
    found = named_object(name) if isinstance(given, str) else given
    model: Noise = instance_of(name, found, c.options, c.references)
    if not callable(model):
        raise InputError(f"{name} must be callable as noise(value, order, accuracy, rng)")
    return model
