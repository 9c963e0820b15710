"""Kills whole runs at random moments, damages their work, resumes them, and compares every bit."""

import hashlib
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from itertools import cycle
from pathlib import Path
from typing import Annotated

import typer

from benchmarks.bench import Bench
from benchmarks.commands import BIGENHANCE
from benchmarks.stores import make_scan
from benchmarks.tables import Table

_RUN = (*BIGENHANCE, "run", "steps.yaml", "-i", "in.zarr", "-o")
_OUTPUTS = "out.zarr", "out.tif"
_RECORDS = ".provenance.json", ".sha256", ".zarr/zarr.json"  # each run's has its own id


def stored(folder: Path) -> dict[Path, str]:
    """Each file's digest. Of a record, only its name."""
    return {
        path.relative_to(folder): ""
        if str(path).endswith(_RECORDS)
        else hashlib.sha256(path.read_bytes()).hexdigest()
        for path in folder.rglob("*")
        if path.is_file()
    }


def attempt(folder: Path, output: str, delay: float | None) -> str | None:
    """Run or resume, and kill after ``delay``. Returns the last stage reported, if killed."""
    keys = {"cwd": folder, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen([*_RUN, output], **keys) as process:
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
        return said.splitlines()[-1].partition(":")[0].partition(" the ")[0]
    if process.returncode:
        raise SystemExit(said)
    return None


def damage(work: Path, rng: random.Random) -> str | None:
    """Zero or cut the end of a file, as a power cut may. Returns its kind, if there was a file."""
    kinds: dict[str, list[Path]] = {}
    for path in sorted(work.rglob("*")):
        if path.is_file() and path.stat().st_size:
            kind = "a mark" if path.suffix == ".done" else path.relative_to(work).parts[0]
            kinds.setdefault(kind, []).append(path)
    if not kinds:
        return None
    kind = rng.choice(sorted(kinds))  # so that marks, which are many, do not take all the blows
    data = (path := rng.choice(kinds[kind])).read_bytes()
    kept = rng.randrange(len(data))
    path.write_bytes(data[:kept] + bytes(rng.choice([0, len(data) - kept])))
    return kind


def kills(
    context: typer.Context,
    count: Annotated[int, typer.Option(min=1, help="How many kills.")] = 300,
    width: Annotated[int, typer.Option(min=64, help="The height is four fifths of it.")] = 2100,
    seed: int = 1,
) -> None:
    """Runs killed at random, damaged and resumed, compared bit for bit."""
    bench: Bench = context.obj
    rng, moments, blows = random.Random(seed), Counter[str](), Counter[str]()
    finished, outputs = 0, cycle(_OUTPUTS)

    def delay() -> float | None:
        return rng.uniform(0, 1.5) if moments.total() < count else None

    with bench.scratch() as folder:
        make_scan(folder / "in.zarr", (width * 4 // 5, width))
        steps = "steps: [ace, retinex, color_balance]\noutput: {tile: 512}"
        (folder / "steps.yaml").write_text(steps)
        out, expected = folder / "out", {}
        for name in _OUTPUTS:
            attempt(folder, f"out/{name}", None)
            expected[name] = stored(out)
            shutil.rmtree(out)
        while moments.total() < count:
            name = next(outputs)
            work = out / f"{name}.partial"
            while moment := attempt(folder, f"out/{name}", delay()):
                if work.exists():
                    moments[moment] += 1
                    if 3 * blows.total() < moments.total() and (kind := damage(work, rng)):
                        blows[kind] += 1
            if stored(out) != expected[name]:
                raise SystemExit(f"the bits of {name} differ after {moments.total()} kills")
            shutil.rmtree(out)
            finished += 1
            print(f"{moments.total()} kills, {finished} outputs", file=sys.stderr, flush=True)
    rows = [[moment, str(times)] for moment, times in moments.most_common()]
    damaged = ", ".join(f"{kind}: {times}" for kind, times in blows.most_common())
    notes = [
        f"{moments.total()} kills left unfinished work. After {blows.total()} of them a file was "
        f"zeroed or cut ({damaged}).",
        f"Outputs finished: {finished}. Each equals the undisturbed one in every stored bit.",
    ]
    bench.add(Table("Killed and resumed", ["last report before the kill", "kills"], rows, notes))
