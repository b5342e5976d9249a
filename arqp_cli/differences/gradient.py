"""The gradient from values of f: the noise, each variable's share of the error, and the rounds."""

from __future__ import annotations

import math

import numpy as np

from ..taylor.matrices import EPSILON, Array, norm, probe
from .lines import AIMED, FIRST_SHARE, SHORTEST, Asking, Line, Slope
from .noise import REVISED, noise_along
from .probes import Prober


class DifferenceGradient:
    """Keeps each variable's curvature, and the noise, from one point to the next."""

    def __init__(self, n: int) -> None:
        self.curvatures = np.full(n, math.nan)
        self._best_intervals, self._gradient = np.zeros(n), np.zeros(n)
        self._measured = (0.0, 1.0)
        """A noise level that rounding does not explain, and |f| where it was seen."""
        self._key: object = None
        self._lines: list[Line] = []
        self._measured_here = False

    def noise(self, x: Array, value: float) -> float:
        """The error of a value near x: rounding in f, in x, and in the residuals of a square."""
        size, stiffness = abs(value), float(np.nansum(self.curvatures * x * x))
        terms = size + float(np.abs(self._gradient * x).sum()) + EPSILON * stiffness
        return max(EPSILON * terms, self.measured_noise(value), SHORTEST**2)

    def measured_noise(self, value: float) -> float:
        """A guess, on which no claim rests: in a sum of squares, noise falls with the root of f."""
        level, size = self._measured
        return level * min(1.0, math.sqrt((abs(value) + level) / (size + level))) if level else 0.0

    def set_noise(self, level: float, value: float) -> None:
        self._measured = level, abs(value)
        self.forget()

    def forget(self) -> None:
        """Measure each curvature anew, at the next gradient."""
        self.curvatures[:] = math.nan

    def gradient(
        self,
        prober: Prober,
        x: Array,
        value: float,
        accuracy: float,
        careful: bool = False,
        admitted: float = 0.0,
    ) -> tuple[Array, float]:
        """The gradient at x, where f is `value`, and an estimate of its error.

        If `careful`, the estimate rests only on what is seen at x: the noise is measured and no
        curvature is assumed. `admitted` is an error that the values are known to have.
        """
        if not math.isfinite(value):
            return np.full(len(x), math.nan), math.inf
        if (x.tobytes(), value, admitted) != self._key:
            self._key, self._measured_here = (x.tobytes(), value, admitted), False
            places = zip(*(each.tolist() for each in (np.abs(x), *prober.rooms(x))), strict=True)
            self._lines = [Line(size, value, down, up) for size, down, up in places]
        self._prober, self._x, self._value, self._admitted = prober, x, value, admitted
        if careful and not np.isnan(self.curvatures).any():
            self._measure()
        gradient, error = self._pass(accuracy, careful)
        surprised = any(line.surprised for line in self._lines)
        stale = self._measured[0] and error > accuracy
        # A plateau may be longer than the line on which the noise was measured.
        self._measured_here &= not (surprised and any(line.plateau for line in self._lines))
        if (careful or surprised or stale) and self._measure():
            gradient, error = self._pass(accuracy, careful)
        return gradient, error

    def _measure(self) -> bool:
        """Measure the noise, once at a point. True if it is not what was assumed."""
        if self._measured_here:
            return False
        x, value, lines, self._measured_here = self._x, self._value, self._lines, True
        assumed = max(self._admitted, self.noise(x, value))
        spacing = np.sqrt(
            AIMED * assumed / np.where(self.curvatures > 0, self.curvatures, math.inf)
        )
        spacing = np.clip(
            spacing, AIMED * EPSILON * np.abs(x), FIRST_SHARE * np.maximum(np.abs(x), 1)
        )
        spacing = np.maximum(spacing, [REVISED * line.plateau * line.surprised for line in lines])
        sides = np.array([line.open_side for line in lines])
        spacing *= np.where(sides, sides, np.sign(probe(len(x))))
        level = noise_along(self._prober, 0, x, spacing).level
        self._measured = self._measured[0] if math.isnan(level) else level, abs(value)
        now = max(self._admitted, self.noise(x, value))
        if now >= REVISED * assumed:
            self.forget()
        return not 1 / REVISED < now / assumed < REVISED

    def _pass(self, accuracy: float, careful: bool) -> tuple[Array, float]:
        x, lines = self._x, self._lines
        noise = max(self._admitted, self.noise(x, self._value))
        kept = zip(lines, self.curvatures.tolist(), self._best_intervals.tolist(), strict=True)
        for line, curvature, interval in kept:
            line.noise, line.curvature, line.best_interval = noise, curvature, interval
            line.surprised = False
        gradient, errors = self._in_rounds(self._tasks(accuracy, careful))
        self.curvatures[:] = [0.0 if line.is_fixed else line.curvature for line in lines]
        self._best_intervals[:] = [line.best_interval for line in lines]
        if np.isfinite(gradient).all():
            self._gradient = gradient
        if norm(errors) > accuracy > 0:
            # An entry that presses against its bound, whatever its error, is in no measure.
            held = self._prober.region.around(x).reduced(gradient) != gradient
            errors[held & (errors < np.abs(gradient) / 2)] = 0.0
        return gradient, norm(errors)

    def _tasks(self, accuracy: float, careful: bool) -> dict[int, Asking[Slope]]:
        """Flat variables go first, and leave what they do not need of the allowance to the rest."""
        free = [i for i in np.argsort(self.curvatures).tolist() if not self._lines[i].is_fixed]
        tasks, left = {}, accuracy
        for done, i in enumerate(free):
            line, share = self._lines[i], left / math.sqrt(len(free) - done)
            if not careful and (plan := line.forward_plan(share)):
                tasks[i], used = line.forward(*plan, share, float(self._gradient[i])), plan[1]
            else:
                tasks[i], used = line.two_sided(share, careful), share
            left *= math.sqrt(max(0.0, 1 - (used / left) ** 2)) if 0 < left < math.inf else 1.0
        return tasks

    def _in_rounds(self, tasks: dict[int, Asking[Slope]]) -> tuple[Array, Array]:
        gradient, errors = np.zeros(len(self._x)), np.zeros(len(self._x))
        while tasks:
            wanted = []
            for i, task in list(tasks.items()):
                try:
                    wanted += [(i, h) for h in next(task)]
                except StopIteration as end:
                    gradient[i], errors[i] = end.value
                    del tasks[i]
            values = self._prober.values((self._shifted(i, h) for i, h in wanted), 0)
            for (i, h), value in zip(wanted, values, strict=True):
                usable = value is not None and math.isfinite(value - self._value)
                self._lines[i].changes[h] = value - self._value if usable else math.nan
        return gradient, errors

    def _shifted(self, i: int, h: float) -> Array:
        point = self._x.copy()
        point[i] += h
        return point
