"""Progress on stderr: bars on a terminal, plain lines in a log."""

import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from datetime import timedelta
from typing import Any

from bigenhance._engine.planning.phases import is_solve, phases

_LINE_EVERY = 30  # seconds
_LEAST_TASKS, _LEAST_SECONDS = 8, 5  # of a stage, before its pace means anything


class Progress:
    """Counts each stage's tasks and the time that it took, and shows nothing."""

    def __init__(self, totals: Mapping[str, int]) -> None:
        self.totals = totals
        self.done: Counter[str] = Counter()
        self.seconds = defaultdict(float, dict.fromkeys(totals, 0.0))
        self._reached: Counter[str] = Counter()  # tasks done by this run or an earlier one
        self._paces: dict[str, tuple[float, int]] = {}  # time and count at a stage's first task
        self._last = self._shown = time.monotonic()

    def advance(self, stage: str, count: int = 1) -> None:
        # Stages overlap, so each wait is put down to the task that ended it.
        before, self._last = self._last, time.monotonic()
        self.seconds[stage] += self._last - before
        self.done[stage] += count
        self._reached[stage] += count
        self._paces.setdefault(stage, (self._last, self.done[stage]))
        self._show(stage)

    def skip(self, stage: str, count: int) -> None:
        self._reached[stage] += count
        self._show(stage)

    def start_again(self) -> None:
        self._reached.clear()
        self._paces.clear()

    def left(self, stage: str) -> timedelta | None:
        """A stage's time left, by its pace since its first task, to omit queuing and compiling."""
        since, first = self._paces.get(stage, (self._last, 0))
        tasks, seconds = self.done[stage] - first, self._last - since
        if tasks < _LEAST_TASKS or seconds < _LEAST_SECONDS:
            return None
        return timedelta(
            seconds=round(seconds / tasks * (self.totals[stage] - self._reached[stage]))
        )

    def stages(self) -> list[dict[str, Any]]:
        """For the record: the tasks that this run did, and those that an earlier one had done."""
        return [
            {
                "name": name,
                "tasks": self.done[name],
                "resumed": self._kept(name),
                "seconds": round(spent, 3),
            }
            for name, spent in self.seconds.items()
        ]

    def _kept(self, stage: str) -> int:
        return max(self._reached[stage] - self.done[stage], 0)

    def _show(self, stage: str) -> None:
        pass


class _Lines(Progress):
    def __init__(self, totals: Mapping[str, int]) -> None:
        super().__init__(totals)
        self._ended: set[str] = set()

    def _show(self, stage: str) -> None:
        kept, total = self._kept(stage), self.totals[stage]
        line = f"{stage}: {self._reached[stage] - kept:,}/{total - kept:,} tasks"
        if self._reached[stage] < total:
            if self._last - self._shown < _LINE_EVERY:
                return
            line += f", about {left} left" if (left := self.left(stage)) else ""
        elif stage in self._ended:
            return
        else:
            self._ended.add(stage)
            line += f", done in {self.seconds[stage]:.1f} s"
        self._shown = self._last
        line += f" ({kept:,} more kept from an earlier run)" if kept else ""
        print(line, file=sys.stderr, flush=True)


class _Bars(Progress):
    def __init__(self, totals: Mapping[str, int]) -> None:
        from rich import console, progress

        super().__init__(totals)
        self.bars = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TextColumn("ETA {task.fields[left]}"),
            console=console.Console(stderr=True),
        )
        self._rows = {
            name: self.bars.add_task(name, total=n, left="-:--:--") for name, n in totals.items()
        }

    def _show(self, stage: str) -> None:
        reached = self._reached[stage]
        left = timedelta() if reached >= self.totals[stage] else self.left(stage)
        shown = "-:--:--" if left is None else str(left)
        self.bars.update(self._rows[stage], completed=reached, left=shown)


class _ByPhase(Progress):
    """Counts by stage, for the record, and shows the counts by phase."""

    def __init__(
        self, totals: Mapping[str, int], display: Callable[[Counter[str]], Progress]
    ) -> None:
        super().__init__(totals)
        every = phases(totals).items()
        self._phases = {stage: own for stage, own in every if own == stage or not is_solve(stage)}
        summed: Counter[str] = Counter()
        for stage, phase in self._phases.items():
            summed[phase] += totals[stage]
        self.display = display(summed)

    def advance(self, stage: str, count: int = 1) -> None:
        super().advance(stage, count)
        if stage in self._phases:
            self.display.advance(self._phases[stage], count)

    def skip(self, stage: str, count: int) -> None:
        super().skip(stage, count)
        if stage in self._phases:
            self.display.skip(self._phases[stage], count)

    def start_again(self) -> None:
        super().start_again()
        self.display.start_again()


@contextmanager
def tracking(totals: Mapping[str, int], shown: bool) -> Iterator[Progress]:
    if not shown:
        yield Progress(totals)
        return
    progress = _ByPhase(totals, _Bars if sys.stderr.isatty() else _Lines)
    with progress.display.bars if isinstance(progress.display, _Bars) else nullcontext():
        yield progress
