"""Built structures in the user's cache folder, as plain arrays."""

from __future__ import annotations

import contextlib
import hashlib
import io
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..version import __version__
from .entry import Params
from .separable.structure import Structure

_SEAL_BYTES = hashlib.sha256().digest_size
"""An entry ends with the digest of all that comes before."""


def cache_folder() -> Path:
    if chosen := os.environ.get("ARQP_CACHE"):
        return Path(chosen).absolute()
    from platformdirs import user_cache_path

    return user_cache_path("arqp")


def cached(label: str, content: bytes, params: Params, build: Callable[[], Structure]) -> Structure:
    """The structure that `content` defines. `label` places and names its entry."""
    key = hashlib.sha256(repr((__version__, params)).encode() + content).hexdigest()[:20]
    path = cache_folder() / f"{label}-{key}.npz"
    # A missing or damaged entry is built again. The zip format's own checks skip its directory.
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(memoryview(stored)[:-_SEAL_BYTES]).digest() == stored[-_SEAL_BYTES:]:
            return Structure.from_arrays(np.load(io.BytesIO(stored), allow_pickle=False))
    structure = build()
    # The cache only saves time, so a full or read-only disk is no error.
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder) / path.name
            np.savez(draft, **structure.to_arrays())
            with draft.open("r+b") as file:
                file.write(hashlib.file_digest(file, "sha256").digest())
            draft.replace(path)
    return structure
