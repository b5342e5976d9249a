"""Place a depot at the least mean distance from random customers, with up to four million of them.

python examples/sample_size.py
arqp solve examples/sample_size.py:problem --eps 1e-2

Each call takes the first customers of one stream, so its error changes smoothly with x. That costs
less than new samples would. It returns the standard errors, which arqp then need not learn.
"""

import numpy as np

from arqp_cli import Adjustable, Estimate, minimize


def mean_distance(x, size):
    ways = x - np.exp([0.3, 0.6, 0.9] * np.random.default_rng(0).standard_normal((size, 3)))
    distances = np.linalg.norm(ways, axis=1)
    terms = distances, ways / distances[:, None]
    return tuple(Estimate(each.mean(0), each.std(0) / np.sqrt(size)) for each in terms)


simulation = Adjustable(mean_distance, jac=True, levels=[64 * 4**k for k in range(9)])
problem = {"fun": simulation, "x0": [4.0, 4.0, 4.0]}

if __name__ == "__main__":
    print(minimize(simulation, problem["x0"], eps=1e-2))
