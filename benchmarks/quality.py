"""How near restorations come to a known original, beside FFmpeg's ``normalize`` and a stretch."""

import logging
import subprocess

import faded
import numpy as np
import typer

import bigenhance
from benchmarks import suite
from benchmarks.bench import Bench
from benchmarks.tables import Table


def normalized(frames: np.ndarray) -> np.ndarray:
    raw = f"-f rawvideo -pix_fmt rgb24 -s {frames.shape[2]}x{frames.shape[1]}".split()
    line = ["ffmpeg", "-v", "error", *raw, "-i", "-", "-vf", "normalize=smoothing=13", *raw, "-"]
    done = subprocess.run(line, input=frames.tobytes(), capture_output=True, check=True)
    return np.frombuffer(done.stdout, np.uint8).reshape(frames.shape)


def quality(context: typer.Context, count: suite.Count = None) -> None:
    """Restorations of simulated fading, against the originals."""
    bench: Bench = context.obj
    logging.getLogger("bigenhance").setLevel(logging.ERROR)
    found = suite.load(bench.kodak, count, 2)
    pictures = [picture[4:-4, 4:-4] for picture in found.pictures.values()]
    reel, rows = faded.make_reel(pictures), []
    for name, stock in faded.STOCKS.items():
        scan = faded.scan_of(reel, stock)
        ours = bigenhance.enhance(scan, "faded-print-reel", set="input.dims=[t, y, x, c]")
        for method, frames in {"input": scan, "FFmpeg": normalized(scan), "ours": ours}.items():
            figures = faded.scores(reel, frames)
            rows.append([name, method, *(f"{figure:.1f}" for figure in figures.values())])
    note = "Ours is `faded-print-reel`. Figures with no unit are 8-bit levels; lower is better."
    bench.add(Table(f"A reel of {found.description}", ["stock", "", *figures], rows, [note]))

    methods = {
        "input": lambda scan: scan / 255,
        "a stretch of each channel": faded.stretched,
        "`faded-slide`": lambda scan: bigenhance.enhance(scan, "faded-slide") / 255,
    }
    rows = []
    for name, stock in faded.STOCKS.items():
        pairs = [(picture / 255, stock.scanned(picture / 255)) for picture in pictures]
        errors = ([faded.colour_error(a, run(b)) for a, b in pairs] for run in methods.values())
        rows.append([name, *(f"{np.mean(own):.1f}" for own in errors)])
    title = f"Single pictures, CIEDE2000: {found.description}"
    bench.add(Table(title, ["stock", *methods], rows))
