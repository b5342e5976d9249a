"""Fit the stiffness of a membrane and of its bed to nine sags, on meshes from 8² to 512² cells.

python examples/mesh.py
arqp solve examples/mesh.py:problem --eps 1e-3
"""

import numpy as np
from scipy.fft import dstn

from arqp_cli import Adjustable, least_squares

SAGS = np.array([0.92, 1.13, 0.90, 1.15, 1.41, 1.14, 0.91, 1.16, 0.93])


def residuals(x, cells):
    """Solve −a Δu + b u = 20 on the unit square, with a = exp(x[0]) and b = exp(x[1])."""
    waves = (2 * cells * np.sin(np.pi * np.arange(1, cells) / (2 * cells))) ** 2
    stretching, bed = np.exp(x[0]) * (waves[:, None] + waves), np.exp(x[1])
    modes = dstn(np.full((cells - 1, cells - 1), 20.0), 1, norm="ortho") / (stretching + bed)
    sensors = np.ix_(*[np.arange(1, 4) * cells // 4 - 1] * 2)
    sags, *slopes = (
        dstn(factor * modes, 1, norm="ortho")[sensors].ravel()
        for factor in (1, -stretching / (stretching + bed), -bed / (stretching + bed))
    )
    return sags - SAGS, np.transpose(slopes)


simulation = Adjustable(residuals, jac=True, levels=[8, 16, 32, 64, 128, 256, 512])
problem = {"residuals": simulation, "x0": [1.0, 1.0]}

if __name__ == "__main__":
    print(least_squares(simulation, problem["x0"], eps=1e-3))
