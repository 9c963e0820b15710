"""libvips as a second decoder."""

import shutil
import subprocess

import numpy as np
import pytest

needs_vips = pytest.mark.skipif(
    not shutil.which("vips"), reason="needs libvips' command line tools"
)
_TYPES = {"uchar": "u1", "ushort": "u2", "short": "i2", "float": "f4", "double": "f8"}


def field(name, key):
    command = ["vipsheader", "-f", key, str(name)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


def decode(name, folder):
    """(y, x, c). ``name`` may end with a loader's options, such as ``[subifd=0]``."""
    raw = folder / "vips.raw"
    subprocess.run(["vips", "rawsave", str(name), raw], check=True, capture_output=True)
    kind = field(name, "format").rpartition("_")[2].rstrip(")").lower()
    return np.fromfile(raw, _TYPES[kind]).reshape(
        int(field(name, "height")), int(field(name, "width")), -1
    )
