"""Fits that run as `least_squares` would: with and without a Jacobian, bounds and a tol."""

import numpy as np
from scipy.integrate import solve_ivp

from arqp_cli import Adjustable

T = np.linspace(0.1, 4, 40)
SCATTER = 0.01 * np.random.default_rng(0).normal(size=len(T))


def decays(JAC=0, BOUNDS=0, UNIT=0):
    """Two exponentials, with amplitudes in units of 10^UNIT. The upper bound is active."""
    scale = 10.0**UNIT
    data = scale * (2 * np.exp(-0.5 * T) + np.exp(-3 * T) + SCATTER)

    def residuals(b):
        return np.exp(-np.outer(T, b[2:])) @ b[:2] - data

    def jacobian(b):
        terms = np.exp(-np.outer(T, b[2:]))
        return np.c_[terms, -T[:, None] * terms * b[:2]]

    return {
        "residuals": residuals,
        "x0": [scale, scale, 0.2, 2.0],
        "jac": jacobian if JAC else None,
        "bounds": [(0, None)] * 3 + [(0, 2.5)] if BOUNDS else None,
    }


def peak(SINGLE=0):
    """A Gaussian peak on a background, in double or in single precision."""
    data = 3 * np.exp(-2 * (T - 2.2) ** 2) + 0.5 + SCATTER

    def residuals(b):
        model = b[0] * np.exp(-b[1] * (T - b[2]) ** 2) + b[3]
        return (model - data).astype(np.float32 if SINGLE else float)

    return {"residuals": residuals, "x0": [1.0, 1.0, 1.8, 0.1]}


def growth():
    """Logistic growth, by an integrator whose tolerance the run chooses."""
    data = 1 / (1 + 9 * np.exp(-T)) + SCATTER

    def rates(t, state, r, k):
        y, room = state[0], 1 - state[0] / k
        return [r * y * room, *(r * (2 * room - 1) * state[1:] + [y * room, r * (y / k) ** 2])]

    def residuals(x, tol):
        states = solve_ivp(rates, (0, 4), [0.1, 0, 0], t_eval=T, args=x, rtol=tol, atol=tol).y
        return states[0] - data, states[1:].T

    return {
        "residuals": Adjustable(residuals, jac=True),
        "x0": [0.5, 2.0],
        "bounds": [(0.1, 10)] * 2,
    }
