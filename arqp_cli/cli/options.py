"""The flags that several commands share, among them `--option` for the user's own code."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import click

from ..settings.choices import HIGHEST_PEER_ORDER, ORACLES, is_reference
from ..settings.defaults import likely_for_own_file, planned_settings
from ..settings.identity import as_stored
from ..settings.record import NOISES, OPTIONS, SETTINGS, SOLVERS, VARIANTS, Settings
from ..support.errors import ArqpWarning, InputError
from ..support.limits import require_few_runs
from ..support.own_code import file_of, options_text, parse_options, unknown_option
from ..support.paths import portable
from ..support.setting import CONSTANTS, HEADINGS, METHOD, PROBLEM, Setting

Command = TypeVar("Command", bound=Callable[..., Any])
FILE = click.Path(dir_okay=False, path_type=Path)
_OTHERS = "Output and other options"
_SHOWS_ALL = "arqp.help_all"
FIGURE_FORMATS = ("pdf", "svg", "png")


class Numbers(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    name = "list"

    def __init__(self, kind: type) -> None:
        self._kind = kind

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return tuple(map(self._kind, value.split(",")))
        except ValueError:
            kind = "whole numbers" if self._kind is int else "numbers"
            self.fail(f"{value!r} is not a list of {kind} separated by commas", param, ctx)


def _choice(choices: tuple[str, ...]) -> Any:
    return click.Choice(choices, case_sensitive=False)


class Positive(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    """Unlike click's ranges, this refuses NaN."""

    name = "number"

    def __init__(self, above: float = 0.0, *, or_equal: bool = False) -> None:
        self._above, self._or_equal = above, or_equal

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = click.FLOAT.convert(value, param, ctx)
        if not (number > self._above or (self._or_equal and number == self._above)):
            self.fail(
                f"{value} is not a number {'from' if self._or_equal else 'above'} {self._above:g}",
                param,
                ctx,
            )
        return number


class Own(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    """One of our names, or something in the user's file."""

    name = "name"

    def __init__(self, ours: tuple[str, ...], kind: str) -> None:
        self._ours, self._kind = ours, kind

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if is_reference(value):
            file_of(value)
            return portable(value)
        if value.lower() not in self._ours:
            choices = f"{', '.join(self._ours)}, or FILE.py:{self._kind}"
            self.fail(f"{value!r} is not one of {choices}", param, ctx)
        return value.lower()


_OWN = {
    "solver": Own(SOLVERS, "FUNCTION"),
    "variant": Own(VARIANTS, "CLASS"),
    "noise": Own(NOISES, "CLASS"),
}


class Flag(click.Option):
    """An option that `--help` lists under a heading."""

    def __init__(self, *args: Any, heading: str, **named: Any) -> None:
        super().__init__(*args, **named)
        self.heading = heading


_USUAL_FLAGS = {
    *("p", "q", "eps", "omega", "variant", "solver", "oracle", "noise", "noise_level", "seed"),
    *("source", "params", "x0", "max_iter", "time_limit", "max_calls", "memory_limit"),
}
"""Of the flags under a heading, those that `--help` shows."""


class Grouped(click.Command):
    """A command whose help lists its flags by heading. Only `--help-all` lists them all."""

    def __init__(self, *args: Any, **named: Any) -> None:
        super().__init__(*args, **named)
        eager: dict[str, Any] = {"is_flag": True, "is_eager": True, "expose_value": False}
        words = "Show every flag, the paper's constants too, and exit."
        self.params.append(click.Option(["--help-all"], callback=_help_all, help=words, **eager))

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        flags = [each for each in self.get_params(ctx) if isinstance(each, click.Option)]
        if not ctx.meta.get(_SHOWS_ALL):
            flags = [f for f in flags if f.name in _USUAL_FLAGS or not isinstance(f, Flag)]
        for heading in sorted((*HEADINGS, _OTHERS), key=lambda heading: heading == CONSTANTS):
            own = [each for each in flags if getattr(each, "heading", _OTHERS) == heading]
            if records := [record for each in own if (record := each.get_help_record(ctx))]:
                with formatter.section(heading):
                    formatter.write_dl(records, col_max=24)


def _help_all(ctx: click.Context, param: click.Parameter, is_given: bool) -> None:
    if is_given:
        ctx.meta[_SHOWS_ALL] = True
        click.echo(ctx.get_help())
        ctx.exit()


def flag(*names: str, heading: str, **named: Any) -> Callable[[Command], Command]:
    return click.option(*names, cls=Flag, heading=heading, **named)


def method_options(*, without: tuple[str, ...] = ()) -> Callable[[Command], Command]:
    """A flag for each setting. Each may be repeated, and is empty if it is not given."""

    def decorate(command: Command) -> Command:
        for name, each in reversed(SETTINGS.items()):
            if name not in without:
                command = _flag_for(name, each)(command)
        return command

    return decorate


def run_options(command: Command) -> Command:
    """A flag for the journal and the workers, which only one run can have."""
    for name, each in reversed(OPTIONS.items()):
        if name not in SETTINGS and each.has_flag:
            command = _flag_for(name, each, multiple=False)(command)
    return command


def flag_name(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _flag_for(name: str, each: Setting, multiple: bool = True) -> Callable[[Command], Command]:
    kind = each.kind
    if kind is bool:
        return flag(flag_name(name), heading=each.heading, is_flag=True, help=each.summary)
    parsed: Any = FILE if kind is Path else _OWN.get(name, kind)
    if isinstance(kind, tuple):
        parsed = _choice(kind)
    elif each.each:
        parsed = Numbers(kind)
    return flag(
        flag_name(name),
        heading=each.heading,
        type=parsed,
        multiple=multiple,
        metavar="NAME" if isinstance(kind, tuple) or name in _OWN else None,
        help=f"{each.summary}  [default: {each.default_text}]",
    )


def one_method(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of a command that makes no grid."""
    chosen = {}
    for name, values in given(flags).items():
        if isinstance(values, tuple) and len(set(values)) > 1:
            raise repeated(flag_name(name))
        chosen[name] = values[0] if isinstance(values, tuple) else values
    return chosen


def repeated(words: str) -> InputError:
    """Return the error for a flag that has several values where no grid is made."""
    return InputError(f"{words} is given with different values; only `arqp sweep` makes a grid")


def warn_of_idle(
    flags: Mapping[str, Any], methods: Sequence[Settings], has_own_file: bool = False
) -> None:
    """Name each flag that none of the methods reads, whatever the user's own file may hold."""
    if has_own_file:
        methods = [*likely_for_own_file(methods), *methods]
    for name, value in given(flags).items():
        # The default oracle of a peer is `exact`, so saying so is no mistake.
        harmless = not value or (name, value) == ("oracle", ("exact",))
        harmless |= name == "seed" and has_own_file
        if not harmless and not any(method.reads(name) for method in methods):
            m = methods[0]
            cause = (
                f"--oracle {as_stored(m)['oracle']}"
                if m.solver == "arqp"
                else f"--solver {m.solver}"
            )
            _warn(name, f"has no effect with {cause}")
    if max(flags["q"], default=1) > HIGHEST_PEER_ORDER and any(m.solver != "arqp" for m in methods):
        _warn("q", f"is {HIGHEST_PEER_ORDER} for a peer, which is judged at no higher order")


def _warn(name: str, text: str) -> None:
    warnings.warn(f"{flag_name(name)} {text}", ArqpWarning, stacklevel=2)


def given(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None and value != ()}


_source_option = partial(
    flag,
    "--source",
    heading=PROBLEM,
    type=_choice(("auto", "pycutest", "sif", "embedded")),
    metavar="NAME",
    help="auto | pycutest | sif | embedded. auto, the default, tries pycutest, embedded, sif.",
)
source_option = _source_option(default="auto")
param_option = flag(
    "--param",
    "params",
    heading=PROBLEM,
    multiple=True,
    metavar="NAME=VALUE",
    help="A parameter of the problem, as N=1000.",
)
drop_bounds_option = flag(
    "--drop-bounds", heading=PROBLEM, is_flag=True, help="Ignore simple bounds."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON on standard output.")
force_option = click.option(
    "--force", is_flag=True, help="Replace an output file that arqp did not write."
)


def problem_options(command: Command, *, grid: bool = False) -> Command:
    """For a `grid`, --source and --x0 may have several values."""
    start = flag(
        "--x0",
        heading=PROBLEM,
        type=FILE,
        multiple=True,
        callback=None if grid else _only,
        help="A file with the starting point.",
    )
    source = _source_option(multiple=True, default=["auto"], callback=None if grid else _only)
    return source(param_option(start(drop_bounds_option(command))))


def _only(ctx: click.Context, param: click.Parameter, values: tuple[Any, ...]) -> Any:
    name = str(param.name)
    return one_method({name: values}).get(name)


def figure_path(ctx: click.Context, param: click.Parameter, path: Path | None) -> Path | None:
    if path is not None and path.suffix.lower().lstrip(".") not in FIGURE_FORMATS:
        raise click.BadParameter(f"{path} must end in .pdf, .svg or .png")
    return path


def source_for(source: str, *oracles: str | None) -> str:
    """Some oracles need a problem's formulas, which pycutest does not give."""
    needed = any(ORACLES[oracle].needs_formulas for oracle in oracles if oracle in ORACLES)
    return "embedded" if source == "auto" and needed else source


option_flag = flag(
    "--option",
    "keywords",
    heading=METHOD,
    multiple=True,
    metavar="NAME=VALUE",
    help="A keyword for your variant, solver or noise. In a sweep, repeating a name makes a grid.",
)


def with_options(chosen: dict[str, Any], words: Sequence[str]) -> dict[str, Any]:
    """Add the options to the settings of a command that makes no grid."""
    if not words:
        return chosen
    found = _parsed(words, planned_settings(chosen, is_own_file=True).references)
    for name in (name for name, values in found.items() if len(values) > 1):
        raise repeated(f"--option {name}")
    return chosen | {"options": options_text({name: each[0] for name, each in found.items()})}


def choices(
    words: Sequence[str], references: Sequence[tuple[str, ...]], limit: float
) -> dict[tuple[str, ...], list[str]]:
    """Return for the user's code in each run every combination of the options that it takes."""
    from ..bench.sweeps.workers import keywords_in

    files = sorted(set[str]().union(*references))
    found = _parsed(words, files)
    named = keywords_in(files, limit)
    taken = {key: set(found) if names is None else names for key, names in named.items()}
    for key in (key for key in files if named[key] is None and len(files) > 1):
        message = f"{key} does not limit its keywords, so it gets each --option: {', '.join(found)}"
        warnings.warn(message, ArqpWarning, stacklevel=2)
    if unknown := found.keys() - set().union(*taken.values()):
        raise InputError(unknown_option(min(unknown), taken))
    return {
        own: _combinations({k: found[k] for k in found if any(k in taken[key] for key in own)})
        for own in references
    }


def _combinations(grid: dict[str, list[str]]) -> list[str]:
    require_few_runs(math.prod(map(len, grid.values())))
    every = itertools.product(*grid.values())
    return [options_text(dict(zip(grid, values, strict=True))) for values in every]


def _parsed(words: Sequence[str], references: Sequence[str]) -> dict[str, list[str]]:
    found = parse_options(words)
    if not any(references):
        raise InputError(
            "--option gives a keyword to your own --variant, --solver or --noise, and none is named"
        )
    return found
