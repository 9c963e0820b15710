"""Runs ``bigenhance`` as a user would, and watches its time and memory."""

import os
import shlex
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from threading import Event, Thread

import psutil

from benchmarks.timing import Run

BIGENHANCE = (sys.executable, "-m", "bigenhance")
AS_INSTALLED = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # pip caches a package's bytecode


def command(
    *arguments: object,
    status: int = 0,
    environment: dict[str, str] | None = None,
    expected: str = "",
) -> Run:
    """Run it with more ``environment`` variables. It must print what is ``expected``."""
    line, peaks, used, ended = [*BIGENHANCE, *map(str, arguments)], {}, [0.0], Event()
    start = time.perf_counter()
    with subprocess.Popen(
        line,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=AS_INSTALLED | (environment or {}),
    ) as process:
        watcher = Thread(target=_watch, args=(process.pid, peaks, used, ended))
        watcher.start()
        try:
            said = process.communicate()[0]
            seconds = time.perf_counter() - start
        finally:
            ended.set()
            watcher.join()
    if process.returncode != status or expected.encode() not in said:
        raise SystemExit(f"failed: {shlex.join(line)}\n{said.decode(errors='replace')}")
    return Run(seconds, list(peaks.values()), used[0])


def emptied(folder: Path) -> Path:
    """So that a run finds no earlier output to skip or resume, and no other writes to wait for."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    os.sync()
    return folder


def _watch(pid: int, peaks: dict[int, int], used: list[float], ended: Event) -> None:
    """Linux keeps each process's high-water mark. Elsewhere no peaks are found."""
    while not ended.wait(0.2):
        with suppress(psutil.Error, OSError, IndexError):
            driver = psutil.Process(pid)
            used[0] = sum(driver.cpu_times()[:2])
            for member in (driver, *driver.children(recursive=True)):
                peaks[member.pid] = peak_memory(member.pid)


def peak_memory(pid: int) -> int:
    text = Path(f"/proc/{pid}/status").read_text()
    return 1024 * int(text.partition("VmHWM:")[2].split()[0])
