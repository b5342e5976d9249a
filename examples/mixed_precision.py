"""A logistic regression in single precision, and in double only for its last steps.

python examples/mixed_precision.py
arqp solve examples/mixed_precision.py:problem --eps 1e-9
"""

import numpy as np

from arqp_cli import Adjustable, minimize

rng = np.random.default_rng(0)
features = rng.normal(size=(20_000, 200)) * np.geomspace(1, 0.05, 200)
labels = np.sign(features @ rng.normal(0, 0.3, 200) + rng.logistic(size=len(features)))
# One copy of the data in each type, so that no call converts it.
ROWS = {kind: (features * labels[:, None]).astype(kind) for kind in (np.float32, np.float64)}


def loss(x, kind):
    rows = ROWS[kind]
    margins = rows @ x.astype(kind)
    slopes = (np.tanh(margins / 2) - 1) @ rows / (2 * len(rows))
    return np.logaddexp(0, -margins).mean() + 5e-5 * x @ x, slopes + 1e-4 * x


simulation = Adjustable(loss, jac=True, levels=list(ROWS))
problem = {"fun": simulation, "x0": np.zeros(200)}

if __name__ == "__main__":
    print(minimize(simulation, problem["x0"], eps=1e-9))
