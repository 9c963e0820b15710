"""The speed-up from one single-threaded worker to two, and the costs that clusters scale by."""

import time
from functools import partial
from pathlib import Path
from statistics import median
from typing import Annotated, Any

import typer
from distributed import Client

import bigenhance
from benchmarks.bench import Bench
from benchmarks.commands import command, emptied
from benchmarks.stores import Side, make_scan
from benchmarks.tables import Table, duration, figure, megapixels
from benchmarks.timing import Rounds, Run, interleave
from bigenhance._formats.record import read_record

_TINY_TILE = 32


def scheduler_seconds(pipeline: str, side: int, folder: Path) -> float:
    """What a tile costs the driver and scheduler, from a run in very small tiles."""
    across = min(side, 2048) // _TINY_TILE
    make_scan(folder / "tiny.zarr", (across * _TINY_TILE,) * 2)
    ports = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", **ports) as client:
        start = time.process_time()
        keys = {"client": client, "set": [f"output.tile={_TINY_TILE}"]}
        bigenhance.run(pipeline, folder / "tiny.zarr", folder / "tiled.zarr", **keys)
        return (time.process_time() - start) / across**2


def scaling(
    context: typer.Context,
    pipeline: Annotated[str, typer.Argument(help="A name or a file.")] = "ace",
    side: Side = 16384,
    rounds: Rounds = 1,
) -> None:
    """One worker against two, and what a tile costs."""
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

        per_tile = scheduler_seconds(pipeline, side, folder)  # also caches the kernels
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
        f"{record['output']['data_bytes']:,}. A tile costs the driver and scheduler "
        f"{duration(per_tile)}, measured in tiles of {_TINY_TILE} pixels."
    )
    bench.add(Table("Stages on one worker", ["stage", "tasks", "time"], rows, [note]))
