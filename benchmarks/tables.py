"""The manual's tables of figures. Each follows a line `<!-- table: NAME -->` on its page."""

import math
import re
from numbers import Integral
from pathlib import Path

ROOT = Path(__file__).parent.parent
TABLE = re.compile(r"<!-- table: ([\w-]+) -->\n((?:\|.*\n)*)")


def pages():
    return [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def cell_text(value):
    """A count is whole. A ratio has two digits, or three from 1 up."""
    if isinstance(value, str):
        return value
    if value is None or math.isnan(value):
        return ""
    if isinstance(value, Integral) or value >= 99.95:
        return f"{value:,.0f}"
    return f"{value:#.3g}" if value >= 0.995 else f"{value:#.2g}"


def marked(name, header, rows):
    """Return the table as Markdown, after the line that names it."""
    cells = [[cell_text(value) for value in row] for row in rows]
    columns = zip(*cells, strict=True)
    is_numeric = [all(re.fullmatch(r"[-+\d.,e%*]*", cell) for cell in each) for each in columns]
    rule = "|" + "".join("--:|" if numeric else "---|" for numeric in is_numeric)
    head, *body = (re.sub(" +", " ", f"| {' | '.join(row)} |") for row in (header, *cells))
    return "\n".join([f"<!-- table: {name} -->", head, rule, *body, ""])


def publish(name, header, rows):
    """Print a table, from where `renew.py` copies it into the manual."""
    print(marked(name, header, rows), flush=True)


def in_manual():
    """Return the rows of each table of the manual, its header first."""
    found = {}
    for page in pages():
        for name, text in TABLE.findall(page.read_text(encoding="utf-8")):
            lines = [line for line in text.splitlines() if not line.startswith("|--")]
            found[name] = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    return found


def copy_into_manual(output):
    """Copy the tables of this output to their pages. Return the names that have no place."""
    new = {match[1]: match[0] for match in TABLE.finditer(output)}
    for page in pages():
        text = page.read_text(encoding="utf-8")
        renewed = TABLE.sub(lambda match: new.get(match[1], match[0]), text)
        if renewed != text:
            page.write_text(renewed, encoding="utf-8")
    return sorted(new.keys() - in_manual().keys())
