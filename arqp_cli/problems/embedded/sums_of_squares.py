"""Write residuals as sums of terms, and turn their sum of squares into a `Structure`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..separable.expressions import Formula
from ..separable.structure import ElementBlock, Family, Structure, built
from .python_formulas import formula_of


class Term(NamedTuple):
    """An expression in u0, u1, …, which stand for `variables`, and p0, p1, … for `parameters`."""

    expression: str
    variables: Sequence[int]
    parameters: Sequence[float] = ()


Residual = Sequence[Term | float]
"""The sum of these terms and constants."""


def linear(weight: float, variable: int) -> Term:
    return Term("p0*u0", [variable], [weight])


def structure_of(x0: Iterable[float], residuals: Iterable[Residual]) -> Structure:
    """Return Σ r_i², in which the terms with one expression are evaluated together."""
    start, constants = np.array([*x0], float), []
    members: dict[str, list[tuple[int, Term]]] = defaultdict(list)
    for row, residual in enumerate(residuals):
        constants.append(sum(each for each in residual if not isinstance(each, Term)))
        for term in (each for each in residual if isinstance(each, Term)):
            members[term.expression].append((row, term))
    m, n = len(constants), len(start)
    straight = sparse.dok_array((m, n))
    for row, term in members.pop(linear(0, 0).expression, []):
        straight[row, term.variables[0]] += term.parameters[0]
    blocks = [
        ElementBlock(
            Formula(formula_of(expression), None),
            np.array([term.variables for _, term in own], np.intp).T,
            np.array([term.parameters for _, term in own], float).T.copy(),
        )
        for expression, own in members.items()
    ]
    rows = np.array([row for own in members.values() for row, _ in own], np.intp)
    places = rows, np.arange(len(rows))
    return built(
        (start, np.full(n, -np.inf), np.full(n, np.inf)),
        blocks,
        [Family(formula_of("u0*u0"), 1, np.empty((0, m)))],
        linear=straight,
        constant=np.array(constants, float),
        weights=sparse.csr_array((np.ones(len(rows)), places), shape=(m, len(rows))),
        scale=np.ones(m),
    )
