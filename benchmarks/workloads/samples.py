"""Expectations over normal variables, from samples of several sizes. Work is samples.

The true gradients come from closed forms or from quadrature.
"""

import copy

import numpy as np
from scipy.special import expit

from .base import Workload

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(120)
WEIGHTS /= WEIGHTS.sum()
CHUNK = 50_000


class Expectation(Workload):
    """A subclass gives `sums`. Each call takes the first samples of one stream, or new ones."""

    levels = tuple(64 * 4**k for k in range(9))

    def __init__(self, seed):
        self.seed, self.calls, self.judged = seed, 0, 0
        self.draw(np.random.default_rng(seed))

    def evaluate(self, x, size):
        self.work, self.calls = self.work + size, self.calls + self.is_random
        rng, value, derivative = np.random.default_rng([self.seed, 7, self.calls]), 0, 0
        for done in range(0, size, CHUNK):
            found = self.sums(x, rng.standard_normal((min(CHUNK, size - done), self.width)))
            value, derivative = value + found[0], derivative + found[1]
        return value / size, derivative / size

    def gradient(self, x, size):
        other, self.judged = copy.copy(self), self.judged + 1
        other.calls = self.is_random * (10**6 + self.judged)
        return Workload.gradient(other, x, size)


def with_new_samples(kind):
    return type(kind.__name__, (kind,), {"is_random": True, "__doc__": kind.__doc__})


class Logistic(Expectation):
    """The expected loss of a logistic regression with correlated features."""

    eps, width = 1e-2, 6

    def draw(self, rng):
        self.mix = np.eye(5) + 0.25 * rng.normal(size=(5, 5))
        self.best, self.x0 = 0.6 * rng.normal(size=5), np.zeros(5)

    def sums(self, x, z):
        rows = z[:, :5] @ self.mix
        labels, scores = rows @ self.best + 1.6 * z[:, 5] > 0, rows @ x
        return np.logaddexp(0, scores).sum() - scores @ labels, (expit(scores) - labels) @ rows

    def true_gradient(self, x):
        """By Stein's lemma."""
        chances = expit(np.linalg.norm(self.mix @ x) * NODES)
        spread = np.hypot(np.linalg.norm(self.mix @ self.best), 1.6)
        slope = WEIGHTS @ (chances * (1 - chances))
        return self.mix.T @ self.mix @ (slope * x - self.best / spread / np.sqrt(2 * np.pi))


class Newsvendor(Expectation):
    """The stocks of three goods with lognormal demands, at a smoothed cost of what is left over."""

    eps, width = 5e-3, 3

    def draw(self, rng):
        self.means, self.margins = rng.uniform(0, 1, 3), rng.uniform(0.3, 0.85, 3)
        self.x0 = rng.uniform(0.5, 4, 3)

    def sums(self, x, z):
        left = 3 * (x - np.exp(self.means + 0.4 * z))
        value = np.logaddexp(0, left).sum() / 3 - len(z) * self.margins @ x
        return value, (expit(left) - self.margins).sum(0)

    def true_gradient(self, x):
        return WEIGHTS @ expit(3 * (x - np.exp(self.means + 0.4 * NODES[:, None]))) - self.margins


class Variational(Expectation):
    """The means and log deviations of a normal approximation to a density with a quartic term."""

    eps, width = 7e-2, 5

    def draw(self, rng):
        root = np.eye(5) + 0.3 * rng.normal(size=(5, 5))
        self.matrix, self.pull, self.x0 = root @ root.T, rng.normal(size=5), np.zeros(10)

    def sums(self, x, z):
        steps = np.exp(np.minimum(x[5:], 20)) * z
        y = x[:5] + steps
        images, cubes = y @ self.matrix, y * y * y
        slopes = images - self.pull + 0.2 * cubes
        value = np.sum(y * (images / 2 - self.pull + cubes / 20)) - len(z) * x[5:].sum()
        return value, np.r_[slopes.sum(0), (slopes * steps - 1).sum(0)]

    def true_gradient(self, x):
        means, variances = x[:5], np.exp(2 * x[5:])
        by_means = self.matrix @ means - self.pull + 0.2 * means * (means**2 + 3 * variances)
        curvatures = self.matrix.diagonal() + 0.6 * (means**2 + variances)
        return np.r_[by_means, variances * curvatures - 1]


class Moments(Expectation):
    """A fit of three constants of a lognormal model to six simulated moments."""

    is_fit, eps, width = True, 6e-2, 2
    powers = np.array([[1, 0], [0, 1], [-1, 0], [1, 1], [1, -1], [-1, 1.5]])

    def draw(self, rng):
        truth, self.data = np.array([0.1, 0.4, 0.3]) + 0.05 * rng.normal(size=3), 0
        self.data = self.moments(truth)[0] * rng.normal(1, 0.02, 6)
        self.x0, self.noise = truth + 0.15 * rng.normal(size=3), 0.02 * self.data

    def sums(self, x, z):
        # The logarithms are x0 + x1 z0 and x2 (z0 + z1), and each moment is a product of powers.
        first, second = self.powers.T
        parts = first + 0 * z[:, :1], first * z[:, :1], second * z.sum(1, keepdims=True)
        terms = np.exp(sum(weight * part for weight, part in zip(x, parts, strict=True)))
        slopes = np.array([(terms * part).sum(0) for part in parts]).T
        return terms.sum(0) - len(z) * self.data, slopes

    def moments(self, x):
        first, second = self.powers.T
        shared, own = first * x[1] + second * x[2], second * x[2]
        means = np.exp(first * x[0] + (shared**2 + own**2) / 2)
        return means - self.data, (means * [first, first * shared, second * (shared + own)]).T

    def true_gradient(self, x):
        residuals, jacobian = self.moments(x)
        return residuals @ jacobian


class Tolerances(Expectation):
    """A design in a curved valley, whose four dimensions are each made with a random error."""

    eps, width, error = 2e-2, 4, 0.15

    def draw(self, rng):
        self.targets, self.x0 = rng.uniform(0.6, 1.1, 4), rng.uniform(-0.5, 1.5, 4)

    def sums(self, x, z):
        y = x + self.error * z
        gaps, slopes = y[:, 1:] - y[:, :-1] ** 2, y - self.targets
        value = np.sum(gaps**2) + np.sum(slopes**2) / 2
        slopes[:, 1:] += 2 * gaps
        slopes[:, :-1] -= 4 * gaps * y[:, :-1]
        return value, slopes.sum(0)

    def true_gradient(self, x):
        variance, slopes = self.error**2, x - self.targets
        slopes[1:] += 2 * (x[1:] - x[:-1] ** 2 - variance)
        slopes[:-1] -= 4 * x[:-1] * (x[1:] - x[:-1] ** 2 - 3 * variance)
        return slopes


class Prices(Expectation):
    """A fit of the volatilities of four periods to the prices of twelve smoothed options."""

    is_fit, eps, width = True, 4e-3, 4
    strikes = np.array([0.9, 1.0, 1.15])

    def draw(self, rng):
        truth, self.data = rng.uniform(0.15, 0.35, 4), 0
        self.data, self.x0 = self.prices(truth)[0] * rng.normal(1, 0.02, 12), np.full(4, 0.5)
        self.noise = 0.02 * self.data

    def sums(self, x, z):
        stocks = np.exp(np.cumsum(x * z - x * x / 2, axis=1))[:, :, None]
        gains = 20 * (self.strikes - stocks)
        slopes = np.einsum("itk,ij->tkj", -expit(gains) * stocks, z - x) * np.tri(4)[:, None]
        values = np.logaddexp(0, gains).sum(0).ravel() / 20
        return values - len(z) * self.data, slopes.reshape(12, 4)

    def prices(self, x):
        """The logarithm of each stock is normal, so one quadrature serves."""
        nodes = np.linspace(-9, 9, 2001)[:, None, None]
        weights, spreads = np.exp(-(nodes**2) / 2), np.sqrt(np.cumsum(x * x))[:, None]
        stocks, weights = np.exp(spreads * nodes - spreads**2 / 2), weights / weights.sum()
        gains = 20 * (self.strikes - stocks)
        by_spread = np.sum(-weights * expit(gains) * stocks * (nodes - spreads), axis=0) / spreads
        values = np.sum(weights * np.logaddexp(0, gains), axis=0).ravel() / 20
        return values - self.data, (by_spread[:, :, None] * (x * np.tri(4))[:, None]).reshape(12, 4)

    def true_gradient(self, x):
        residuals, jacobian = self.prices(x)
        return residuals @ jacobian


class FewMoments(Moments):
    """For runs that are judged at the last level, which must then be cheap."""

    levels = Moments.levels[:7]


class FewPrices(Prices):
    """The same."""

    levels = Prices.levels[:6]
