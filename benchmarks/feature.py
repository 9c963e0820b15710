"""A reel as long as a feature film, of tiny frames: what it costs the driver."""

import time
from contextlib import suppress
from pathlib import Path
from threading import Event, Thread
from typing import Annotated

import numpy as np
import typer
from reels import write_reel

from benchmarks.bench import Bench
from benchmarks.commands import command, emptied
from benchmarks.scans import scan
from benchmarks.tables import Table, duration, mebibytes

_HEIGHT, _WIDTH, _SHOT = 12, 16, 120


def tiny_reel(folder: Path, frames: int) -> Path:
    """Shots that each pan across another strip of a picture."""
    wide = scan((96, _WIDTH + _SHOT), slice(None), slice(None), np.uint16).transpose(1, 2, 0) >> 6
    corners = ((n // _SHOT * 37 % 84, n % _SHOT) for n in range(frames))
    pictures = (wide[top : top + _HEIGHT, left : left + _WIDTH] for top, left in corners)
    return write_reel(folder, pictures) / "%06d.dpx"


def feature(
    context: typer.Context,
    pipeline: Annotated[str, typer.Argument(help="A name or a file.")] = "ace",
    frames: Annotated[int, typer.Option(min=101, help="How many frames.")] = 150_000,
) -> None:
    """A very long reel of tiny DPX frames."""
    bench: Bench = context.obj
    with bench.scratch() as folder:
        out, ended, first = folder / "out", Event(), list[float]()

        def await_first_frame(start: float) -> None:
            while not (first or ended.wait(0.2)):
                with suppress(OSError):  # the first mark of a frame's work, which has also ended
                    marks = out.glob("*.partial/scratch/*/results/*.done")
                    if any(not mark.name.startswith("digest") for mark in marks):
                        first.append(time.perf_counter() - start)

        command("run", pipeline, "-i", tiny_reel(folder / "start", 9), "-o", emptied(out))
        line = "run", pipeline, "-i", tiny_reel(folder / "reel", frames), "-o", emptied(out)
        Thread(target=await_first_frame, args=(time.perf_counter(),)).start()
        try:
            run = command(*line)
        finally:
            ended.set()
        [record] = out.glob("*.provenance.json")
        rows = [
            ["the whole command", duration(run.seconds)],
            ["until the first work on a frame is done", duration(first[0])],
            ["the driver's peak", mebibytes(run.peaks[0])],
            ["driver and scheduler CPU for each frame", duration(run.driver_cpu / frames)],
            ["the record", mebibytes(record.stat().st_size)],
            ["`info` on the output", duration(command("info", out).seconds)],
        ]
    title = f"`{pipeline}` on {frames:,} frames of {_WIDTH} x {_HEIGHT} DPX"
    bench.add(Table(title, ["", ""], rows))
