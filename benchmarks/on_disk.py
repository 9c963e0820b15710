"""Whole commands on a large 16-bit RGB zarr, against a plain copy of it.

    python benchmarks/on_disk.py FOLDER [--side 16384] [--rounds 3] [PIPELINE ...]

The copy reads each tile and writes it to an array with the same codec, chunks and shards, on as
many threads as there are cores. It is timed without Python's start-up; the commands with it.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

import numpy as np
import psutil
import zarr
from dask.system import CPU_COUNT
from scans import scan

from bigenhance._formats import plan_sink
from bigenhance._formats.base import Axes, Details, Header
from bigenhance._numerics.windows import Window

TILE = 2048


def on_threads(work, shape: tuple[int, int]) -> None:
    with ThreadPoolExecutor(CPU_COUNT) as pool:
        list(pool.map(lambda w: work(*w.slices), Window.whole(shape).split((TILE, TILE))))


def blank(path: Path, shape: tuple[int, int]) -> zarr.Array:
    """An empty array, stored just as bigenhance stores its outputs."""
    header = Header(Axes(("c", "y", "x"), (3, *shape), 1, 2, 0), np.dtype(np.uint16))
    plan_sink(path, header, Details(), TILE, path).create()
    return zarr.open_array(path / "image", mode="r+")


def make_scan(path: Path, shape: tuple[int, int]) -> None:
    array = blank(path, shape)
    on_threads(lambda *at: array.__setitem__((..., *at), scan(shape, *at, np.uint16)), shape)


def copy(source: Path, target: Path) -> float:
    old = zarr.open_array(source / "image", mode="r")
    new = blank(target, old.shape[1:])
    start = time.perf_counter()
    on_threads(lambda *at: new.__setitem__((..., *at), old[..., *at]), old.shape[1:])
    return time.perf_counter() - start


def command(*arguments: object, status: int = 0) -> tuple[float, list[int]]:
    """Seconds, and each process's peak resident bytes, the driver's first."""
    start, peaks = time.perf_counter(), {}
    line = [sys.executable, "-m", "bigenhance", *map(str, arguments)]
    process = psutil.Popen(line, stderr=None if os.environ.get("VERBOSE") else subprocess.DEVNULL)
    while process.poll() is None:
        try:
            for member in (process, *process.children(recursive=True)):
                text = Path(f"/proc/{member.pid}/status").read_text()
                peaks[member.pid] = 1024 * int(text.partition("VmHWM:")[2].split()[0])
            process.wait(0.2)
        except (psutil.Error, OSError, IndexError):
            pass
    if process.returncode != status:
        raise SystemExit(f"failed: {' '.join(line)}")
    return time.perf_counter() - start, list(peaks.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("pipelines", nargs="*", default=["ace"])
    parser.add_argument("--side", type=int, default=16384)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--keep", action="store_true", help="keep the input and the last output")
    parser.add_argument("--set", action="append", default=[])
    asked = parser.parse_intermixed_args()
    source, target = asked.folder / f"scan-{asked.side}.zarr", asked.folder / "result.zarr"
    if not source.exists():
        make_scan(source, (asked.side, asked.side))
    settings = [f"--set={setting}" for setting in asked.set]

    seconds: dict[str, list[float]] = {name: [] for name in ("copy", *asked.pipelines)}
    peaks = dict.fromkeys(asked.pipelines, 0)
    for _ in range(asked.rounds):
        for name, times in seconds.items():
            shutil.rmtree(target, ignore_errors=True)
            if name == "copy":
                times.append(copy(source, target))
            else:
                spent, peak = command("run", name, "-i", source, "-o", target, *settings)
                times.append(spent)
                peaks[name] = max(peaks[name], *peak)
    print(f"{asked.side**2 / 1e6:.0f} Mpx on {CPU_COUNT} cores, median of {asked.rounds}")
    for name, times in seconds.items():
        memory = f"{peaks[name] / 2**20:5.0f} MiB" if name in peaks else ""
        ratio = median(times) / median(seconds["copy"])
        print(
            f"{name:18} {median(times):7.1f} s {ratio:5.2f} x copy {memory:9}  {np.round(times, 1)}"
        )
    if not asked.keep:
        shutil.rmtree(source)
        shutil.rmtree(target)


if __name__ == "__main__":
    main()
