"""The data of `curve_fit`: which of them count, their weights, and what the model is given."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cholesky

from ..numerics.matrices import Array
from ..numerics.region import Mask
from ..support.arrays import as_real_array, real_and_masked
from ..support.errors import InputError


class CurveData(NamedTuple):
    """The data that are left once the omitted ones are taken out."""

    x: Any
    y: Array
    used: Mask | slice
    """Selects the data that count. The model is evaluated at the others too."""
    factor: Array | None
    """The Cholesky factor L of the used data's covariance, or its diagonal."""


def curve_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> CurveData:
    """Check and convert the arguments of `curve_fit` that have these names."""
    if nan_policy not in (None, "raise", "omit"):
        raise InputError(f"nan_policy must be None, 'raise' or 'omit', not {nan_policy!r:.40}")
    y, masked = real_and_masked(ydata, "ydata")
    y = np.atleast_1d(y)
    if not y.size:
        raise InputError("ydata holds no data")
    x = _predictors(xdata, y.shape, is_checked=nan_policy is not None)
    errors = _errors(sigma, y.size)
    used = ~(masked.ravel() | _for_each_datum(x.masked, y))
    if errors is not None:
        # A datum with an infinite error has no weight, and so is no degree of freedom.
        used &= ~np.isinf(errors if errors.ndim == 1 else errors.diagonal())

    def faulty(values: Array) -> Any:
        is_bad = np.isnan(values) if nan_policy and not check_finite else ~np.isfinite(values)
        return _for_each_datum(is_bad, y) & used

    bad = {"ydata": faulty(y), "xdata": faulty(x.numbers)}
    present = ~(bad["ydata"] | bad["xdata"])
    omits = nan_policy == "omit" and not check_finite
    if not omits and (check_finite is not False or nan_policy):
        for name, places in bad.items():
            if places.any():
                advice = "nan_policy='omit' leaves NaN out"
                raise InputError(f"{name} is not finite at datum {places.argmax()}; {advice}")
    kept = used & present if omits else used
    if not kept.any():
        raise InputError("no data are left, since all are masked, NaN or without weight")
    given = x.for_model
    if omits and not present.all():
        given, y, used = _rows(given, present.reshape(y.shape)), y.ravel()[present], used[present]
    return CurveData(given, y, slice(None) if used.all() else used, _factor(errors, kept))


class _Predictors(NamedTuple):
    """xdata as the model gets it, and the numbers in it that are checked."""

    for_model: Any
    numbers: Array = np.zeros(())
    masked: Any = False


def _predictors(xdata: Any, shape: tuple[int, ...], is_checked: bool) -> _Predictors:
    """Integers become floats, since their powers overflow without a sign."""
    if _field_names(xdata) and isinstance(xdata, np.ndarray):
        kinds = ((name, xdata.dtype[name]) for name in _field_names(xdata))
        xdata = xdata.astype([(name, float if k.kind in "iu" else k) for name, k in kinds])
    if isinstance(xdata, Mapping) or _field_names(xdata):
        entries = (xdata[name] for name in _field_names(xdata) or xdata)
        return _table(xdata, [each for each in entries if is_checked and _is_column(each, shape)])
    if not isinstance(xdata, list | tuple | range | np.ndarray):
        import narwhals as nw

        held = nw.from_native(xdata, eager_only=True, allow_series=True, pass_through=True)
        if isinstance(held, nw.DataFrame):
            whole = [
                each.cast(nw.Float64) for each in held.iter_columns() if each.dtype.is_integer()
            ]
            held = held.with_columns(whole) if whole else held
            columns = [each.to_numpy() for each in held.iter_columns() if is_checked]
            return _table(held.to_native(), columns)
        if isinstance(held, nw.Series) and held.dtype.is_numeric():
            held = held.cast(nw.Float64) if held.dtype.is_integer() else held
            return _Predictors(held.to_native(), as_real_array(held.to_numpy(), "xdata"))
        if not is_checked:
            kind = getattr(xdata, "dtype", None)
            is_whole = isinstance(kind, np.dtype) and kind.kind in "iu"
            return _Predictors(xdata.astype(float) if is_whole else xdata)
    numbers, masked = real_and_masked(xdata, "xdata")
    return _Predictors(numbers, numbers, masked)


def _field_names(table: Any) -> tuple[str, ...]:
    """Return the names of the columns of a structured array or an astropy table."""
    return getattr(getattr(table, "dtype", None), "names", None) or ()


def _table(table: Any, columns: list[Any]) -> _Predictors:
    """A column of text, such as the data's labels, has no NaN."""
    # The model gets each column with its unit, if it has one, so here only the gaps matter.
    arrays = (np.ma.array(np.asarray(column), mask=np.ma.getmask(column)) for column in columns)
    numeric = [array for array in arrays if array.dtype.kind in "iufmM"]
    return _Predictors(table, as_real_array(numeric, "xdata")) if numeric else _Predictors(table)


def _is_column(value: Any, shape: tuple[int, ...]) -> bool:
    """Return whether an entry of a dict has one value for each datum."""
    own = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", None)
    return own == shape


def _rows(x: Any, present: Mask) -> Any:
    """Return the predictors of the data that are present, in a container of the same kind."""
    if _field_names(x):
        return x[present] if len(x) == len(present) else x
    if isinstance(x, np.ndarray):
        return x[..., present] if x.shape[-present.ndim :] == present.shape else x
    if isinstance(x, Mapping):
        return {
            name: np.asanyarray(value)[present] if _is_column(value, present.shape) else value
            for name, value in x.items()
        }
    import narwhals as nw

    table = nw.from_native(x, eager_only=True, allow_series=True)
    return table[np.flatnonzero(present)].to_native() if len(table) == present.size else x


def _for_each_datum(flags: Any, y: Array) -> Any:
    """Return whether any flag on xdata, whose last axes are those of y, concerns each datum."""
    if np.shape(flags)[-y.ndim :] != y.shape:
        return np.full(y.size, np.any(flags))
    return np.reshape(flags, (-1, y.size)).any(axis=0)


def _errors(sigma: Any, m: int) -> Array | None:
    """Return the m standard errors, or their covariance matrix. A masked one is infinite."""
    if sigma is None:
        return None
    errors, _ = real_and_masked(sigma, "sigma", fill=math.inf)
    if errors.size in (1, m):
        return np.broadcast_to(errors.ravel(), m)
    if errors.shape != (m, m):
        raise InputError(f"sigma must have the shape ({m},) or ({m}, {m}), but has {errors.shape}")
    return errors


def _factor(errors: Array | None, kept: Mask) -> Array | None:
    """Return the kept data's standard errors, or the Cholesky factor of their covariance."""
    if errors is None:
        return None
    if errors.ndim == 1:
        if (bad := kept & ~(np.abs(errors) > 0)).any():
            raise InputError(f"sigma must not be 0 or NaN, but entry {bad.argmax()} is")
        return errors[kept]
    try:
        return np.asarray(cholesky(errors[np.ix_(kept, kept)], lower=True))
    except (LinAlgError, ValueError):
        raise InputError("sigma is a matrix, but is not finite and positive definite") from None
