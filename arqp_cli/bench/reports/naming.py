"""Name problems and configurations, and say in words what ran."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ...runs.columns import COLUMNS, CONFIGURATION, MAIN_SETTINGS, Row, settings_row
from ...settings.defaults import settings_for
from ...settings.identity import Run, Target
from ...support.errors import InputError
from ...support.own_code import options_in, options_text

Configuration = tuple[str, ...]
OTHER = " other"
"""The key of a row's further settings, such as `memory=5` in another tool's table."""
COST = "cost"
"""The metric `f_cost` + `derivative_cost`."""
_APART = " apart"
_FIELDS = (*CONFIGURATION, OTHER)
DERIVED = (
    *("omega", "sigma0", "eta1", "eta2", "gamma1", "gamma2", "varsigma"),
    *("accuracy0", "accuracy_max", "gamma_accuracy"),
)
"""The constants whose defaults depend on other settings."""
_CAUSES_FIRST = sorted(_FIELDS[1:], key=lambda name: name in DERIVED and name not in MAIN_SETTINGS)
_BARE = ("solver", "variant", "oracle", "noise", "options", OTHER)
_OF_THE_ERROR = "oracle", "noise", "fixed_accuracy"
_PHRASES = {
    "variant": "{} variant",
    "oracle": "{} oracle",
    "noise": "{} noise",
    "options": "{}",
    OTHER: "{}",
}


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def setting_text(value: Any, digits: int = 6) -> str:
    if isinstance(value, tuple):
        parts = [setting_text(item, digits) for item in value]
        return parts[0] if len(set(parts)) == 1 else ",".join(parts)
    return (
        "" if value is None else f"{value:.{digits}g}" if isinstance(value, float) else str(value)
    )


def configuration(row: Row) -> Configuration:
    return setting_texts(tuple(map(row.get, _FIELDS)))


@functools.lru_cache(maxsize=4096)
def setting_texts(values: tuple[Any, ...]) -> tuple[str, ...]:
    """To twelve digits, which is past any choice and short of the last bits."""
    return tuple(setting_text(value, 12) for value in values)


def settings_in(key: Configuration) -> dict[str, str]:
    values = dict(zip(_FIELDS, key, strict=True))
    return values | {"solver": values["solver"] or "arqp"}


def problem_key(row: Row) -> str:
    """CUTEst's names ignore case. A file's name keeps its own."""
    text = " ".join(f"{row['problem']} {row['params']}".split())
    is_file = ".py:" in text or ".SIF" in row["problem"].upper() or row["source"] in ("user", "")
    return f"{text if is_file else text.upper()} {row['start']}".strip()


def option_column(name: str) -> str:
    """Return the name under which a report knows an option: its own, unless a column has that."""
    return f"option_{name}" if name in (*COLUMNS, COST) else name


def labels(
    configurations: Iterable[Configuration],
    renamed: Mapping[str, str] | None = None,
    apart: str = "",
) -> dict[Configuration, str]:
    """Short names, from the settings that tell the configurations apart.

    They leave out the column `apart`, and the settings that follow from it.
    """
    settings = {key: _set_apart(settings_in(key), apart) for key in dict.fromkeys(configurations)}
    by_solver = defaultdict(list)
    for values in settings.values():
        by_solver[values["solver"]].append(values)
    shown = {
        solver: telling_settings(group, [_APART, "p", "q"] if solver == "arqp" else [_APART])[1:]
        for solver, group in by_solver.items()
    }
    oracles = {tuple(values[name] for name in _OF_THE_ERROR) for values in settings.values()}
    for solver, group in by_solver.items():
        # Without its variant, a name would be taken for the printed algorithm.
        if any(values["variant"] not in ("paper", "") for values in group):
            shown[solver].insert(2, "variant")
        # Beside solvers with other values, a name must show that its values were not exact.
        is_inexact = any(values["oracle"] not in ("exact", "") for values in group)
        if is_inexact and len(by_solver) > 1 and len(oracles) > 1:
            shown[solver] += ["oracle", "noise"]
        if len({values["eps"] for values in settings.values()} - {""}) > 1 < len(by_solver):
            shown[solver].append("eps")
    found = {}
    for key, values in settings.items():
        names = dict.fromkeys(shown[values["solver"]])
        words = [values[n] if n in _BARE else f"{n}={values[n]}" for n in names if values[n]]
        if values["noise"] in words:
            words = [word for word in words if word != "noise"]
        name = " ".join([values["solver"], *words])
        found[key] = (renamed or {}).get(name, name)
    return found


def _set_apart(values: dict[str, str], column: str) -> dict[str, str]:
    """Return the settings with this one, or this option, moved to a key of its own."""
    if column in values and column != "solver":
        return values | {column: "", _APART: values[column]}
    options = options_in(values["options"]) if column else {}
    name = next((name for name in options if option_column(name) == column), "")
    apart, others = options.pop(name, ""), values[OTHER].split()
    own = [word for word in others if word.startswith(f"{column}=")]
    return values | {
        "options": options_text(options) if name else values["options"],
        OTHER: " ".join(word for word in others if word not in own),
        _APART: " ".join([apart, *own]),
    }


def telling_settings(group: list[dict[str, str]], shown: list[str]) -> list[str]:
    """Return `shown`, and as many further settings as it takes to tell the group apart."""

    def differ(names: Sequence[str]) -> int:
        return len({tuple(values[name] for name in names) for values in group})

    for name in _CAUSES_FIRST:
        if differ([*shown, name]) > differ(shown) or (name in _BARE and differ([name]) > 1):
            shown.append(name)
    return shown


def new_names(rows: Iterable[Row], wishes: Sequence[str], against: str = "") -> dict[str, str]:
    """From each OLD=NEW. OLD is a name, or enough of its words; both may hold equals signs.

    The name may be that of a curve in the plots `against` a column, whose configurations follow.
    """
    keys, renamed = set(map(configuration, rows)), {}
    whole, curves = labels(keys), labels(keys, apart=against)
    names = sorted({*whole.values(), *curves.values()})
    for wish in wishes:
        cuts = (i for i in reversed(range(len(wish))) if wish[i] == "=")
        fits = ((old, wish[i + 1 :]) for i in cuts if (old := name_like(wish[:i], names)))
        if not (fit := next(fits, None)):
            raise InputError(
                f"--label {wish!r} names no configuration; they are: {'; '.join(names)}"
            )
        renamed[fit[0]] = fit[1]
    for key in (key for key in keys if curves[key] in renamed):
        rest = [word for word in whole[key].split() if word not in curves[key].split()]
        renamed.setdefault(whole[key], " ".join([renamed[curves[key]], *rest]))
    if "" in renamed.values() or len({renamed.get(name, name) for name in names}) < len(names):
        raise InputError("--label must leave each configuration a name of its own")
    return renamed


def name_like(text: str, names: Sequence[str]) -> str | None:
    """The name with these words, whose own words every other such name has too."""
    found = [name for name in names if text.split() and set(text.split()) <= set(name.split())]
    least = (a for a in found if all(set(a.split()) <= set(b.split()) for b in found))
    return text if text in names else next(least, None)


def what_ran(key: Configuration) -> list[str]:
    """The main settings, and each other that is not at its default, as phrases."""
    values = settings_in(key)
    usual = _defaults(*(values[name] for name in MAIN_SETTINGS))
    # A peer's row has a p only to fill the column, and its q is worth naming only above 1.
    idle: tuple[str, ...] = ()
    if values["solver"] != "arqp" and values["oracle"]:
        idle = ("p", "q") if values["q"] == "1" else ("p",)
    return [
        "exact values"
        if (name, text) == ("oracle", "exact")
        else _PHRASES.get(name, f"{name}={{}}").format(text)
        for name, text in values.items()
        if text
        and name not in ("solver", *idle)
        and (name in MAIN_SETTINGS or text != usual.get(name))
        and not (name == "oracle" and values["noise"])
    ]


@functools.cache
def _defaults(*main: str) -> dict[str, str]:
    """The other settings as they follow from the main ones. Another tool has none."""
    try:
        given: dict[str, Any] = {
            name: text if COLUMNS[name] is str else [float(part) for part in text.split(",")]
            for name, text in zip(MAIN_SETTINGS, main, strict=True)
            if text
        }
        given = {k: v[0] if COLUMNS[k] in (int, float) else v for k, v in given.items()}
        # Relative noise must have a level, and no level is its default.
        given |= {"noise_level": 0.0} if given.get("noise") == "relative" else {}
        row = settings_row(Run(Target("", ""), settings_for(given)))
    except (InputError, ValueError):
        return {}
    return settings_in(configuration(row))


def _is_said(phrase: str, name: str) -> bool:
    return set(phrase.removesuffix(" variant").split()) <= set(name.split())


def shared_settings(names: Mapping[Configuration, str]) -> str:
    """What the names leave unsaid: the settings of all runs, and then those of each solver."""
    by_solver = defaultdict(list)
    for key in sorted(names, key=names.__getitem__):
        by_solver[settings_in(key)["solver"]].append(key)
    unsaid = {}
    for solver, keys in by_solver.items():
        first, *others = map(what_ran, keys)
        unsaid[names[keys[0]] if len(keys) == 1 else solver] = [
            phrase
            for phrase in first
            if all(phrase in other for other in others)
            and not all(_is_said(phrase, names[key]) for key in keys)
        ]
    owners = defaultdict(list)
    for phrase in dict.fromkeys(phrase for phrases in unsaid.values() for phrase in phrases):
        having = [name for name, phrases in unsaid.items() if phrase in phrases]
        owners["All runs" if len(having) == len(unsaid) else ", ".join(having)].append(phrase)
    ordered = sorted(owners, key=lambda owner: owner != "All runs")
    return " ".join(f"{owner}: {', '.join(owners[owner])}." for owner in ordered)
