"""``bigenhance.solve`` on a grey image of 2^40 pixels, whose chunks are links to 256 real ones.

Each real chunk is grain around a tone of its own, and fills one of 16 x 16 blocks. ACE's weight
has no scale, so the image in which each block is one chunk has nearly the same result. That is the
oracle.
"""

import os
import time
from pathlib import Path
from statistics import median
from typing import Annotated

import numpy as np
import typer
import zarr

import bigenhance
from benchmarks.bench import Bench
from benchmarks.commands import peak_memory
from benchmarks.scans import scan
from benchmarks.stores import TILE
from benchmarks.tables import Table, duration, mebibytes
from bigenhance._engine.allocator import use_one_heap

_BLOCKS, _WINDOW = 16, 512


def _grey(path: Path, side: int) -> zarr.Array:
    layout = {"chunks": (TILE, TILE), "compressors": None, "dimension_names": ("y", "x")}
    return zarr.create_array(path, shape=(side, side), dtype=np.uint8, **layout)


def make_real(path: Path) -> None:
    array, rng = _grey(path, _BLOCKS * TILE), np.random.default_rng(0)
    tones = scan((_BLOCKS, _BLOCKS), slice(None), slice(None), np.uint8)[1].clip(30, 225)
    for (row, column), tone in np.ndenumerate(tones):
        array.blocks[row, column] = rng.integers(tone - 20, tone + 20, (TILE, TILE), np.uint8)


def make_linked(path: Path, real: Path, repeats: int) -> None:
    _grey(path, (across := _BLOCKS * repeats) * TILE)
    for row in range(across):
        (folder := path / f"c/{row}").mkdir(parents=True)
        for column in range(across):
            os.link(real / f"c/{row // repeats}/{column // repeats}", folder / str(column))


def terapixel(
    context: typer.Context,
    repeats: Annotated[int, typer.Option(min=1, max=32, help="Of a chunk, each way.")] = 32,
) -> None:
    """ace on a terapixel, really solved, and windows of its result."""
    bench: Bench = context.obj
    use_one_heap()  # as the command does
    with bench.scratch() as folder:
        make_real(real := folder / "real.zarr")
        make_linked(folder / "linked.zarr", real, repeats)
        small, start = bigenhance.solve("ace", real), time.perf_counter()
        large = bigenhance.solve("ace", folder / "linked.zarr", progress=True)
        seconds, times, errors = time.perf_counter() - start, [], []
        for block in np.random.default_rng(1).integers(_BLOCKS, size=(15, 2)):
            # The middle of a chunk that is in the middle of its block.
            own = block * TILE + (TILE - _WINDOW) // 2
            far = (block * repeats + repeats // 2) * TILE + (TILE - _WINDOW) // 2
            start = time.perf_counter()
            found = large[*(slice(n, n + _WINDOW) for n in far)].values
            times.append(time.perf_counter() - start)
            wanted = small[*(slice(n, n + _WINDOW) for n in own)].values
            errors.append(np.mean((found.astype(float) - wanted) ** 2))
    rows = [
        ["to solve", duration(seconds)],
        ["the one process's peak", mebibytes(peak_memory(os.getpid()))],
        [f"a window of {_WINDOW} pixels, median of 15", duration(median(times))],
        ["their distance from the oracle, in grey levels RMS", f"{np.mean(errors) ** 0.5:.2f}"],
    ]
    side = _BLOCKS * repeats * TILE
    bench.add(Table(f"`ace` on {side:,} x {side:,} grey pixels of 8 bits", ["", ""], rows))
