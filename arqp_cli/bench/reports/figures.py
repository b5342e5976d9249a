"""Figures: profiles, the spread over seeds, one problem, one run, and a sweep over ε."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter, NullLocator

from ...runs.columns import Row
from ..files.table import is_solved
from .drawing import COLUMN, PLAIN, Plot, Style, line_style, log_ticks, single, styled, text
from .drawing import save as save
from .profiles import Curve, Descent
from .summary import number_in

_MARKS_ON_A_CURVE = 5
_MARKS_ON_A_RUN = 25
_POINTS_ON_A_DESCENT = 300  # More than a column's width can show.
_UNASKED = 1e20  # An accuracy this loose only says that none has been asked for yet.
_WIDEST = 1e100  # A log axis needs room for its margins and ticks, short of overflow.


def _heights(x: Any, steps: Sequence[float], heights: Sequence[float]) -> Any:
    """A staircase at each x. It has `heights[0]` before the first of its steps."""
    return np.asarray(heights)[np.searchsorted(steps, x, side="right")]


def _band(axes: Any, x: Any, heights: Any, style: Style) -> None:
    low, high, colour = np.min(heights, 0), np.max(heights, 0), style["color"]
    if np.any(low < high):
        axes.fill_between(x, low, high, step="post", color=colour, alpha=0.17, linewidth=0)


def _places(i: int, curves: int) -> Any:
    """Each curve has its markers at other places, so that those of equal curves all show."""
    return (np.arange(_MARKS_ON_A_CURVE) + (i + 0.5) / curves) / _MARKS_ON_A_CURVE


@styled
def profile(
    curves: Mapping[str, Curve],
    xlabel: str,
    widest: float = math.inf,
    *,
    seeds: Mapping[str, Sequence[Curve]] | None = None,
    styles: Mapping[str, Style] | None = None,
    title: str = "",
    note: str = "",
    has_legend: bool = True,
) -> Figure:
    """A band spans a configuration's curves in `seeds`."""
    styles = styles or {name: line_style(i) for i, name in enumerate(curves)}
    legend = [(name, styles[name]) for name in curves if has_legend]
    figure, axes = single(xlabel, "share of problems solved", title=title, legend=legend, note=note)
    values = [v for c in curves.values() for v in c.values if 1 / _WIDEST < v < _WIDEST] or [1.0]
    start, end = min(1.0, *values), widest if widest < _WIDEST else 1.2 * max(2.0, *values)
    for i, (name, curve) in enumerate(curves.items()):
        marks = start * (end / start) ** _places(i, len(curves))
        x = np.unique([start, *np.clip(curve.values, start, 2 * end), *marks, end])
        if alone := (seeds or {}).get(name):
            _band(axes, x, [_heights(x, c.values, [0, *c.shares]) for c in alone], styles[name])
        y = _heights(x, curve.values, [0, *curve.shares])
        axes.step(x, y, where="post", markevery=list(np.searchsorted(x, marks)), **styles[name])
    axes.set_xscale("log", base=2 if end <= 200 * start else 10)
    axes.xaxis.set_major_formatter(PLAIN)
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set(xlim=(start, end), ylim=(0, 1.02))
    return figure


@styled
def spread(
    spreads: Mapping[str, Sequence[float]], words: str, styles: Mapping[str, Style], note: str
) -> Figure:
    names = [text(name, 18) for name in spreads]
    row = 0.15 + 0.13 * max(len(name.splitlines()) for name in names)
    figure, axes = single(
        f"highest / lowest over seeds, of {words}", "", note=note, size=(1.95, row * len(names))
    )
    for i, (name, values) in enumerate(spreads.items()):
        # The golden ratio scatters the dots evenly.
        heights = [i + 0.5 * (k * 0.618 % 1 - 0.5) for k in range(len(values))]
        colour = styles[name]["color"]
        axes.plot(np.minimum(values, _WIDEST), heights, "o", ms=2.5, alpha=0.6, color=colour)
    axes.set_yticks(range(len(names)), names)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter(PLAIN)
    axes.set(ylim=(len(names) - 0.5, -0.5), xlim=(0.97, max(2.1, axes.get_xlim()[1])))
    return figure


@styled
def descents(
    title: str,
    runs: Mapping[str, Sequence[Descent]],
    least: float,
    xlabel: str,
    styles: Mapping[str, Style],
    note: str,
    has_legend: bool = True,
) -> Figure:
    """One problem: how far each configuration's least f is above the least of all."""
    drawn = [(i, name, own) for i, (name, own) in enumerate(runs.items()) if own]
    legend = [(name, styles[name]) for _, name, _ in drawn if has_legend]
    every = [run for _, _, own in drawn for run in own]
    figure, axes = single(
        xlabel, "f − the least f", title=title, legend=legend, note=note, size=(2.55, 1.9)
    )
    gaps = [min(f - least, _WIDEST) for _, values in every for f in values if f > least] or [1.0]
    # Zero has no place on a log axis, so it lies a decade under all else that rounding leaves.
    floor = max(min(gaps), math.ulp(least), 1e-30 * min(1.0, max(gaps)), 1 / _WIDEST) / 10
    ends = [max(1.0, spent[-1]) for spent, _ in every]
    wide = max(ends) > 20 * min(ends)
    for i, name, own in drawn:
        x = np.unique(np.concatenate([spent for spent, _ in own]))
        if len(x) > _POINTS_ON_A_DESCENT:
            x = x[np.unique(np.geomspace(1, len(x), _POINTS_ON_A_DESCENT).round().astype(int)) - 1]
        heights = [_heights(x, spent, [values[0], *values]) for spent, values in own]
        above = np.clip(np.array(heights) - least, floor, _WIDEST)
        _band(axes, x, above, styles[name])
        marks = np.unique([*(len(x) * _places(i, len(runs))).astype(int), len(x) - 1])
        axes.step(x, np.median(above, 0), where="post", markevery=list(marks), **styles[name])
    axes.axhline(floor, color="grey", linewidth=0.5, zorder=1)
    axes.set_yscale("log")
    log_ticks(axes.yaxis)
    if wide:
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        axes.xaxis.set_major_formatter(PLAIN)
        axes.xaxis.set_minor_locator(NullLocator())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=5))
    axes.set_xlim(0, max(ends) * (1.3 if wide else 1.04))
    return figure


@styled
def history(title: str, trace: Sequence[Row], eps: Sequence[float], p: int) -> Figure:
    """One run by iteration. A cell of the trace may be absent, None or NaN. An ε of 0 is none."""
    figure = Plot(figsize=(COLUMN, 6.8), layout="constrained")
    value, measures, sigma, accuracy = figure.subplots(4, sharex=True)

    def points(column: str, low: float = 0, high: float = 1e250) -> list[tuple[int, float]]:
        cells = ((row["iteration"], number_in(row, column)) for row in trace)
        return [(k, v) for k, v in cells if v is not None and low < v < high]

    def draw(axes: Any, found: list[tuple[int, float]], label: str | None, i: int) -> None:
        if found:
            every = max(1, len(found) // _MARKS_ON_A_RUN)
            axes.plot(*zip(*found, strict=True), label=label, markevery=every, **line_style(i))

    values = points("f", -1e250)
    # A last f of exactly zero is no reason to give up the log scale.
    signed = any(f < 0 for _, f in values) or not any(f > 0 for _, f in values)
    signed = signed or max(f for _, f in values) < 10 * min(f for _, f in values)
    draw(value, values if signed else points("f"), None, 0)
    for j, tolerance in enumerate(eps, start=1):
        draw(measures, points(f"measure{j}"), f"order {j}", j - 1)
        if tolerance:
            measures.axhline(tolerance, color=line_style(j - 1)["color"], linewidth=0.7, alpha=0.6)
    draw(measures, points("tol"), "tol asked for", len(eps))
    draw(sigma, points("sigma"), None, 0)
    refused = {row["iteration"] for row in trace if row.get("kind") == "unsuccessful"}
    if rejected := [point for point in points("sigma") if point[0] in refused]:
        sigma.plot(*zip(*rejected, strict=True), "kx", markersize=5, label="rejected step")
    for i, k in enumerate(row["iteration"] for row in trace if row.get("restart")):
        sigma.axvline(k, color="gray", linestyle=":", label=None if i else "restart")
    for i in range(1, p + 1):
        draw(accuracy, points(f"accuracy{i}", high=_UNASKED), f"order {i}", i - 1)
    draw(accuracy, points("f_accuracy", high=_UNASKED), "f", max(3, p))
    figure.suptitle(text(title, 50), size="medium")
    value.set(ylabel="f")
    measures.set(ylabel="measure (line: ε)" if any(eps) else "gradient norm")
    sigma.set(ylabel="regularization σ")
    accuracy.set(ylabel="requested accuracy", xlabel="iteration")
    accuracy.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=6, min_n_ticks=1))
    for axes in (value, measures, sigma, accuracy):
        if not axes.lines:
            words = "all values are exact" if axes is accuracy and sigma.lines else "no step taken"
            axes.text(0.5, 0.5, words, ha="center", va="center", transform=axes.transAxes)
            axes.set_yticks([])
        elif axes is not value or not signed:
            axes.set_yscale("log")
            log_ticks(axes.yaxis)
        if count := len(axes.get_legend_handles_labels()[0]):
            # Above the axes, where it covers nothing.
            axes.legend(
                loc="lower right", bbox_to_anchor=(1, 1.01), ncols=4 if count == 4 else 3,
                borderaxespad=0, borderpad=0.2, columnspacing=0.8, handlelength=2,
                handletextpad=0.3,
            )  # fmt: skip
    return figure


@styled
def eps_sweep(title: str, rows: Sequence[Row], fitted: float, exponent: float) -> Figure:
    styles = [line_style(0) | {"markersize": 5}, line_style(1) | {"markersize": 3}]
    bound: dict[str, Any] = {"linestyle": ":", "color": "black"}
    names = f"derivatives (fitted slope {fitted:.3g})", "f", f"the theorem's slope, {exponent:.3g}"
    legend = list(zip(names, [*styles, bound], strict=True))
    figure, axes = single("1 / ε", "evaluations", title=title, legend=legend)
    solved = list(filter(is_solved, rows)) or list(rows)
    x = [1 / row["eps"] for row in solved]
    for column, style in zip(("derivative_evals", "f_evals"), styles, strict=True):
        axes.loglog(x, [max(1, row[column]) for row in solved], **style)
    first, (bottom, top) = max(1, solved[0]["derivative_evals"]), axes.get_ylim()
    axes.loglog(x, [1.3 * first * (value / x[0]) ** exponent for value in x], **bound)
    axes.set(ylim=(bottom / 1.5, 2 * top))
    log_ticks(axes.xaxis)
    log_ticks(axes.yaxis)
    return figure
