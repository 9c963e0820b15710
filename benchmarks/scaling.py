"""The speed-up from one single-threaded worker to two, and the time of each stage."""

from functools import partial
from statistics import median
from typing import Annotated, Any

import typer

from benchmarks.bench import Bench
from benchmarks.commands import command, emptied
from benchmarks.on_disk import compile_kernels
from benchmarks.stores import Side, make_scan
from benchmarks.tables import Table, duration, figure, megapixels
from benchmarks.timing import Rounds, Run, interleave
from bigenhance._formats.record import read_record


def scaling(
    context: typer.Context,
    pipeline: Annotated[str, typer.Argument(help="A name or a file.")] = "ace",
    side: Side = 16384,
    rounds: Rounds = 1,
) -> None:
    """One worker against two."""
    bench: Bench = context.obj
    records: dict[int, list[dict[str, Any]]] = {1: [], 2: []}
    with bench.scratch() as folder:
        source = folder / "scan.zarr"

        def run(workers: int) -> Run:
            target = emptied(folder / "out") / "result.zarr"
            sizes = f"--set=cluster.workers={workers}", "--set=cluster.threads_per_worker=1"
            done = command("run", pipeline, "-i", source, "-o", target, *sizes)
            records[workers].append(read_record(target))
            return done

        compile_kernels([pipeline], [], side, folder)
        make_scan(source, (side, side))
        timings = interleave({str(n): partial(run, n) for n in records}, rounds)
    whole = [timing.seconds for timing in timings.values()]
    staged = [
        median(sum(stage["seconds"] for stage in record["stages"]) for record in kept)
        for kept in records.values()
    ]
    rows = [
        [name, duration(one), duration(two), figure(one / two)]
        for name, (one, two) in (("whole command", whole), ("in stages", staged))
    ]
    title = f"Single-threaded workers: `{pipeline}` on {megapixels(side, side)}"
    bench.add(Table(title, ["", "one", "two", "speed-up"], rows))

    record = records[1][-1]
    rows = [[s["name"], str(s["tasks"]), duration(s["seconds"])] for s in record["stages"]]
    note = (
        f"The input is {record['input']['bytes']:,} bytes and the output "
        f"{record['output']['data_bytes']:,}."
    )
    bench.add(Table("Stages on one worker", ["stage", "tasks", "time"], rows, [note]))
