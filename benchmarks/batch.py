"""A batch of Kodak-sized PNG files, a few of them broken, against a bare loop on every core."""

import json
import os
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated

import imagecodecs
import numpy as np
import typer
from dask.system import CPU_COUNT

import bigenhance
from benchmarks.bench import Bench
from benchmarks.commands import command, emptied
from benchmarks.scans import scan
from benchmarks.tables import mebibytes
from benchmarks.timing import Rounds, Run, against, interleave, timed


def make_inputs(folder: Path, count: int) -> None:
    """Links to 24 pictures. Up to three files after the first 30 are cut short."""
    folder.mkdir(parents=True)
    for n in range(count):
        path = folder / f"{n:05}.png"
        if n < 24:
            image = scan(
                (1024, 1536), slice(20 * n, 20 * n + 512), slice(30 * n, 30 * n + 768), np.uint8
            )
            imagecodecs.imwrite(path, np.ascontiguousarray(image.transpose(1, 2, 0)))
        elif n - 30 not in (0, count // 3, count // 2):
            os.link(folder / f"{n % 24:05}.png", path)
        else:
            path.write_bytes((folder / "00000.png").read_bytes()[: n * n % 5000])


def bare(target: Path, suffix: str, source: Path) -> None:
    with suppress(imagecodecs.PngError, ValueError):
        image = imagecodecs.png_decode(source.read_bytes())
        imagecodecs.imwrite(target / f"{source.stem}.{suffix}", bigenhance.ace(image))


def bare_loop(inputs: Path, target: Path, suffix: str) -> None:
    with ProcessPoolExecutor(CPU_COUNT) as pool:
        list(pool.map(partial(bare, target, suffix), sorted(inputs.iterdir()), chunksize=8))


def batch(
    context: typer.Context,
    count: Annotated[int, typer.Option(min=2, help="How many files.")] = 1000,
    suffix: Annotated[str, typer.Option(help="The outputs' format, such as tif.")] = "png",
    loop: Annotated[bool, typer.Option(help="Time the bare loop too.")] = True,
    rounds: Rounds = 1,
) -> None:
    """Many small files, some broken, against a bare loop."""
    bench: Bench = context.obj
    with bench.scratch() as folder:
        inputs, out = folder / "in", folder / "out"
        make_inputs(inputs, count)
        broken = count > 30

        def plain() -> Run:
            return timed(partial(bare_loop, inputs, emptied(out), suffix))

        def run() -> Run:
            template = emptied(out) / f"{{stem}}.{suffix}"
            return command("run", "ace", "-i", inputs, "-o", template, status=int(broken))

        # These cache the kernels of both.
        command("run", "ace", "-i", inputs / "00000.png", "-o", emptied(out) / f"first.{suffix}")
        bare(out, suffix, inputs / "00000.png")
        trials = {"bare loop": plain, "batch": run} if loop else {"batch": run}
        timings = interleave(trials, rounds)
        written, failed = len(list(out.glob(f"*.{suffix}"))), []
        if broken:
            failures = json.loads((out / "bigenhance-failures.json").read_text())["failures"]
            failed = [Path(failure["input"]).name for failure in failures]
    driver, workers = (mebibytes(timings["batch"].peak(p)) for p in (slice(1), slice(1, None)))
    note = (
        f"The batch wrote {written:,} outputs. Failed: {', '.join(failed) or 'none'}. Peak memory: "
        f"driver {driver or 'unknown'}, workers {workers or 'none'}. The bare loop decodes, calls "
        f"`bigenhance.ace` and encodes, in {CPU_COUNT} processes."
    )
    title = f"A batch: `ace` on {count:,} PNG files of 768 x 512, to {suffix}"
    bench.add(against(next(iter(trials)), timings, title, note))
