"""Time against error for each way of computing ACE, as in Getreuer 2012, section 6.3."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import oracles
import typer
from dask.system import CPU_COUNT

import bigenhance
from benchmarks import suite
from benchmarks.bench import Bench
from benchmarks.exact import cached_exact_ace
from benchmarks.tables import Table, duration, figure
from benchmarks.timing import Rounds, Run, interleave, status, timed
from benchmarks.tradeoff_plot import Cloud, draw

# By the paper's labels.
_VARIANTS: dict[str, dict[str, Any]] = {
    **{f"p{n}": {"method": "polynomial", "degree": n} for n in range(3, 12, 2)},
    **{f"i{n}": {"method": "levels", "levels": n} for n in range(4, 13)},
    "grid": {"method": "grid"},
}


def tradeoff(
    context: typer.Context, count: suite.Count = None, shrink: suite.Shrink = 1, rounds: Rounds = 1
) -> None:
    """The ACE paper's plot of time against error, with our grid."""
    bench: Bench = context.obj
    found = suite.load(bench.kodak, count, shrink)
    images = [picture / np.float32(255) for picture in found.pictures.values()]
    status(f"exact ACE of {found.description}")
    with ThreadPoolExecutor(CPU_COUNT) as pool:
        exact = list(pool.map(partial(cached_exact_ace, bench.report.parent / "exact"), images))
    for keys in _VARIANTS.values():
        bigenhance.ace(images[0], **keys)  # loads the kernels and fits the polynomials
    points = [_measure(*pair, rounds) for pair in zip(images, exact, strict=True)]
    clouds = [
        Cloud(label, keys["method"], *np.transpose([point[label] for point in points]))
        for label, keys in _VARIANTS.items()
    ]
    plot = bench.report.with_name(f"{bench.report.stem}-ace.png")
    draw(clouds, found.description, plot)

    grid = np.median(clouds[-1].seconds)
    rows = [
        [
            cloud.label,
            duration(np.median(cloud.seconds)),
            figure(np.median(cloud.seconds) / grid),
            figure(np.median(cloud.errors)),
            figure(cloud.errors.max()),
        ]
        for cloud in clouds
    ]
    notes = [
        "All are `bigenhance.ace` with alpha 5 and the weight 1/r: p is `method: polynomial` with "
        "that degree, and i is `method: levels` with that many. Errors are grey levels RMS from "
        "exact ACE, which has one level for each code value. Pictures go in and come out as "
        "float32, so no rounding is counted. Medians are over the pictures.",
        f"![Time against error]({plot.name})",
    ]
    headings = ["", "median time", "x grid", "median error", "worst error"]
    bench.add(Table(f"ACE's time against error: {found.description}", headings, rows, notes))


def _measure(image: np.ndarray, exact: np.ndarray, rounds: int) -> dict[str, tuple[float, float]]:
    """Each variant's seconds and error on one picture."""
    results = {}

    def trial(label: str) -> Run:
        return timed(lambda: results.update({label: bigenhance.ace(image, **_VARIANTS[label])}))

    timings = interleave({label: partial(trial, label) for label in _VARIANTS}, rounds)
    return {
        label: (timing.seconds, oracles.grey_levels_rms(results[label], exact))
        for label, timing in timings.items()
    }
