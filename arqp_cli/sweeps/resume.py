"""Run the part of a grid that a table does not yet hold."""

from __future__ import annotations

import contextlib
import hashlib
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Generator, Iterable
from dataclasses import replace
from pathlib import Path

from ..engine.status import Status
from ..files.histories import path_of, write_history
from ..files.table_writer import TableWriter
from ..runs.columns import Row, files_in
from ..runs.settings import Run
from ..version import __version__
from .grid import Grid

Executor = Callable[[Iterable[Run]], Generator[Row, None, None]]


def default_path(name: str, grid: Grid) -> Path:
    """The same command gets the same file, and so resumes."""
    keywords = "".join(method.options for method in grid.methods)
    digest = hashlib.sha256((repr(grid) + keywords).encode()).hexdigest()[:8]
    return Path("results") / f"{re.sub(r'[^A-Za-z0-9_-]', '_', name)[:60]}-{digest}.csv"


class Sweep:
    def __init__(
        self,
        grid: Grid,
        table: TableWriter,
        tally: Callable[[Row], None],
        retry: Collection[str] = (),
        histories: Path | None = None,
    ) -> None:
        """`tally` is given each row that counts. `retry` holds statuses, or "old", to run again."""
        self._grid, self._table, self._tally, self._histories = grid, table, tally, histories
        self.notes: Counter[str] = Counter()
        """Why rows in the table do not count, or may not, and how many."""
        self._missing = {run.identity for run in grid}
        self._replacing: set[str] = set()
        self._aliases = self._other_identities()
        wanted = {
            run.identity: (run.target.digest, run.solver_digest) for run in grid if _has_files(run)
        }
        latest = {self._own(row): i for i, row in enumerate(table.rows())}
        for i, row in enumerate(table.rows()):
            own = self._own(row)
            if own not in self._missing or latest[own] != i:
                self.notes["are rows of other runs, and are kept"] += 1
            elif reason := self._reason_to_rerun(row, wanted.get(own, ("", "")), retry):
                self.notes[f"will be run again, since {reason}"] += 1
                # A stale row is the only record of the file as it was, so it stays.
                if "stale" not in reason:
                    self._replacing.add(own)
            else:
                self._missing.remove(own)
                tally(row)
                if row["version"] != __version__:
                    self.notes[
                        f"are from arqp {row['version']}; --retry old would run them again"
                    ] += 1

    @property
    def remaining(self) -> int:
        return len(self._missing)

    def run(self, executor: Executor) -> Generator[Row, None, None]:
        """Each row is yielded once it is in the file."""
        if not self._missing:
            return
        runs = (run for run in self._grid if run.identity in self._missing)
        with contextlib.closing(executor(runs)) as rows:
            for row in rows:
                x, progress = row.pop("history", (None, []))
                if self._histories:
                    write_history(self._histories, row, x, progress)
                self._table.append(row)
                self._missing.discard(row["run"])
                self._tally(row)
                yield row
        if self._replacing:
            self._table.keep_last_of(self._replacing)

    def _own(self, row: Row) -> str:
        """The identity in this grid of the run that the row records."""
        alias, applies = self._aliases.get(row["run"], (row["run"], _always))
        return str(alias if applies(row) else row["run"])

    def _other_identities(self) -> dict[str, tuple[str, Callable[[Row], bool]]]:
        """The identities that the grid's runs have under the table's other spellings of their
        problems, or had in earlier releases. Each has a test for the rows that it fits."""
        spellings = defaultdict(set)
        for row in self._table.rows():
            spellings[row["problem"]].add(row["params"])
        aliases: dict[str, tuple[str, Callable[[Row], bool]]] = {}
        for run in self._grid:
            target = run.target
            if target.source == "user" and run.identity_with() != run.identity:
                aliases[run.identity_with()] = run.identity, _has_no_digest
            if "eps" in run.choices:
                aliases[run.identity_with(*run.choices[:-1])] = run.identity, _always_had_eps
            for text in spellings[target.name] - {target.params_text}:
                whole = {
                    name: str(value) for name, value in {**target.defaults, **target.params}.items()
                }
                given = dict(word.partition("=")[::2] for word in text.split())
                if given.items() <= whole.items():
                    values = {**target.defaults, **target.params}
                    other = replace(target, params={name: values[name] for name in given})
                    if other.instance == target.instance:
                        aliases[replace(run, target=other).identity] = run.identity, _always
        return aliases

    def _reason_to_rerun(self, row: Row, digests: tuple[str, str], retry: Collection[str]) -> str:
        for (name, held), wanted in zip(files_in(row), digests, strict=True):
            file = Path(name.rpartition(".py:")[0] + ".py")
            # A row without a digest can be judged only by the files' dates.
            undated = not held and not (
                file.is_file() and file.stat().st_mtime > self._table.written
            )
            if held != wanted and not undated:
                return f"they are stale: {name} has changed"
        if row["status"] == Status.INTERRUPTED or row["status"] in retry:
            return f"their status is {row['status']}"
        if "old" in retry and row["version"] != __version__:
            return f"arqp {row['version']} wrote them"
        if self._histories and not path_of(self._histories, row["run"]).is_file():
            return f"{self._histories} lacks their histories"
        return ""


def _always(row: Row) -> bool:
    return True


def _has_no_digest(row: Row) -> bool:
    return not row["digest"]


def _always_had_eps(row: Row) -> bool:
    """Before 0.3, a fit too had the default ε, so giving that made no other run."""
    return str(row["version"]).startswith(("0.1.", "0.2."))


def _has_files(run: Run) -> bool:
    return bool(run.target.digest or run.solver_digest)
