"""How near restorations come to a known original, beside FFmpeg's ``normalize`` and a stretch."""

import logging
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import faded
import numpy as np
import strips
import typer
from PIL import Image
from skimage.measure import block_reduce

import bigenhance
from benchmarks import suite
from benchmarks.bench import Bench
from benchmarks.tables import Table


def normalized(frames: np.ndarray) -> np.ndarray:
    raw = f"-f rawvideo -pix_fmt rgb24 -s {frames.shape[2]}x{frames.shape[1]}".split()
    line = ["ffmpeg", "-v", "error", *raw, "-i", "-", "-vf", "normalize=smoothing=13", *raw, "-"]
    done = subprocess.run(line, input=frames.tobytes(), capture_output=True, check=True)
    return np.frombuffer(done.stdout, np.uint8).reshape(frames.shape)


def flicker_table(pictures: list[np.ndarray], description: str) -> Table:
    """Each picture is panned over for 30 frames, at one of three speeds, and made to flicker."""
    depths = {
        "clean pan": (0, 0),
        "whole frame": (0.08, 0),
        "local": (0.05, 0.08),
        "heavy": (0.3, 0.05),
    }
    pipelines = {"input": "copy", "`local: false`": "deflicker@2", "`deflicker`": "deflicker"}
    errors = np.zeros((len(pictures), len(depths), len(pipelines)))
    for n, picture in enumerate(pictures):
        original = faded.filmed(picture, 30, 1 + n % 3)
        for row, (whole, local) in enumerate(depths.values()):
            frames = faded.blotched(faded.flickering(original, whole, n), local, n)
            scan = faded.codes(frames + np.random.default_rng(n).normal(0, 0.004, frames.shape))
            for column, pipeline in enumerate(pipelines.values()):
                result = bigenhance.enhance(scan, pipeline, set="input.dims=[t, y, x, c]")
                errors[n, row, column] = faded.colour_error(means(original), means(result / 255))
    rows = [
        [name, f"{whole:.0%}", f"{local:.0%}", *(f"{error:.2f}" for error in own)]
        for (name, (whole, local)), own in zip(depths.items(), errors.mean(axis=0), strict=True)
    ]
    return Table(f"Flicker, CIEDE2000: {description}", ["case", "even", "uneven", *pipelines], rows)


def splice_table(pictures: list[np.ndarray], description: str) -> Table:
    """Reels of six scenes, with other film spliced to them, or with one good frame given."""
    scenes = [faded.filmed(picture, 4, 2, 80, 120) for picture in pictures]
    groups = [np.concatenate(scenes[n : n + 6]) for n in range(0, max(len(scenes) - 5, 1), 6)]
    grey = faded.codes(scenes[-1].mean(axis=3, keepdims=True)).repeat(3, axis=3)
    other = np.concatenate([np.full_like(grey, 8), np.full_like(grey, 252), grey])
    green, rows = faded.STOCKS["green"], []
    for name in "red", "red, bent":
        found = []
        for one, two in zip(groups, groups[1:] + groups[:1], strict=True):
            alone = restored(scan := faded.STOCKS[name].scanned(one))
            spliced = restored(np.concatenate([other, scan]))[len(other) :]
            both = restored(np.concatenate([scan, green.scanned(two)]))
            with TemporaryDirectory() as folder:
                Image.fromarray(faded.codes(one[0])).save(good := Path(folder, "good.png"))
                steered = restored(scan, f"unfade.reference={{file: {good}, frame: 0}}")
            pairs = (
                (one, alone),
                (alone, spliced),
                (np.concatenate([one, two]), both),
                (one, steered),
            )
            found.append([faded.colour_error(*pair) for pair in pairs])
        rows.append([name, *(f"{error:.1f}" for error in np.mean(found, axis=0))])
    columns = ["stock", "alone", "moved by leader and grey film", "with green stock", "reference"]
    return Table(f"Reels of six scenes, CIEDE2000: {description}", columns, rows)


def restored(frames: np.ndarray, *settings: str) -> np.ndarray:
    settings = "input.dims=[t, y, x, c]", *settings
    return bigenhance.enhance(frames, "faded-print-reel", set=settings) / 255


def surround_table(pictures: list[np.ndarray], description: str) -> Table:
    """How far each surround moves the result of a faded picture."""
    moved = {name: [] for name in strips.SURROUNDS}
    for picture in pictures:
        alone = bigenhance.enhance(
            scan := faded.STOCKS["red"].scanned(picture / 255), "faded-slide"
        )
        for name, surround in strips.SURROUNDS.items():
            film, inside = surround(scan)
            result = bigenhance.enhance(film, "faded-slide")[inside]
            moved[name].append(faded.colour_error(alone / 255, result / 255))
    rows = [[name, f"{np.mean(own):.1f}", f"{max(own):.1f}"] for name, own in moved.items()]
    return Table(f"Moved by a surround, CIEDE2000: {description}", ["", "mean", "most"], rows)


def means(frames: np.ndarray) -> np.ndarray:
    """Of 4 x 4 pixels, so that grain counts little."""
    return block_reduce(frames, (1, 4, 4, 1), np.mean)


def quality(context: typer.Context, count: suite.Count = None) -> None:
    """Restorations of simulated fading and flicker, against the originals."""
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
    for table in surround_table, splice_table, flicker_table:
        bench.add(table(pictures, found.description))
