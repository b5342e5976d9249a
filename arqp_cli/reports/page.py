"""A report as one offline page. `templates/page.html` has its layout."""

from __future__ import annotations

import base64
from collections.abc import Callable, Sequence
from functools import partial

from markupsafe import Markup, escape

from ..files.outputs import STAMP
from ..version import __version__
from . import markup, tables
from .drawing import formula_picture, line_sample, svg
from .formulas import typeset
from .gallery import Drawing
from .naming import counted
from .report import Report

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
