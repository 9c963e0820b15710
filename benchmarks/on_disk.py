"""Whole commands on a large 16-bit RGB zarr, against a plain copy of it."""

import time
from functools import partial
from math import inf
from pathlib import Path
from typing import Annotated

import typer
import zarr

import bigenhance
from benchmarks.bench import Bench
from benchmarks.commands import command, emptied
from benchmarks.in_memory import METHODS
from benchmarks.stores import TILE, Side, blank, make_scan, on_threads
from benchmarks.tables import megapixels
from benchmarks.timing import Rounds, Run, against, interleave, status


def copy(source: Path, target: Path) -> float:
    old = zarr.open_array(source / "image", mode="r")
    new = blank(target, old.shape[1:])
    start = time.perf_counter()
    on_threads(lambda *at: new.__setitem__((..., *at), old[..., *at]), old.shape[1:])
    return time.perf_counter() - start


def disk(
    context: typer.Context,
    pipelines: Annotated[
        list[str] | None, typer.Argument(help="Names or files. By default, every method.")
    ] = None,
    side: Side = 16384,
    rounds: Rounds = 3,
    patience: Annotated[
        float, typer.Option(min=0, help="Stop repeating a pipeline at this many seconds in all.")
    ] = inf,
    settings: Annotated[
        list[str] | None, typer.Option("--set", help="KEY=VALUE, passed to every run.")
    ] = None,
) -> None:
    """Whole runs on a large zarr, against a plain copy."""
    bench: Bench = context.obj
    pipelines, settings = pipelines or list(METHODS), settings or []
    with bench.scratch() as folder:
        source, out = folder / "scan.zarr", folder / "out"

        def plain() -> Run:
            return Run(copy(source, emptied(out) / "result.zarr"))

        def run(pipeline: str) -> Run:
            line = "run", pipeline, "-i", source, "-o", emptied(out) / "result.zarr"
            return command(*line, *(f"--set={setting}" for setting in settings))

        compile_kernels(pipelines, settings, side, folder)
        status("writing the input")
        make_scan(source, (side, side))
        trials = {"copy": plain, **{name: partial(run, name) for name in pipelines}}
        timings = interleave(trials, rounds, patience)
    notes = [
        "The copy reads each tile and writes it to an array with the same codec, chunks and "
        "shards, on as many threads as there are cores. It is timed without Python's start-up. "
        "`bigenhance run` is timed whole, with start-up, digests and the pyramid."
    ]
    if any(len(timing.runs) < rounds for timing in timings.values()):
        notes.append(f"Rounds that would take a row past {patience:g} s in all are left out.")
    title = f"On disk: {megapixels(side, side)} of 16-bit RGB zarr"
    bench.add(against("copy", timings, title, *notes))


def compile_kernels(pipelines: list[str], settings: list[str], side: int, folder: Path) -> None:
    """On a strip that crosses a seam if the input does, since seams have kernels of their own."""
    status("compiling kernels")
    strip = folder / "strip.zarr"
    make_scan(strip, (min(side, 512), min(side, TILE + 512)))
    for pipeline in pipelines:
        try:
            bigenhance.run(pipeline, strip, emptied(folder / "out") / "strip.zarr", set=settings)
        except bigenhance.BigenhanceError as error:
            raise SystemExit(f"error: {error}") from None
