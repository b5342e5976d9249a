"""The settings as keywords, for editors and type checkers. `make lint` writes this file."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypedDict

from ..core.variant import Variant


class CommonOptions(TypedDict, total=False):
    """None stands for the default."""

    p: int | None
    q: int | None
    eps: float | Sequence[float] | None
    omega: float | None
    variant: str | Variant | type[Variant] | None
    solver: str | None
    audit: bool | None
    curvature: Literal["hessian", "secant", "gauss-newton", "approximate"] | str | None
    perturb: float | None
    exact_orders: int | Sequence[int] | None
    oracle: (
        Literal["noise", "exact", "precision", "finite-difference", "subsample", "secant"]
        | str
        | None
    )
    noise: str | Callable[..., Any] | None
    noise_level: float | None
    noise_floor: float | Sequence[float] | None
    seed: int | None
    given_order: int | None
    failure_probability: float | None
    fixed_accuracy: float | None
    max_iter: int | None
    time_limit: float | None
    max_calls: int | None
    fatol: float | None
    max_step: float | None
    journal: Path | str | PathLike[str] | None
    workers: int | Callable[..., Any] | None
    verbose: bool | int | None
    sigma0: float | None
    sigma_min: float | None
    eta1: float | None
    eta2: float | None
    gamma1: float | None
    gamma2: float | None
    gamma3: float | None
    theta: float | None
    varsigma: float | None
    delta0: float | Sequence[float] | None
    accuracy0: float | Sequence[float] | None
    accuracy_max: float | None
    gamma_accuracy: float | None
    sigma_rule: Literal["adaptive", "lowest", "classic"] | str | None
    maxiter: int | None
    tol: float | Sequence[float] | None
    maxfev: int | None
    maxfun: int | None
    max_nfev: int | None
    disp: bool | int | None


class Options(CommonOptions, total=False):
    """With those that `least_squares` takes by position."""

    ftol: float | None
    gtol: float | Sequence[float] | None
    f_scale: float | None
