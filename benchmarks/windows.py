"""The time to read a window of a solved result."""

import logging
import time
from pathlib import Path
from statistics import median
from typing import Annotated

import numpy as np
import typer

import bigenhance
from benchmarks.bench import Bench
from benchmarks.stores import Side, make_scan
from benchmarks.tables import Table, duration, megapixels

_STEPS = "ace,unfade,screened_poisson,retinex,msrcr,hue_contrast"
_WINDOW, _WINDOWS = 512, 15


def windows(
    context: typer.Context,
    side: Side = 32768,
    steps: Annotated[str, typer.Option(help="Their names, with commas between.")] = _STEPS,
) -> None:
    """`bigenhance.solve` on a 16-bit RGB zarr store, and then windows at random places."""
    bench: Bench = context.obj
    logging.getLogger("bigenhance").setLevel(logging.ERROR)
    corners = np.random.default_rng(0).integers(side - _WINDOW, size=(_WINDOWS + 1, 2))
    with bench.scratch() as folder:
        make_scan(source := folder / "scan.zarr", (side, side))
        rows = [_row(step, source, corners) for step in steps.split(",")]
    headings = "step", "solve", "a window, median", f"slowest of {_WINDOWS}"
    bench.add(Table(f"Windows of {_WINDOW} pixels in {megapixels(side, side)}", headings, rows))


def _row(step: str, source: Path, corners: np.ndarray) -> list[str]:
    started = time.perf_counter()
    result = bigenhance.solve({"steps": [step]}, source)
    times = [time.perf_counter()]
    for top, left in corners:
        result.isel(y=slice(top, top + _WINDOW), x=slice(left, left + _WINDOW)).compute()
        times.append(time.perf_counter())
    each = np.diff(times)[1:]  # the first loads compiled code
    return [f"`{step}`", *map(duration, (times[0] - started, median(each), max(each)))]
