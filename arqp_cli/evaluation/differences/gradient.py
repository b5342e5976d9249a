"""The gradient from values of f: the noise, each variable's share of the error, and the rounds.

A request for the accuracy φ is shared among the variables so that their squared errors sum to φ².
`lines.py` then picks each variable's formula and interval from its curvature and the noise of f.
The variables advance together in rounds, so that each round is one batch of calls for the workers.
"""

from __future__ import annotations

import math

import numpy as np

from ...numerics.accuracy import (
    Estimate,
    NoiseEstimate,
    is_clearly_above,
    least_rounding,
    levels_differ,
)
from ...numerics.matrices import EPSILON, Array, norm, probe
from ..evaluator import Evaluator
from ..noise import USUAL_SHARE, measure_noise, noise_beyond, spacing_for
from .lines import AIMED, SHORTEST, Line, Task

_PAST_PLATEAU = 4.0  # Derived. A line this many times a plateau's length spans several stairs.
_RESAMPLE = 16.0  # Tuned. The noise is sampled again once f has changed by this factor.
_LIKELY = 0.5
"""Tuned. A measured noise is a bound, and this share of it is likely. Only a final gradient allows
for all of it."""


class DifferenceGradient:
    """Keeps each variable's curvature, and the noise, from one point to the next."""

    def __init__(self, n: int) -> None:
        self.curvatures = np.full(n, math.nan)
        self._best_intervals, self._gradient = np.zeros(n), np.zeros(n)
        self.noise = NoiseEstimate()
        """The noise in the values of f."""
        self._key: object = None
        self._lines: list[Line] = []
        self._measured_here = False
        self._sampled_size: float | None = math.inf
        """|f| at the last sample of the noise; None once there is no noise."""

    def value_error(self, x: Array, value: float) -> float:
        """Return the error of a value of f near x, from rounding or from noise."""
        sensitivity = float(np.abs(self._gradient * x).sum())
        rounding = least_rounding(value, sensitivity, float(np.nansum(self.curvatures * x * x)))
        return max(rounding, self.noise.at(value), SHORTEST**2)

    def forget_curvatures(self) -> None:
        """Measure each curvature anew, at the next gradient."""
        self.curvatures[:] = math.nan

    def gradient(
        self,
        evaluator: Evaluator,
        x: Array,
        value: float,
        accuracy: float,
        is_final: bool = False,
        known_error: float = 0.0,
    ) -> Estimate:
        """Return the gradient at x, where f is `value`.

        A gradient that `is_final` could end the run, so its noise is measured at x and no
        curvature is assumed. `known_error` is an error that the values are known to have.
        """
        if not math.isfinite(value):
            return Estimate(np.full(len(x), math.nan), math.inf, guaranteed=False)
        if (x.tobytes(), value, known_error) != self._key:
            self._key, self._measured_here = (x.tobytes(), value, known_error), False
            places = zip(
                *(each.tolist() for each in (np.abs(x), *evaluator.region.rooms(x))), strict=True
            )
            self._lines = [Line(size, value, down, up) for size, down, up in places]
        self._evaluator, self._x, self._value, self._known_error = evaluator, x, value, known_error
        if not known_error:
            self._sample_noise()
        if is_final and not np.isnan(self.curvatures).any():
            self._measure()
        gradient, error = self._pass(accuracy, is_final)
        suspects_noise = any(line.suspects_noise for line in self._lines)
        stale = self.noise.level and error > accuracy
        # A plateau may be longer than the line on which the noise was measured.
        self._measured_here &= not (suspects_noise and any(line.plateau for line in self._lines))
        if (is_final or suspects_noise or stale) and self._measure():
            gradient, error = self._pass(accuracy, is_final)
        return Estimate(gradient, error, guaranteed=False)

    def _sample_noise(self) -> None:
        """Look for noise at the first point, where a clean function's intervals would be wasted.

        Any that is found is taken to be in proportion to f, and is sampled again as f changes.
        """
        size, last = abs(self._value), self._sampled_size
        if last is None or last / _RESAMPLE <= size <= last * _RESAMPLE:
            return
        level = noise_beyond(self._evaluator, self._x, self._value, self.noise.at(size))
        if math.isnan(level):
            self._measure()
        elif level:
            self.noise.replace(level, size)
        self._sampled_size = size if self.noise.level else None
        if self.noise.level:
            self.noise.power = 1.0

    def _measure(self) -> bool:
        """Measure the noise, once at a point. True if it is not what was assumed."""
        if self._measured_here:
            return False
        x, value, lines, self._measured_here = self._x, self._value, self._lines, True
        assumed = max(self._known_error, self.value_error(x, value))
        spacing = np.sqrt(
            AIMED * assumed / np.where(self.curvatures > 0, self.curvatures, math.inf)
        )
        spacing = np.where(np.isnan(self.curvatures), np.abs(spacing_for(x)), spacing)
        spacing = np.clip(
            spacing, AIMED * EPSILON * np.abs(x), USUAL_SHARE * np.maximum(np.abs(x), 1)
        )
        spacing = np.maximum(
            spacing, [_PAST_PLATEAU * line.plateau * line.suspects_noise for line in lines]
        )
        sides = np.array([line.open_side for line in lines])
        spacing *= np.where(sides, sides, np.sign(probe(len(x))))
        self.noise.replace(measure_noise(self._evaluator, 0, x, spacing).level, value)
        now = max(self._known_error, self.value_error(x, value))
        if is_clearly_above(now, assumed):
            self.forget_curvatures()
        return levels_differ(now, assumed)

    def _pass(self, accuracy: float, is_final: bool) -> tuple[Array, float]:
        x, lines = self._x, self._lines
        noise = max(self._known_error, self.value_error(x, self._value))
        is_noisy = self.noise.at(self._value) == noise
        if is_noisy and not is_final:
            noise *= _LIKELY
        kept = zip(lines, self.curvatures.tolist(), self._best_intervals.tolist(), strict=True)
        for line, curvature, interval in kept:
            line.noise, line.curvature, line.best_interval = noise, curvature, interval
            line.is_noisy, line.suspects_noise = is_noisy, False
        gradient, errors = self._in_rounds(self._tasks(accuracy, is_final))
        self.curvatures[:] = [0.0 if line.is_fixed else line.curvature for line in lines]
        self._best_intervals[:] = [line.best_interval for line in lines]
        if np.isfinite(gradient).all():
            self._gradient = gradient
        if norm(errors) > accuracy > 0:
            # An entry whose bound is binding, whatever its error, is in no measure.
            held = self._evaluator.region.around(x).reduced(gradient) != gradient
            errors[held & (errors < np.abs(gradient) / 2)] = 0.0
        return gradient, norm(errors)

    def _tasks(self, accuracy: float, is_final: bool) -> dict[int, Task[Estimate]]:
        """Flat variables go first, and leave what they do not need of the allowance to the rest."""
        free = [i for i in np.argsort(self.curvatures).tolist() if not self._lines[i].is_fixed]
        tasks, left = {}, accuracy
        for done, i in enumerate(free):
            line, share = self._lines[i], left / math.sqrt(len(free) - done)
            if not is_final and (plan := line.forward_plan(share)):
                tasks[i], used = line.forward(*plan, share, float(self._gradient[i])), plan[1]
            else:
                tasks[i], used = line.two_sided(share, is_final), share
            left *= math.sqrt(max(0.0, 1 - (used / left) ** 2)) if 0 < left < math.inf else 1.0
        return tasks

    def _in_rounds(self, tasks: dict[int, Task[Estimate]]) -> tuple[Array, Array]:
        gradient, errors = np.zeros(len(self._x)), np.zeros(len(self._x))
        while tasks:
            wanted = []
            for i, task in list(tasks.items()):
                try:
                    wanted += [(i, h) for h in next(task)]
                except StopIteration as end:
                    gradient[i], errors[i], _ = end.value
                    del tasks[i]
            values = self._evaluator.values((self._shifted(i, h) for i, h in wanted), 0)
            for (i, h), value in zip(wanted, values, strict=True):
                usable = value is not None and math.isfinite(value - self._value)
                self._lines[i].changes[h] = value - self._value if usable else math.nan
        return gradient, errors

    def _shifted(self, i: int, h: float) -> Array:
        point = self._x.copy()
        point[i] += h
        return point
