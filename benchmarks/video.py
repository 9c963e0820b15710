"""Memory and time of a long-GOP video, as it gets longer."""

from pathlib import Path
from typing import Annotated

import av
import numpy as np
import typer

from benchmarks.bench import Bench
from benchmarks.commands import command, emptied
from benchmarks.scans import scan
from benchmarks.tables import Table, duration, mebibytes

_PAN = 500  # pixels


def write_video(path: Path, frames: int, width: int) -> None:
    height = width * 9 // 32 * 2
    wide = scan((height, width + _PAN), slice(None), slice(None), np.uint8).transpose(1, 2, 0)
    with av.open(path, "w") as file:
        options = {"preset": "veryfast", "g": "250", "x264-params": "open-gop=1"}
        stream = file.add_stream("libx264", 24, options, width=width, height=height)
        for frame in range(frames):
            left = abs(frame % (2 * _PAN) - _PAN)
            picture = np.ascontiguousarray(wide[:, left : left + width])
            file.mux(stream.encode(av.VideoFrame.from_ndarray(picture)))
        file.mux(stream.encode())


def video(
    context: typer.Context,
    pipeline: Annotated[str, typer.Argument(help="A name or a file.")] = "faded-print-reel",
    frames: Annotated[int, typer.Option(min=100, help="In the longer video.")] = 10_000,
    width: Annotated[int, typer.Option(min=64, help="An even number of pixels.")] = 640,
    suffix: Annotated[str, typer.Option(help="Of the output.")] = ".mkv",
) -> None:
    """H.264 on two workers, at two lengths."""
    bench: Bench = context.obj
    rows = []
    with bench.scratch() as folder:
        for count in 10, frames // 10, frames:  # the first caches the kernels
            write_video(source := folder / "in.mp4", count, width)
            output = emptied(folder / "out") / f"out{suffix}"
            run = command("run", pipeline, "-i", source, "-o", output, "--set=cluster.workers=2")
            peaks = run.peaks[:1], run.peaks[1:]
            memory = (mebibytes(max(each, default=0)) for each in peaks)
            rows.append([f"{count:,}", duration(run.seconds), *memory])
    title = f"H.264 of width {width} to {suffix}, with {pipeline}"
    bench.add(Table(title, ["frames", "time", "driver", "largest worker"], rows[1:]))
