"""A problem given by its group partially separable structure."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..evaluation.evaluator import RESIDUALS, Part
from ..numerics.matrices import Array
from ..numerics.tensors import Derivative, along
from .base import Problem
from .entry import Params
from .separable import squares
from .separable.evaluator import Point, Separable
from .separable.structure import Structure


class FormulaProblem(Problem):
    def __init__(self, name: str, source: str, structure: Structure, params: Params) -> None:
        super().__init__(name, source, structure.x0, params)
        self.lower, self.upper = structure.lower.copy(), structure.upper.copy()
        self.function = Separable(structure)
        self.terms = len(structure.scale)
        self._prepared = 0
        self._last: tuple[bytes, Point] | None = None

    def true_value(self, x: Array) -> float:
        return self._at(x).value()

    def derivative(self, x: Array, order: int) -> Derivative:
        return self._at(x).derivative(order)

    @property
    def has_residuals(self) -> bool:
        return self._residual_weights is not None

    def part_of_fit(self, x: Array, part: Part) -> Any:
        assert self._residual_weights is not None
        find = squares.residuals if part == RESIDUALS else squares.jacobian
        return find(self._at(x), self._residual_weights)

    @cached_property
    def _residual_weights(self) -> Array | None:
        return squares.residual_weights(self.function)

    def prepare(self, order: int) -> None:
        # The first evaluation generates the code and the maps, and refuses what cannot fit.
        for k in range(self._prepared + 1, order + 1):
            with np.errstate(all="ignore"):
                along(self.derivative(np.clip(self._x0, self.lower, self.upper), k), self._x0)
            self._prepared, self._last = k, None

    def part(self, index: int, count: int) -> Problem:
        structure = self.function.structure.restricted_to(np.arange(index, self.terms, count))
        return FormulaProblem(self.name, self.source, structure, self.params)

    def _at(self, x: Array) -> Point:
        """Successive orders at one point share their work."""
        key, last = x.tobytes(), self._last
        if last is None or last[0] != key:
            last = self._last = key, Point(self.function, x)
        return last[1]
