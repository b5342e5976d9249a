"""The user's own Python files, named as `FILE.py:NAME`, and their keywords from `--option`.

A run holds the keywords as one text, such as `factor=2.5 rule=cubic`, which is also their cell in a
table. No numerics are imported here.
"""

from __future__ import annotations

import ast
import contextlib
import hashlib
import inspect
import runpy
import shlex
import sys
import traceback
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from .errors import InputError
from .paths import located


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


def digest_of_references(references: Iterable[str]) -> str:
    """Return one digest of all the sources of these; empty if there are none."""
    paths = [path for reference in references for path in sources(reference)]
    return digest_of(*paths) if paths else ""


_WORDS = {"true": True, "false": False, "none": None}
_NAMED = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY


def parse_options(words: Iterable[str]) -> dict[str, list[str]]:
    """Return the distinct values of each name in `NAME=VALUE`, in one spelling."""
    found: dict[str, list[str]] = {}
    for word in words:
        name, equals, text = (part.strip() for part in word.partition("="))
        name = name.lstrip("-").replace("-", "_")
        if not (name.isidentifier() and equals and text):
            raise InputError(f"--option is written NAME=VALUE, not {word!r}")
        value = value_of(text)
        text = value if isinstance(value, str) and value_of(value) == value else repr(value)
        found[name] = [*(other for other in found.get(name, ()) if other != text), text]
    return found


def options_text(options: Mapping[str, str]) -> str:
    """Return the text for these names and values. Their order makes no other run."""
    return " ".join(f"{name}={_quoted(options[name])}" for name in sorted(options))


def options_in(text: str) -> dict[str, str]:
    """Return the names and values in a text of `options_text`, or in one that was edited."""
    words = text.split()
    with contextlib.suppress(ValueError):
        words = shlex.split(text)
    return dict(word.partition("=")[::2] for word in words)


def values_of(text: str) -> dict[str, Any]:
    """Return the keywords to call with."""
    return {name: value_of(value) for name, value in options_in(text).items()}


def keywords_taken(function: Callable[..., Any]) -> set[str] | None:
    """Return the names of the keywords that a function or a class takes; None if it takes any."""
    parameters = inspect.signature(function).parameters.values()
    if any(each.kind is each.VAR_KEYWORD for each in parameters):
        return None
    return {each.name for each in parameters if each.kind in _NAMED}


def keywords_for(
    reference: str, function: Callable[..., Any], options: str, references: Collection[str]
) -> dict[str, Any]:
    """Return the options that this function takes. Another of the `references` must take the
    rest."""
    values, taken = values_of(options), keywords_taken(function)
    if taken is None or values.keys() <= taken:
        return values
    lists = {reference: taken}
    for other in set(references) - {reference}:
        theirs = keywords_taken(named_object(other))
        lists[other] = set(values) if theirs is None else theirs
    if unknown := values.keys() - set().union(*lists.values()):
        raise InputError(unknown_option(min(unknown), lists))
    return {name: value for name, value in values.items() if name in taken}


def instance_of(name: str, found: Any, options: str, references: Collection[str]) -> Any:
    """Return a new instance of the user's class. One that the user has made is used as it is."""
    if not isinstance(found, type):
        if options and list(references) == [name]:
            raise InputError(f"{name} is an instance, so it takes no --option; name its class")
        return found
    keywords = keywords_for(name, found, options, references)
    try:
        inspect.signature(found).bind(**keywords)
    except TypeError as error:
        advice = "give it with --option, or pass an instance"
        raise InputError(f"{name} cannot be made: {error}; {advice}") from None
    return found(**keywords)


def unknown_option(name: str, taken: Mapping[str, Collection[str]]) -> str:
    """Return the words for an option that none of these takes."""
    lists = (f"{key} takes {', '.join(sorted(names)) or 'none'}" for key, names in taken.items())
    return f"--option {name} is not known: {'; '.join(lists)}"


def _quoted(text: str) -> str:
    return shlex.quote(text) if set(text) & set(" \t\n'\"\\") else text


def value_of(text: str) -> Any:
    """Return a number, a truth value, None or a Python literal; any other text stays text."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    for read in int, float, ast.literal_eval:
        with contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return read(text)
    return text
