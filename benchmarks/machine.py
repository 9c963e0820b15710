"""The hardware and versions that figures were measured on."""

import platform
import re
import subprocess
from contextlib import suppress
from datetime import date
from importlib.metadata import version
from pathlib import Path

import psutil
from dask.system import CPU_COUNT

from benchmarks.tables import Table

_LIBRARIES = "numpy", "scipy", "numba", "dask", "zarr", "imagecodecs", "opencv-python-headless"


def describe(command_line: str) -> Table:
    libraries = [f"{name} {version(name)}" for name in _LIBRARIES]
    rows = [
        ["command", f"`{command_line}`"],
        ["date", date.today().isoformat()],
        ["processor", f"{_processor()}, {CPU_COUNT} cores"],
        ["memory", f"{psutil.virtual_memory().total / 2**30:.0f} GiB"],
        ["load at the start", f"{psutil.getloadavg()[0]:.1f}"],
        ["system", f"{platform.system()} {platform.machine()}, Python {platform.python_version()}"],
        ["bigenhance", f"{version('bigenhance')} {_commit()}"],
        ["libraries", ", ".join(libraries)],
    ]
    return Table("Hardware and versions", ["", ""], rows)


def _processor() -> str:
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor() or platform.machine()


def _commit() -> str:
    line = ["git", "--no-optional-locks", "describe", "--always", "--dirty"]
    with suppress(OSError):
        found = subprocess.run(line, cwd=Path(__file__).parent, capture_output=True, text=True)
        return found.stdout.strip()
    return ""
