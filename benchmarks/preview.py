"""The time of `bigenhance preview`, and its distance from the reduced result of a full run."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
import zarr
from PIL import Image

from benchmarks.bench import Bench
from benchmarks.commands import command, emptied
from benchmarks.scans import scan
from benchmarks.stores import TILE, Side, on_threads
from benchmarks.tables import Table, duration, mebibytes, megapixels
from benchmarks.timing import Rounds, interleave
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


def side_by_side(pictures: list[Image.Image], rows: slice, columns: slice) -> np.ndarray:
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
    for job in (job for stage in sink.rounds for job in stage.tasks()):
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


def measure(source: Path, pipeline: str, rounds: int, folder: Path) -> list[str]:
    result, look = folder / "result.zarr", folder / "look.png"
    command("run", pipeline, "-i", source, "-o", result)
    trial = partial(command, "preview", pipeline, "-i", source, "-o", look)
    trial()  # caches the kernels
    timing = interleave({pipeline: trial}, rounds)[pipeline]
    error = f"{distance(look, result):.2f}"
    return [pipeline, error, duration(timing.seconds), mebibytes(timing.peak()), timing.each()]


def preview(
    context: typer.Context,
    pictures: Annotated[
        list[Path] | None,
        typer.Argument(exists=True, dir_okay=False, help="Each is enlarged, in place of the scan."),
    ] = None,
    pipelines: Annotated[
        list[str] | None, typer.Option("--pipeline", help="One or more. By default, ace.")
    ] = None,
    side: Side = 32768,
    mosaic: Annotated[
        bool,
        typer.Option(
            "--mosaic", help="Tile the pictures at their own size: far more detail to miss."
        ),
    ] = False,
    rounds: Rounds = 3,
) -> None:
    """A preview's time, and its distance from the full result."""
    bench: Bench = context.obj
    if side < TILE or side.bit_count() != 1:
        raise typer.BadParameter(f"must be a power of two from {TILE} up", param_hint="--side")
    opened = {path.stem: Image.open(path).convert("RGB") for path in pictures or ()}
    painters = {name: partial(enlarged, picture, side) for name, picture in opened.items()}
    if mosaic and opened:
        painters = {"mosaic": partial(side_by_side, list(opened.values()))}
    rows = []
    for name, paint in (painters or {"scan": partial(scan, (side, side), dtype=np.uint8)}).items():
        with bench.scratch() as folder:
            source = folder / "input.zarr"
            make_input(source, side, paint)
            for pipeline in pipelines or ["ace"]:
                rows.append([name, *measure(source, pipeline, rounds, emptied(folder / "out"))])
    title = f"Previews: {megapixels(side, side)} of 8-bit RGB zarr with a pyramid"
    headings = ["input", "pipeline", "distance", "median", "largest process", "runs"]
    note = "Inputs have 1% of grain. Distances are grey levels RMS from the reduced full result."
    bench.add(Table(title, headings, rows, [note]))
