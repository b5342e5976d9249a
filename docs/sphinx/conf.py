"""Sphinx's settings. `make docs` builds the site, and any warning fails it."""

import re

from arqp_cli import __version__

project, release = "arqp", __version__
extensions = ["myst_parser"]
myst_heading_anchors = 3
# Quotes and dashes stay as they are, since many belong to code.
smartquotes = False

html_theme = "furo"
html_title = f"arqp {release}"
html_show_copyright = html_copy_source = False
# Search fetches its excerpts, which a browser refuses for a site that is opened as files.
html_show_search_summary = False
html_static_path = ["style.css"]
html_css_files = ["style.css"]


def link_outside_docs(app, page, source):
    """Markdown outside docs/ is no page of the site, so it becomes a file to download."""
    source[0] = re.sub(r"\]\((\.\./[\w/]+/README\.md)\)", r"](path:\1)", source[0])


def setup(app):
    app.connect("source-read", link_outside_docs)
