"""Commands, loads, JAX, sums and journals: our time against a peer's, at a small and a large size.

python benchmarks/other_doors.py [WORD ...]

A WORD chooses the rows whose label holds it. The rows for SIF files need CUTEst.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache, partial
from itertools import chain
from pathlib import Path

import numpy as np
from common import ARQP, ROOT, names_in
from doors import EPS, logistic
from scipy import optimize
from tables import publish

import arqp_cli

sys.path.append(str(ROOT / "examples"))

ROUNDS = 3
LOADS = ("GENROSE", "N", 100), ("NONCVXUN", "N", 10_000)
OURS = "import arqp_cli; arqp_cli.load_problem({name!r}, {source!r}, {size}).gradient"
PYCUTEST = "import pycutest; pycutest.import_problem({name!r}, sifParams={size})"
PROFILES = """
import sys, numpy as np, pandas as pd
from matplotlib.figure import Figure
table = pd.read_csv(sys.argv[1], low_memory=False)
for metric in "f_evals", "derivative_evals", "derivative_cost", "seconds":
    work = table.pivot_table(metric, ["problem", "seed"], ["variant", "p"])
    axes = Figure().subplots()
    for name, ratios in work.div(work.min(axis=1), axis=0).items():
        axes.semilogx(np.sort(ratios), np.linspace(0, 1, len(ratios)), label=str(name))
    axes.legend()
    axes.figure.savefig(metric + ".svg")
"""
LOOP = """
import itertools, sys, arqp_cli
for name, *settings in map(str.split, sys.argv[2:]):
    problem = arqp_cli.load_problem(name, "embedded", dict(each.split("=") for each in settings))
    for variant, p, seed in itertools.product(("paper", "lean"), (2, 3), range(int(sys.argv[1]))):
        arqp_cli.minimize(problem, oracle="noise", variant=variant, p=p, seed=seed)
"""
MERGE = """
import sys, pandas as pd
old, new = (pd.read_csv(sys.argv[1], low_memory=False) for _ in range(2))
print(old.merge(new, on="run").query("f_evals_y > 1.3 * f_evals_x"))
"""


def process(*words, is_first=False):
    """A first run has empty caches."""
    with tempfile.TemporaryDirectory() as empty:
        folder = os.path.abspath(empty if is_first else "caches")
        os.makedirs(folder, exist_ok=True)
        environment = os.environ | dict.fromkeys(("ARQP_CACHE", "PYCUTEST_CACHE"), folder)
        subprocess.run([*map(str, words)], check=True, capture_output=True, env=environment)


def command(line):
    return partial(process, *ARQP, *line.split())


def script(code, *words, **how):
    return partial(process, sys.executable, "-c", code, *words, **how)


def swept(seeds, flags=""):
    """Return a new sweep's table, with 168 rows for each seed."""
    grid = f"--variant paper --variant lean --p 2 --p 3 --seeds {seeds}"
    Path(f"{seeds}.csv").unlink(missing_ok=True)
    command(f"sweep list --source embedded {grid} {flags} --out {seeds}.csv")()
    return f"{seeds}.csv"


table_of = cache(swept)


def commands():
    start = script("import scipy.optimize")
    for line in "--help", "doctor", "list", "info ROSENBR", "solve ROSENBR", "complexity ROSENBR":
        source = " --source embedded" * (line not in ("--help", "doctor"))
        yield f"`arqp {line}`", "`import scipy.optimize`", [(command(line + source), start)]
    pairs = ((partial(swept, k, "--jobs 1"), script(LOOP, k, *names_in("list"))) for k in (1, 10))
    yield "`arqp sweep` on one core, 168 and 1,680 runs", "a loop over `minimize`", pairs
    pairs = (
        (command(f"report {name} --out page.html"), script(PROFILES, name))
        for name in map(table_of, (1, 60))
    )
    yield "`arqp report`, 168 and 10,080 rows", "four profiles by pandas", pairs
    pairs = ((command(f"compare {n} {n}"), script(MERGE, n)) for n in map(table_of, (1, 60)))
    yield "`arqp compare`, the same", "a merge by pandas", pairs


def loads():
    def pairs(source, is_first):
        for name, key, value in LOADS:
            codes = (each.format(name=name, source=source, size={key: value}) for each in both)
            yield [script(code, is_first=is_first) for code in codes]

    both = OURS, PYCUTEST
    for source in "embedded", "sif", "pycutest":
        for when in "first", "later":
            yield f"`{source}`, a {when} load", f"pycutest's {when}", pairs(source, when == "first")

    def cubic(source, name, key, value):
        problem = arqp_cli.load_problem(name, source, {key: value})
        return lambda: arqp_cli.minimize(problem, p=3, variant="lean")

    sizes = LOADS[0], ("BDQRTIC", "N", 10_000)
    runs = ([cubic(source, *size) for source in ("pycutest", "sif")] for size in sizes)
    yield "p = 3 through `pycutest`", "the same through `sif`", runs


def by_jax(n):
    """Both sides compile anew in each run, as a user's script does."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(n)
    rows = rng.normal(size=(3 * n, n)) * np.geomspace(1, 0.1, n)
    rows *= np.sign(rows @ rng.normal(0, 3 / n**0.5, n) + rng.logistic(size=3 * n))[:, None]

    def f(x, rows):
        return jnp.logaddexp(0, -rows @ x).mean() + 1e-3 * x @ x

    def ours():
        jax.clear_caches()
        assert arqp_cli.minimize(f, np.zeros(n), (rows,), autodiff="jax", eps=EPS).success

    def theirs():
        jax.clear_caches()
        both, data = jax.jit(jax.value_and_grad(f)), jnp.asarray(rows)
        options = {"gtol": EPS / n**0.5, "ftol": 0}
        optimize.minimize(both, np.zeros(n), (data,), "L-BFGS-B", True, options=options)

    return ours, theirs


def of_a_sum(samples, n, **options):
    from logistic import problem

    total = problem(samples, n, 0.01, 1)
    given = {"jac": total.gradient, "hess": total.hessian, "options": {"gtol": EPS}}
    return (
        partial(arqp_cli.minimize, total, eps=EPS, **options),
        partial(optimize.minimize, total.value, total.x0, method="trust-exact", **given),
    )


def with_a_journal(n, is_resumed):
    if n <= 1000:
        f, gradient, _, x0 = logistic(np.random.default_rng(n), n)
    else:
        weights, x0 = np.geomspace(1, 100, n), np.ones(n)
        f, gradient = lambda x: weights @ np.cosh(x), lambda x: weights * np.sinh(x)

    def kept():
        if not is_resumed:
            Path(f"{n}.journal").unlink(missing_ok=True)
        plain(journal=f"{n}.journal")

    plain = partial(arqp_cli.minimize, f, x0, jac=gradient, eps=EPS)
    return kept, plain


def library():
    yield "JAX, n = 20 and 1,000", "L-BFGS-B on JAX's `jit`", map(by_jax, (20, 1000))
    sizes = (2000, 10), (200_000, 100)
    yield "`FiniteSum`, 2,000 and 200,000 terms", "trust-exact", (of_a_sum(*s) for s in sizes)
    pairs = (of_a_sum(*size, oracle="subsample") for size in sizes)
    yield "the same with `subsample`", "trust-exact", pairs
    for label, is_resumed in ("a journal, n = 20 and 100,000", False), ("its replay", True):
        yield label, "a run without one", (with_a_journal(n, is_resumed) for n in (20, 100_000))


def least_seconds(pair):
    """They take turns, as speed drifts. The first round fills the caches."""
    rounds = np.zeros((ROUNDS + 1, 2))
    for place in np.ndindex(rounds.shape):
        start = time.perf_counter()
        pair[place[1]]()
        rounds[place] = time.perf_counter() - start
    return rounds[1:].min(axis=0)


def main(*words):
    table = []
    for label, peer, pairs in chain(commands(), loads(), library()):
        if not words or any(word in label for word in words):
            found = [least_seconds(pair) for pair in pairs]
            print(label, *(f"{ours:.3f} s / {theirs:.3f} s" for ours, theirs in found), flush=True)
            table.append([label, peer, *[*(ours / theirs for ours, theirs in found), None][:2]])
    publish("other-doors", ["our time / the peer's", "peer", "small", "large"], table)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        main(*sys.argv[1:])
