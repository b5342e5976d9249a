"""The user's own Python files, named as `FILE.py:NAME`. No numerics are imported here."""

from __future__ import annotations

import ast
import contextlib
import hashlib
import runpy
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...paths import located


def file_of(reference: str) -> Path:
    path = located(file := reference.rpartition(":")[0])
    if not path.is_file():
        raise InputError(f"{file}: no such file")
    return path


def named_object(reference: str) -> Any:
    """Run the file, and return what it defines under the name."""
    path, name = file_of(reference), reference.rpartition(":")[2]
    folder = path.parent
    sys.path[:] = [str(folder), *(entry for entry in sys.path if entry != str(folder))]
    with blaming(reference), contextlib.redirect_stdout(sys.stderr):
        found = runpy.run_path(str(path), run_name=path.stem).get(name)
    if found is None:
        raise InputError(f"{reference.rpartition(':')[0]} does not define {name!r}")
    return found


@contextlib.contextmanager
def blaming(*references: str) -> Iterator[None]:
    """Turn what the code of these files raises, `sys.exit` included, into a plain message."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        if not references:
            raise
        culprit, place = references[0], ""
        for frame in traceback.extract_tb(error.__traceback__):
            for reference in references:
                if Path(frame.filename) == located(reference.rpartition(":")[0]):
                    culprit, place = reference, f" (line {frame.lineno})"
        what = f"raised {type(error).__name__}: {error}"
        if isinstance(error, SystemExit):
            what = f"called sys.exit({error.code!r})"
        raise InputError(f"{culprit} {what}{place}") from None


def sources(reference: str) -> list[Path]:
    """The file, and the modules beside it that it imports, directly or not."""
    found = [file_of(reference)]
    for path in found:
        names: list[str] = []
        with contextlib.suppress(SyntaxError, ValueError, OSError):
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.Import):
                    names += [alias.name for alias in node.names]
                elif isinstance(node, ast.ImportFrom) and node.module:
                    names += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
        for name in names:
            stem = found[0].parent.joinpath(*name.split("."))
            candidates = stem.with_suffix(".py"), stem / "__init__.py"
            found += [other for other in candidates if other not in found and other.is_file()]
    return found


def digest_of(*paths: Path) -> str:
    """Changes with the files' content. The letter keeps a spreadsheet from seeing a number."""
    return "d" + hashlib.sha256(b"\0".join(path.read_bytes() for path in paths)).hexdigest()[:12]
