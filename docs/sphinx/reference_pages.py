"""A Sphinx extension that fills the reference from the declarations behind `--help`."""

import inspect
import re

import click
from sphinx.util.docutils import SphinxDirective

from arqp_cli import least_squares, minimize
from arqp_cli.cli.main import arqp
from arqp_cli.cli.options import flag_name
from arqp_cli.settings.record import OPTIONS

LISTED_OPTIONS = re.compile(r"Other Parameters\n-+\n.*?\n(?=Raises\n)", re.DOTALL)
LINK_TO_OPTIONS = "See Also\n--------\n:doc:`options` : The keywords of `**options`.\n\n"


def as_markdown(text):
    """Flags and what is in backticks are code. In the rest, escape what Markdown would read."""
    parts = re.split(r"(`.*?`|--[a-z][\w-]*)", " ".join(text.split()))
    parts[::2] = [re.sub(r"([\\*_<\[])", r"\\\1", part) for part in parts[::2]]
    parts[1::2] = [f"`{part.strip('`')}`" for part in parts[1::2]]
    return "".join(parts)


def definitions(pairs):
    return "\n\n".join(f"{term}\n: {as_markdown(text)}" for term, text in pairs)


class Settings(SphinxDirective):
    """The options under one heading of `--help`."""

    required_arguments, final_argument_whitespace = 1, True

    def run(self):
        pairs = []
        for name, each in OPTIONS.items():
            if each.heading == self.arguments[0]:
                names = [name, flag_name(name)] if each.has_flag else [name]
                pairs.append((", ".join(f"`{word}`" for word in names), each.description))
        if not pairs:
            raise self.error(f"no option has the heading {self.arguments[0]!r}")
        return self.parse_text_to_nodes(definitions(pairs))


class Command(SphinxDirective):
    """One command's usage and its own flags."""

    required_arguments = 1

    def run(self):
        name = self.arguments[0]
        command = arqp.commands[name]
        context = click.Context(command)
        own = [p for p in command.params if isinstance(p, click.Option) and p.name not in OPTIONS]
        records = (each.get_help_record(context) for each in own)
        flags = definitions((f"`{flag}`", text) for flag, text in records)
        usage = " ".join(["arqp", name, *command.collect_usage_pieces(context)])
        about = map(as_markdown, inspect.cleandoc(command.help).split("\n\n"))
        return self.parse_text_to_nodes("\n\n".join([f"```text\n{usage}\n```", *about, flags]))


def setup(app):
    app.add_directive("settings", Settings)
    app.add_directive("command", Command)
    # `help()` has no links, so it lists every option. The site lists them once, on their own page.
    for function in minimize, least_squares:
        function.__doc__ = LISTED_OPTIONS.sub(LINK_TO_OPTIONS, function.__doc__)
        del function.__signature__
