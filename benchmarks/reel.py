"""A reel of 10-bit DPX frames, against reading and rewriting them with OpenImageIO."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from dask.system import CPU_COUNT
from reels import write_reel

from benchmarks.bench import Bench
from benchmarks.commands import command, emptied
from benchmarks.scans import scan
from benchmarks.timing import Rounds, Run, against, interleave, timed


def rewrite(folder: Path, path: Path) -> None:
    import OpenImageIO as oiio  # which, once loaded, fills other parts' output with leak warnings

    source = oiio.ImageInput.open(str(path))
    target = oiio.ImageOutput.create(str(folder / path.name))
    target.open(str(folder / path.name), source.spec())
    target.write_image(source.read_image(oiio.UINT16))
    target.close()


def rewrite_all(source: Path, target: Path) -> None:
    with ProcessPoolExecutor(CPU_COUNT) as pool:
        list(pool.map(partial(rewrite, target), sorted(source.iterdir())))


def reel(
    context: typer.Context,
    pipeline: Annotated[str, typer.Argument(help="A name or a file.")] = "ace",
    frames: Annotated[int, typer.Option(min=2, help="How many frames.")] = 240,
    width: Annotated[int, typer.Option(min=64, help="Of a full-aperture frame.")] = 2048,
    rounds: Rounds = 1,
) -> None:
    """A reel of DPX frames, against OpenImageIO's rewrite."""
    bench: Bench = context.obj
    height = width * 1556 // 2048
    wide = scan((height, width + frames), slice(None), slice(None), np.uint16) >> 6
    pan = [wide[:, :, n : n + width].transpose(1, 2, 0) for n in range(frames)]
    with bench.scratch() as folder:
        source, out = write_reel(folder / "reel", pan), folder / "out"

        def run(reel: Path, window: int) -> Run:
            line = "run", pipeline, "-i", reel / "%06d.dpx", "-o", emptied(out) / "reel"
            return command(*line, f"--set=temporal.window={window}")

        run(write_reel(folder / "start", pan[:2]), 9)  # caches the kernels
        trials = {
            "rewrite": lambda: timed(partial(rewrite_all, source, emptied(out))),
            pipeline: partial(run, source, 1),
            f"{pipeline}, steadied": partial(run, source, 9),
        }
        timings = interleave(trials, rounds)
    note = (
        f"The rewrite reads and writes each frame with OpenImageIO, in {CPU_COUNT} processes. "
        "Steadied is `temporal.window: 9`."
    )
    title = f"A reel: {frames} frames of {width} x {height} 10-bit DPX"
    bench.add(against("rewrite", timings, title, note))
