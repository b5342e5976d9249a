"""Functions whose state and adjoint come from an iteration. Work is its steps.

A warm start replaces its arrays and never writes into them, so that a copy can judge a point.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded
from scipy.sparse.linalg import cg
from scipy.special import expit

from .base import Workload


class Iterative(Workload):
    eps = 1e-6

    def count(self, _=None):
        self.work += 1

    def fixed_point(self, step, state, tol):
        for _ in range(5000):
            self.count()
            state, before = step(state), state
            if not np.abs(state - before).max() > tol:
                break
        return state


class Membrane(Iterative):
    """36 springs under a loaded membrane, by conjugate gradients from zero."""

    def __init__(self, seed):
        rng, line = np.random.default_rng(seed), sparse.diags([-1, 2.0, -1], [-1, 0, 1], (24, 24))
        self.laplacian, patches = 625 * sparse.kronsum(line, line).tocsr(), np.arange(24) // 4
        self.patch, self.x0 = np.add.outer(6 * patches, patches).ravel(), np.zeros(36)
        self.load = 60 * rng.random(576)
        truth = sparse.diags(30 * np.exp(0.7 * rng.normal(size=36))[self.patch])
        self.data = cg(self.laplacian + truth, self.load, rtol=1e-10)[0] + 0.01 * rng.normal(
            size=576
        )

    def evaluate(self, x, tol):
        springs = 30 * np.exp(np.clip(x, -8, 8))[self.patch]
        matrix = self.laplacian + sparse.diags(springs)
        state = cg(matrix, self.load, rtol=tol, callback=self.count)[0]
        miss = state - self.data
        adjoint = cg(matrix, miss, rtol=tol, callback=self.count)[0]
        slopes = -np.bincount(self.patch, springs * state * adjoint)
        return miss @ miss / 2 + 1e-3 * x @ x, slopes + 2e-3 * x


class Replacement(Iterative):
    """The likelihood of choices to keep or replace, by value iteration with a warm start."""

    discount = 0.9

    def __init__(self, seed):
        rng, ages = np.random.default_rng(seed), np.linspace(0, 1, 40)
        self.features = np.c_[np.ones(40), -ages, -(ages**2), np.sin(6 * ages), np.cos(6 * ages)]
        self.older, self.x0 = np.minimum(np.arange(40) + 1, 39), np.zeros(5)
        self.shares = rng.binomial(60, expit(3 - 5 * ages + 0.3 * rng.normal(size=40))) / 60
        self.values = self.adjoint = np.zeros(40)

    def evaluate(self, x, tol):
        def advantage(values):
            return self.features @ x + self.discount * (values[self.older] - values[0])

        def back(weights):
            return self.discount * np.bincount(self.older, weights, 40)

        self.values = self.fixed_point(
            lambda v: self.discount * v[0] + np.logaddexp(0, advantage(v)), self.values, tol
        )
        scores, first = advantage(self.values), self.discount * np.eye(40)[0]
        keep = expit(scores)
        miss = (keep - self.shares) / 40
        side = back(miss) - first * miss.sum()
        self.adjoint = self.fixed_point(
            lambda a: side + back(keep * a) + first * ((1 - keep) @ a), self.adjoint, tol
        )
        value = np.mean(np.logaddexp(0, scores) - self.shares * scores) + 5e-5 * x @ x
        return value, (miss + keep * self.adjoint) @ self.features + 1e-4 * x


class Combustion(Iterative):
    """Twelve heaters of a rod that radiates, by Newton's method from zero. Its error has stairs."""

    def __init__(self, seed):
        nodes, rng = np.linspace(0, 1, 102)[1:-1], np.random.default_rng(seed)
        self.heaters = 40 * np.exp(-150 * (nodes[:, None] - np.linspace(0.05, 0.95, 12)) ** 2)
        self.target = np.sin(np.pi * np.outer(nodes, range(1, 5))) @ rng.normal([1.5, 0, 0, 0], 0.2)
        self.x0 = np.full(12, 0.5)

    def evaluate(self, x, tol):
        def solve(state, side):
            bands = np.outer([-1, 2, -1], np.full(100, 101.0**2))
            bands[1] += 30 * state**2
            return solve_banded((1, 1), bands, side)

        state, heat = np.zeros(100), self.heaters @ x
        for _ in range(100):
            left = heat - 10 * state**3 + 101**2 * np.diff(np.r_[0, state, 0], 2)
            if np.abs(left).max() <= 100 * tol:
                break
            self.count()
            state = state + solve(state, left)
        self.count()
        miss = (state - self.target) / 10
        return miss @ miss / 2 + 1e-3 * x @ x, solve(state, miss / 10) @ self.heaters + 2e-3 * x


class Ranking(Iterative):
    """The weights of 15 features of links, so that a random walk matches given ranks."""

    def __init__(self, seed):
        rng, self.x0 = np.random.default_rng(seed), np.zeros(15)
        self.links = (np.arange(150)[:, None] + rng.integers(-6, 7, (150, 4))) % 150
        self.features = rng.normal(size=(150, 4, 15)) * np.geomspace(1, 0.2, 15)
        self.ranks = np.exp(0.3 * rng.normal(size=150))

    def evaluate(self, x, tol):
        chances = np.exp(np.clip(self.features @ x, -30, 30))
        chances /= chances.sum(1, keepdims=True)

        def walk(ranks):
            return 0.15 + 0.85 * np.bincount(
                self.links.ravel(), (ranks[:, None] * chances).ravel(), 150
            )

        ranks = self.fixed_point(walk, np.ones(150), tol)
        miss = ranks - self.ranks
        adjoint = self.fixed_point(
            lambda a: miss + 0.85 * (chances * a[self.links]).sum(1), miss, tol
        )
        gains = adjoint[self.links] - (chances * adjoint[self.links]).sum(1, keepdims=True)
        slopes = 0.85 * np.einsum("i,ij,ijk->k", ranks, chances * gains, self.features)
        return miss @ miss / 300 + 5e-4 * x @ x, slopes / 150 + 1e-3 * x


class Market(Iterative):
    """Taxes on 20 goods whose prices depend on each other, by a contraction with a warm start."""

    def __init__(self, seed):
        rng, self.x0 = np.random.default_rng(seed), np.zeros(20)
        inputs = rng.random((60, 60)) ** 8
        self.inputs, self.taxed = (
            0.93 * inputs / inputs.sum(1, keepdims=True),
            rng.random((60, 20)) ** 6,
        )
        self.wanted = rng.normal(1, 0.3, 60)
        self.prices = self.adjoint = np.zeros(60)

    def evaluate(self, x, tol):
        self.prices = self.fixed_point(
            lambda p: np.arcsinh(self.inputs @ p + self.taxed @ x), self.prices, tol
        )
        slopes, miss = 1 / np.cosh(self.prices), (self.prices - self.wanted) / 60
        self.adjoint = self.fixed_point(
            lambda a: miss + (slopes * a) @ self.inputs, self.adjoint, tol
        )
        return 30 * miss @ miss + 5e-4 * x @ x, (slopes * self.adjoint) @ self.taxed + 1e-3 * x
