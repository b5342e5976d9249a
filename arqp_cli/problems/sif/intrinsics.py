"""Fortran's intrinsic functions of real and integer numbers, as nodes of a formula graph."""

from __future__ import annotations

import math
import sys
from functools import reduce

from ...errors import InputError
from ...separable.expressions import Graph

_CIRCULAR = ("SIN", "COS", "TAN", "SINH", "COSH", "TANH")
_PLAIN = {name: name.lower() for name in ("EXP", "LOG", "SQRT", "ERF", "ERFC", "GAMMA", *_CIRCULAR)}
_PLAIN |= {f"A{name}": f"arc{name.lower()}" for name in (*_CIRCULAR, "TAN2")}
_PLAIN |= {"ABS": "absolute", "INT": "trunc", "AINT": "trunc", "FLOOR": "floor", "DPROD": "mul"}
_PLAIN |= {"HYPOT": "hypot", "LOG_GAMMA": "gammaln", "BESSEL_JN": "jv", "BESSEL_YN": "yv"}
_LIMITS = {"EPSILON": sys.float_info.epsilon, "HUGE": sys.float_info.max}
_LIMITS |= {"TINY": sys.float_info.min}
_BESSEL = ("BESSEL_J0", "BESSEL_J1", "BESSEL_Y0", "BESSEL_Y1")
_OTHER_NAMES = {
    "ABS": "IABS",
    "LOG": "ALOG",
    "LOG10": "ALOG10",
    "MAX": "MAX0 AMAX0 AMAX1 DMAX1",
    "MIN": "MIN0 AMIN0 AMIN1 DMIN1",
    "SIGN": "ISIGN",
    "DIM": "IDIM",
    "MOD": "AMOD",
    "DBLE": "FLOAT DFLOAT REAL SNGL",
    "INT": "IFIX IDINT",
    "AINT": "DINT",
    "NINT": "IDNINT",
    "ANINT": "DNINT",
    "LOG_GAMMA": "ALGAMA DLGAMA LGAMMA",
    **{name: f"BES{name[-2:]} DBES{name[-2:]}" for name in (*_BESSEL, "BESSEL_JN", "BESSEL_YN")},
}
_NAMES = (*_PLAIN, *_LIMITS, *_OTHER_NAMES, "ERFC_SCALED", "CEILING", "MODULO", "MERGE")
GENERIC = {f"D{name}": name for name in _NAMES} | {
    other: name for name in _NAMES for other in (name, *_OTHER_NAMES.get(name, "").split())
}
"""For each name that a formula may use, the generic function."""
_ARGUMENTS = dict.fromkeys(("ATAN2", "SIGN", "DIM", "MOD", "MODULO", "DPROD", "HYPOT"), 2)
_ARGUMENTS |= {"BESSEL_JN": 2, "BESSEL_YN": 2, "MERGE": 3}


def is_whole(name: str, whole: list[bool]) -> bool:
    """Whether the result has the type INTEGER, given which arguments have it."""
    generic = GENERIC[name]
    keeps_type = generic in ("ABS", "MAX", "MIN", "SIGN", "DIM", "MOD", "MODULO", "MERGE")
    if keeps_type and name not in ("AMAX0", "AMIN0"):
        return all(whole[:2] if generic == "MERGE" else whole)
    return generic in ("INT", "NINT", "FLOOR", "CEILING")


def applied(graph: Graph, name: str, nodes: list[int]) -> int:
    generic, count = GENERIC[name], len(nodes)
    if (name, count) == ("ATAN", 2):
        generic = "ATAN2"
    if count < 2 if generic in ("MAX", "MIN") else count != _ARGUMENTS.get(generic, 1):
        raise InputError(f"{name} cannot take {count} argument{'s' * (count > 1)}")
    f, a, b = graph.apply, nodes[0], nodes[-1]

    def signed(size: int, by: int) -> int:
        return f("where", f("lt", by, graph.zero), f("negative", size), size)

    match generic:
        case "MAX":
            return reduce(lambda u, v: f("where", f("lt", u, v), v, u), nodes)
        case "MIN":
            return reduce(lambda u, v: f("where", f("lt", v, u), v, u), nodes)
        case "SIGN":
            return signed(f("absolute", a), b)
        case "DIM":
            return f("where", f("lt", b, a), f("sub", a, b), graph.zero)
        case "MOD" | "MODULO":
            quotient = f("trunc" if generic == "MOD" else "floor", f("div", a, b))
            return f("sub", a, f("mul", quotient, b))
        case "LOG10":
            return f("div", f("log", a), graph.constant(math.log(10)))
        case "NINT" | "ANINT":
            return f("trunc", f("add", a, signed(graph.constant(0.5), a)))
        case "CEILING":
            return f("negative", f("floor", f("negative", a)))
        case "MERGE":
            return f("where", b, a, nodes[1])
        case "ERFC_SCALED":
            return f("erfcx", graph.zero, a)
        case "DBLE":
            return a
    if generic in _BESSEL:
        return f(f"{generic[-2].lower()}v", graph.constant(int(generic[-1])), a)
    return graph.constant(_LIMITS[generic]) if generic in _LIMITS else f(_PLAIN[generic], *nodes)
