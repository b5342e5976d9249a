"""Draw the accuracy and the work of each call of two runs.

python benchmarks/accuracy_figure.py
"""

import numpy as np
from common import RESULTS
from dynamic_accuracy import adjustable, informed_peer
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from workloads import meshes, odes

from arqp_cli import least_squares

SEED = 1
RUNS = {"an ODE fit, by tol": odes.Predators, "a PDE fit, by mesh size": meshes.Heat}
BLUE, ORANGE = "#0072B2", "#D55E00"


def calls_of(kind):
    """For each call: the gradient's norm, its true error, and the work."""
    load, rows = kind(SEED), []

    def recorded(x, level):
        before, (r, jacobian) = load.work, load.evaluate(x, level)
        error = r @ jacobian - load.true_gradient(x)
        rows.append([np.linalg.norm(r @ jacobian), np.linalg.norm(error), load.work - before])
        return r, jacobian

    least_squares(adjustable(load, recorded), load.x0, eps=load.eps)
    return np.transpose(rows)


def main():
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    columns = figure.subplots(2, 2, sharex="col", height_ratios=(3, 2)).T
    for (title, kind), (top, bottom) in zip(RUNS.items(), columns, strict=True):
        peer_work = informed_peer(kind, SEED)[1]
        norms, errors, work = calls_of(kind)
        numbers = np.arange(1, len(work) + 1)
        top.semilogy(numbers, norms, "o-", color=BLUE, label="gradient norm")
        top.semilogy(numbers, errors, "s--", color=ORANGE, label="its true error")
        top.axhline(kind.eps, color="gray", linestyle=":", label="ε")
        top.set_title(title)
        bottom.bar(numbers, 100 * work / peer_work, color=BLUE)
        bottom.set_title(f"in all, {work.sum() / peer_work:.0%} of SciPy's work", size="medium")
        bottom.set_xlabel("call")
        bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    columns[1][0].legend(frameon=False, loc="upper right")
    columns[0][1].set_ylabel("work, in % of\nSciPy's whole run")
    RESULTS.mkdir(parents=True, exist_ok=True)
    figure.savefig(RESULTS / "accuracy-by-call.png", dpi=110)


if __name__ == "__main__":
    main()
