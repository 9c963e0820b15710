"""Progress on stderr: bars on a terminal, plain lines in a log."""

import sys
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

_LINE_EVERY = 30  # seconds


class Progress:
    """Counts each stage's tasks and the time that it took, and shows nothing."""

    def __init__(self, totals: Mapping[str, int]) -> None:
        self.totals = totals
        self.done: Counter[str] = Counter()
        self.skipped: Counter[str] = Counter()
        self.seconds = dict.fromkeys(totals, 0.0)
        self._last = self._shown = time.monotonic()

    def advance(self, stage: str) -> None:
        # Stages overlap, so each wait is put down to the task that ended it.
        before, self._last = self._last, time.monotonic()
        self.seconds[stage] += self._last - before
        self.done[stage] += 1
        self._show(stage)

    def skip(self, stage: str, count: int) -> None:
        self.skipped[stage] += count
        self._show(stage)

    def stages(self) -> list[dict[str, Any]]:
        """For the record: the tasks that this run did, and those that an earlier one had done."""
        return [
            {
                "name": name,
                "tasks": self.done[name],
                "resumed": self.skipped[name],
                "seconds": round(spent, 3),
            }
            for name, spent in self.seconds.items()
        ]

    def _show(self, stage: str) -> None:
        pass


class _Lines(Progress):
    def _show(self, stage: str) -> None:
        done, total, spent = self.done[stage], self.totals[stage], self.seconds[stage]
        total -= (kept := self.skipped[stage])
        if done < total and self._last - self._shown < _LINE_EVERY:
            return
        self._shown = self._last
        left = timedelta(seconds=round(spent / max(done, 1) * (total - done)))
        state = f"done in {spent:.1f} s" if done == total else f"about {left} left"
        state += f" ({kept:,} more kept from an earlier run)" if kept else ""
        print(f"{stage}: {done:,}/{total:,} tasks, {state}", file=sys.stderr, flush=True)


class _Bars(Progress):
    def __init__(self, totals: Mapping[str, int]) -> None:
        from rich import console, progress

        super().__init__(totals)
        self.bars = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TextColumn("ETA"),
            progress.TimeRemainingColumn(),
            console=console.Console(stderr=True),
        )
        self._rows = {name: self.bars.add_task(name, total=n) for name, n in totals.items()}

    def _show(self, stage: str) -> None:
        self.bars.update(self._rows[stage], completed=self.done[stage] + self.skipped[stage])


@contextmanager
def tracking(totals: Mapping[str, int], shown: bool) -> Iterator[Progress]:
    if shown and sys.stderr.isatty():
        bars = _Bars(totals)
        with bars.bars:
            yield bars
    else:
        yield _Lines(totals) if shown else Progress(totals)
