"""OFFAR2, a method that never evaluates f, as a solver of your own.

It is the adaptive regularization of Gratton, Jerad and Toint (SIAM J. Optim. 33, 2023,
arXiv:2203.09947). Every step is accepted. ν grows with the steps' lengths and bounds σ from
below, and μ estimates the Hessian's Lipschitz constant from the next gradient. The constants, and
the rule that scales μ, are ours.

    arqp sweep mgh --noise relative --noise-level 0.05 --eps 1e-3 --variant lean \\
        --solver arqp --solver examples/offar.py:solve
"""

import numpy as np

from arqp_cli import load_problem, minimize_model


def solve(fun, x0, jac, hess, tol, share=1e-3, theta=1.01):
    """`share` is the paper's ϑ, the least σ over ν, and `theta` its θ1."""
    x, gradient = x0, jac(x0)
    sigma = nu = max(1e-4, 6 * np.linalg.norm(gradient))
    # σ = ξ μ, where ξ falls while the gradient does, and rises when it grows.
    xi, target, largest = 1.0, 0.9 * np.linalg.norm(gradient), sigma
    while (size := np.linalg.norm(gradient)) > tol:
        step = minimize_model([gradient, hess(x)], sigma)
        length = np.linalg.norm(step)
        if not 0 < length < np.inf:
            break
        x, nu = x + step, nu * (1 + length**3)
        gradient = jac(x)
        new_size = np.linalg.norm(gradient)
        if not np.isfinite(new_size * nu):
            break
        if new_size <= target:
            xi, target = max(share, xi / 2), 0.9 * new_size
        elif new_size > size:
            xi = (1 + xi) / 2
        mu = 2 * new_size / length**2 - theta * sigma
        sigma = max(share * nu, xi * mu)
        largest = max(largest, sigma)
    return {"x": x, "stats": {"largest_sigma": largest}}


if __name__ == "__main__":
    problem = load_problem("MGH_05")
    found = solve(None, problem.x0, problem.gradient, problem.hessian, 1e-6)
    print(f"Beale's function is {problem.value(found['x']):.1e} at {found['x'].round(4)}")
