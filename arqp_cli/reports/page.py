"""A report as one offline page, and its figures and tables as files."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from html import escape
from pathlib import Path

from ..files.outputs import STAMP, write_whole
from ..version import __version__
from . import markup, tables
from .drawing import save, svg
from .latex import latex
from .naming import counted
from .report import Drawing, Report

_METRICS_IN_DETAILS = 2  # More would push f and the cause of a failure off the screen.


def page(report: Report, sources: Sequence[str], announce: Callable[[str], None]) -> str:
    """`announce` hears the name of each figure as it is drawn."""

    def figure(drawing: Drawing) -> str:
        announce(drawing.name)
        caption = f"<figcaption>{escape(drawing.caption)}</figcaption>"
        return f"<figure>{svg(drawing.draw(), drawing.name)}{caption}</figure>"

    def section(name: str) -> str:
        # The head of the page has the notes that all tables share.
        table = report.tables[name]
        own = table._replace(notes=[note for note in table.notes if note not in report.notes])
        return f"<h3>{escape(table.title)}</h3>{markup.html(own)}"

    study = report.study
    style = Path(__file__).with_suffix(".css").read_text(encoding="utf-8")
    size = f"{counted(len(study.rows), 'run')} on {counted(len(study.problems), 'problem')}"
    facts = [caveat.fact for caveat in report.caveats]
    by_problem = [name for name in report.tables if name.startswith("problems")]
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>arqp report</title><style>{style}</style></head><body><h1>arqp report</h1>",
        f'<p class="note">{size}, from {escape(", ".join(sources))}. {STAMP} {__version__}.</p>',
        f"<p>{escape(' '.join(note for note in report.notes if note not in facts))}</p>",
        *(f'<p class="caveat">{escape(str(caveat))}</p>' for caveat in report.caveats),
        "<h2>Summary</h2>",
        *(section(name) for name in report.tables if name not in by_problem),
        '<h2>Profiles</h2><div class="figures">',
        *map(figure, report.profiles),
        "</div><h2>Problems</h2>",
        *map(section, by_problem),
        "<h3>Each problem</h3>",
    ]
    for problem in study.problems:
        flag = ' <span class="flag">different minima</span>' * study.minima_differ(problem)
        content = markup.html(tables.details(study, problem, report.metrics[:_METRICS_IN_DETAILS]))
        content += figure(report.descents[problem]) if problem in report.descents else ""
        parts.append(f"<details><summary>{escape(problem)}{flag}</summary>{content}</details>")
    return "\n".join([*parts, "</body></html>", ""])


def exports(report: Report, folder: Path, formats: Sequence[str]) -> dict[Path, Callable[[], None]]:
    """Each file that an export would write, with what writes it."""
    files: dict[Path, Callable[[], None]] = {}
    for name, table in report.tables.items():
        texts = {
            "tex": f"% {STAMP}\n" + latex(table, re.sub(r"[^A-Za-z0-9]", "-", name)),
            "md": f"<!-- {STAMP} -->\n\n" + markup.markdown(table),
        }
        for suffix in texts.keys() & formats:
            path = folder / f"{name}.{suffix}"
            files[path] = partial(write_whole, path, texts[suffix].encode())
    # A figure's formats follow each other, so it is drawn once for all of them.
    drawn = lru_cache(1)(lambda drawing: drawing.draw())

    def write(drawing: Drawing, path: Path) -> None:
        save(drawn(drawing), path)

    for drawing in (*report.profiles, *report.descents.values()):
        for suffix in (suffix for suffix in formats if suffix not in ("tex", "md")):
            path = folder / f"{drawing.name}.{suffix}"
            files[path] = partial(write, drawing, path)
    return files
