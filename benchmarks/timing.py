"""Trials timed in interleaved rounds, so that a machine's drift falls on all of them alike."""

import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from statistics import median
from typing import Annotated

import typer

from benchmarks.tables import Table, duration, figure, mebibytes

Rounds = Annotated[int, typer.Option(min=1, help="How many times each trial runs.")]


@dataclass(frozen=True)
class Run:
    seconds: float
    peaks: Sequence[int] = ()
    """Resident bytes of each of a command's processes, the driver's first."""
    driver_cpu: float = 0


@dataclass(frozen=True)
class Timing:
    runs: Sequence[Run]

    @property
    def seconds(self) -> float:
        return median(run.seconds for run in self.runs)

    def peak(self, processes: slice = slice(None)) -> int:
        return max((peak for run in self.runs for peak in run.peaks[processes]), default=0)

    def each(self) -> str:
        return ", ".join(duration(run.seconds) for run in self.runs)


Trial = Callable[[], Run]


def timed(work: Callable[[], object], at_least: float = 0) -> Run:
    """One call, or the median of as many as fill ``at_least`` seconds."""
    times: list[float] = []
    while not times or sum(times) < at_least:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return Run(median(times))


def interleave(
    trials: Mapping[str, Trial], rounds: int, patience: float = inf
) -> dict[str, Timing]:
    """A trial sits out any further round that would take its total past ``patience`` seconds."""
    runs: dict[str, list[Run]] = {name: [] for name in trials}
    for number in range(1, rounds + 1):
        for name, done in runs.items():
            if not done or sum(run.seconds for run in done) + done[-1].seconds <= patience:
                status(f"round {number} of {rounds}: {name}")
                done.append(trials[name]())
    status("")
    return {name: Timing(done) for name, done in runs.items()}


def status(text: str) -> None:
    if sys.stderr.isatty():
        print(f"\x1b[K{text}", end="\r", file=sys.stderr, flush=True)


def against(baseline: str, timings: Mapping[str, Timing], title: str, *notes: str) -> Table:
    """Each trial's median, and its ratio to that of the trial named ``baseline``."""
    rows = [
        [
            name,
            duration(timing.seconds),
            figure(timing.seconds / timings[baseline].seconds),
            mebibytes(timing.peak()),
            timing.each(),
        ]
        for name, timing in timings.items()
    ]
    return Table(title, ["", "median", f"x {baseline}", "largest process", "runs"], rows, notes)
