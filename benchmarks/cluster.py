"""Runs on a real Slurm that write to a bindfs mount, and have all their jobs cancelled once."""

import os
import re
import subprocess
import time
from pathlib import Path
from typing import Annotated

import imagecodecs
import numpy as np
import slurm
import typer
from reels import write_reel

from benchmarks.bench import Bench
from benchmarks.commands import BIGENHANCE
from benchmarks.kills import stored
from benchmarks.scans import scan
from benchmarks.stores import Side, make_scan
from benchmarks.tables import Table

# Loaded by each worker. It counts tiles as they start, so work that is cut short counts too.
_COUNTER = """
from bigenhance._engine import tasks

def counted(letter, call):
    def count(*arguments):
        with open({log!r}, "a") as log:
            log.write(letter)
        return call(*arguments)
    return count

tasks.Gather.__call__ = counted("G", tasks.Gather.__call__)
tasks.Renderer.__call__ = counted("W", tasks.Renderer.__call__)
"""
_CONFIG = "cluster: {kind: slurm, workers: 2, threads_per_worker: 1, walltime: '00:01:00'}"
# Worker processes, since the command's own threads would not load the counter.
_LOCAL = "--set=cluster.workers=2", "--set=cluster.threads_per_worker=1"


def run(folder: Path, arguments: list[object], cancel_at: int | None = None) -> tuple[str, str]:
    """What the command said, and a letter for each tile: G for a gather and W for a write."""
    log, said = folder / "tiles", folder / "said"
    log.write_text("")
    (folder / "counter.py").write_text(_COUNTER.format(log=str(log)))
    environment = os.environ | {"DASK_DISTRIBUTED__WORKER__PRELOAD": f"['{folder}/counter.py']"}
    line = [*BIGENHANCE, "run", *map(str, arguments)]
    with (
        said.open("w") as errors,
        subprocess.Popen(line, cwd=folder, env=environment, stderr=errors) as process,
    ):
        while cancel_at and process.poll() is None:
            if log.read_text().count("W") >= cancel_at:
                slurm.command("scancel", "--user=root")
                break
            time.sleep(0.05)
    if process.returncode:
        raise SystemExit(said.read_text())
    return said.read_text(), log.read_text()


def cluster(
    context: typer.Context,
    side: Side = 16384,
    count: Annotated[int, typer.Option(min=8, help="Of frames, and of a batch's images.")] = 200,
) -> None:
    """A scan, a reel and a batch on Slurm and bindfs. Needs root."""
    bench: Bench = context.obj
    rows = []
    with bench.scratch() as folder, slurm.real_slurm(), slurm.bindfs(folder) as mount:
        make_scan(folder / "scan.zarr", (side, side))
        wide = scan((778, 1024 + count), slice(None), slice(None), np.uint16).transpose(1, 2, 0)
        pan = [wide[:, n : n + 1024] for n in range(count)]
        write_reel(folder / "reel", [frame >> 6 for frame in pan])
        (folder / "box").mkdir()
        for n, picture in enumerate(pan):
            imagecodecs.imwrite(folder / f"box/{n}.tif", np.ascontiguousarray(picture))
        (folder / "slurm.yaml").write_text(_CONFIG)
        (folder / "three.yaml").write_text("steps: [ace, screened_poisson, retinex]")
        for name, pipeline, source, target in [
            (f"a scan of {side**2 / 1e6:.0f} Mpx", "three.yaml", "scan.zarr", "out.zarr"),
            (f"a reel of {count} frames", "faded-print-reel", "reel", "frames"),
            (f"a batch of {count} images", "faded-slide", "box", "{stem}.tif"),
        ]:
            here, there = (root / source for root in (folder / "local", mount))
            planned = run(folder, [pipeline, "-i", source, "-o", here / target, *_LOCAL])[1]
            start = time.perf_counter()
            arguments = [pipeline, "-i", source, "-o", there / target, "-c", "slurm.yaml"]
            said, tiles = run(folder, arguments, cancel_at=planned.count("W") // 4 + 1)
            seconds = time.perf_counter() - start
            (bench.report.parent / f"cluster-{source}.log").write_text(said)
            if stored(here) != stored(there):
                raise SystemExit(f"{name}: the files differ from those of a local run")
            ended = [len(re.findall(f": {word}", said)) for word in ("lost", "retir")]
            work = f"{len(tiles):,} of {len(planned):,} ({len(tiles) / len(planned):.3f})"
            rows.append([name, f"{seconds:.0f} s", *map(str, ended), work])
    headings = ["work", "time", "reports of lost jobs", "of retired jobs", "tile tasks begun"]
    note = "Two jobs at a time, with one-minute wall times. Every file has a local run's bits."
    bench.add(Table("On Slurm, with all jobs cancelled once", headings, rows, [note]))
