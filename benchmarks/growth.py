"""Whether ten times the pixels takes ten times as long."""

from typing import Annotated

import typer

from benchmarks.bench import Bench
from benchmarks.commands import command, emptied
from benchmarks.in_memory import METHODS
from benchmarks.on_disk import compile_kernels
from benchmarks.stores import Side, make_scan
from benchmarks.tables import Table, duration, figure, mebibytes, megapixels

_DEFAULTS = [*METHODS, "msrcr", "unfade", "uneven-document", "log-negative"]


def growth(
    context: typer.Context,
    pipelines: Annotated[
        list[str] | None, typer.Argument(help="Names or files. By default, the methods.")
    ] = None,
    side: Side = 31_623,
) -> None:
    """Each method on a large zarr, right after one with a tenth of its pixels."""
    bench: Bench = context.obj
    sides, pipelines, rows = (round(side / 10**0.5), side), pipelines or _DEFAULTS, []
    with bench.scratch() as folder:
        compile_kernels(pipelines, [], side, folder)
        for n in sides:
            make_scan(folder / f"{n}.zarr", (n, n))
        for pipeline in pipelines:
            small, large = (
                command("run", pipeline, "-i", source, "-o", emptied(folder / "out") / "a.zarr")
                for source in (folder / f"{n}.zarr" for n in sides)
            )
            times = duration(small.seconds), duration(large.seconds)
            peak = mebibytes(max([*small.peaks, *large.peaks], default=0))
            rows.append([pipeline, *times, figure(large.seconds / small.seconds), peak])
    headings = ["", *(megapixels(n, n) for n in sides), "ratio", "largest process"]
    bench.add(Table("Ten times the pixels: 16-bit RGB, zarr to zarr", headings, rows))
