"""Large zarr inputs, written a tile at a time."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
import zarr
from dask.system import CPU_COUNT

from benchmarks.scans import scan
from bigenhance._formats import plan_sink
from bigenhance._formats.base import Axes, Details, Header
from bigenhance._numerics.windows import Window

TILE = 2048
Side = Annotated[int, typer.Option(min=64, help="The square input's side, in pixels.")]


def on_threads(work: Callable[[slice, slice], object], shape: tuple[int, int]) -> None:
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
