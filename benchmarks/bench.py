"""Where one run of the command keeps its report and its scratch data."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self

from benchmarks import machine
from benchmarks.tables import Table


@dataclass
class Bench:
    report: Path
    command_line: str
    scratch_parent: Path
    kodak: Path | None
    _start: float = field(default_factory=time.perf_counter)
    _sections: list[str] = field(default_factory=list)

    def __enter__(self) -> Self:
        self._machine = machine.describe(self.command_line)  # before our own work adds to the load
        return self

    def __exit__(self, *_: object) -> None:
        if self._sections:
            print(f"Wrote {self.report} in {time.perf_counter() - self._start:.0f} s")

    def add(self, table: Table) -> None:
        """Print a table and save it at once, so that an interrupted run keeps what it measured."""
        for shown in [table] if self._sections else [self._machine, table]:
            self._sections.append(shown.markdown())
            print(self._sections[-1], flush=True)
        self.report.parent.mkdir(parents=True, exist_ok=True)
        self.report.write_text("\n".join(["# Benchmark\n", *self._sections]), encoding="utf-8")

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """An empty folder, deleted afterwards. The system's own may be in memory, not on disk."""
        self.scratch_parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix="scratch-", dir=self.scratch_parent) as folder:
            yield Path(folder).resolve()
