"""What every workload offers."""

import copy

import numpy as np

DECADES = [10.0**-k for k in range(2, 13)]


class Workload:
    """`evaluate(x, level)` adds to `work`, and returns (r, J) for a fit and otherwise (f, g).

    The seed draws the data and the start `x0`. `levels` runs from the cheapest to the dearest, and
    is `DECADES` for a workload that takes any tolerance.
    """

    is_fit = is_random = False
    has_jac = True
    levels = DECADES
    work = 0

    def gradient(self, x, level):
        """The gradient by a copy, so that neither the work nor a warm start is changed."""
        value, derivative = copy.copy(self).evaluate(x, level)
        return derivative.T @ value if self.is_fit else derivative

    def true_gradient(self, x):
        return self.gradient(x, self.levels[-1])

    def is_solved(self, x):
        return np.linalg.norm(self.true_gradient(x)) <= self.eps
