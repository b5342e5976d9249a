"""Sphinx's settings. `make docs` builds the site, and any warning fails it."""

import re
import sys
from pathlib import Path

from arqp_cli import __version__

sys.path.insert(0, str(Path(__file__).parent))

project, release = "arqp", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "reference_pages"]
myst_heading_anchors = 3
myst_enable_extensions = ["deflist"]
# Only the dash after a parameter is converted. Quotes stay, since many belong to code.
smartquotes_action = "D"
default_role = "code"

autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_mock_imports = ["pypesto"]
add_module_names = toc_object_entries = False
napoleon_google_docstring = napoleon_use_rtype = False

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
