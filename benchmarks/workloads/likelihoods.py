"""Negative log-likelihoods of panels with random effects, which are integrated out by draws.

Each unit keeps its draws from call to call, and work is the draws for one unit.
"""

import numpy as np
from scipy.special import log_ndtr, logsumexp
from scipy.stats import norm, qmc

from .base import Workload

UNITS = 120


class Panel(Workload):
    """A subclass gives `observe` and `terms`. x holds the slopes, then the deviations of the first.

    The draws are Halton's, or pseudorandom in antithetic pairs.
    """

    levels, is_halton = (10, 40, 160, 640, 2560), True

    def __init__(self, seed):
        rng, slopes = np.random.default_rng(seed), len(self.truth) - self.effects
        self.features = rng.normal(size=(UNITS, self.periods, slopes))
        self.features[..., 0] = 1
        own = np.tile(self.truth[:slopes], (UNITS, 1))
        own[:, : self.effects] += self.truth[slopes:] * rng.normal(size=(UNITS, self.effects))
        self.data = self.observe(np.einsum("utk,uk->ut", self.features, own), rng)[..., None]
        shape = UNITS, self.levels[-1], self.effects
        if self.is_halton:
            draws = norm.ppf(qmc.Halton(self.effects, seed=seed).random(shape[0] * shape[1]))
        else:
            draws = rng.normal(size=(UNITS, shape[1] // 2, 1, self.effects)) * [[1], [-1]]
        self.draws = draws.reshape(shape).transpose(0, 2, 1).copy()
        self.x0 = np.r_[0.3 * rng.normal(size=slopes), rng.uniform(0.4, 1.2, self.effects)]

    def evaluate(self, x, count):
        self.work += count
        draws, varying = self.draws[..., :count], self.features[..., : self.effects]
        scores = (self.features @ x[: -self.effects])[..., None]
        logs, slopes = self.terms(scores + varying * x[-self.effects :] @ draws)
        totals = logsumexp(logs := logs.sum(1), axis=1, keepdims=True)
        slopes *= np.exp(logs - totals)[:, None]
        by_deviation = (varying.transpose(0, 2, 1) @ slopes * draws).sum((0, 2))
        by_slope = np.einsum("ut,utk->k", slopes.sum(2), self.features)
        return UNITS * np.log(count) - totals.sum(), -np.r_[by_slope, by_deviation]


class Probit(Panel):
    """Yes or no in five periods, with a random intercept and slope."""

    truth, effects, periods = np.array([0.3, 0.8, -0.5, 0.9, 0.6]), 2, 5

    def observe(self, scores, rng):
        return np.sign(scores + rng.normal(size=scores.shape))

    def terms(self, scores):
        logs = log_ndtr(self.data * scores)
        return logs, self.data * np.exp(-scores * scores / 2 - logs) / np.sqrt(2 * np.pi)


class Visits(Panel):
    """Poisson counts in four periods, with a random intercept, on antithetic draws."""

    truth, effects, periods, is_halton = np.array([-0.3, 0.4, -0.3, 0.2, 0.6]), 1, 4, False

    def observe(self, scores, rng):
        return rng.poisson(np.exp(scores))

    def terms(self, scores):
        rates = np.exp(np.minimum(scores, 40))
        return self.data * scores - rates, self.data - rates


class Frailty(Panel):
    """Three exponential waiting times, cut off at 2, with a random intercept and slope."""

    truth, effects, periods = np.array([-0.2, 0.5, 0.3, -0.4, 0.8, 0.6]), 2, 3

    def observe(self, scores, rng):
        return np.minimum(rng.exponential(np.exp(-scores)), 2.0)

    def terms(self, scores):
        hazards, has_ended = self.data * np.exp(np.minimum(scores, 40)), self.data < 2
        return has_ended * scores - hazards, has_ended - hazards


class Tobit(Panel):
    """Amounts that are seen only above 0, with three random coefficients."""

    truth, effects, periods = np.array([0.2, 0.7, -0.6, 0.3, 0.8, 0.6, 0.5]), 3, 4

    def observe(self, scores, rng):
        return np.maximum(scores + rng.normal(size=scores.shape), 0)

    def terms(self, scores):
        tails, misses = log_ndtr(-scores), self.data - scores
        ratios = np.exp(-scores * scores / 2 - tails) / np.sqrt(2 * np.pi)
        is_seen = self.data > 0
        return np.where(is_seen, -misses * misses / 2, tails), np.where(is_seen, misses, -ratios)
