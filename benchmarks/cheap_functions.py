"""Smooth functions of any size that cost microseconds, so that a run's time is the solver's own.

Each returns f, its gradient, a start, and a box in which some bounds are active at the minimizer.
"""

import numpy as np


def rosenbrock(n):
    def f(x):
        valley, gap = x[1:] - x[:-1] ** 2, 1 - x[:-1]
        return 100 * valley @ valley + gap @ gap

    def gradient(x):
        valley, g = x[1:] - x[:-1] ** 2, np.zeros(n)
        g[:-1] = -400 * x[:-1] * valley - 2 * (1 - x[:-1])
        g[1:] += 200 * valley
        return g

    return f, gradient, np.resize([-1.2, 1.0], n), (-2.0, 0.8)


def quartic_wells(n):
    weights, centres = np.logspace(0, 2, n), np.cos(np.arange(n))

    def f(x):
        square = (x - centres) ** 2
        return weights @ (square / 2 + square * square / 4)

    def gradient(x):
        d = x - centres
        return weights * d * (1 + d * d)

    return f, gradient, np.full(n, 0.4), (-0.7, 0.7)


def membrane(n):
    load = np.sin(np.arange(n) / 3)

    def f(x):
        stretch = x[1:] - x[:-1]
        return 10 * stretch @ stretch + x @ (x / 2 - 5 * load)

    def gradient(x):
        stretch, g = 20 * (x[1:] - x[:-1]), x - 5 * load
        g[1:] += stretch
        g[:-1] -= stretch
        return g

    return f, gradient, np.full(n, 0.3), (-1.0, 1.0)


def logistic(n):
    rng = np.random.default_rng(n)
    rows = rng.standard_normal((100, n)) * rng.choice([-1, 1], (100, 1)) + 0.1

    def f(x):
        return np.logaddexp(0, -rows @ x).sum() + x @ x / 2

    def gradient(x):
        return x - (0.5 - 0.5 * np.tanh(rows @ x / 2)) @ rows

    return f, gradient, np.full(n, 0.05), (0.0, 1.0)


def dixon_price(n):
    weights = np.arange(2, n + 1) / n

    def f(x):
        return (x[0] - 1) ** 2 + weights @ (2 * x[1:] ** 2 - x[:-1]) ** 2

    def gradient(x):
        r, g = 2 * weights * (2 * x[1:] ** 2 - x[:-1]), np.zeros(n)
        g[1:] = 4 * x[1:] * r
        g[:-1] -= r
        g[0] += 2 * (x[0] - 1)
        return g

    return f, gradient, np.full(n, 1.5), (0.55, 3.0)


def broyden(n):
    def residuals(x):
        r = (3 - 2 * x) * x + 1
        r[1:] -= x[:-1]
        r[:-1] -= 2 * x[1:]
        return r

    def f(x):
        r = residuals(x)
        return r @ r

    def gradient(x):
        r = 2 * residuals(x)
        g = (3 - 4 * x) * r
        g[:-1] -= r[1:]
        g[1:] -= 2 * r[:-1]
        return g

    return f, gradient, np.full(n, -1.0), (-2.0, -0.65)


def denoising(n):
    data = np.sign(np.sin(np.arange(n) / 5)) + 0.3 * np.random.default_rng(n).standard_normal(n)

    def f(x):
        return np.sqrt(0.01 + (x[1:] - x[:-1]) ** 2).sum() + (x - data) @ (x - data) / 2

    def gradient(x):
        jump, g = x[1:] - x[:-1], x - data
        slope = jump / np.sqrt(0.01 + jump * jump)
        g[1:] += slope
        g[:-1] -= slope
        return g

    return f, gradient, np.full(n, 0.2), (-0.8, 0.8)


def nonnegative_squares(n):
    rng = np.random.default_rng(n)
    rows, data = rng.standard_normal((60, n)) / np.sqrt(n), rng.standard_normal(60)

    def f(x):
        r = rows @ x - data
        return r @ r + 0.01 * x @ x

    def gradient(x):
        return 2 * (rows @ x - data) @ rows + 0.02 * x

    return f, gradient, np.ones(n), (0.0, np.inf)


def entropy(n):
    prices = np.random.default_rng(n).uniform(-2, 2, n)

    def f(x):
        return np.exp(x).sum() - prices @ x + x @ x / 10 + x.sum() ** 2 / n

    def gradient(x):
        return np.exp(x) - prices + x / 5 + 2 * x.sum() / n

    return f, gradient, np.full(n, 0.5), (-1.5, 1.0)


def engvall(n):
    def f(x):
        square = x[:-1] ** 2 + x[1:] ** 2
        return square @ square - 4 * x[:-1].sum() + 3 * (n - 1)

    def gradient(x):
        square, g = 4 * (x[:-1] ** 2 + x[1:] ** 2), np.zeros(n)
        g[:-1] = square * x[:-1] - 4
        g[1:] += square * x[1:]
        return g

    return f, gradient, np.full(n, 2.0), (0.6, 3.0)


TUNED = rosenbrock, quartic_wells, membrane, logistic, dixon_price
SET_ASIDE = broyden, denoising, nonnegative_squares, entropy, engvall
