"""Make the user's variant, from an instance, a class or `FILE.py:CLASS`."""

from __future__ import annotations

import difflib
import inspect
from typing import Any

from ..engine.variants.user.variant import HOOKS, Variant
from ..support.errors import InputError, warn
from ..support.own_code import named_object, require_keywords, values_of
from .settings import Method

_ALIKE = 0.85  # Two swapped letters in `next_sigma` leave 0.9.


def own_variant(method: Method) -> Variant:
    """Return the variant for one run. Only an instance that the user made may serve several."""
    name, found = method.parameters.variant, method.given["variant"]
    if isinstance(found, str):
        found = named_object(name)
    keywords: dict[str, Any] = values_of(method.options)
    if isinstance(found, type) and issubclass(found, Variant):
        require_keywords(name, found, keywords)
        try:
            inspect.signature(found).bind(**keywords)
        except TypeError as error:
            advice = "give it with --option, or pass an instance"
            raise InputError(f"{name} cannot be made: {error}; {advice}") from None
        found = found(**keywords)
    elif not isinstance(found, Variant):
        raise InputError(f"{name} must be a subclass of arqp_cli.Variant")
    elif keywords:
        raise InputError(f"{name} is an instance, so it takes no --option; name its class")
    _warn_of_unused_methods(found)
    variant: Variant = found
    return variant


def _warn_of_unused_methods(variant: Variant) -> None:
    """A method that the run never calls is likely misspelt, if it is all there is or looks so."""
    kind = type(variant)
    methods = [name for name, _ in inspect.getmembers(kind, inspect.isfunction) if name[0] != "_"]
    unused = [hook for hook in HOOKS if getattr(kind, hook) is getattr(Variant, hook)]
    for name in (name for name in methods if name not in HOOKS):
        if len(unused) == len(HOOKS) or difflib.get_close_matches(name, unused, cutoff=_ALIKE):
            warn(f"{kind.__name__}.{name} overrides nothing: arqp calls only {', '.join(HOOKS)}")
            return
