"""What can be asked of an evaluator, and what it returns."""

from __future__ import annotations

from enum import StrEnum
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

Value = TypeVar("Value")


class Part(StrEnum):
    """The parts of a sum of squares f = ½‖r‖²."""

    RESIDUALS = "residuals"
    JACOBIAN = "jacobian"
    COLUMN_ERRORS = "column errors"
    """Those of `Linearization`. They come with an inexact Jacobian, and are never asked for."""


RESIDUALS, JACOBIAN, COLUMN_ERRORS = Part.RESIDUALS, Part.JACOBIAN, Part.COLUMN_ERRORS

Quantity: TypeAlias = int | Part
"""A derivative of f by its order, where order 0 is f; or a part of a sum of squares."""


class Computed(NamedTuple, Generic[Value]):
    """A value with an estimate of its error in the 2-norm.

    The error is that which the value itself shows: a format shorter than double precision, an
    asymmetric Hessian, or the truncation of a difference. It is 0 for a value taken as exact.
    """

    value: Value
    error: float = 0.0


class Declared(Computed[Any]):
    """A value whose error the user's function has stated, by returning an `Estimate`."""
