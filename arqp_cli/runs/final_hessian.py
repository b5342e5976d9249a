"""The Hessian at the end of a run, for `hess_inv`, which may be read much later or elsewhere.

Mostly the run has it: as the user's own, or as the final check measured it. Otherwise it takes
calls of the user's function. By then a loop may have changed the function's data, so the function
must first repeat answers that it gave in the run. If it does not, the run's own estimate serves.
"""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ..ending.outcome import Outcome
from ..evaluation.calls import agrees
from ..evaluation.differences.derivatives import Differences
from ..evaluation.evaluator import Evaluator
from ..evaluation.noise import measure_noise, spacing_for
from ..numerics.accuracy import Estimate
from ..numerics.linearization import is_well_conditioned
from ..numerics.matrices import Array, Operator, Zero, frobenius, to_dense
from ..support.errors import BudgetExhausted, warn
from .covariance import LARGEST_DENSE, operator, safe_inverse
from .result import fixed_mask

_ROUNDING = 1e-12  # Of the largest answer that is compared. One near zero has lost its digits.
_TOL_MARGIN = 100.0  # Tuned. A simulation that starts warm repeats itself only to about its tol.
_LARGEST_PICKLE = 2**26  # Bytes. A function with more data is not pickled with each result.
_CHANGED = "the function has changed since the run, as when a loop replaces its data"
_ACCURATE, _ROUGH = 1e-3, 0.1
"""Customary. An inverse within the first error is not worth more calls, and one within the second
needs no warning."""


class _LostError(Exception):
    """Why there is no Hessian."""


class FinalHessian:
    """Computes the inverse Hessian at a run's last point when it is first asked for."""

    def __init__(self, evaluator: Evaluator, outcome: Outcome, workers: Any) -> None:
        self._evaluator: Evaluator | None = evaluator
        self.account, self._journal = evaluator.account, evaluator.account.journal
        self._x, self._gradient, self._workers = outcome.x, outcome.gradient, workers
        self._measured, self._rough = outcome.hessian, outcome.model_hessian

    def inverse(self) -> tuple[Any, bool]:
        """The inverse, and whether another try would give the same."""
        self._release_evaluator()
        n = len(self._x)
        try:
            with np.errstate(all="ignore"):
                hessian, error, _ = self._held or self._computed_or_rough()
                fixed = fixed_mask(self.account.region, n)
                x, gradient = self._x, self._gradient
                around = self.account.region.around(x)
                end = None if gradient is None else (x, around.reduced(gradient))
                found, final = safe_inverse(hessian, "hess_inv", fixed, error, end), True
            if n > LARGEST_DENSE and isinstance(hessian, Operator) and hessian is not self._rough:
                found = operator(n, partial(self._applied, found))
        except (_LostError, BudgetExhausted) as cause:
            found, final = self._nothing(cause), False
        return found, final

    def _release_evaluator(self) -> None:
        """Take what is needed. The run's other answers must not be mixed with later ones."""
        if evaluator := self._evaluator:
            self._evaluator = None
            self._subject: Any = evaluator.problem
            self._order = int(evaluator.problem.knows(1))
            self._samples, held = (
                evaluator.cached_samples(self._order),
                evaluator.lookup(self._x, 2),
            )
            self._held = None if held is None or isinstance(held.value, Operator) else held
            self._held = self._held or self._measured_within(_ACCURATE)

    def _measured_within(self, error: float) -> Estimate | None:
        """Return the final check's Hessian, if its inverse has at most this relative error."""
        if self._measured is None:
            return None
        matrix, share, _ = self._measured
        free = ~fixed_mask(self.account.region, len(self._x))
        if not is_well_conditioned(matrix[np.ix_(free, free)], share / error):
            return None
        return Estimate(matrix, share * frobenius(matrix), guaranteed=False)

    def _computed_or_rough(self) -> Estimate:
        try:
            return self._computed()
        except _LostError as cause:
            if measured := self._measured_within(_ROUGH):
                return measured
            rough = self._measured.value if self._measured else self._rough
            if rough is None or isinstance(rough, Zero):
                raise _LostError(f"{cause}, so hess_inv is NaN") from None
            warn(f"{cause}, so hess_inv is only the run's own rough estimate; read it before that")
            return Estimate(
                rough, self._measured.bound * frobenius(rough) if self._measured else 0.0
            )

    def _computed(self) -> Estimate:
        with self._calls():
            found = _hessian(Evaluator(self._subject, self.account).for_reporting(), self._x)
            if isinstance(found.value, Operator) and len(self._x) <= LARGEST_DENSE:
                found = found._replace(value=to_dense(found.value))
        if not isinstance(found.value, Operator):
            self._held = found
        return found

    @contextlib.contextmanager
    def _calls(self) -> Iterator[None]:
        """Once the function has proved unchanged, give its calls the run's workers and journal."""
        from ..evaluation.workers import workers_for

        self._require_unchanged()
        # The user's own pool may be closed by now.
        account, count = self.account, self._workers if isinstance(self._workers, int) else None
        journal = self._journal.reopened() if self._journal else contextlib.nullcontext()
        try:
            with (
                workers_for(count if account.users_code else None) as account.workers,
                journal as account.journal,
            ):
                yield
        finally:
            account.workers = account.journal = None

    def _require_unchanged(self) -> None:
        if isinstance(self._subject, bytes):
            try:
                self._subject = pickle.loads(self._subject)
            except Exception as error:
                self._subject = f"the function cannot be loaded here ({error})"
        if isinstance(self._subject, str):
            raise _LostError(f"this result was pickled, and {self._subject}")
        size = max((np.abs(value).max() for _, _, value in self._samples), default=0.0)
        levels = self._subject.levels
        for x, level, value in self._samples:
            tol = levels.tol(level or 0) if levels else 0.0
            slack = np.nan_to_num(_ROUNDING * size + _TOL_MARGIN * tol * np.abs(value).max())
            if not agrees(value, partial(self._again, x, level), slack):
                raise _LostError(_CHANGED)

    def _again(self, x: Array, level: int | None) -> Any:
        return Evaluator(self._subject, self.account).evaluate(x, self._order, level).value

    def _applied(self, inverse: Any, v: Array) -> Any:
        """Each product calls the user's function anew."""
        try:
            with self._calls():
                return inverse @ v
        except (_LostError, BudgetExhausted) as cause:
            return self._nothing(cause) @ v

    def _nothing(self, cause: BaseException) -> Any:
        unpaid = f"hess_inv is NaN, since it {cause}; raise max_calls"
        warn(unpaid if isinstance(cause, BudgetExhausted) else str(cause))
        n = len(self._x)
        return operator(n, lambda v: np.nan * v) if n > LARGEST_DENSE else np.full((n, n), np.nan)

    def __getstate__(self) -> dict[str, Any]:
        """With the Hessian if that is at hand, or else the function, to spare calls in vain."""
        import cloudpickle

        self._release_evaluator()
        pickled: bytes | str = "the function could not be pickled"
        if isinstance(self._subject, bytes | str):
            pickled = self._subject
        elif not self._held:
            with contextlib.suppress(Exception):
                packed = cloudpickle.dumps(self._subject)
                pickled = packed if len(packed) <= _LARGEST_PICKLE else pickled
            if isinstance(pickled, str) and len(self._x) <= LARGEST_DENSE:
                pickled = self._computed_now()
        rough = self._rough if isinstance(self._rough, np.ndarray) else None
        return vars(self) | {
            "_subject": pickled,
            "_rough": rough,
            "_workers": None,
            "_journal": None,
        }

    def _computed_now(self) -> str:
        """Hold the Hessian of a function that cannot be pickled; or say why not."""
        try:
            with np.errstate(all="ignore"):
                self._computed()
        except (Exception, BudgetExhausted) as cause:
            return f"the Hessian could not be computed for the pickle ({cause})"
        return ""


def _hessian(evaluator: Evaluator, x: Array) -> Estimate:
    """Differences that are not told of noise take it for curvature, and give tiny variances."""
    if evaluator.problem.knows(2):
        return evaluator.evaluate(x, 2)
    evaluator.evaluate(x, known := evaluator.highest_order_below(2))
    noise = float(np.nan_to_num(measure_noise(evaluator, known, x, spacing_for(x)).level))
    return Differences(evaluator, len(x)).derivative(x, 2, known, 0.0, noise)
