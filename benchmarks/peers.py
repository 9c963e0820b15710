"""Whole commands from file to file, against the fastest tools that do like work."""

import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import faded
import imagecodecs
import numpy as np
import tifffile
import typer
from reels import write_reel

from benchmarks.bench import Bench
from benchmarks.chunks import opened
from benchmarks.commands import AS_INSTALLED, command, emptied
from benchmarks.on_disk import compile_kernels
from benchmarks.scans import rgb_scan, scan
from benchmarks.stores import Side, blank, make_scan, on_threads
from benchmarks.tables import Table, megapixels
from benchmarks.timing import Rounds, Run, against, interleave, timed

_METHODS = ["ace", "screened_poisson", "retinex"]
_IMPORTS = "import numpy, numba, dask.threaded, zarr, scipy.fft"


class Work(StrEnum):
    PNG = "png"
    TIFFS = "tiffs"
    ZARR = "zarr"
    TIFF = "tiff"
    FFV1 = "ffv1"
    DPX = "dpx"


def program(*words: object) -> Run:
    return timed(partial(subprocess.run, [*map(str, words)], check=True, env=AS_INSTALLED))


def tensorstore_copy(source: Path, target: Path, shape: tuple[int, int]) -> Run:
    blank(target, shape)
    read, write = (opened("tensorstore", p / "image")[n] for n, p in enumerate((source, target)))
    each = lambda *at: write((slice(None), *at), read((slice(None), *at)))  # noqa: E731
    return timed(partial(on_threads, each, shape))


def _run(pipeline: str, source: Path, name: str, **given: Any) -> Run:
    return command("run", pipeline, "-i", source, "-o", f"{emptied(_out(source))}/{name}", **given)


def _out(source: Path) -> Path:
    return source.with_name("out")


def _png(folder: Path, rounds: int) -> Table:
    imagecodecs.imwrite(source := folder / "in.png", rgb_scan((2000, 2500)))
    run = partial(_run, "ace", source, "a.zarr")
    run()  # caches the kernels
    trials = {
        "the imports": partial(program, sys.executable, "-c", _IMPORTS),
        "ace": run,
        "ace, first time": lambda: run(environment={"NUMBA_CACHE_DIR": str(emptied(folder / "c"))}),
    }
    note = f"The imports are `{_IMPORTS}`. The first time, no kernel is cached."
    return against("the imports", interleave(trials, rounds), "A PNG of 5 Mpx, to zarr", note)


def _tiffs(folder: Path, rounds: int) -> Table:
    source, wide = emptied(folder / "in"), rgb_scan((2000, 3100))
    for n in range(100):
        tifffile.imwrite(source / f"{n:03}.tif", wide[:, n : n + 3000], photometric="rgb")
    _run("ace", source / "000.tif", "a.tif")

    def one(path: Path) -> Run:
        return program("vips", "hist_equal", path, _out(source) / path.name)

    def vips() -> Run:
        emptied(_out(source))
        with ThreadPoolExecutor(2) as pool:
            return timed(lambda: list(pool.map(one, source.glob("*.tif"))))

    trials = {"vips hist_equal": vips, "ace": partial(_run, "ace", source, "")}
    title, note = "100 TIFF files of 6 Mpx, in 8 bits", "vips runs two at a time."
    return against("vips hist_equal", interleave(trials, rounds), title, note)


def _zarr(folder: Path, rounds: int, side: int) -> Table:
    compile_kernels(_METHODS, [], side, folder)
    make_scan(store := folder / "scan.zarr", shape := (side, side))
    trials = {
        "tensorstore": lambda: tensorstore_copy(store, emptied(_out(store)) / "a.zarr", shape)
    }
    trials |= {name: partial(_run, name, store, "a.zarr") for name in _METHODS}
    note = "tensorstore only copies, into our codec and chunks, and has no start-up to pay."
    return against("tensorstore", interleave(trials, rounds), f"zarr: {megapixels(*shape)}", note)


def _tiff(folder: Path, rounds: int, side: int) -> Table:
    def made(path: Path, shape: tuple[int, int]) -> Path:
        pixels = tifffile.memmap(path, shape=(*shape, 3), dtype=np.uint16, photometric="rgb")
        on_threads(
            lambda *at: pixels.__setitem__(at, scan(shape, *at, np.uint16).transpose(1, 2, 0)),
            shape,
        )
        pixels.flush()
        return path

    _run("ace", made(folder / "start.tif", (5000, 2500)), "a.tif")
    tiff = made(folder / "scan.tif", (side, side))
    trials = {
        "vips hist_equal": lambda: program(
            "vips", "hist_equal", tiff, emptied(_out(tiff)) / "a.tif"
        ),
        "ace": partial(_run, "ace", tiff, "a.tif"),
    }
    return against("vips hist_equal", interleave(trials, rounds), f"TIFF: {megapixels(side, side)}")


def _faded_reel(folder: Path, shape: tuple[int, int], frames: int) -> Path:
    wide = scan((shape[0], shape[1] + frames), slice(None), slice(None), np.uint16).transpose(
        1, 2, 0
    )
    wide = np.rint(1023 * faded.STOCKS["red"].faded(wide / 65535)).astype(np.uint16)
    pan = [wide[:, n : n + shape[1]] for n in range(frames)]
    _run("faded-print-reel", write_reel(folder / "start", pan[:3]), "")  # caches the kernels
    return write_reel(folder / "reel", pan)


def _normalize(source: Path, target: Path, *codec: str) -> Run:
    line = "ffmpeg", "-v", "error", "-i", source, "-vf", "normalize=smoothing=13", *codec
    return program(*line, emptied(target.parent) / target.name)


def _ffv1(folder: Path, rounds: int) -> Table:
    frames, video = _faded_reel(folder, (1080, 1440), 120) / "%06d.dpx", folder / "in.mkv"
    codec = "-c:v", "ffv1", "-level", "3", "-g", "1", "-slicecrc", "1"
    program("ffmpeg", "-v", "error", "-i", frames, *codec, video)
    trials = {
        "ffmpeg": partial(_normalize, video, _out(video) / "a.mkv", *codec),
        "faded-print-reel": partial(_run, "faded-print-reel", video, "a.mkv"),
    }
    return against("ffmpeg", interleave(trials, rounds), "120 frames of 1440 x 1080 10-bit FFV1")


def _dpx(folder: Path, rounds: int, frames: int) -> Table:
    reel = _faded_reel(folder, (1556, 2048), frames)
    trials = {
        "ffmpeg": partial(_normalize, reel / "%06d.dpx", _out(reel) / "%06d.dpx"),
        "faded-print-reel": partial(_run, "faded-print-reel", reel, "%06d.dpx"),
    }
    return against("ffmpeg", interleave(trials, rounds), f"{frames} frames of 2K DPX")


def peers(
    context: typer.Context,
    works: Annotated[list[Work] | None, typer.Argument(help="By default, all of them.")] = None,
    side: Side = 16384,
    frames: Annotated[int, typer.Option(min=2, help="Of the 2K reel.")] = 240,
    rounds: Rounds = 1,
) -> None:
    """Against libvips, tensorstore and FFmpeg."""
    bench: Bench = context.obj
    parts: dict[Work, Callable[[Path, int], Table]] = {
        Work.PNG: _png,
        Work.TIFFS: _tiffs,
        Work.ZARR: partial(_zarr, side=side),
        Work.TIFF: partial(_tiff, side=side),
        Work.FFV1: _ffv1,
        Work.DPX: partial(_dpx, frames=frames),
    }
    for work in works or Work:
        with bench.scratch() as folder:
            bench.add(parts[work](folder, rounds))
