"""Kills whole runs at random moments, resumes them, and compares every stored bit."""

import os
import random
import shutil
import signal
import subprocess
import time
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from benchmarks.bench import Bench
from benchmarks.commands import BIGENHANCE
from benchmarks.stores import make_scan
from benchmarks.tables import Table

_RUN = (*BIGENHANCE, "run", "steps.yaml", "-i", "in.zarr", "-o")


def stored(store: Path) -> dict[Path, bytes]:
    return {p.relative_to(store): p.read_bytes() for p in store.glob("**/c/**/*") if p.is_file()}


def attempt(folder: Path, delay: float | None) -> str | None:
    """Run or resume, and kill after ``delay``. Returns the last stage reported, if killed."""
    keys = {"cwd": folder, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen([*_RUN, "out.zarr"], **keys) as process:
        try:
            # Timed from its first report, so that kills do not all fall in Python's start-up.
            first = process.stderr.readline()
            if delay is None:
                first += process.stderr.read()
                process.wait()
            else:
                time.sleep(delay)
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
        said = first + process.stderr.read()
    if process.returncode == -signal.SIGKILL:
        return said.splitlines()[-1].partition(":")[0].partition(" /")[0]
    if process.returncode:
        raise SystemExit(said)
    return None


def kills(
    context: typer.Context,
    count: Annotated[int, typer.Option(min=1, help="How many kills.")] = 50,
    width: Annotated[int, typer.Option(min=64, help="The height is four fifths of it.")] = 3100,
) -> None:
    """Runs killed at random and resumed, compared bit for bit."""
    bench: Bench = context.obj
    rng, moments, finished = random.Random(1), Counter[str](), 0
    with bench.scratch() as folder:
        out, unfinished = folder / "out.zarr", folder / "out.zarr.partial"
        make_scan(folder / "in.zarr", (width * 4 // 5, width))
        steps = "steps: [ace, retinex, color_balance]\noutput: {tile: 512}"
        (folder / "steps.yaml").write_text(steps)
        subprocess.run([*_RUN, "expected.zarr"], cwd=folder, check=True, capture_output=True)
        expected = stored(folder / "expected.zarr")
        while moments.total() < count or unfinished.exists() or not finished:
            if moment := attempt(folder, rng.uniform(0, 2.5) if moments.total() < count else None):
                moments[moment] += 1
            if out.exists():
                if stored(out) != expected:
                    raise SystemExit(f"the bits differ after {moments.total()} kills")
                if not unfinished.exists():
                    shutil.rmtree(out)
                    finished += 1
    rows = [[moment, str(times)] for moment, times in moments.most_common()]
    note = f"Outputs finished: {finished}. Each equals the undisturbed one in every stored bit."
    bench.add(Table("Killed and resumed", ["last report before the kill", "kills"], rows, [note]))
