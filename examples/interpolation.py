"""A published rule for σ, and a test that rejects steps before f is evaluated, as a `Variant`.

It is the interpolation update of Gould, Porcelli and Toint (Comput. Optim. Appl. 53, 2012), as
Cartis, Hauser, Liu, Welzel and Zhu extend it to p ≥ 3 (arXiv:2501.00404), with their constants.
Acceptance stays that of ARqpEDA2. `--option prereject=false` leaves their pre-rejection out.

    arqp sweep mgh --oracle exact --p 3 --variant paper \\
        --variant examples/interpolation.py:Interpolation

On the line x + a s, the Taylor polynomial t(a) plus one more term interpolates f at a = 1. Each
a > 0 with t'(a) < 0 is a stationary point of the model for one σ. So the rule picks the a at which
the interpolant predicts a good step, and returns its σ.
"""

from math import factorial, inf

import numpy as np
from numpy.polynomial import Polynomial

from arqp_cli import Lean, Variant, load_problem, minimize

A = Polynomial([0.0, 1.0])
ROUNDING = 1e-9


class Interpolation(Variant):
    def __init__(self, shrink=0.5, grow=3.0, beta=0.01, prereject=True):
        self.shrink, self.grow, self.beta, self.prereject = shrink, grow, beta, prereject
        self.stats["prerejected"], self.is_screened = 0, False

    def screen(self, model, step):
        self.is_screened = self.prereject and not is_persistent(model, step)
        self.stats["prerejected"] += self.is_screened
        return not self.is_screened

    def next_sigma(self, trial):
        # The authors' ρ is over the model's decrease, and ours over the Taylor polynomial's.
        rho = trial.rho * trial.decrement / -min(trial.model.value(trial.step), -1e-300)
        if trial.accepted:
            factor = self.lowered(Line(trial)) if rho > 1 else self.shrink if rho >= 0.95 else 1.0
        elif self.is_screened:
            factor = self.grow
        elif rho == -inf:
            factor = 100.0
        else:
            factor = self.raised(Line(trial)) if rho < 0 else self.grow
        return float(np.clip(factor * trial.sigma, *trial.interval))

    def lowered(self, line):
        """The model lay above f. Take the largest σ that leaves a share β of that gap."""
        gap = line.model - max(line.f, line.taylor, key=lambda curve: curve(1.0))
        if gap(1.0) < 1e-8:
            return self.shrink
        found = line.minimizers(gap - self.beta * gap(1.0), lower_sigma=True)
        factor, a = max(found, default=(0.0, inf))
        return factor if a <= 2 else 0.1

    def raised(self, line):
        """f rose. Take the least σ whose step the interpolant would accept."""
        found = line.minimizers((line.f - 0.01 * line.model) // A, lower_sigma=False)
        factor, _ = min(found, default=(self.grow, 0.0))
        return min(max(factor, self.grow), 100.0)


class LeanInterpolation(Interpolation, Lean):
    """The same with lean's accuracies, for a study under noise."""


def is_persistent(model, step):
    """Return whether the step is a minimizer on its line that shrinks to 0 as σ grows.

    Another kind exists only for some σ, lies far out, and seldom lowers f. The persistent ones end
    where t' = 0, or where σ(a) = −p! t'(a) / (a ‖s‖)^p turns to rise.
    """
    slope = model.taylor_along(step).deriv()
    if not slope(0.0) < 0:
        # A step from a saddle has no slope, and the test does not cover it.
        return slope(0.0) == 0
    # The step is a minimizer only to within the model's own slope there.
    falling = max(0.0, float(model.gradient(step) @ step)) - slope
    convex = A * slope.deriv() + model.constants.p * falling
    ends = [
        root.real
        for first, second in ((falling, convex), (convex, falling))
        for root in first.trim().roots()
        if root.real > 0 and not root.imag and holds(-second, root.real)
    ]
    return min(ends, default=inf) >= 1 - ROUNDING


class Line:
    """Polynomials in a, each less its value at a = 0."""

    def __init__(self, trial):
        self.p = p = trial.model.constants.p
        self.taylor = trial.model.taylor_along(trial.step)
        self.slope = self.taylor.deriv()
        self.f = self.taylor + (1 - trial.rho) * trial.decrement * A ** (p + 1)
        # The model at a, with the σ that makes it stationary there.
        self.model = self.taylor - A * self.slope / (p + 1)
        length = np.linalg.norm(trial.step)
        self.penalty_slope = trial.sigma * length ** (p + 1) / factorial(p) * A**p

    def minimizers(self, condition, lower_sigma):
        """Yield σ(a) / σ_k and a, at each end of the set of minimizers a with condition(a) ≤ 0."""
        stationarity = self.slope + self.penalty_slope
        conditions = [
            condition,
            -stationarity if lower_sigma else stationarity,
            self.slope,
            self.p * self.slope - A * self.slope.deriv(),
        ]
        if not all(np.isfinite(each.coef / each.trim().coef[-1]).all() for each in conditions):
            return
        for root in np.concatenate([each.trim().roots() for each in conditions]):
            a = root.real
            if a > 0 and not root.imag and all(holds(each, a) for each in conditions):
                yield max(0.0, -self.slope(a) / self.penalty_slope(a)), a


def holds(condition, a):
    return condition(a) <= ROUNDING * Polynomial(abs(condition.coef))(a)


if __name__ == "__main__":
    problem = load_problem("ROSENBR", source="embedded")
    for name, settings in {
        "classic": {"sigma_rule": "classic"},
        "interpolation": {"variant": Interpolation()},
        "adaptive": {},
    }.items():
        result = minimize(problem, p=3, **settings)
        print(f"{name}: {result.nfev} values of f, {result.derivative_evals} of the derivatives")
