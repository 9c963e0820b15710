"""A large collection with nothing to do: what it costs to find that out.

One input is really enhanced. The other inputs are copies of it, and the other outputs are copies
of its output, each with the record and the manifest that a run would have written for that name.
"""

import hashlib
import json
import os
import uuid
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Annotated

import imagecodecs
import numpy as np
import typer

import bigenhance
from benchmarks.bench import Bench
from benchmarks.commands import command
from benchmarks.scans import scan
from benchmarks.tables import Table, duration, mebibytes
from bigenhance._engine.digests import Listing
from bigenhance._formats.record import manifest, sidecar
from bigenhance._outputs.record import digest_of

# Python loads this in every process of a command. Nothing is decoded without being opened.
_SPY = """
import os, sys
def note(event, arguments):
    if event == "open" and str(arguments[0]).endswith(".png"):
        with open(os.environ["OPENED_IMAGES"], "a") as log:
            print(arguments[0], file=log)
sys.addaudithook(note)
"""


def make_collection(folder: Path, count: int) -> None:
    (folder / "in").mkdir()
    image = scan((256, 256), slice(48), slice(64), np.uint8).transpose(1, 2, 0)
    imagecodecs.imwrite(first := folder / "in/000000.png", np.ascontiguousarray(image))
    bigenhance.run("ace", first, folder / "out" / first.name)
    with ProcessPoolExecutor() as pool:
        parts = [range(start, min(start + 1000, count)) for start in range(1, count, 1000)]
        list(pool.map(partial(_clone, first, folder / "out" / first.name), parts))


def _clone(source: Path, output: Path, numbers: range) -> None:
    before, after, text = source.read_bytes(), output.read_bytes(), sidecar(output).read_text()
    for number in numbers:
        name = f"{number:06}.png"
        (own := source.with_name(name)).write_bytes(before)
        (target := output.with_name(name)).write_bytes(after)
        record = json.loads(text.replace(source.name, name))
        record["run_id"] = str(uuid.uuid4())
        record["input"]["fingerprint"] = Listing.of(own).fingerprint
        record["record_sha256"] = digest_of(record)
        sidecar(target).write_bytes(noted := json.dumps(record, indent=2).encode() + b"\n")
        files = {name: after, sidecar(target).name: noted}
        lines = (f"{hashlib.sha256(data).hexdigest()}  {file}\n" for file, data in files.items())
        manifest(target, "sha256").write_text("".join(lines))


def collection(
    context: typer.Context,
    count: Annotated[int, typer.Option(min=2, help="How many files.")] = 100_000,
    quick: Annotated[bool, typer.Option("--quick", help="3,000 files.")] = False,
) -> None:
    """A run and a plan of many small files that are all up to date."""
    bench: Bench = context.obj
    count, rows = 3000 if quick else count, []
    with bench.scratch() as folder:
        make_collection(folder, count)
        os.sync()  # or writing these files back would be timed too
        (folder / "sitecustomize.py").write_text(_SPY)
        log, paths = folder / "opened", [str(folder), os.environ.get("PYTHONPATH", "")]
        spying = {"PYTHONPATH": os.pathsep.join(filter(None, paths)), "OPENED_IMAGES": str(log)}
        command("verify", folder / f"out/{count - 1:06}.png")
        for name in ("run", "plan"):
            log.write_text("")
            line = name, "ace", "-i", folder / "in", "-o", f"{folder}/out/"
            run = command(*line, environment=spying, expected=f"{count:,} up to date")
            opened = {*log.read_text().splitlines()}
            peak = mebibytes(run.peaks[0]) if run.peaks else "unknown"
            rows.append([f"`{name}`", duration(run.seconds), peak, f"{len(opened):,}"])
    note = (
        "No pixel is decoded. At most the first input and the first output are opened, for a few "
        "blocks that show whether the workers see the same files."
    )
    headings = ["", "time", "the driver's peak", "images opened"]
    bench.add(Table(f"{count:,} PNG files of 64 x 48, all up to date", headings, rows, [note]))
