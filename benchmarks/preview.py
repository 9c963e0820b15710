"""The time of `bigenhance preview`, and its distance from the reduced result of a full run.

    python benchmarks/preview.py FOLDER [--side 32768] [--pipeline ace] [PICTURE ...]

The input is a square 8-bit RGB zarr with a pyramid: the test scan, or each PICTURE enlarged,
with 1% of grain. With --mosaic it is the pictures side by side at their own size, which leaves
far more detail for a preview to miss. Distances are in grey levels RMS.
"""

import argparse
import json
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import zarr
from on_disk import TILE, command, on_threads
from PIL import Image
from scans import scan

from bigenhance._formats import plan_sink
from bigenhance._formats.base import Axes, Details, Header
from bigenhance._numerics.windows import Window

Painter = Callable[[slice, slice], np.ndarray]


def grainy(picture: Image.Image, rows: slice, columns: slice) -> np.ndarray:
    """Faded, so that few samples are clipped and the extremes are hard to guess."""
    values = np.asarray(picture).transpose(2, 0, 1) * np.float32(0.75) + 25
    rng = np.random.default_rng([rows.start, columns.start])
    values += 2.55 * rng.standard_normal(values.shape, np.float32)
    return np.rint(values).clip(0, 255).astype(np.uint8)


def enlarged(picture: Image.Image, side: int, rows: slice, columns: slice) -> np.ndarray:
    box = np.array([columns.start, rows.start, columns.stop, rows.stop]) / side * (picture.size * 2)
    part = picture.resize((TILE, TILE), Image.Resampling.BILINEAR, tuple(box))
    return grainy(part, rows, columns)


def mosaic(pictures: list[Image.Image], rows: slice, columns: slice) -> np.ndarray:
    tile, rng = Image.new("RGB", (TILE, TILE)), np.random.default_rng([columns.start, rows.start])
    piece = min(512, *(min(picture.size) for picture in pictures))
    for top, left, _, _ in Window.whole((TILE, TILE)).split((piece, piece)):
        tile.paste(pictures[rng.integers(len(pictures))].crop((0, 0, piece, piece)), (left, top))
    return grainy(tile, rows, columns)


def make_input(path: Path, side: int, paint: Painter) -> None:
    header = Header(Axes(("c", "y", "x"), (3, side, side), 1, 2, 0), np.dtype(np.uint8))
    sink = plan_sink(path, header, Details(), TILE, path)
    sink.create()

    def write(rows: slice, columns: slice) -> None:
        window = Window(rows.start, columns.start, rows.stop, columns.stop)
        sink.writer.write(0, window, paint(rows, columns))

    on_threads(write, (side, side))
    for job in (job for stage in sink.rounds for job in stage.jobs()):
        job()


def distance(look: Path, result: Path) -> float:
    """The result is averaged here from its full-size pixels, by NumPy alone."""
    with Image.open(look) as sheet:
        box = json.loads(sheet.text["bigenhance-preview"])["panels"][-1]["box"]
        shown = np.asarray(sheet.crop(box)).transpose(2, 0, 1)
    full = zarr.open_array(result / "image", mode="r")
    factor, means = full.shape[1] // shown.shape[1], np.empty(shown.shape)

    def reduce(rows: slice, columns: slice) -> None:
        cells = full[:, rows, columns].reshape(3, TILE // factor, factor, -1, factor)
        small = (slice(part.start // factor, part.stop // factor) for part in (rows, columns))
        means[:, *small] = cells.sum(axis=2, dtype=np.uint32).sum(axis=3) / factor**2

    on_threads(reduce, full.shape[1:])
    return float(np.sqrt(np.mean((shown - means) ** 2)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("pictures", nargs="*", type=Path)
    parser.add_argument("--side", type=int, default=32768, choices=[8192, 16384, 32768, 65536])
    parser.add_argument("--pipeline", action="append")
    parser.add_argument("--mosaic", action="store_true")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--keep", action="store_true", help="keep and reuse inputs and results")
    asked = parser.parse_intermixed_args()
    side = asked.side
    pictures = {path.stem: Image.open(path).convert("RGB") for path in asked.pictures}
    painters = {name: partial(enlarged, picture, side) for name, picture in pictures.items()}
    if asked.mosaic and pictures:
        painters = {"mosaic": partial(mosaic, list(pictures.values()))}

    print(f"{side**2 / 1e6:.0f} Mpx, median of {asked.rounds}")
    for name, paint in (painters or {"scan": partial(scan, (side, side), dtype=np.uint8)}).items():
        folder = asked.folder / f"preview-{name}-{side}"
        source, look = folder / "input.zarr", folder / "look.png"
        if not source.exists():
            make_input(source, side, paint)
        for pipeline in asked.pipeline or ["ace"]:
            result = folder / f"{Path(pipeline).stem}.zarr"
            if not result.exists():
                command("run", pipeline, "-i", source, "-o", result)
            line = "preview", pipeline, "-i", source, "-o", look
            times, peaks = zip(*(command(*line) for _ in range(asked.rounds)), strict=True)
            print(
                f"{name:24} {pipeline:18} {distance(look, result):5.2f} RMS {median(times):5.1f} s "
                f"{max(map(max, peaks)) / 2**20:5.0f} MiB  {np.round(times, 1)}",
                flush=True,
            )
        if not asked.keep:
            shutil.rmtree(folder)


if __name__ == "__main__":
    main()
