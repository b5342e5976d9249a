"""Each form in which a user can give one function, behind the user's own counter."""

from collections import Counter

import numpy as np
from scipy import sparse
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

from arqp_cli import Adjustable, Estimate, FiniteSum

X0 = [-1.2, 1.0, 0.5]


class Tally:
    """Counts calls by name, and raises `error` in call number `fatal`."""

    def __init__(self, fatal=None, error=KeyboardInterrupt):
        self.calls, self.fatal, self.error = Counter(), fatal, error

    def __call__(self, name, function):
        def counted(*arguments):
            self.calls[name] += 1
            if self.calls.total() == self.fatal:
                raise self.error
            return function(*arguments)

        return counted


class Rounding:
    def __init__(self, tally):
        self.orders = [
            tally(*pair) for pair in zip("fgh", (rosen, rosen_der, rosen_hess), strict=True)
        ]

    def evaluate(self, x, order, accuracy):
        return Estimate(np.round(self.orders[order](x) / accuracy) * accuracy, accuracy)


def _rough(function):
    return lambda x, tol: function(x) + tol * np.sin(1e3 * x.sum())


def _edged(x):
    if x[2] > 1 + 1e-9:
        raise ValueError("outside the domain")
    return rosen(x[:2]) + 0.01 * (x[2] + 9) ** 2


def _finite_sum(t):
    data = np.random.default_rng(0).normal(3.0, 1.0, 4000)
    return FiniteSum(
        t("f", lambda x, rows: np.cosh(x[0] - data[rows]).sum() / 4000),
        [0.0],
        4000,
        jac=t("g", lambda x, rows: [np.sinh(x[0] - data[rows]).sum() / 4000]),
    )


def _large(t, **second):
    d = np.linspace(1, 2, 600)
    return {
        "fun": t("f", lambda x: d @ np.cosh(x)),
        "x0": np.ones(600),
        "jac": t("g", lambda x: d * np.sinh(x)),
    } | {name: t("h", function) for name, function in second.items()}


def _plain(t, **more):
    return {"fun": t("f", rosen), "x0": X0, "jac": t("g", rosen_der), **more}


_D = np.linspace(1, 2, 600)
FORMS = {
    "f alone": lambda t: {"fun": t("f", rosen), "x0": X0},
    "edge": lambda t: {"fun": t("f", _edged), "x0": [-1.2, 1.0, 1.0]},
    "float32": lambda t: _plain(t) | {"jac": t("g", lambda x: np.float32(rosen_der(x)))},
    "jac": _plain,
    "paired": lambda t: {
        "fun": t("f", lambda x, a: (a * rosen(x), list(a * rosen_der(x)))),
        "x0": X0,
        "args": (2.0,),
        "jac": True,
        "q": 2,
    },
    "hess": lambda t: _plain(t, hess=t("h", lambda x: rosen_hess(x).T), p=3),
    "hessp": lambda t: _plain(t, hessp=t("h", rosen_hess_prod)),
    "large hessp": lambda t: _large(t, hessp=lambda x, v: _D * np.cosh(x) * v),
    "sparse": lambda t: _large(t, hess=lambda x: sparse.diags_array(_D * np.cosh(x))),
    "adjustable": lambda t: {
        "fun": Adjustable(t("f", _rough(rosen)), t("g", _rough(rosen_der))),
        "x0": X0,
    },
    "adjustable f": lambda t: {"fun": Adjustable(t("f", _rough(rosen))), "x0": X0, "eps": 1e-3},
    "finite sum": lambda t: {"fun": _finite_sum(t), "oracle": "subsample", "variant": "lean"},
    "oracle": lambda t: {"fun": Rounding(t), "x0": X0},
}


def essence(result):
    """All that must not depend on a journal or on workers."""
    fields = {k: v for k, v in result.items() if "seconds" not in k and k != "replayed"}
    return {k: v.tobytes() if isinstance(v, np.ndarray) else repr(v) for k, v in fields.items()}


def path_of(result):
    """The same without the counts of calls, to which a resumed run adds those that it repeats."""
    calls = "nfev", "njev", "nhev", "calls_by_level"
    return {name: value for name, value in essence(result).items() if name not in calls}
