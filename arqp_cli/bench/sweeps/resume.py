"""Run the part of a grid that a table does not yet hold."""

from __future__ import annotations

import contextlib
import functools
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Generator, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from ...runs.columns import Row, files_in, trace_columns
from ...settings.choices import is_reference
from ...settings.defaults import Traits, without_defaults
from ...settings.identity import Run, Target, digest_of_grid
from ...settings.record import Settings
from ...support.errors import InputError
from ...support.paths import portable
from ...support.status import Status
from ...version import __version__
from ..files.dependencies import digest_now, digests_in
from ..files.histories import path_of, write_history
from ..files.outputs import write_whole
from ..files.table import table_bytes
from ..files.table_writer import TableWriter
from ..migrations import earlier_identities, has_changed_without_digest
from .grid import Grid

Executor = Callable[[Iterable[Run]], Generator[Row, None, None]]
Aliases = dict[str, tuple[str, Callable[[Row], bool]]]
"""For an identity in a table: the one in the grid, and a test for the rows that it fits."""
_NAMING = ("run", "problem", "params", "solver", "variant", "digest", "version", "traits")


def default_path(name: str, grid: Grid) -> Path:
    """The same command gets the same file, and so resumes."""
    digest = digest_of_grid(grid.targets, grid.settings, grid.seeds, grid.left_out)
    return Path("results") / f"{re.sub(r'[^A-Za-z0-9_-]', '_', name)[:60]}-{digest}.csv"


class Sweep:
    def __init__(
        self,
        grid: Grid,
        table: TableWriter,
        tally: Callable[[Row], None],
        retry: Collection[str] = (),
        histories: Path | None = None,
        is_remote: bool = False,
        traces: Path | None = None,
    ) -> None:
        """`tally` is given each row that counts. `retry` holds statuses, or "old", to run again.

        If the runs are remote, their data need not be on this machine.
        """
        self._grid, self._table, self._tally, self._histories = grid, table, tally, histories
        self._traces = traces
        self._is_remote, self._digest_now = is_remote, functools.cache(digest_now)
        self.notes: Counter[str] = Counter()
        """Why rows in the table do not count, or may not, and how many."""
        self._plain = _plain_identities(grid, table.cells(_NAMING))
        self._missing = {own: (run.target, run.solver_digest) for own, run in self._runs()}
        self._replaced: dict[int, str] = {}
        """For the place of each row that is to go, the identity of the run that replaces it."""
        aliases = _other_identities(self._runs(), grid, table.cells(_NAMING))
        latest = {_identity(row, aliases): i for i, row in enumerate(table.cells(_NAMING))}
        for i, row in enumerate(table.rows()):
            own = _identity(row, aliases)
            if own not in self._missing or latest[own] != i:
                self.notes["are rows of other runs, and are kept"] += 1
            elif changed := self._changed_file(row, *self._missing[own]):
                # A stale row is the only record of the file as it was, so it stays.
                self.notes[f"will be run again, since they are stale: {changed} has changed"] += 1
            elif reason := self._reason_to_replace(row, retry):
                self.notes[f"will be run again, since {reason}"] += 1
                self._replaced[i] = own
            else:
                tally(_respelt_row(row, self._missing.pop(own)[0]))
                if row["version"] != __version__:
                    advice = "--retry old would run them again"
                    self.notes[f"are from arqp {row['version']}; {advice}"] += 1

    @property
    def remaining(self) -> int:
        return len(self._missing)

    def run(self, executor: Executor) -> Generator[Row, None, None]:
        """Each row is yielded once it is in the file."""
        if not self._missing:
            return
        written: dict[str, str] = {}
        in_table = set[str]()
        with contextlib.closing(executor(self._missing_runs())) as rows:
            for row in rows:
                planned = str(row.pop("planned", row["run"]))
                own = self._plain.get(planned, planned)
                written[own] = row["run"]
                if row["run"] in in_table:
                    # Two runs of the grid have turned out to be one, since one names a default.
                    self._missing.pop(own)
                    continue
                x, progress = row.pop("history", (None, []))
                trace = row.pop("trace", [])
                try:
                    if self._histories:
                        write_history(self._histories, row, x, progress)
                    if self._traces and row["solver"] == "arqp":
                        content = table_bytes(trace, trace_columns(row["p"], row["q"]))
                        write_whole(self._traces / f"{row['run']}.csv", content)
                finally:
                    # A history or a trace that cannot be written must not cost the row.
                    self._table.append(row)
                self._missing.pop(own)
                in_table.add(row["run"])
                self._tally(row)
                yield row
        if self._replaced:
            self._table.drop_replaced({i: written[own] for i, own in self._replaced.items()})

    def _runs(self) -> Iterator[tuple[str, Run]]:
        """Yield each run of the grid with the identity that its row has, as far as that is
        known."""
        for run in self._grid:
            identity = run.identity
            yield self._plain.get(identity, identity), run

    def _missing_runs(self) -> Iterator[Run]:
        waiting = set(self._missing)
        for own, run in self._runs():
            if own in waiting:
                waiting.remove(own)
                yield run

    def _changed_file(self, row: Row, target: Target, solver_digest: str) -> str:
        """Return the name of a file that is not as the row's run found it; empty if none is."""
        for (name, held), wanted in zip(files_in(row), (target.digest, solver_digest), strict=True):
            if held != wanted and (held or has_changed_without_digest(name, self._table.written)):
                return name
        for name, held in digests_in(row["files"]).items():
            now = self._digest_now(name)
            if held != now and not (now is None and self._is_remote):
                return name
        return ""

    def _reason_to_replace(self, row: Row, retry: Collection[str]) -> str:
        if row["status"] == Status.INTERRUPTED or row["status"] in retry:
            return f"their status is {row['status']}"
        if "old" in retry and row["version"] != __version__:
            return f"arqp {row['version']} wrote them"
        if self._histories and not path_of(self._histories, row["run"]).is_file():
            return f"{self._histories} lacks their histories"
        wants_trace = self._traces and row["solver"] == "arqp"
        if self._traces and wants_trace and not (self._traces / f"{row['run']}.csv").is_file():
            return f"{self._traces} lacks their traces"
        return ""


def _identity(row: Row, aliases: Aliases) -> str:
    """Return the identity in the grid of the run that a row records."""
    alias, applies = aliases.get(row["run"], (row["run"], _always))
    return str(alias if applies(row) else row["run"])


def _respelt_row(row: Row, target: Target) -> Row:
    """Return the row as the grid would spell it, so that the summary takes it for the same."""
    names = {name: portable(row[name]) for name in ("solver", "variant")}
    return row | names | {"problem": target.name, "params": target.params_text}


def _plain_identities(grid: Grid, rows: Iterable[Row]) -> dict[str, str]:
    """Return the identity of each run that names a default, as it is without that.

    The defaults depend on what the user's file holds. A row of that very file has its traits, so
    the file need not be loaded.
    """
    texts = {
        (row["problem"], row["params"], row["digest"]): row["traits"]
        for row in rows
        if row["traits"]
    }
    found, plain = {}, functools.cache(without_defaults)
    for run in grid if texts else ():
        if text := texts.get((run.target.name, run.target.params_text, run.target.digest)):
            with contextlib.suppress(InputError):
                settings = plain(run.settings, Traits.read(text))
                found[run.identity] = replace(run, settings=settings).identity
    return found


def _other_identities(runs: Iterable[tuple[str, Run]], grid: Grid, rows: Iterable[Row]) -> Aliases:
    """Return the identities that the runs have in the table's spellings of their problems and
    files, or had in earlier releases. Each run comes with its own identity."""
    spellings, references = set[tuple[str, str]](), set[str]()
    for row in rows:
        spellings.add((row["problem"], row["params"]))
        references |= set(filter(is_reference, (row["solver"], row["variant"])))
    targets = _respelt_targets(grid.targets, spellings)
    paths = defaultdict(list)
    for reference in references:
        if (name := portable(reference)) != reference:
            paths[name].append(reference)
    aliases: Aliases = {}
    for own, run in runs if spellings else ():
        c = run.settings
        others = targets.get(run.target.instance, []), paths.get(c.solver) or paths[c.variant]
        for other in _respelt_runs(run, *others) if run.target.file or any(others) else ():
            for identity, applies in earlier_identities(other):
                aliases[identity] = own, applies
            if other.identity != own:
                aliases[other.identity] = own, _always
    return aliases


def _respelt_targets(
    targets: Iterable[Target], spellings: Iterable[tuple[str, str]]
) -> dict[tuple[object, ...], list[Target]]:
    """Return each target's other spellings, such as GENROSE N=10 for GENROSE, by its instance."""

    def key(name: str, values: dict[str, object]) -> tuple[object, ...]:
        return name, *sorted((parameter, str(value)) for parameter, value in values.items())

    # The sources of one problem may differ in their defaults.
    defaults: dict[str, dict[str, Target]] = defaultdict(dict)
    by_values = {}
    for target in targets:
        defaults[target.name][target.source] = target
        by_values[target.source, key(target.name, {**target.defaults, **target.params})] = target
    found = defaultdict(list)
    for problem, text in spellings:
        name, given = portable(problem), dict(word.partition("=")[::2] for word in text.split())
        for source, sample in defaults.get(name, {}).items():
            same = by_values.get((source, key(name, {**sample.defaults, **given})))
            if same and (problem, text) != (same.name, same.params_text):
                values = {**same.defaults, **same.params}
                other = replace(same, name=problem, params={each: values[each] for each in given})
                found[same.instance].append(other)
    return found


def _respelt_runs(run: Run, targets: list[Target], references: list[str]) -> Iterator[Run]:
    """Yield the run itself, and then as it is in each other spelling."""
    yield run
    methods = [
        run.settings,
        *(_with_reference(run.settings, reference) for reference in references),
    ]
    pairs = itertools.product([run.target, *targets], methods)
    for target, method in itertools.islice(pairs, 1, None):
        yield replace(run, target=target, settings=method)


def _with_reference(method: Settings, reference: str) -> Settings:
    if is_reference(method.solver):
        return replace(method, solver=reference)
    return replace(method, variant=reference)


def _always(row: Row) -> bool:
    return True
