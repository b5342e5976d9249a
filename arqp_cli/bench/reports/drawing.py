"""The look that all figures share, and how they are written."""

from __future__ import annotations

import functools
import io
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ParamSpec

import matplotlib
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from ...support.text import printable
from ..files.outputs import STAMP, write_whole
from .formulas import typeset

# Okabe and Ito's colours. In grey, each curve is still told by its dashes and its marker.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9"]
_DASHES = ["-", "--", "-.", ":"]
_MARKERS = "os^DvP<X>"
PLAIN = FuncFormatter(
    lambda value, _: f"{value:g}" if value < 1e5 else f"1e{math.log10(value):.0f}"
)
COLUMN = 3.4
"""Inches: one column of a journal. Figures are drawn at the size at which they are printed."""
_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "legend.handlelength": 3.2,
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "axes.grid": True,
    "grid.alpha": 0.25,
    # Journals refuse the Type 3 fonts that Matplotlib embeds by default.
    "pdf.fonttype": 42,
}
_LABEL_LINE, _NOTE_LINE = 44, 66  # Characters of a legend and of a note that fit the column.
_TITLE_LINE, _LABEL_LETTERS = 42, 16  # Characters over the axes, and to an inch under them.
_NOTE_POINTS, _FORMULA_POINTS = 6, 20
_LEGEND_ROW, _NOTE_ROW, _TITLE_ROW, _TICK_ROW = 0.15, 0.105, 0.15, 0.27  # Inches.
_RIGHT_MARGIN = 0.1  # Inches.
_DPI, _SCREEN_DPI = 300, 130
Style = dict[str, Any]
"""The keywords that draw one curve."""
Arguments = ParamSpec("Arguments")


class Plot(Figure):
    """A figure that keeps its style when saved, and shows in a notebook without pyplot."""

    def savefig(self, *args: Any, **named: Any) -> None:
        with matplotlib.rc_context(_STYLE):
            super().savefig(*args, **named)

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=_SCREEN_DPI)
        return content.getvalue()


def styled(draw: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    @functools.wraps(draw)
    def wrapper(*args: Arguments.args, **named: Arguments.kwargs) -> Figure:
        with matplotlib.rc_context(_STYLE):
            figure = draw(*args, **named)
        for axes in figure.axes:
            # Ticks are made when the figure is shown, under the settings of that moment.
            axes.tick_params(which="both", labelsize=_STYLE["font.size"])
        return figure

    return wrapper


def line_style(i: int) -> Style:
    return {
        "color": _COLOURS[i % len(_COLOURS)],
        "linestyle": _DASHES[i % len(_DASHES)],
        "marker": _MARKERS[i % len(_MARKERS)],
        "markerfacecolor": "white",
    }


def grid_styles(places: Mapping[str, tuple[int, int]]) -> dict[str, Style]:
    """Return a colour and a marker by each first number, and dashes by the second.

    It is empty if two names would then look alike.
    """
    looks = {(i % len(_MARKERS), k % len(_DASHES)) for i, k in places.values()}
    if len(looks) < len(places):
        return {}
    return {
        name: line_style(i) | {"linestyle": line_style(k)["linestyle"]}
        for name, (i, k) in places.items()
    }


def text(label: str, width: int = _LABEL_LINE) -> str:
    """Matplotlib reads dollars as mathematics, which only a label's formulas may be."""
    lines = (
        textwrap.fill(line, width, break_on_hyphens=False) for line in printable(label).split("\n")
    )
    return typeset("\n".join(lines).replace("$", r"\$"))


def single(
    xlabel: str,
    ylabel: str,
    *,
    title: str = "",
    legend: Sequence[tuple[str, Style]] = (),
    note: str = "",
    size: tuple[float, float] = (2.7, 1.9),
) -> tuple[Figure, Any]:
    """One pair of axes of this size in inches, with a legend and a note below them.

    The margins are fixed, which draws faster and lines up figures that are printed together.
    """
    names, title, note = (
        [text(name) for name, _ in legend],
        text(title, _TITLE_LINE),
        text(note, _NOTE_LINE),
    )
    columns = 2 if max((len(name) for name, _ in legend), default=0) <= _LABEL_LINE // 2 - 4 else 1
    rows = math.ceil(sum(len(name.splitlines()) for name in names) / columns)
    for_note = _NOTE_ROW * len(note.splitlines()) + 0.05 * bool(note)
    below = for_note + _LEGEND_ROW * rows + 0.08 * bool(rows)
    xlabel = text(xlabel, round(_LABEL_LETTERS * size[0]))
    bottom = below + _TICK_ROW + _TITLE_ROW * len(xlabel.splitlines())
    height = bottom + size[1] + _TITLE_ROW * len(title.splitlines()) + 0.08
    figure = Plot(figsize=(COLUMN, height))
    left = COLUMN - _RIGHT_MARGIN - size[0]
    axes = figure.add_axes((left / COLUMN, bottom / height, size[0] / COLUMN, size[1] / height))
    axes.set(xlabel=xlabel, ylabel=text(ylabel), title=title)
    if legend:
        lines = [Line2D([], [], **style) for _, style in legend]
        top = (0.5, below / height)
        made = figure.legend(
            lines, ["-"] * len(lines), loc="upper center", bbox_to_anchor=top, ncols=columns,
            borderaxespad=0,
        )  # fmt: skip
        # Set afterwards, since a legend leaves out a label that begins with _.
        for label, name in zip(made.get_texts(), names, strict=True):
            label.set_text(name)
    if note:
        figure.text(0.02, 0.04 / height, note, size=_NOTE_POINTS, color="#444444", va="bottom")
    return figure, axes


@styled
def line_sample(style: Style) -> Figure:
    """A short piece of a curve, for a legend outside any figure."""
    figure = Plot(figsize=(0.36, 0.1), facecolor="none")
    figure.add_artist(Line2D([0, 0.5, 1], [0.5] * 3, markevery=[1], **style))
    return figure


def formula_picture(source: str) -> tuple[Figure, float, float, float]:
    """Return a formula alone, with its width, height and depth below the baseline in ems."""
    font = FontProperties(size=_FORMULA_POINTS)
    width, height, depth, *_ = MathTextParser("path").parse(f"${source}$", dpi=72, prop=font)
    # A point on each side keeps slanted letters whole.
    width, height, depth = width + 2, height + 2, depth + 1
    figure = Plot(figsize=(width / 72, height / 72), facecolor="none")
    figure.text(1 / width, depth / height, f"${source}$", fontproperties=font)
    return figure, width / _FORMULA_POINTS, height / _FORMULA_POINTS, depth / _FORMULA_POINTS


def log_ticks(axis: Any) -> None:
    """Labels that neither collide nor go missing, on a log axis of any span."""
    low, high = axis.get_view_interval()
    if high < 10 * low:
        spare = math.sqrt(10 * low / high)
        low, high = low / spare, high * spare
        axis.axes.set(**{f"{axis.axis_name}lim": (low, high)})
    digits = (1, 2, 5) if high < 40 * low else (1, 3) if high < 300 * low else (1,)
    axis.set_major_locator(LogLocator(subs=digits, numticks=6))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda v, _: _short(v, low >= 1e-3 and high < 1e5)))


def _short(value: float, plain: bool) -> str:
    digit, _, power = f"{value:.0e}".partition("e")
    return f"{value:g}" if plain or int(power) == 0 else f"{digit}e{int(power)}".replace("-", "−")


def svg(figure: Figure, salt: str) -> str:
    """For a page. The salt keeps the ids of its figures apart."""
    content = io.StringIO()
    with matplotlib.rc_context({"svg.hashsalt": salt}):
        figure.savefig(
            content, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    return content.getvalue()[content.getvalue().index("<svg") :]


def save(figure: Figure, path: Path) -> None:
    content, kind = io.BytesIO(), path.suffix.lower().lstrip(".")
    stamp = {"Software" if kind == "png" else "Creator": STAMP}
    figure.savefig(content, format=kind, dpi=_DPI, metadata=stamp)
    write_whole(path, content.getvalue())
