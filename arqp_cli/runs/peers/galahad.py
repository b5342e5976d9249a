"""GALAHAD's trust-region methods TRU and, with bounds, TRB; and its cubic regularization ARC."""

from __future__ import annotations

import importlib
import math
import os
from functools import partial
from typing import Any

import numpy as np

from ...core.records import Stop
from ...numerics.matrices import Array
from ...settings.record import Settings
from ...support.status import Status
from ...support.system import keeping_cores
from .compiled import Callbacks, with_whole_pattern
from .harness import MOST_ITERATIONS, PeerHarness

_EUCLIDEAN_NORM = -1
_STATUSES = {-7: Status.UNBOUNDED, -18: Status.MAX_ITERATIONS, -19: Status.TIME_LIMIT}


def prepare(c: Settings, name: str, **options: Any) -> dict[str, Any]:
    # Without these, GALAHAD's sparse solver refuses to run.
    os.environ.setdefault("OMP_CANCELLATION", "TRUE")
    os.environ.setdefault("OMP_PROC_BIND", "TRUE")
    # OpenMP binds this process to the first core, as it would every other worker.
    with keeping_cores():
        return {"package": importlib.import_module(f"galahad.{name}"), **options}


def solve(harness: PeerHarness, package: Any, euclidean: bool = False, direct: bool = True) -> Stop:
    attempt = partial(_attempt, harness, package, euclidean, direct)
    return with_whole_pattern(harness, harness.derivative(harness.x, 2), attempt)


def _attempt(
    harness: PeerHarness, package: Any, euclidean: bool, direct: bool, calls: Callbacks
) -> Stop:
    c, x0, n = harness.c, harness.x, len(harness.x)
    rows, columns = calls.rows, calls.columns
    options = package.initialize()
    options |= {"maxit": min(c.max_iter, MOST_ITERATIONS), "clock_time_limit": c.time_limit or -1.0}
    boxed = "stop_pg_absolute" in options
    test = "stop_pg" if boxed else "stop_g"
    # Its own test must not pass before ours, which it might on a gradient that errs.
    least = 0.0 if c.takes_oracle else c.eps[0] / math.sqrt(n)
    options |= {f"{test}_absolute": least, f"{test}_relative": 0.0}
    options |= {"subproblem_direct": direct, "alive_unit": 0, "error": 0, "out": 0}
    if euclidean:
        options["norm"] = _EUCLIDEAN_NORM
    if 2 * len(rows) > n * n:
        inner = options["trs_options" if "trs_options" in options else "rqs_options"]
        # Fortran compares names padded with spaces.
        inner |= {"symmetric_linear_solver": "sytr ", "definite_linear_solver": "potr "}
    places = rows.astype(np.int64), columns.astype(np.int64)
    package.load(n, "coordinate", len(rows), *places, None, options=options)

    def value(x: Array) -> float:
        # A great decrease makes it ask for the gradient, whose zeros end the run.
        found = calls.value(x)
        return -1e300 if calls.must_end else found if math.isfinite(found) else 1e300

    bounds = [ends.copy() for ends in harness.bounds] if boxed else []
    try:
        package.solve(n, len(rows), *bounds, x0.copy(), value, calls.gradient, calls.hessian)
        code = package.information()["status"]
    except (RuntimeError, ValueError, MemoryError) as error:
        code = str(error)
    finally:
        package.terminate()
    return Stop(_STATUSES.get(code, Status.STALLED), f"GALAHAD stopped with status {code}")
