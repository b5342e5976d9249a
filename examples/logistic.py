"""Logistic regression with a nonconvex penalty, as a sum that can be sampled.

arqp solve examples/logistic.py:problem --oracle subsample --variant lean
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from arqp_cli import FiniteSum

Array = NDArray[np.float64]


def problem(SAMPLES: int = 20_000, N: int = 20, PENALTY: float = 0.1, SEED: int = 0) -> FiniteSum:
    """The mean logistic loss on synthetic data, plus PENALTY Σ w² / (1 + w²)."""
    rng = np.random.default_rng(SEED)
    data = rng.standard_normal((SAMPLES, N))
    truth = 3 * rng.standard_normal(N) / np.sqrt(N)
    # Each row carries its label's sign.
    data *= np.where(rng.random(SAMPLES) < expit(data @ truth), 1.0, -1.0)[:, None]

    def fun(w: Array, rows: slice) -> float:
        x = data[rows]
        penalty = PENALTY * (w**2 / (1 + w**2)).sum()
        return float(np.logaddexp(0, -(x @ w)).sum() + len(x) * penalty) / SAMPLES

    def jac(w: Array, rows: slice) -> Array:
        x = data[rows]
        return (len(x) * PENALTY * 2 * w / (1 + w**2) ** 2 - expit(-(x @ w)) @ x) / SAMPLES

    def hess(w: Array, rows: slice) -> Array:
        x = data[rows]
        total = np.diag(len(x) * PENALTY * (2 - 6 * w**2) / (1 + w**2) ** 3)
        # In pieces that fit the processor's cache.
        for piece in np.array_split(x, max(1, len(x) // 2000)):
            chance = expit(piece @ w)
            scaled = piece * np.sqrt(chance * (1 - chance))[:, None]
            total += scaled.T @ scaled
        return total / SAMPLES

    return FiniteSum(fun, np.zeros(N), SAMPLES, jac=jac, hess=hess)
