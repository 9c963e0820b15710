"""Commands short enough that start-up is most of their time."""

from functools import partial

import imagecodecs
import typer

from benchmarks import suite
from benchmarks.bench import Bench
from benchmarks.commands import command, emptied
from benchmarks.scans import rgb_scan
from benchmarks.tables import Table, duration
from benchmarks.timing import Rounds, Run, interleave


def startup(context: typer.Context, rounds: Rounds = 5) -> None:
    """`--help`, and `run ace` on one Kodak-sized PNG."""
    bench: Bench = context.obj
    name, picture = "a generated scan", rgb_scan((512, 768))
    if bench.kodak:
        [(name, picture)] = suite.load(bench.kodak, 1, 1).pictures.items()
    with bench.scratch() as folder:
        source = folder / "picture.png"
        imagecodecs.imwrite(source, picture)

        def run() -> Run:
            return command("run", "ace", "-i", source, "-o", emptied(folder / "out") / "ace.png")

        run()  # caches the kernels
        timings = interleave({"--help": partial(command, "--help"), "run ace": run}, rounds)
    rows = [[f"`{line}`", duration(t.seconds), t.each()] for line, t in timings.items()]
    note = (
        "Each is a new process, with kernels cached. The run is from PNG to PNG, on "
        f"{name} ({picture.shape[1]} x {picture.shape[0]})."
    )
    bench.add(Table("Start-up", ["", "median", "runs"], rows, [note]))
