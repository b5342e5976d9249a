"""A report as one offline page: what was found, and then the rest in groups."""

from __future__ import annotations

import base64
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from pathlib import Path

from ..files.outputs import STAMP
from ..version import __version__
from . import markup, tables
from .drawing import Style, formula_picture, line_sample, svg
from .formulas import typeset
from .gallery import Drawing
from .naming import counted
from .report import Report

_METRICS_IN_DETAILS = 2  # More would push f and the cause of a failure off the screen.


def page(report: Report, sources: Sequence[str], announce: Callable[[str], None]) -> str:
    """`announce` hears the name of each figure as it is drawn."""
    study, writer = report.study, _Writer(report, announce)
    size = f"{counted(len(study.rows), 'run')} on {counted(len(study.problems), 'problem')}"
    body, formula_styles = _with_formulas("\n".join(writer.parts()))
    style = Path(__file__).with_suffix(".css").read_text(encoding="utf-8") + formula_styles
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>arqp report</title><style>{style}</style></head><body><h1>arqp report</h1>",
        f'<p class="note">{size}, from {escape(", ".join(sources))}. {STAMP} {__version__}.</p>',
    ]
    return "\n".join([*parts, body, "</body></html>", ""])


class _Writer:
    """Writes the body. The notes that all tables and figures share stand once, near its head."""

    def __init__(self, report: Report, announce: Callable[[str], None]) -> None:
        self._report, self._announce = report, announce

    def parts(self) -> list[str]:
        report, gallery = self._report, self._report.gallery
        main, *others = gallery.trends or gallery.profiles
        facts = [caveat.fact for caveat in report.caveats]
        ranking = self._table("ranking", has_title=False)
        found = [
            f'<div class="found"><div>{ranking}</div>{self._figure(main)}</div>',
            f'<p class="note">{escape(" ".join(n for n in report.notes if n not in facts))}</p>',
            *(f'<p class="caveat">{escape(str(caveat))}</p>' for caveat in report.caveats),
        ]
        rest = [
            _group("Profiles", self._figures(gallery.profiles if gallery.trends else others), True),
            _group("Profiles on the decrease of f", self._figures(gallery.decreases)),
            _group("Each problem", self._problems()),
        ]
        if gallery.trends:
            # These have a curve for each configuration, and so another legend.
            sections = [
                _with_legend(gallery.trend_styles, [*found, self._figures(others)]),
                _group("Each configuration's curves", _with_legend(gallery.styles, rest)),
            ]
        else:
            sections = [_with_legend(gallery.styles, [*found, *rest])]
        by_problem = [name for name in report.tables if name.startswith("problems")]
        return [
            f'<p class="finding">{escape(report.finding)}</p>',
            *sections,
            _group("Pairs, problem by problem", self._figures(gallery.pairs)),
            _group("Table of problems", "".join(map(self._table, by_problem))),
            _group("All means, failures and settings", "".join(map(self._table, self._totals()))),
        ]

    def _totals(self) -> list[str]:
        """Where all solve the same problems, the means over those repeat the summary's."""
        study = self._report.study
        solved = (p for name in study.runs for p in study.problems if study.solved(name, p))
        names = ["summary", *["common"] * (set(solved) != set(study.common)), "failures"]
        return [name for name in (*names, "against", "settings") if name in self._report.tables]

    def _problems(self) -> str:
        report, parts = self._report, []
        study, descents = report.study, report.gallery.descents
        for problem in study.problems:
            flag = ' <span class="flag">different minima</span>' * study.minima_differ(problem)
            details = tables.details(study, problem, report.metrics[:_METRICS_IN_DETAILS])
            content = markup.html(details)
            content += self._figure(descents[problem]) if problem in descents else ""
            head = f"<summary>{escape(problem)}{flag}</summary>"
            parts.append(f'<details class="problem">{head}{content}</details>')
        return "\n".join(parts)

    def _table(self, name: str, has_title: bool = True) -> str:
        table = self._report.tables[name]
        own = table._replace(notes=[note for note in table.notes if note not in self._report.notes])
        return f"<h3>{escape(table.title)}</h3>" * has_title + markup.html(own)

    def _figures(self, drawings: Sequence[Drawing]) -> str:
        figures = "\n".join(map(self._figure, drawings))
        return figures and f'<div class="figures">{figures}</div>'

    def _figure(self, drawing: Drawing) -> str:
        self._announce(drawing.name)
        figure = drawing.draw(note="", **{"has_legend": False} if drawing.has_legend else {})
        caption = f"<figcaption>{escape(f'{drawing.caption} {drawing.note}')}</figcaption>"
        return f"<figure>{svg(figure, drawing.name)}{caption}</figure>"


def _group(title: str, content: str, is_open: bool = False) -> str:
    head = f'<details class="group"{" open" * is_open}><summary><h2>{title}</h2></summary>'
    return content and f"{head}{content}</details>"


def _with_legend(styles: Mapping[str, Style], parts: Iterable[str]) -> str:
    """Return a section whose figures share one legend, which stays in view."""
    entries = (
        f"<li>{svg(line_sample(style), f'legend {name}')}{escape(name)}</li>"
        for name, style in styles.items()
    )
    return f'<section><ul class="legend">{"".join(entries)}</ul>{"".join(parts)}</section>'


def _with_formulas(body: str) -> tuple[str, str]:
    """Return the body with its formulas, and the styles that hold one picture for each."""
    numbers: dict[str, int] = {}

    def element(source: str) -> str:
        number = numbers.setdefault(source, len(numbers))
        return f'<span class="formula f{number}" role="img" aria-label="{escape(source)}"></span>'

    body, styles = typeset(body, element), []
    for source, number in numbers.items():
        figure, width, height, depth = formula_picture(source)
        picture = base64.b64encode(svg(figure, source).encode()).decode()
        styles.append(
            f".f{number} {{ width: {width:.2f}em; height: {height:.2f}em; "
            f"vertical-align: {-depth:.2f}em; "
            f"background-image: url(data:image/svg+xml;base64,{picture}); }}\n"
        )
    return body, "".join(styles)
