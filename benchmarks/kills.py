"""Kills whole runs at random moments, resumes them, and compares every stored bit.

python benchmarks/kills.py FOLDER [KILLS]
"""

import os
import random
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

from on_disk import make_scan


def stored(store: Path) -> dict[Path, bytes]:
    return {p.relative_to(store): p.read_bytes() for p in store.glob("**/c/**/*") if p.is_file()}


def main(folder: str, kills: str = "50") -> None:
    work, rng = Path(folder, "kills"), random.Random(1)
    make_scan(work / "in.zarr", (2500, 3100))
    (work / "steps.yaml").write_text("steps: [ace, retinex, color_balance]\noutput: {tile: 512}")
    line = [sys.executable, "-m", "bigenhance", "run", "steps.yaml", "-i", "in.zarr", "-o"]
    subprocess.run([*line, "expected.zarr"], cwd=work, check=True, capture_output=True)
    expected, moments, finished = stored(work / "expected.zarr"), Counter(), 0
    while moments.total() < int(kills) or (work / "out.zarr.partial").exists():
        keys = {"cwd": work, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
        with subprocess.Popen([*line, "out.zarr"], **keys) as process:
            # Timed from its first report, so that kills do not all fall in Python's start-up.
            first = process.stderr.readline()
            if moments.total() < int(kills):
                time.sleep(rng.uniform(0, 2.5))
                if process.poll() is None:
                    os.killpg(process.pid, signal.SIGKILL)
            said = first + process.communicate()[1]
        if process.returncode == -signal.SIGKILL:
            moments[said.splitlines()[-1].partition(":")[0].partition(" /")[0]] += 1
        elif process.returncode:
            raise SystemExit(said)
        if (work / "out.zarr").exists():
            assert stored(work / "out.zarr") == expected, "the bits differ"
            if not (work / "out.zarr.partial").exists():
                shutil.rmtree(work / "out.zarr")
                finished += 1
    print(f"{moments.total()} kills; all {finished} outputs equal the undisturbed one")
    print("last report before the kill:", dict(moments))
    shutil.rmtree(work)


if __name__ == "__main__":
    main(*sys.argv[1:])
