"""The oracles by name, and what each reads and reports. `parts.py` builds them."""

from __future__ import annotations

from typing import NamedTuple


class OracleKind(NamedTuple):
    """What the plan and the table need to know of an oracle, without importing it."""

    settings: tuple[str, ...] = ()
    """The settings that only this oracle reads."""
    work: tuple[str, ...] = ()
    """The columns in which it reports its own work."""
    adds_error: bool = True
    needs_formulas: bool = False


ORACLES = {
    "noise": OracleKind(("noise",)),
    "exact": OracleKind(adds_error=False),
    "precision": OracleKind(
        work=("float16_evals", "float32_evals", "float64_evals", "energy"),
        needs_formulas=True,
    ),
    "finite-difference": OracleKind(("given_order",), ("lower_order_evals",), False),
    "subsample": OracleKind(("failure_probability",), ("terms",), needs_formulas=True),
    "secant": OracleKind(("given_order",), ("lower_order_evals",), False),
}
