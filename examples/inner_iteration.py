"""Fit a parameter through an iterative linear solve that stops as early as it may.

The state u solves (K + exp(θ) I) u = b, and f(θ) = ½ ‖u − observed‖². Conjugate gradients
leave a residual r, and the state's error is at most ‖r‖ over the matrix's least eigenvalue. So
the bounds are guaranteed, and the certificate is proved.

arqp solve examples/inner_iteration.py:oracle --variant lean
"""

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import cg, spsolve

from arqp_cli import Estimate, minimize

Array = NDArray[np.float64]
SIZE = 400
K = 50 * sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIZE, SIZE)).tocsr()
B = np.random.default_rng(0).uniform(0, 1, SIZE)
OBSERVED = spsolve(K + 2 * sparse.eye_array(SIZE), B)


class Fit:
    x0 = (2.5,)
    products = 0

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        states = [np.zeros(SIZE)] * (order + 1)
        tolerance = accuracy
        while True:
            estimate = self.attempt(np.exp(x[0]), states, tolerance)
            if estimate.bound <= accuracy or tolerance < 1e-13:
                return estimate
            tolerance *= 0.3 * accuracy / estimate.bound

    def attempt(self, c: float, states: list[Array], tolerance: float) -> Estimate:
        """With M = c (K + c I)⁻¹, whose norm is below 1: u' = −M u and u'' = 2 M M u − M u."""
        matrix, side, error = K + c * sparse.eye_array(SIZE), B, 0.0
        for k, start in enumerate(states):
            atol = c * max(tolerance, 1e-14)
            states[k] = cg(matrix, side, start, rtol=0, atol=atol, callback=self.count)[0]
            error += float(norm(side - matrix @ states[k])) / c
            side = c * states[k]
        miss = states[0] - OBSERVED
        # Each term is (a, b, how many times `error` each of them may be off by).
        if len(states) == 1:
            terms = [(miss, miss / 2, 1)]
        elif len(states) == 2:
            terms = [(miss, -states[1], 1)]
        else:
            terms = [(states[1], states[1], 1), (miss, 2 * states[2] - states[1], 3)]
        bound = sum(k * error * (norm(a) + norm(b) + error) for a, b, k in terms)
        return Estimate(sum(a @ b for a, b, _ in terms), float(bound))

    def count(self, _: Array) -> None:
        self.products += 1


oracle = Fit()

if __name__ == "__main__":
    for label, options in ("lean", {"variant": "lean"}), ("full accuracy", {"accuracy0": 1e-11}):
        fit = Fit()
        result = minimize(fit, q=2, **options)
        print(f"{label}: exp(θ) = {np.exp(result.x[0]):.5f}, {result.certificate},", end=" ")
        print(f"{fit.products} inner iterations")
