"""The 35 problems of Moré, Garbow and Hillstrom (ACM TOMS 7, 17–41, 1981), as f = Σ r_i².

The definitions, data and starts are the paper's. Where it leaves n or m open, the defaults are
those of Birgin, Gardenghi, Martínez and Santos's code. Variables are numbered from 0 here.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...support.errors import InputError
from ..entry import Entry, Params
from ..separable.structure import Structure
from .sums_of_squares import Residual, Term, linear, structure_of

Residuals = Iterator[Residual]

_BARD = "14 18 22 25 29 32 35 39 37 58 73 96 134 210 439", 100
_GAUSSIAN = "9 44 175 540 1295 2420 3521 3989 3521 2420 1295 540 175 44 9", 10_000
_MEYER = "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872", 1
_KOWALIK_Y = "1957 1947 1735 1600 844 627 456 342 323 235 246", 10_000
_KOWALIK_U = "40000 20000 10000 5000 2500 1670 1250 1000 833 714 625", 10_000
_OSBORNE_1 = (
    "844 908 932 936 925 908 881 850 818 784 751 718 685 658 628 603 580 558 538 522 506 490 478 "
    "467 457 448 438 431 424 420 414 411 406",
    1000,
)
_OSBORNE_2 = (
    "1366 1191 1112 1013 991 885 831 847 786 725 746 679 608 655 616 606 602 626 651 724 649 649 "
    "694 644 624 661 612 558 533 495 500 423 395 375 372 391 396 405 428 429 523 562 607 653 672 "
    "708 633 668 645 632 591 559 597 625 739 710 729 720 636 581 428 292 162 98 54",
    1000,
)
"""Each table is its whole numbers, and what they are divided by."""
_ROOT_A = math.sqrt(1e-5)  # The penalty functions have this weight.


def _data(table: tuple[str, int]) -> list[float]:
    return [int(word) / table[1] for word in table[0].split()]


def _each(*expressions: str) -> Callable[[int, int], Residuals]:
    """Return residuals that are written out. In more variables, each block of them repeats."""
    size = 1 + max(int(text[i + 1]) for text in expressions for i, c in enumerate(text) if c == "u")
    return lambda n, m: (
        [Term(text, range(i, i + size))] for i in range(0, n, size) for text in expressions
    )


def _fit(
    expression: str, rows: Callable[[int], Iterable[Sequence[float]]]
) -> Callable[[int, int], Residuals]:
    """Return one expression in all the variables, with the parameters of each of m rows."""
    return lambda n, m: ([Term(expression, range(n), row)] for row in rows(m))


def _times(step: float, m: int) -> list[float]:
    return [step * i for i in range(1, m + 1)]


def _sum(n: int) -> str:
    return "(" + " + ".join(f"p{j}*u{j}" for j in range(n)) + ")"


def _watson(n: int, m: int) -> Residuals:
    for t in (i / 29 for i in range(1, 30)):
        square = Term(f"-{_sum(n)}**2", range(n), [t**j for j in range(n)])
        yield [*(linear(j * t ** (j - 1), j) for j in range(1, n)), square, -1.0]
    yield [linear(1, 0)]
    yield [Term("u1 - u0*u0 - 1", [0, 1])]


def _penalty_1(n: int, m: int) -> Residuals:
    for j in range(n):
        yield [linear(_ROOT_A, j), -_ROOT_A]
    yield [*(Term("u0*u0", [j]) for j in range(n)), -0.25]


def _penalty_2(n: int, m: int) -> Residuals:
    grown = [Term("p0*exp(u0/10)", [j], [_ROOT_A]) for j in range(n)]
    yield [linear(1, 0), -0.2]
    for j in range(1, n):
        yield [grown[j], grown[j - 1], -_ROOT_A * (math.exp((j + 1) / 10) + math.exp(j / 10))]
    for j in range(1, n):
        yield [grown[j], -_ROOT_A * math.exp(-0.1)]
    yield [*(Term("p0*u0*u0", [j], [n - j]) for j in range(n)), -1.0]


def _variably_dimensioned(n: int, m: int) -> Residuals:
    total = n * (n + 1) / 2
    for j in range(n):
        yield [linear(1, j), -1.0]
    yield [*(linear(j + 1, j) for j in range(n)), -total]
    yield [Term(f"({_sum(n)} - {total})**2", range(n), range(1, n + 1))]


def _trigonometric(n: int, m: int) -> Residuals:
    cosines = [Term("-cos(u0)", [j]) for j in range(n)]
    for i in range(n):
        yield [float(n), *cosines, Term("p0*(1 - cos(u0)) - sin(u0)", [i], [i + 1])]


def _almost_linear(n: int, m: int) -> Residuals:
    for i in range(n - 1):
        yield [linear(1, i), *(linear(1, j) for j in range(n)), -(n + 1.0)]
    yield [Term(_product(range(n)), range(n)), -1.0]


def _product(variables: range) -> str:
    """The halves of a balanced product share their derivatives."""
    if len(variables) == 1:
        return f"u{variables[0]}"
    half = len(variables) // 2
    return f"({_product(variables[:half])}*{_product(variables[half:])})"


def _cube(weight: float, j: int, n: int) -> Term:
    return Term("p0*(u0 + p1)**3", [j], [weight, (j + 1) / (n + 1) + 1])


def _boundary_value(n: int, m: int) -> Residuals:
    for i in range(n):
        beside = (linear(-1, j) for j in (i - 1, i + 1) if 0 <= j < n)
        yield [linear(2, i), *beside, _cube(0.5 / (n + 1) ** 2, i, n)]


def _integral_equation(n: int, m: int) -> Residuals:
    t = _times(1 / (n + 1), n)
    for i in range(n):
        kernel = (t[min(i, j)] * (1 - t[max(i, j)]) for j in range(n))
        yield [linear(1, i), *(_cube(t[0] * k / 2, j, n) for j, k in enumerate(kernel))]


def _tridiagonal(n: int, m: int) -> Residuals:
    for i in range(n):
        beside = (linear(w, j) for w, j in ((-1, i - 1), (-2, i + 1)) if 0 <= j < n)
        yield [Term("(3 - 2*u0)*u0 + 1", [i]), *beside]


def _banded(n: int, m: int) -> Residuals:
    for i in range(n):
        band = (j for j in range(max(0, i - 5), min(n, i + 2)) if j != i)
        yield [Term("u0*(2 + 5*u0*u0) + 1", [i]), *(Term("-u0*(1 + u0)", [j]) for j in band)]


def _full_rank(n: int, m: int) -> Residuals:
    return ([*(linear((i == j) - 2 / m, j) for j in range(n)), -1.0] for i in range(m))


def _rank_1(n: int, m: int) -> Residuals:
    return ([*(linear(i * (j + 1), j) for j in range(n)), -1.0] for i in range(1, m + 1))


def _rank_1_with_zeros(n: int, m: int) -> Residuals:
    for i in range(m):
        yield [*(linear(i * (j + 1), j) for j in range(1, n - 1) if i < m - 1), -1.0]


def _chebyquad(n: int, m: int) -> Residuals:
    for i in range(1, m + 1):
        # Horner's rule in 2x − 1 keeps the digits that powers of x would lose.
        text = "0"
        for coefficient in np.polynomial.chebyshev.cheb2poly([0] * i + [1])[::-1].tolist():
            text = f"({text})*(2*u0 - 1) + {coefficient}"
        integral = 0.0 if i % 2 else -1 / (i * i - 1)
        yield [*(Term(f"({text})/{n}", [j]) for j in range(n)), -integral]


class _Definition(NamedTuple):
    title: str
    start: Sequence[float] | Callable[[int], Iterable[float]]
    """A start that is shorter than n repeats."""
    residuals: Callable[[int, int], Residuals]
    n: int = 0
    m: int = 0
    """The defaults of the sizes that can be chosen."""
    largest: int = 1000
    """Limit. These sizes are the paper's, or those up to which the formulas stay practical."""


def _on_grid(n: int) -> Iterator[float]:
    return (t * (t - 1) for t in _times(1 / (n + 1), n))


_ROSENBROCK = _each("10*(u1 - u0*u0)", "1 - u0")
_POWELL = _each("u0 + 10*u1", "sqrt(5)*(u2 - u3)", "(u1 - 2*u2)**2", "sqrt(10)*(u0 - u3)**2")
_ANGLE = f"(arctan(u1/u0)/{2 * math.pi} + where(u0 < 0, 0.5, 0))"
_DEFINITIONS = (
    _Definition("Rosenbrock", (-1.2, 1), _ROSENBROCK),
    _Definition(
        "Freudenstein and Roth",
        (0.5, -2),
        _each("u0 - 13 + ((5 - u1)*u1 - 2)*u1", "u0 - 29 + ((u1 + 1)*u1 - 14)*u1"),
    ),
    _Definition(
        "Powell badly scaled", (0, 1), _each("1e4*u0*u1 - 1", "exp(-u0) + exp(-u1) - 1.0001")
    ),
    _Definition("Brown badly scaled", (1, 1), _each("u0 - 1e6", "u1 - 2e-6", "u0*u1 - 2")),
    _Definition(
        "Beale",
        (1, 1),
        _each("1.5 - u0*(1 - u1)", "2.25 - u0*(1 - u1**2)", "2.625 - u0*(1 - u1**3)"),
    ),
    _Definition(
        "Jennrich and Sampson",
        (0.3, 0.4),
        _fit("2 + 2*p0 - exp(p0*u0) - exp(p0*u1)", lambda m: zip(_times(1, m))),
        m=10,
    ),
    _Definition(
        "helical valley",
        (-1, 0, 0),
        _each(f"10*(u2 - 10*{_ANGLE})", "10*(sqrt(u0*u0 + u1*u1) - 1)", "u2"),
    ),
    _Definition(
        "Bard",
        (1, 1, 1),
        _fit(
            "p0 - u0 - p1/(p2*u1 + p3*u2)",
            lambda m: ((y, i, 16 - i, min(i, 16 - i)) for i, y in enumerate(_data(_BARD), 1)),
        ),
    ),
    _Definition(
        "Gaussian",
        (0.4, 1, 0),
        _fit("u0*exp(-u1*((8 - p0)/2 - u2)**2/2) - p1", lambda m: enumerate(_data(_GAUSSIAN), 1)),
    ),
    _Definition(
        "Meyer",
        (0.02, 4000, 250),
        _fit("u0*exp(u1/(45 + 5*p0 + u2)) - p1", lambda m: enumerate(_data(_MEYER), 1)),
    ),
    _Definition(
        "Gulf research and development",
        (5, 2.5, 0.15),
        _fit(
            "exp(-absolute(25 + (-50*log(p0))**(2/3) - u1)**u2/u0) - p0",
            lambda m: zip(_times(0.01, m)),
        ),
        m=99,
        largest=100,
    ),
    _Definition(
        "Box three-dimensional",
        (0, 10, 20),
        _fit(
            "exp(-p0*u0) - exp(-p0*u1) - u2*(exp(-p0) - exp(-10*p0))",
            lambda m: zip(_times(0.1, m)),
        ),
        m=10,
    ),
    _Definition("Powell singular", (3, -1, 0, 1), _POWELL),
    _Definition(
        "Wood",
        (-3, -1, -3, -1),
        _each(
            *("10*(u1 - u0*u0)", "1 - u0", "sqrt(90)*(u3 - u2*u2)", "1 - u2"),
            *("sqrt(10)*(u1 + u3 - 2)", "(u1 - u3)/sqrt(10)"),
        ),
    ),
    _Definition(
        "Kowalik and Osborne",
        (0.25, 0.39, 0.415, 0.39),
        _fit(
            "p0 - u0*(p1*p1 + p1*u1)/(p1*p1 + p1*u2 + u3)",
            lambda m: zip(_data(_KOWALIK_Y), _data(_KOWALIK_U), strict=True),
        ),
    ),
    _Definition(
        "Brown and Dennis",
        (25, 5, -5, -1),
        _fit(
            "(u0 + p0*u1 - exp(p0))**2 + (u2 + u3*sin(p0) - cos(p0))**2",
            lambda m: zip(_times(0.2, m)),
        ),
        m=20,
    ),
    _Definition(
        "Osborne 1",
        (0.5, 1.5, -1, 0.01, 0.02),
        _fit(
            "p1 - u0 - u1*exp(-10*p0*u3) - u2*exp(-10*p0*u4)",
            lambda m: enumerate(_data(_OSBORNE_1)),
        ),
    ),
    _Definition(
        "Biggs EXP6",
        (1, 2, 1, 1, 1, 1),
        _fit(
            "u2*exp(-p0*u0) - u3*exp(-p0*u1) + u5*exp(-p0*u4)"
            " - (exp(-p0) - 5*exp(-10*p0) + 3*exp(-4*p0))",
            lambda m: zip(_times(0.1, m)),
        ),
        m=13,
    ),
    _Definition(
        "Osborne 2",
        (1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5),
        lambda n, m: (
            [
                y,
                Term("-u0*exp(-p0*u1)", [0, 4], [i / 10]),
                *(
                    Term("-u0*exp(-(p0 - u2)**2*u1)", [k, k + 4, k + 7], [i / 10])
                    for k in (1, 2, 3)
                ),
            ]
            for i, y in enumerate(_data(_OSBORNE_2))
        ),
    ),
    _Definition("Watson", (0,), _watson, n=6, largest=31),
    _Definition("extended Rosenbrock", (-1.2, 1), _ROSENBROCK, n=10, largest=100_000),
    _Definition("extended Powell singular", (3, -1, 0, 1), _POWELL, n=12, largest=100_000),
    _Definition("penalty I", lambda n: _times(1, n), _penalty_1, n=4, largest=100_000),
    _Definition("penalty II", (0.5,), _penalty_2, n=4),
    _Definition(
        "variably dimensioned",
        lambda n: (1 - t for t in _times(1 / n, n)),
        _variably_dimensioned,
        n=10,
        largest=50,
    ),
    _Definition("trigonometric", lambda n: [1 / n] * n, _trigonometric, n=10, largest=500),
    _Definition("Brown almost-linear", (0.5,), _almost_linear, n=40, largest=50),
    _Definition("discrete boundary value", _on_grid, _boundary_value, n=10, largest=100_000),
    _Definition("discrete integral equation", _on_grid, _integral_equation, n=10, largest=500),
    _Definition("Broyden tridiagonal", (-1,), _tridiagonal, n=10, largest=100_000),
    _Definition("Broyden banded", (-1,), _banded, n=10, largest=100_000),
    _Definition("linear, full rank", (1,), _full_rank, n=10, m=10, largest=500),
    _Definition("linear, rank 1", (1,), _rank_1, n=10, m=10, largest=500),
    _Definition("linear, rank 1 with zeros", (1,), _rank_1_with_zeros, n=10, m=10, largest=500),
    _Definition("Chebyquad", lambda n: _times(1 / (n + 1), n), _chebyquad, n=8, m=8, largest=20),
)
_BY_NAME = {f"MGH_{k:02}": each for k, each in enumerate(_DEFINITIONS, start=1)}
MGH = {
    name: Entry(
        name,
        "embedded",
        "unconstrained",
        each.n or len(each.start),  # type: ignore[arg-type]
        "example",
        defaults={key: size for key, size in (("N", each.n), ("M", each.m)) if size},
        description=f"Moré, Garbow and Hillstrom's {each.title} function",
    )
    for name, each in _BY_NAME.items()
}


def mgh_structure(name: str, params: Params) -> Structure:
    each = _BY_NAME[name]
    n = int(params.get("N", MGH[name].n or 0))
    m = int(params.get("M", max(n, each.m)))
    block = len(each.start) if each.residuals in (_ROSENBROCK, _POWELL) else 1  # type: ignore[arg-type]
    if not 2 <= n <= m <= each.largest or n % block:
        sizes = "2 ≤ N ≤ M" if each.n and each.m else "2 ≤ N" if each.n else f"{n} ≤ M"
        multiple = f", and N a multiple of {block}" * (block > 1)
        raise InputError(f"it needs {sizes} ≤ {each.largest}{multiple}")
    x0 = each.start(n) if callable(each.start) else np.resize(each.start, n)
    return structure_of(x0, each.residuals(n, m))
