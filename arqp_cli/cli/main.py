"""The `arqp` command: its subcommands, exit statuses and error messages."""

from __future__ import annotations

import os
import sys
import warnings
from typing import Any

import click

from ..support.errors import InputError
from ..support.paths import anchored
from ..support.system import reopen_closed_streams
from ..version import __version__
from .browse import info, list_problems
from .complexity import complexity
from .doctor import doctor
from .report import compare, report
from .solve import solve
from .sweep import sweep
from .views import note, warn

BAD_INPUT, INTERRUPTED = 2, 130


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            with anchored(os.getcwd()):
                return super().invoke(ctx)
        except InputError as error:
            note(f"Error: {error}")
        except OSError as error:
            note(f"Error: {error.filename or 'input or output'}: {error.strerror}")
        except MemoryError as error:
            note(f"Error: out of memory; choose a smaller size. {error}")
        except KeyboardInterrupt:
            note("Interrupted.")
            ctx.exit(INTERRUPTED)
        ctx.exit(BAD_INPUT)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="arqp")
def arqp() -> None:
    """Minimize to any order with dynamic accuracy: Gould and Toint's ARqpEDA2 on CUTEst.

    \b
    arqp solve ROSENBR --p 3 --q 2 --omega 0.05
    arqp sweep problems/list.txt --p 2 --p 3
    """


for _command, _job in (
    (solve, "Solve one problem."),
    (sweep, "Run each problem on a grid of settings."),
    (list_problems, "List the problems, with filters."),
    (info, "Show one problem's size, parameters and class."),
    (doctor, "Show which sources and extras work here."),
    (complexity, "Measure evaluations against ε, and fit the exponent."),
    (report, "Write profiles, plots and tables to one offline page."),
    (compare, "Find the regressions between two sweeps."),
):
    _command.short_help = _job
    arqp.add_command(_command)


def main() -> None:
    # One thread, as in a sweep's workers, so that `solve` repeats a sweep's run exactly.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, os.environ.get("OMP_NUM_THREADS", "1"))
    reopen_closed_streams()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *_, **__: warn(str(message))
    arqp(prog_name="arqp")
