"""What a Python function returns: SciPy's result, with a history, a plot and a short form."""

from __future__ import annotations

import io
import sys
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..numerics.matrices import Array
from ..runs.result import bounds_text, levels_text
from ..runs.trace import Trace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENTRIES_SHOWN = 8


def point_text(x: Array) -> str:
    entries = [f"{value:.8g}" for value in np.ravel(x)[:_ENTRIES_SHOWN]]
    return f"[{', '.join(entries + ['...'] * (np.size(x) > _ENTRIES_SHOWN))}]"


class Solution(OptimizeResult):  # type: ignore[misc]
    """The result of a run. `keys()` lists its fields, and each is an attribute too."""

    _trace: Trace
    _VALUE = "fun"
    """The field that holds what was minimized."""
    _MORE: tuple[str, ...] = ()
    """Fields that are worth naming in the short form."""
    _CALLS = "{nfev} of f, {njev} of the gradient, {nhev} of the Hessian"
    _LATE: tuple[str, str]
    """The field that is computed when it is read, and the attribute that it needs."""

    def __contains__(self, key: object) -> bool:
        field, source = self._LATE
        return bool(super().__contains__(key)) or (key == field and source in vars(self))

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    @property
    def history(self) -> dict[str, list[Any]]:
        """The columns of a trace, with an entry for each iteration. A missing number is NaN."""
        # A program may keep a history of its own in the result, as in any dict.
        return self["history"] if "history" in self else self._trace.columns()

    def plot(self) -> Figure:
        """The run as a Matplotlib figure. A notebook shows it, and its `savefig` writes it."""
        from ..bench.reports import figures

        figure = figures.history(*self._trace.to_draw())

        def picture() -> bytes:
            figure.savefig(file := io.BytesIO(), format="png", dpi=150)
            return file.getvalue()

        # Until pyplot is in use, a notebook does not know how to show a figure.
        if "IPython" in sys.modules:
            vars(figure)["_repr_png_"] = picture
        return figure

    def __dir__(self) -> list[str]:
        return [*self, "history", "plot"]

    def __repr__(self) -> str:
        try:
            lines = self._summary()
        except (KeyError, TypeError, ValueError):
            # The caller has removed or replaced a field.
            return str(super().__repr__())
        width = max(map(len, lines))
        return "\n".join(f"{name:>{width}}: {text}" for name, text in lines.items() if text)

    def _summary(self) -> dict[str, str]:
        calls = self._CALLS.format(**self)
        replayed = f"; {self['replayed']} from the journal" if self.get("replayed") else ""
        error = self.get(f"{self._VALUE}_error", 0.0)
        more = "".join(f"{name}, " for name in self._MORE if name in self)
        return {
            "message": f"{self['reason']}: {self['message']}",
            "success": str(self["success"]),
            self._VALUE: f"{self[self._VALUE]:.12g}" + (f" ± {error:.1e}" if error > 0 else ""),
            **self._point_lines(),
            "certificate": self["certificate"],
            "nit": str(self["nit"]),
            "calls": calls + replayed,
            "levels": levels_text(self.get("calls_by_level")),
            "more": f"{more}history, plot(), and {len(self)} fields in keys()",
        }

    def _point_lines(self) -> dict[str, str]:
        return {"x": point_text(self["x"]), "bounds": bounds_text(self["active_mask"])}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),), vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)


class Minimum(Solution):
    """`hess_inv` may cost many calls, so it is computed when it is read, and counted then."""

    _MORE, _LATE = ("jac", "hess_inv"), ("hess_inv", "_hessian")

    def __missing__(self, key: str) -> Any:
        if key not in self:
            raise KeyError(key)
        inverse, final = self._hessian.inverse()
        for order, name in enumerate(("nfev", "njev", "nhev")):
            self[name] = self._hessian.account.calls[order]
        if "replayed" in self:
            self["replayed"] = self._hessian.account.replayed
        if final:
            self[key] = inverse
        return inverse

    def __reduce__(self) -> tuple[Any, ...]:
        kind, (fields,), state = super().__reduce__()
        # An operator may hold the user's functions. It is made again when it is read.
        if not isinstance(fields.get("hess_inv"), np.ndarray):
            fields.pop("hess_inv", None)
        elif "_hessian" in state:
            state = {name: value for name, value in state.items() if name != "_hessian"}
        return kind, (fields,), state
