"""Write a report as one offline page, or as files. `templates/page.html` has the page's layout."""

from __future__ import annotations

import base64
import re
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from pathlib import Path

from markupsafe import Markup, escape

from ...version import __version__
from ..files.outputs import STAMP, write_whole
from . import markup, tables
from .drawing import formula_picture, line_sample, save, svg
from .formulas import typeset
from .gallery import Drawing
from .markup import latex
from .naming import counted
from .report import Report
from .summary import TextTable

_METRICS_IN_DETAILS = 2  # More would push f and the cause of a failure off the screen.


def page(report: Report, sources: Sequence[str], announce: Callable[[str], None]) -> str:
    """`announce` hears the name of each figure as it is drawn."""
    study = report.study

    def picture(drawing: Drawing) -> Markup:
        announce(drawing.name)
        figure = drawing.draw(note="", **{"has_legend": False} if drawing.has_legend else {})
        return Markup(svg(figure, drawing.name))

    text = markup.rendered(
        "page.html",
        report=report,
        gallery=report.gallery,
        size=f"{counted(len(study.rows), 'run')} on {counted(len(study.problems), 'problem')}",
        sources=sources,
        stamp=f"{STAMP} {__version__}",
        by_problem=[name for name in report.tables if name.startswith("problems")],
        details=partial(tables.details, study, metrics=report.metrics[:_METRICS_IN_DETAILS]),
        table_html=markup.html,
        picture=picture,
        sample=lambda name, style: Markup(svg(line_sample(style), f"legend {name}")),
    )
    return _with_formulas(text)


def _with_formulas(text: str) -> str:
    """Return the page with its formulas, and with a style that holds the picture of each."""
    numbers: dict[str, int] = {}

    def element(source: str) -> str:
        number = numbers.setdefault(source, len(numbers))
        return f'<span class="formula f{number}" role="img" aria-label="{escape(source)}"></span>'

    text, styles = typeset(text, element), []
    for source, number in numbers.items():
        figure, width, height, depth = formula_picture(source)
        picture = base64.b64encode(svg(figure, source).encode()).decode()
        styles.append(
            f".f{number} {{ width: {width:.2f}em; height: {height:.2f}em; "
            f"vertical-align: {-depth:.2f}em; "
            f"background-image: url(data:image/svg+xml;base64,{picture}); }}\n"
        )
    return text.replace("</style>", "".join(styles) + "</style>", 1)


def exports(
    report: Report, folder: Path, formats: Sequence[str], has_captions: bool = True
) -> dict[Path, Callable[[], None]]:
    """Each file that an export would write, with what writes it.

    Figures without their captions drawn in come with a table of those.
    """
    files: dict[Path, Callable[[], None]] = {}
    tables = report.tables | ({} if has_captions else {"captions": _captions(report)})
    for name, table in tables.items():
        texts = {
            "tex": f"% {STAMP}\n" + latex(table, re.sub(r"[^A-Za-z0-9]", "-", name)),
            "md": f"<!-- {STAMP} -->\n\n" + markup.markdown(table),
        }
        wanted = texts.keys() & formats
        for suffix in wanted or ["md"] * (name == "captions"):
            path = folder / f"{name}.{suffix}"
            files[path] = partial(write_whole, path, texts[suffix].encode())
    # A figure's formats follow each other, so it is drawn once for all of them.
    drawn = lru_cache(1)(lambda drawing: drawing.draw(**{} if has_captions else {"note": ""}))

    def write(drawing: Drawing, path: Path) -> None:
        save(drawn(drawing), path)

    for drawing in report.gallery.drawings:
        for suffix in (suffix for suffix in formats if suffix not in ("tex", "md")):
            path = folder / f"{drawing.name}.{suffix}"
            files[path] = partial(write, drawing, path)
    return files


def _captions(report: Report) -> TextTable:
    rows = [[each.name, f"{each.caption} {each.note}".strip()] for each in report.gallery.drawings]
    return TextTable("Captions of the figures", ["figure", "caption"], rows, report.notes)
