"""The oracles and the peers by name, with what each reads. No numerics are imported here."""

from __future__ import annotations

import ast
import contextlib
import importlib.util
import re
from typing import Any, NamedTuple

from ..support.errors import InputError
from ..support.own_code import file_of, sources


class OracleKind(NamedTuple):
    """What the plan and the table need to know of an oracle, without importing it."""

    settings: tuple[str, ...] = ()
    """The settings that only this oracle reads."""
    work: tuple[str, ...] = ()
    """The columns in which it reports its own work."""
    adds_error: bool = True
    needs_formulas: bool = False


ORACLES = {
    "noise": OracleKind(("noise", "noise_level", "noise_floor", "failure_probability")),
    "exact": OracleKind(adds_error=False),
    "precision": OracleKind(
        work=("float16_evals", "float32_evals", "float64_evals", "energy"),
        needs_formulas=True,
    ),
    "finite-difference": OracleKind(("given_order",), ("lower_order_evals",), False),
    "subsample": OracleKind(("failure_probability",), ("terms",), needs_formulas=True),
}


def oracle_kind(oracle: str, curvature: str) -> OracleKind:
    """Return an oracle's entry. On exact values, a secant matrix may difference its gradients."""
    is_secant = oracle == "exact" and curvature == "secant"
    return ORACLES["finite-difference" if is_secant else oracle]


class Peer(NamedTuple):
    entry: str
    """The module in `runs/peers`, and its function that takes the harness and the options."""
    options: dict[str, Any]
    order: int = 2
    """The highest derivative that it asks for."""
    needs: tuple[str, str] | None = None
    """The module that it imports, and the package that provides it."""
    takes_bounds: bool = False
    takes_residuals: bool = False


HIGHEST_PEER_ORDER = 2
"""Limit. A peer is judged by the gradient and the least eigenvalue, which say no more."""
_GALAHAD = "galahad", "galahad-optrove"
PEERS = {
    "trust-exact": Peer("scipy:solve", {"method": "trust-exact"}),
    "bfgs": Peer("scipy:solve", {"method": "BFGS"}, 1),
    "bfgs-2-point": Peer("scipy:solve", {"method": "BFGS", "differences": "2-point"}, 0),
    "bfgs-3-point": Peer("scipy:solve", {"method": "BFGS", "differences": "3-point"}, 0),
    "l-bfgs-b": Peer("scipy:solve", {"method": "L-BFGS-B"}, 1, takes_bounds=True),
    "cobyqa": Peer("scipy:solve_cobyqa", {}, 0, takes_bounds=True),
    "trf": Peer(
        "scipy:solve_squares", {"method": "trf"}, 1, takes_bounds=True, takes_residuals=True
    ),
    "lm": Peer("scipy:solve_squares", {"method": "lm"}, 1, takes_residuals=True),
    "ipopt": Peer("ipopt:solve", {}, needs=("ipyopt", "ipyopt"), takes_bounds=True),
    "galahad-arc": Peer("galahad:solve", {"name": "arc"}, needs=_GALAHAD),
    "galahad-tru": Peer("galahad:solve", {"name": "tru"}, needs=_GALAHAD),
    "galahad-arc-euclidean": Peer(
        "galahad:solve", {"name": "arc", "euclidean": True}, needs=_GALAHAD
    ),
    "galahad-tru-euclidean": Peer(
        "galahad:solve", {"name": "tru", "euclidean": True}, needs=_GALAHAD
    ),
    "galahad-trb": Peer(
        "galahad:solve", {"name": "trb", "euclidean": True}, needs=_GALAHAD, takes_bounds=True
    ),
}


def is_reference(name: str) -> bool:
    """Whether this names something in the user's own file, as `FILE.py:NAME`."""
    return bool(re.fullmatch(r".+\.py:\w+", name))


def names_oracle(name: str) -> bool:
    """Whether this is the user's solver and has an argument `oracle`, to go by its files' text.

    That decides which settings a run has, and a sweep must know those without running the file.
    """
    if not is_reference(name):
        return False
    statements: list[ast.stmt] = []
    with contextlib.suppress(InputError, SyntaxError, ValueError, OSError):
        for path in reversed(sources(name)):
            statements += ast.parse(path.read_bytes()).body
    defined: dict[str, ast.AST] = {}
    for each in statements:
        if isinstance(each, ast.FunctionDef | ast.ClassDef):
            defined[each.name] = each
        elif isinstance(each, ast.Assign):
            defined |= dict.fromkeys(map(ast.unparse, each.targets), each.value)
    found = defined.get(name.rpartition(":")[2], ast.Pass())
    if isinstance(found, ast.FunctionDef):
        parts: list[ast.AST] = [found.args]
    else:
        # What `partial` or a factory returns has the arguments of what it is made from.
        used = (node.id for node in ast.walk(found) if isinstance(node, ast.Name))
        parts = [found, *(defined[word] for word in used if word in defined)]
    nodes = (node for part in parts for node in ast.walk(part))
    return any(isinstance(node, ast.arg) and node.arg == "oracle" for node in nodes)


def peer_named(name: str, bounded: bool = False) -> Peer:
    """The peer, once it is clear that it can run here, and on a problem that is `bounded`."""
    if is_reference(name):
        file_of(name)
        return Peer("custom:solve", {}, takes_bounds=True)
    peer = PEERS[name]
    if bounded and not peer.takes_bounds:
        others = ", ".join(other for other, each in PEERS.items() if each.takes_bounds)
        raise InputError(
            f"{name} cannot take bounds, and this problem has them; "
            f"take one of {others}, or give --drop-bounds"
        )
    if peer.needs and importlib.util.find_spec(peer.needs[0]) is None:
        raise InputError(f"--solver {name} needs another package: pip install {peer.needs[1]}")
    return peer
