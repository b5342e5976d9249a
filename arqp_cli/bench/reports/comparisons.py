"""Figures that compare: a metric against a setting, and two configurations problem by problem."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from .drawing import Style, line_style, log_ticks, single, styled, text
from .tables import Points

_MOST_TICKS = 6
_WIDE = 8.0  # Values that span this ratio get a log axis.
_BEYOND = 1.2  # A failure's bar is this much longer than the longest other.


@styled
def trend(
    points: Points,
    values: Sequence[str],
    xlabel: str,
    ylabel: str,
    *,
    is_numeric: bool,
    is_share: bool = False,
    note: str = "",
    has_legend: bool = True,
) -> Figure:
    """A curve for each name. One that lacks the setting is a level line."""
    styles = trend_styles(points)
    legend = list(styles.items()) * has_legend
    figure, axes = single(xlabel, ylabel, legend=legend, note=note, size=(2.55, 1.9))
    places = {x: float(x) if is_numeric else float(i) for i, x in enumerate(values)}
    for name, heights in points.items():
        shown = {x: y for x, y in heights.items() if math.isfinite(y)}
        if "" in shown:
            axes.axhline(shown[""], **styles[name] | {"marker": ""})
        own = [x for x in values if x in shown]
        axes.plot([places[x] for x in own], [shown[x] for x in own], **styles[name])
    low, high = min(places.values()), max(places.values())
    if is_numeric and 0 < low <= high / _WIDE:
        axes.set_xscale("log")
        log_ticks(axes.xaxis)
    if not is_numeric or _are_apart(list(places.values()), axes.get_xscale() == "log"):
        names = [f"{places[x]:g}" if is_numeric else text(x, 40 // len(values) + 1) for x in values]
        axes.set_xticks(list(places.values()), names)
        axes.xaxis.set_minor_locator(NullLocator())
    if not is_numeric:
        axes.set_xlim(low - 0.5, high + 0.5)
    every = [y for heights in points.values() for y in heights.values() if math.isfinite(y)]
    if is_share:
        axes.set_ylim(max(-0.02, min(every) - 0.1), 1.02)
    elif every and 0 < min(every) <= max(every) / _WIDE:
        axes.set_yscale("log")
        log_ticks(axes.yaxis)
    else:
        # From zero, so that a small effect looks small.
        axes.set_ylim(0, 1.08 * max(every, default=0.0) or 1.0)
    return figure


def trend_styles(points: Points) -> dict[str, Style]:
    return {
        name: line_style(i) | ({"marker": ""} if heights.keys() == {""} else {})
        for i, (name, heights) in enumerate(points.items())
    }


def _are_apart(places: Sequence[float], is_log: bool) -> bool:
    """Return whether there is room for a tick's label at each of these places."""
    spots = np.log(places) if is_log else np.array(places)
    return bool(np.diff(spots).min() * _MOST_TICKS >= spots[-1] - spots[0])


@styled
def log_ratios(
    ratios: Sequence[float], first: str, second: str, words: str, *, note: str = ""
) -> Figure:
    """A bar for each problem's log₂ of the first cost over the second; infinite for a failure."""
    heights, title = np.sort(ratios), f"A: {first}\nB: {second}"
    figure, axes = single("problems, in order", f"{words}: A / B", title=title, note=note)
    finite = np.isfinite(heights)
    limit = _BEYOND * max(1.0, np.abs(heights[finite]).max(initial=0.0))
    edges = np.arange(len(heights) + 1)
    for i, sign in enumerate((-1, 1)):
        own, colour = np.clip(sign * heights, 0, limit) * sign, line_style(i)["color"]
        axes.stairs(np.where(finite, own, 0), edges, fill=True, color=colour, linewidth=0)
        axes.stairs(
            np.where(finite, 0, own), edges, fill=True, facecolor="white", edgecolor=colour,
            hatch="//////", linewidth=0,
        )  # fmt: skip
    axes.axhline(0, color="black", linewidth=0.6)
    # Sorted bars leave these two corners empty, unless one side wins on every problem.
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
    corner = {"transform": axes.transAxes, "size": 7, "bbox": box}
    axes.text(0.03, 0.97, f"B is better on {np.sum(heights > 0)}", va="top", **corner)
    axes.text(0.97, 0.03, f"A is better on {np.sum(heights < 0)}", ha="right", **corner)
    axes.set(xlim=(0, max(1, len(heights))), ylim=(-limit, limit))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=_MOST_TICKS))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, nbins=_MOST_TICKS, symmetric=True))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda power, _: _ratio_text(power)))
    return figure


def _ratio_text(power: float) -> str:
    if abs(power) > 6:
        return f"$2^{{{power:g}}}$"
    return f"1/{2**-power:g}" if power < 0 else f"{2**power:g}"
