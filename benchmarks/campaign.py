"""Random polynomials with singular and badly scaled Hessians, and each claim judged exactly.

    python benchmarks/campaign.py [RUNS] [WORKERS]

The functions are f(x) = Σ_r P_r(a_r'x), for polynomials P_r of degree up to 6. Every value is
computed in rational arithmetic, or is exact in doubles, and is handed over with a true bound on
its rounding. So a `proved` is a claim about the polynomial itself. Two thirds of the dense runs
have a box: a mixed one, a narrow one, or one with the start at a degenerate corner.
"""

import itertools
import math
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import gmpy2
import numpy as np
from gmpy2 import mpq as Fraction
from scipy import optimize, sparse

from arqp_cli import Estimate, minimize

UNIT = np.finfo(float).eps / 2
SPARSE_EVERY = 100
KINDS = "dense", "narrow box", "box", "dense", "degenerate box", "box"
PROMISED_BOUNDS = 6


def exact(values):
    return np.array([Fraction(v) for v in np.ravel(values).tolist()]).reshape(np.shape(values))


def upper_root(square):
    """A rational number just above the square root."""
    root = Fraction(math.sqrt(square) * (1 + 4 * UNIT) + 1e-160)
    assert root * root >= square
    return root


class Ridges:
    """Σ_r P_r(a_r'x), with whole numbers in the rows a_r. It is its own oracle."""

    def __init__(self, rows, coefficients, adversarial):
        self.rows, self.coefficients, self.adversarial = rows, coefficients, adversarial
        self.n = rows.shape[1]
        self._terms = [
            [(k, Fraction(c)) for k, c in enumerate(p) if c] for p in coefficients.tolist()
        ]
        self._whole = sparse.csr_array(rows).astype(int)
        self._last = None, None

    def times(self, x):
        """A x in rational arithmetic."""
        a, x = self._whole, list(x)
        spans = zip(a.indptr, a.indptr[1:], strict=False)
        data, columns = a.data.tolist(), a.indices.tolist()
        return [
            sum(data[k] * x[columns[k]] for k in range(*span) if x[columns[k]]) for span in spans
        ]

    def weights(self, x, order):
        """P_r's derivative of this order at a_r'x, exactly."""
        if self._last[0] != x.tobytes():
            self._last = x.tobytes(), self.times(exact(x))
        return [
            sum(
                (
                    c * math.perm(k, order) * t ** (k - order)
                    for k, c in p
                    if k == order or (k > order and t)
                ),
                Fraction(0),
            )
            for p, t in zip(self._terms, self._last[1], strict=True)
        ]

    def gradient(self, x):
        total, a = [Fraction(0)] * self.n, self._whole.tocoo()
        weights = self.weights(x, 1)
        for r, i, entry in zip(a.row.tolist(), a.col.tolist(), a.data.tolist(), strict=True):
            total[i] += entry * weights[r] if weights[r] else 0
        return total

    def hessian(self, x):
        """As {(i, j): entry}."""
        total, a = Counter(), self._whole
        for r, weight in enumerate(self.weights(x, 2)):
            span = slice(a.indptr[r], a.indptr[r + 1])
            row = list(zip(a.indices[span].tolist(), a.data[span].tolist(), strict=True))
            for i, left in row if weight else ():
                for j, right in row:
                    total[i, j] += left * right * weight
        return total

    def evaluate(self, x, order, accuracy):
        if not np.abs(x).max() < 1e20:
            return Estimate(np.full((self.n,) * order, np.inf), 0.0)
        value, rounding = self._rounded(x, order)
        room = 0.99 * (accuracy - rounding) if self.adversarial else 0.0
        size = abs(value).max() * self.n if order else abs(value)
        if order > 2 or not room > 1000 * UNIT * size:
            return Estimate(value, rounding)
        # Lower f, shorten the gradient, and add curvature: each hides descent.
        if order == 1:
            value = value * max(0.0, 1 - room / (np.linalg.norm(value) or 1.0))
        else:
            value = value + room * (sparse.eye_array(self.n) if order else -1)
        return Estimate(value, accuracy)

    def _rounded(self, x, order):
        if order == 0:
            true = sum(self.weights(x, 0))
            return float(true), 2 * abs(float(true - Fraction(float(true))))
        if order == 3:
            weights, a = np.array(self.weights(x, 3), dtype=float), self.rows
            error = (len(a) + 4) * 2 * UNIT * np.abs(weights) @ np.linalg.norm(a, axis=1) ** 3
            return np.einsum("r,ri,rj,rk->ijk", weights, a, a, a), error
        true = dict(enumerate(self.gradient(x))) if order == 1 else self.hessian(x)
        entries = [float(v) for v in true.values()]
        errors = [float(v - Fraction(e)) for v, e in zip(true.values(), entries, strict=True)]
        bound = 1.01 * math.hypot(*errors)
        if order == 1:
            return np.array(entries), bound
        places = np.array(list(true), dtype=int).reshape(-1, 2).T
        return sparse.csr_array((entries, tuple(places)), shape=(self.n, self.n)), bound


def draw(seed):
    """A function, a start and settings. The origin is often on the very edge of optimality."""
    rng = np.random.default_rng(seed)
    large = seed % SPARSE_EVERY == 0
    q = int(rng.integers(1, 3 if large else 4))
    n = int(10 ** rng.uniform(2.2, 3.302)) if large else int(rng.integers(1, 13))
    eps = 10.0 ** int(rng.integers(-8, -2))
    if large:
        bands = [np.ones(n), *(rng.integers(-1, 2, n - k).astype(float) for k in (1, 2))]
        rows = sparse.diags_array(bands, offsets=[0, 1, 2]).tocsr()
    else:
        rows = rng.integers(-2, 3, (n + rng.integers(2), n)).astype(float)
        rows[: n * (rng.random() < 0.3)] *= 0
        rows[:n] += np.eye(n)
    m, low = rows.shape[0], rng.uniform(-12, 16)
    scales = 10 ** rng.uniform(low, min(16, low + rng.choice([0, 3, 28])), m)
    # Powers of two keep the Hessian exact, so that only the solver's own rounding is in play.
    scales = 2.0 ** np.round(np.log2(scales)) if rng.random() < 0.6 else scales
    flat = rng.random(m) < rng.choice([0, 1.5 / m, 0.5])
    coefficients = np.zeros((m, 7))
    nearly = rng.choice([0, 0, 1, -1], m) * eps * 10 ** rng.uniform(-2, 1, m)
    coefficients[:, 2] = np.where(flat, nearly, scales)
    coefficients[:, 1] = (rng.random() < 0.3) * eps * rng.standard_normal(m) / m
    steep = 10 ** rng.uniform(-7, 1) * rng.standard_normal(m)
    coefficients[:, 3] = steep * (rng.random(m) < rng.choice([0, 1.5 / m, 1]))
    coefficients[:, rng.choice([4, 6])] = 10 ** rng.uniform(-2, 1)
    x0 = np.zeros(n)
    if not large and rng.random() < 0.3:
        x0 = 10 ** rng.uniform(-9, -1) * rng.standard_normal(n)
    options = {
        "q": q,
        "eps": eps,
        "max_iter": int(rng.choice([1, 3] if large or q == 3 else [3, 12])),
    }
    options |= {
        "variant": str(rng.choice(["paper", "lean"])),
        "accuracy0": eps * 10.0 ** rng.integers(-5, 0),
    }
    adversarial, kind = bool(rng.integers(2)), kind_of(seed)
    if kind == "box":
        rooms = rng.choice([0, 0, eps, 1e-2, np.inf, np.inf, np.inf], (2, n))
    elif kind == "narrow box":
        rooms = 10 ** rng.uniform(-9, -2) * rng.choice([0, 1e-3, 1, 1, 1, 30], (2, n))
        coefficients[:, 2] *= np.where(rng.random(m) < rng.choice([0, 1 / m, 1]), -1, 1)
    elif kind == "degenerate box":
        rooms, x0 = rng.choice([1, np.inf]) * np.ones((2, n)), np.zeros(n)
        rooms[0, : rng.integers(1, PROMISED_BOUNDS + 1)] = 0
        rows, coefficients = with_products(rng, rows, coefficients, rooms[0] == 0, scales.mean())
    if "box" in kind:
        options["bounds"] = optimize.Bounds(x0 - rooms[0], x0 + rooms[1])
    return Ridges(rows, coefficients, adversarial), x0, options


def kind_of(seed):
    return "sparse" if seed % SPARSE_EVERY == 0 else KINDS[seed % len(KINDS)]


def with_products(rng, rows, coefficients, is_on_bound, scale):
    """Add terms in x_i x_j, most of them positive, so that the least curvature is not feasible."""
    units = np.eye(len(is_on_bound))[is_on_bound]
    for left, right in itertools.combinations(units, 2):
        terms = np.zeros((2, coefficients.shape[1]))
        terms[:, 2] = scale * rng.choice([-3, 0, 1, 4, 20, 20]) * np.array([1, -1])
        rows = np.vstack([rows, left + right, left - right])
        coefficients = np.vstack([coefficients, terms])
    return rows, coefficients


def semidefinite(entries, size):
    """Gaussian elimination in rational arithmetic, on {(i, j): entry}."""
    rows = [{} for _ in range(size)]
    for (i, j), entry in entries.items():
        if i <= j and entry:
            rows[i][j] = entry
    for i, row in enumerate(rows):
        pivot = row.pop(i, 0)
        if pivot < 0 or (pivot == 0 and any(row.values())):
            return False
        for j, left in row.items() if pivot else ():
            factor = left / pivot
            for k, right in row.items():
                if k >= j:
                    rows[j][k] = rows[j].get(k, 0) - factor * right
    return True


def second_order_holds(function, x, eps, radius):
    """By the S-lemma, it does exactly if some λ makes the bordered matrix semidefinite."""
    n, limit = function.n, Fraction(eps) * Fraction(radius) ** 2
    gradient, hessian = function.gradient(x), function.hessian(x)

    def number(value):
        # Rational numbers grow along a band of 2,000 rows. 400 bits do not.
        return gmpy2.mpfr(value) if n > 100 else value

    def holds(share, bordered=True):
        entries = Counter(hessian)
        entries.update({(i, i): share * Fraction(eps) for i in range(n)})
        if bordered:
            entries.update(
                {(i, n): g for i, g in enumerate(gradient)} | {(n, n): (1 - share) * limit}
            )
        with gmpy2.context(precision=400):
            return semidefinite({place: number(Fraction(v)) for place, v in entries.items()}, n + 1)

    shares = [Fraction(1, 2), Fraction(49, 50), Fraction(1, 50), Fraction(1), Fraction(0)]
    if any(map(holds, shares)):
        return True
    if not holds(Fraction(1), bordered=False):
        return False
    return any(holds(Fraction(k, 4096)) for k in sorted(range(1, 4096), key=lambda k: -(k & -k)))


def face_rays(hessian, low, high):
    """The least eigenvector on each face that up to 8 active bounds make, and on 64 near faces."""
    rng, near = np.random.default_rng(0), np.minimum(-low, high) < 1
    faces = [*(~near | (rng.random((64, len(low))) < 0.5))]
    active = np.flatnonzero((low == 0) != (high == 0))[:8]
    for freed in itertools.product([False, True], repeat=len(active)):
        faces.append((low < 0) & (high > 0))
        faces[-1][active] = freed
    for free in np.unique(faces, axis=0):
        ray = np.zeros(len(low))
        ray[free] = np.linalg.eigh(hessian[free][:, free])[1][:, :1].ravel()
        yield ray


def without_near_bounds(gradient, low, high):
    """The feasible directions. A variable whose bound is binding keeps its other bound too."""
    slopes, near = np.array([float(g) for g in gradient]), 1e-9 * np.minimum(high - low, 1)
    is_kept = ((low == 0) & (slopes > 0)) | ((high == 0) & (slopes < 0))
    return np.where(is_kept | (low >= -near), low, -np.inf), np.where(
        is_kept | (high <= near), high, np.inf
    )


def no_descent(function, x, eps, radius, order=3, low=-np.inf, high=np.inf):
    """No search can confirm order 3, or order 2 in a box. A descent is checked exactly."""
    a, weights = function.rows, [function.weights(x, k) for k in (1, 2, 3)]
    weights[2] = [w * (order == 3) for w in weights[2]]
    w1, w2, w3 = (np.array(w, dtype=float) for w in weights)
    level = Fraction(eps) * Fraction(radius) ** order / math.factorial(order)
    # The ridges' own coordinates show flat directions that the Hessian's rounding hides.
    rng, inverse = np.random.default_rng(0), np.linalg.pinv(a)
    stiff = a[np.abs(w2) > 1e3 * eps]
    singular, turn = np.linalg.svd(np.vstack([stiff, np.zeros(function.n)]))[1:]
    flat = turn[(singular > 1e-9).sum() :]
    lean = rng.standard_normal((100, len(a))) / (np.abs(w2) + eps)
    rays = [inverse.T, lean @ inverse.T, rng.standard_normal((200, len(flat))) @ flat]
    rays += face_rays(a.T * w2 @ a, low, high) if np.ndim(low) else []
    rays = np.vstack([*rays, rng.standard_normal((100, function.n))])
    rays = rays[np.linalg.norm(rays, axis=1) > 0]
    rays *= radius / np.linalg.norm(rays, axis=1)[:, None]
    points = np.vstack([t * rays for t in (1, -1, 0.3, -0.3, 0.01, -0.01)]).clip(low, high)

    def change(d):
        t = d @ a.T
        return (t @ w1 + t**2 @ w2 / 2 + t**3 @ w3 / 6) / float(level)

    def inside(y):
        return np.clip(radius * y / max(1.0, np.linalg.norm(y)), low, high)

    start = points[change(points).argmin()]
    refined = optimize.minimize(lambda y: change(inside(y)), start / radius, options={"maxiter": 8})
    for d in start, inside(np.nan_to_num(refined.x)):
        d = exact(d)
        d = d * min(1, Fraction(radius) / upper_root(d @ d))
        terms = zip(function.times(d), *weights, strict=True)
        if -sum(t * (u + t * (v / 2 + t * w / 6)) for t, u, v, w in terms) > level:
            return False
    return True


def judged(seed):
    """The run's kind, its claim, and whether that is true."""
    function, x0, options = draw(seed)
    with warnings.catch_warnings(action="ignore"):
        result = minimize(function, x0, **options)
        x, eps, true = result.x, options["eps"], True
        box = options.get("bounds")
        low, high = (box.lb - x, box.ub - x) if box else (-np.inf, np.inf)
        if result.success:
            slopes = np.broadcast(function.gradient(x), low, high)
            free = [g for g, down, up in slopes if (down if g > 0 else up)]
            true = sum(g * g for g in free) <= Fraction(eps) ** 2 and np.all(
                (low <= 0) & (high >= 0)
            )
            regions = [(low, high)]
            if box:
                regions.append(without_near_bounds(function.gradient(x), low, high))
            for order, radius in enumerate(result.delta[1:], start=2):
                if order == 2 and not box:
                    true = true and second_order_holds(function, x, eps, radius)
                else:
                    true = true and all(
                        no_descent(function, x, eps, radius, order, *ends) for ends in regions
                    )
    return f"q = {options['q']}, {kind_of(seed)}", result.certificate or result.reason, true


def main():
    runs, workers = ([int(word) for word in sys.argv[1:]] + [100_000, 2][len(sys.argv) - 1 :])[:2]
    tally = Counter()
    with ProcessPoolExecutor(workers) as pool:
        for seed, (kind, claim, true) in enumerate(pool.map(judged, range(runs), chunksize=50)):
            tally.update([(kind, "runs"), (kind, claim), (kind, f"false {claim}" * (not true))])
            if not true:
                print(f"seed {seed}: false {claim}", flush=True)
    names = ["runs", "proved", "estimated", "accuracy_floor", "false proved", "false estimated"]
    kinds = sorted({kind for kind, _ in tally})
    rows = [[kind, *(tally[kind, name] for name in names)] for kind in kinds]
    show(["", *names], rows)
    groups = {
        f"q = {q}": [kind for kind in kinds if kind.startswith(f"q = {q}")] for q in (1, 2, 3)
    }
    sums = [[q, *(sum(tally[k, name] for k in own) for name in names)] for q, own in groups.items()]
    publish("campaign", ["", *names], sums)


if __name__ == "__main__":
    from common import show
    from tables import publish

    main()
