"""A problem's number of variables as a run has it. The sources' indexes count fixed ones too."""

from __future__ import annotations

import contextlib
from dataclasses import replace

from ..errors import InputError
from .embedded.store import load_structure
from .entry import Entry
from .sif import library


def with_free_size(entry: Entry) -> Entry:
    """Return the entry with its fixed variables left out of n. That takes a cached build."""
    if entry.kind == "bounded" and entry.n:
        # One that cannot be built keeps its size, and says why when it is run.
        with contextlib.suppress(InputError):
            built = (
                library.load_structure(entry, {}) if entry.path else load_structure(entry.name, {})
            )
            return replace(entry, n=int((built.lower != built.upper).sum()))
    return entry
