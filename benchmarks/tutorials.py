"""Run the examples of the manual's pages. As a script, it draws the tutorials' pictures."""

import contextlib
import importlib.util
import io
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tables import ROOT

BLOCK = re.compile(r"(?:<!-- (not run|needs): (.*?) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)
SAVED_AS = re.compile(r"# (\w+\.py)\n")
TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))


def blocks(page):
    """Yield the language and the text of each block that can run here, or shows output."""
    for mark, detail, language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if not mark or (mark == "needs" and importlib.util.find_spec(detail)):
            yield language, text


def in_new_process(*words):
    command = [sys.executable, "-m", "arqp_cli", *words]
    return subprocess.run(command, check=True, capture_output=True, encoding="utf-8").stdout


def follow(page, arqp=in_new_process):
    """Run a page in this folder, as a reader would. Return each output with what the page shows.

    A block of Python that begins with a file's name is saved. A block of text that follows an
    example shows some lines of its output.
    """
    names, printed, outputs = {}, None, []
    for language, text in blocks(page):
        if language == "sh":
            commands = [shlex.split(line, comments=True) for line in text.splitlines()]
            printed = "".join(arqp(*words[1:]) for words in commands)
        elif language == "python" and (file := SAVED_AS.match(text)):
            Path(file[1]).write_text(text, encoding="utf-8")
        elif language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(compile(text, page.name, "exec"), names)
            printed = stream.getvalue()
        elif language == "text" and printed is not None:
            outputs.append((printed, text))
    if "plt" in names:
        names["plt"].close("all")
    return outputs


def pictures_of(page):
    return re.findall(r"\]\(\.\./pictures/(.*?)\)", page.read_text(encoding="utf-8"))


def main():
    from common import RESULTS

    RESULTS.mkdir(parents=True, exist_ok=True)
    for page in TUTORIALS:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for printed, _ in follow(page):
                print(printed)
            for name in pictures_of(page):
                shutil.copy(next(Path().rglob(name)), RESULTS)


if __name__ == "__main__":
    main()
