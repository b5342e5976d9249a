"""Fill the manual's pages on options, commands and Python. Exit with 1 if that changes a page.

Their text comes from the declarations behind `--help` and from the docstrings. It is written into
the pages, between two comments, so that they read as plain Markdown in a clone.
"""

import ast
import inspect
import re
import sys
import textwrap
from pathlib import Path

import click

import arqp_cli
from arqp_cli.cli.main import arqp
from arqp_cli.cli.options import flag_name
from arqp_cli.core.variant import HOOKS
from arqp_cli.settings.record import OPTIONS

ROOT = Path(__file__).parent.parent
MARKED = re.compile(r"(<!-- (settings|command|python): (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)
METHODS = {"Oracle": ["evaluate"], "Variant": HOOKS}
LISTS = "Parameters", "Returns", "Raises", "Attributes", "Warns"
WIDTH = 120


def escaped(text):
    """Flags and what is in backticks are code. In the rest, escape what Markdown would read."""
    parts = re.split(r"(`.*?`|--[a-z][\w-]*)", " ".join(text.split()))
    parts[::2] = [re.sub(r"([\\*<\[|]|(?<!\w)_|_(?!\w))", r"\\\1", part) for part in parts[::2]]
    parts[1::2] = [f"`{part.strip('`')}`" for part in parts[1::2]]
    return "".join(parts)


def item(term, text):
    return f"- {term}: {escaped(text)}" if text.strip() else f"- {term}"


def settings(heading):
    lines = []
    for name, each in OPTIONS.items():
        if each.heading == heading:
            names = [name, flag_name(name)] if each.has_flag else [name]
            lines.append(item(", ".join(f"`{word}`" for word in names), each.description))
    return "\n".join(lines)


def command(name):
    found = arqp.commands[name]
    context = click.Context(found)
    own = [p for p in found.params if isinstance(p, click.Option) and p.name not in OPTIONS]
    flags = (item(f"`{flag}`", text) for flag, text in (p.get_help_record(context) for p in own))
    usage = " ".join(["arqp", name, *found.collect_usage_pieces(context)])
    about = map(escaped, inspect.cleandoc(found.help).split("\n\n"))
    return "\n\n".join([f"```text\n{usage}\n```", *about, "\n".join(flags)]).strip()


def blocks(text):
    """Yield each unindented line with the indented text below it."""
    for head, body in re.findall(r"^(\S.*)((?:\n+ +.*)*)", text, re.MULTILINE):
        yield head, textwrap.dedent(body).strip("\n")


def definitions(text):
    """A NumPy-style list, whose entries may hold such lists themselves."""
    lines = []
    for head, body in blocks(text):
        name, _, kind = head.partition(" : ")
        term = ", ".join(f"`{word}`" for word in name.split(", "))
        paragraphs = body.split("\n\n")
        nested = [each for each in paragraphs if re.match(r"\S.*\n +\S", each)]
        words = " ".join(each for each in paragraphs if each not in nested)
        lines.append(item(f"{term} ({escaped(kind)})" if kind else term, words))
        lines += [textwrap.indent(definitions(each), "  ") for each in nested]
    return "\n".join(lines)


def prose(text):
    parts = []
    for paragraph in text.strip().split("\n\n"):
        if paragraph.startswith(">>>"):
            parts.append(f"```pycon\n{paragraph}\n```")
        elif paragraph.startswith("- "):
            parts.append(
                "\n".join(f"- {escaped(each)}" for each in re.split(r"(?m)^- ", paragraph)[1:])
            )
        else:
            parts.append(escaped(paragraph))
    return "\n\n".join(parts)


def described(call, docstring):
    first, *rest = re.split(r"^([\w ]+)\n-+\n", docstring, flags=re.MULTILINE)
    call = textwrap.fill(call, WIDTH - 20, subsequent_indent="    ")
    parts = [f"```text\n{call}\n```", prose(first)]
    for title, text in zip(rest[::2], rest[1::2], strict=True):
        # The options have a page of their own.
        if title != "Other Parameters":
            parts += [f"**{title}**", (definitions if title in LISTS else prose)(text)]
    return "\n\n".join(parts).replace("- `**options`", "- [`**options`](options.md)")


def signature_of(name, node):
    """The call as the source has it, without annotations."""
    for each in ast.walk(node.args):
        if isinstance(each, ast.arg):
            each.annotation = None
    return f"{name}({ast.unparse(node.args).removeprefix('self').removeprefix(', ')})"


def python(name):
    # The optimizer for pyPESTO is read from its source, since that extra may be missing.
    if name == "ArqpOptimizer":
        source, docstring = (ROOT / "arqp_cli" / "pypesto.py").read_text("utf-8"), None
    else:
        subject = getattr(arqp_cli, name)
        source, docstring = inspect.getsource(subject), inspect.getdoc(subject)
    node = next(each for each in ast.parse(source).body if getattr(each, "name", "") == name)
    if isinstance(node, ast.FunctionDef):
        return described(signature_of(name, node), docstring)
    methods = {each.name: each for each in node.body if isinstance(each, ast.FunctionDef)}
    fields = [each for each in node.body if isinstance(each, ast.AnnAssign)]
    words = [f.target.id + (f"={ast.unparse(f.value)}" if f.value else "") for f in fields]
    call = f"{name}({', '.join(words)})" if words else f"class {name}"
    call = signature_of(name, methods["__init__"]) if "__init__" in methods else call
    parts = [described(call, ast.get_docstring(node))]
    for method in METHODS.get(name, ()):
        body = described(signature_of(method, methods[method]), ast.get_docstring(methods[method]))
        parts.append(f"### {name}.{method}\n\n{body}")
    return "\n\n".join(parts)


def filled(found):
    write = {"settings": settings, "command": command, "python": python}[found[2]]
    return f"{found[1]}\n{write(found[3])}\n\n{found[4]}"


def main():
    changed = []
    for name in "options", "commands", "python":
        path = ROOT / "docs" / "reference" / f"{name}.md"
        if (text := MARKED.sub(filled, old := path.read_text("utf-8"))) != old:
            path.write_text(text, "utf-8")
            changed.append(path.name)
    if changed:
        sys.exit(f"{', '.join(changed)} did not match the code, and were written anew; commit them")


if __name__ == "__main__":
    main()
