"""A digest of the user's function, with the code and the data that it can reach in Python."""

from __future__ import annotations

import hashlib
import pickle
import site
import sys
import sysconfig
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

_INSTALLED = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(Path(__file__).parents[1]),
)


def fingerprint(subject: Any) -> str | None:
    """Equal digests mean the same function. Unequal ones, or None, leave the question open."""
    digest = hashlib.sha256()
    try:
        _Walk(SimpleNamespace(write=digest.update), protocol=5).dump(subject)
    except Exception:
        return None
    return digest.hexdigest()[:32]


class _Walk(pickle.Pickler):
    """Pickle only serves to visit each object. What it writes is hashed, and never kept."""

    def reducer_override(self, it: Any) -> Any:
        if isinstance(it, CodeType):
            return _as((it.co_code, it.co_consts, it.co_names))
        if isinstance(it, ModuleType):
            return _as(it.__name__ if _is_installed(it.__name__) else _own(vars(it)))
        if isinstance(it, FunctionType):
            cells = [cell.cell_contents for cell in it.__closure__ or ()]
            held = cells, it.__defaults__, it.__kwdefaults__, vars(it)
            if it.__code__.co_filename.startswith((*_INSTALLED, "<frozen")):
                return _as((it.__code__, it.__qualname__, held))
            used = {k: it.__globals__[k] for k in _names(it.__code__) if k in it.__globals__}
            return _as((it.__code__, used, held))
        if isinstance(it, type) and not _is_installed(it.__module__):
            return _as((it.__bases__, _own(vars(it))))
        if isinstance(it, property | staticmethod | classmethod):
            return _as(it.fget if isinstance(it, property) else it.__func__)
        return NotImplemented


def _as(content: Any) -> tuple[Any, ...]:
    """As the state of an object, which pickle visits after the object itself, so cycles end."""
    return list, (), content


def _own(members: Any) -> dict[str, Any]:
    hidden = ("__", "_abc_")
    return {
        name: value
        for name, value in members.items()
        if isinstance(value, FunctionType) or not name.startswith(hidden)
    }


def _names(code: CodeType) -> list[str]:
    inner = [name for each in code.co_consts if isinstance(each, CodeType) for name in _names(each)]
    return [*code.co_names, *inner]


def _is_installed(module: str) -> bool:
    """Whether the module is a library's, and not the user's own."""
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return module in sys.builtin_module_names or file.startswith(_INSTALLED)
