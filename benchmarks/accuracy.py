"""The default ACE against exact ACE, over faded pictures, slopes and weights."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Annotated

import numpy as np
import oracles
import typer
from dask.system import CPU_COUNT

import bigenhance
from benchmarks import suite
from benchmarks.bench import Bench
from benchmarks.exact import exact_ace
from benchmarks.tables import Table
from benchmarks.timing import status

# A name, the share of the range that the picture is faded to, and the keys of `ace`.
CASES = {
    "default": (1, {}),
    **{f"faded-{share}": (share, {}) for share in (0.1, 0.25, 0.3, 0.45, 0.6, 0.9)},
    **{f"alpha-{alpha}": (1, {"alpha": alpha}) for alpha in (1.3, 2.5, 4.7, 7.3, 20)},
    "uniform": (1, {"weight": "uniform"}),
    **{f"sigma-{s}": (1, {"weight": "gaussian", "sigma": s}) for s in (2, 8, 25, 100, 400)},
}


def errors(case: str, picture: np.ndarray) -> tuple[float, float]:
    """Of the default method, and of the paper's 8 levels."""
    share, keys = CASES[case]
    codes = np.rint(picture * float(share) + 160 * (1 - share))
    image = (codes / 255).astype(np.float32)
    exact = exact_ace(image, **keys)
    ours, paper = (bigenhance.ace(image, method=method, **keys) for method in ("grid", "levels"))
    return oracles.grey_levels_rms(ours, exact), oracles.grey_levels_rms(paper, exact)


def accuracy(
    context: typer.Context,
    cases: Annotated[
        list[str] | None, typer.Argument(help=f"By default, all of {', '.join(CASES)}.")
    ] = None,
    count: suite.Count = None,
    shrink: suite.Shrink = 1,
) -> None:
    """ACE's distance from the exact result, case by case."""
    bench: Bench = context.obj
    if unknown := [case for case in cases or () if case not in CASES]:
        raise typer.BadParameter(f"no case '{unknown[0]}'. Choose from {', '.join(CASES)}")
    found, rows = suite.load(bench.kodak, count, shrink), []
    with ProcessPoolExecutor(CPU_COUNT) as pool:
        for case in cases or CASES:
            status(case)
            pairs = pool.map(partial(errors, case), found.pictures.values())
            ours, paper = np.transpose(list(pairs))
            figures = (f"{error:.3f}" for error in (np.median(ours), ours.max(), np.median(paper)))
            rows.append([case, *figures, list(found.pictures)[ours.argmax()]])
    headings = ["case", "median", "worst", "8 levels, median", "worst picture"]
    note = "Grey levels RMS from exact ACE."
    bench.add(Table(f"ACE's accuracy: {found.description}", headings, rows, [note]))
