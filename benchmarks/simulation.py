"""Whether a real scheduler keeps hundreds of threads busy, if their work is replaced by sleeps."""

import os
import shutil
import time
from pathlib import Path
from typing import Annotated

import typer
import zarr
from distributed import Client

import bigenhance
from benchmarks import sleepers
from benchmarks.bench import Bench
from benchmarks.scans import scan
from benchmarks.stores import TILE, Side, blank
from benchmarks.tables import Table, duration, megapixels
from bigenhance._cluster.start import LOOPBACK, settings
from bigenhance._engine.allocator import spare_the_collector

_MOST_LINKS = 60_000  # to one file, on ext4
_PORTS = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}


def linked_scan(path: Path, side: int) -> int:
    """A store whose shards are links to a few equal ones, to save room. Returns their count."""
    across, shards = -(-side // TILE), path / "image/c/0"
    array: zarr.Array = blank(path, (side, side))
    array[:, :TILE, :TILE] = scan((TILE, TILE), slice(None), slice(None), array.dtype.type)
    original = shards / "0/0"
    for n in range(1, across**2):
        (shards / str(n // across)).mkdir(exist_ok=True)
        place = shards / f"{n // across}/{n % across}"
        if n % _MOST_LINKS:
            os.link(original, place)
        else:
            original = shutil.copy(original, place)
    return across**2


def simulation(
    context: typer.Context,
    side: Side = 316_228,
    workers: Annotated[int, typer.Option(min=1, help="Processes.")] = 4,
    threads: Annotated[int, typer.Option(min=1, help="In each of them.")] = 64,
) -> None:
    """A huge run of ace with sleeps for its work: how busy the threads are kept."""
    bench: Bench = context.obj
    size = {"n_workers": workers, "threads_per_worker": threads, "memory_limit": 0}
    spare_the_collector()  # this and the settings are the command's own
    with settings(), bench.scratch() as folder, Client(host=LOOPBACK, **size, **_PORTS) as client:
        client.run(sleepers.install)
        linked_scan(folder / "small.zarr", min(side, 4 * TILE))
        for n in range(2):  # so that every process has loaded its kernels
            bigenhance.run("ace", folder / "small.zarr", folder / f"{n}.zarr", client=client)
        tiles = linked_scan(folder / "scan.zarr", side)
        client.run(sleepers.slept)
        before = sum(client.run(time.process_time).values())
        start, used = time.perf_counter(), time.process_time()
        record = bigenhance.run("ace", folder / "scan.zarr", folder / "out.zarr", client=client)
        seconds, used = time.perf_counter() - start, time.process_time() - used
        slept = sum(client.run(sleepers.slept).values())
        in_all = used + sum(client.run(time.process_time).values()) - before
    rows = [
        ["the whole run", duration(seconds)],
        ["sleep for each tile", duration(slept / tiles)],
        ["share of the threads' time asleep", f"{slept / seconds / workers / threads:.0%}"],
        ["driver and scheduler CPU for each tile", duration(used / tiles)],
        ["cores that the simulation itself kept busy", f"{in_all / seconds:.2f}"],
        *([f"stage `{stage['name']}`", duration(stage["seconds"])] for stage in record["stages"]),
    ]
    title = f"A simulation: `ace` on {megapixels(side, side)} with {workers * threads} threads"
    bench.add(Table(title, ["", ""], rows))
