"""Functions whose large arrays are in single or double precision. Work is bytes for each entry."""

import numpy as np
from scipy import fft

from .base import Workload


class Mixed(Workload):
    """A subclass gives `draw`, which returns its arrays, and `terms`. A ridge term is added."""

    levels = np.float32, np.float64

    def __init__(self, seed):
        arrays = self.draw(np.random.default_rng(seed))
        self.arrays = {kind: [each.astype(kind) for each in arrays] for kind in self.levels}

    def evaluate(self, x, kind):
        self.work += np.dtype(kind).itemsize
        value, slopes = self.terms(x.astype(kind), *self.arrays[kind])
        return float(value) + self.ridge * x @ x / 2, slopes.astype(float) + self.ridge * x


class Classifier(Mixed):
    """A logistic regression with 20,000 rows and 400 features of unlike sizes."""

    eps, ridge = 1e-8, 1e-4

    def draw(self, rng):
        rows, self.x0 = rng.normal(size=(20_000, 400)) * np.geomspace(1, 0.03, 400), np.zeros(400)
        labels = np.sign(rows @ rng.normal(0, 0.3, 400) + rng.logistic(size=len(rows)))
        return [rows * labels[:, None]]

    def terms(self, x, rows):
        margins = rows @ x
        return np.logaddexp(0, -margins).mean(), (np.tanh(margins / 2) - 1) @ rows / (2 * len(rows))


class Factors(Mixed):
    """A symmetric matrix of order 900 and rank 2, from a third of its entries. It is not convex."""

    eps, ridge = 1e-7, 1e-3

    def draw(self, rng):
        factor, seen = rng.normal(size=(900, 2)) * [1, 0.3], np.triu(rng.random((900, 900)) < 1 / 3)
        noise, self.x0 = 0.1 * rng.normal(size=(900, 900)), 0.3 * rng.normal(size=1800)
        weights = np.geomspace(1, 0.1, 900)
        return [factor @ factor.T + noise + noise.T, (seen | seen.T) * np.outer(weights, weights)]

    def terms(self, x, data, weights):
        factor = x.reshape(900, 2)
        miss = factor @ factor.T - data
        weighted = weights * miss
        return np.vdot(weighted, miss) / 1200, (weighted @ factor).ravel() / 300


class Deblurring(Mixed):
    """An image of 96 × 96 pixels from 24 blurred copies, with a robust loss."""

    eps, ridge = 1e-5, 1e-3

    def draw(self, rng):
        squares = fft.fftfreq(96)[:, None] ** 2 + fft.rfftfreq(96) ** 2
        blurs = np.exp(-rng.uniform(20, 200, (24, 1, 1)) * squares)
        image, self.x0 = np.kron(rng.random((12, 12)), np.ones((8, 8))), np.zeros(96 * 96)
        return [blurs, fft.irfft2(blurs * fft.rfft2(image)) + 0.05 * rng.normal(size=(24, 96, 96))]

    def terms(self, x, blurs, copies):
        miss = fft.irfft2(blurs * fft.rfft2(x.reshape(96, 96))) - copies
        roots = np.sqrt(1 + miss * miss)
        slopes = fft.irfft2((blurs * fft.rfft2(miss / roots)).mean(0))
        return (roots - 1).sum(dtype=float) / 24, slopes.ravel()


class Transport(Mixed):
    """The dual of an entropic transport between 3,000 and 500 points."""

    eps, ridge = 1e-8, 1e-5

    def draw(self, rng):
        sources, sinks, self.x0 = rng.random((3000, 1, 2)), rng.beta(2, 3, (500, 2)), np.zeros(500)
        return [np.sum((sources - sinks) ** 2, axis=2) / 0.02]

    def terms(self, x, costs):
        scores = x - costs
        tops = scores.max(1, keepdims=True)
        shares = np.exp(np.maximum(scores - tops, -60))
        totals = shares.sum(1)
        value = np.mean(np.log(totals) + tops[:, 0]) - x.mean()
        return value, (1 / totals) @ shares / len(costs) - 1 / len(x)


class Counts(Mixed):
    """A Poisson regression with 30,000 rows and 250 correlated features."""

    eps, ridge = 1e-7, 1e-4

    def draw(self, rng):
        rows, self.x0 = rng.normal(size=(30_000, 250)), np.zeros(250)
        for j in range(1, 250):
            rows[:, j] = 0.85 * rows[:, j - 1] + 0.5 * rows[:, j]
        return [rows, rng.poisson(np.exp(rows @ rng.normal(0, 0.04, 250)))]

    def terms(self, x, rows, counts):
        scores = rows @ x
        rates = np.exp(np.minimum(scores, 60))
        return np.mean(rates - counts * scores), (rates - counts) @ rows / len(rows)
