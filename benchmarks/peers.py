"""Whole commands from file to file, against the fastest tools that do like work."""

import subprocess
from functools import partial
from pathlib import Path
from typing import Annotated

import faded
import numpy as np
import tifffile
import typer
import zarr
from reels import write_reel

from benchmarks.bench import Bench
from benchmarks.chunks import opened
from benchmarks.commands import command, emptied
from benchmarks.on_disk import compile_kernels
from benchmarks.scans import scan
from benchmarks.stores import Side, blank, make_scan, on_threads
from benchmarks.tables import megapixels
from benchmarks.timing import Rounds, Run, against, interleave, timed

_METHODS = ["ace", "screened_poisson", "retinex"]


def program(*words: object) -> Run:
    return timed(partial(subprocess.run, [*map(str, words)], check=True))


def tensorstore_copy(source: Path, target: Path, shape: tuple[int, int]) -> Run:
    blank(target, shape)
    read, write = (opened("tensorstore", p / "image")[n] for n, p in enumerate((source, target)))
    each = lambda *at: write((slice(None), *at), read((slice(None), *at)))  # noqa: E731
    return timed(partial(on_threads, each, shape))


def peers(
    context: typer.Context,
    side: Side = 16384,
    frames: Annotated[int, typer.Option(min=2, help="Of the 2K reel.")] = 240,
    rounds: Rounds = 1,
) -> None:
    """Against libvips, tensorstore and FFmpeg."""
    bench: Bench = context.obj
    shape, size = (side, side), megapixels(side, side)
    with bench.scratch() as folder:
        out, store, tiff = folder / "out", folder / "scan.zarr", folder / "scan.tif"

        def run(pipeline: str, source: Path, name: str) -> Run:
            return command("run", pipeline, "-i", source, "-o", emptied(out) / name)

        compile_kernels(_METHODS, [], side, folder)
        make_scan(store, shape)
        trials = {"tensorstore": lambda: tensorstore_copy(store, emptied(out) / "a.zarr", shape)}
        trials |= {name: partial(run, name, store, "a.zarr") for name in _METHODS}
        note = "tensorstore only copies, into our codec and chunks, and has no start-up to pay."
        bench.add(against("tensorstore", interleave(trials, rounds), f"zarr: {size}", note))

        pixels = tifffile.memmap(tiff, shape=(*shape, 3), dtype=np.uint16, photometric="rgb")
        image = zarr.open_array(store / "image", mode="r")
        on_threads(lambda *at: pixels.__setitem__(at, image[..., *at].transpose(1, 2, 0)), shape)
        pixels.flush()
        trials = {
            "vips hist_equal": lambda: program("vips", "hist_equal", tiff, emptied(out) / "a.tif"),
            "ace": partial(run, "ace", tiff, "a.tif"),
        }
        bench.add(against("vips hist_equal", interleave(trials, rounds), f"TIFF: {size}"))
        tiff.unlink()

        wide = scan((1556, 2048 + frames), slice(None), slice(None), np.uint16).transpose(1, 2, 0)
        wide = np.rint(1023 * faded.STOCKS["red"].faded(wide / 65535)).astype(np.uint16)
        pan = [wide[:, n : n + 2048] for n in range(frames)]
        run("faded-print-reel", write_reel(folder / "start", pan[:3]), "")  # caches the kernels
        reel = write_reel(folder / "reel", pan) / "%06d.dpx"
        line = "ffmpeg", "-v", "error", "-i", reel, "-vf", "normalize=smoothing=13"
        trials = {
            "ffmpeg": lambda: program(*line, emptied(out) / "%06d.dpx"),
            "faded-print-reel": partial(run, "faded-print-reel", reel, "%06d.dpx"),
        }
        bench.add(against("ffmpeg", interleave(trials, rounds), f"{frames} frames of 2K DPX"))
