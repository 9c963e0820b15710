"""libvips as a second decoder."""

import shutil
import subprocess

import numpy as np
import pytest

needs_vips = pytest.mark.skipif(
    not shutil.which("vips"), reason="needs libvips' command line tools"
)
_TYPES = {0: "u1", 2: "u2", 3: "i2", 6: "f4", 8: "f8"}  # by VipsBandFormat


def field(name, key):
    command = ["vipsheader", "-f", key, str(name)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


def decode(name, folder, window=None):
    """(y, x, c). ``name`` may end with a loader's options, such as ``[subifd=0]``."""
    out = folder / "decoded.v"  # libvips' own format: a header of 64 bytes, then plain samples
    area = [window.left, window.top, *window.shape[::-1]] if window else []
    command = ["vips", "crop" if window else "copy", name, out, *area]
    subprocess.run([*map(str, command)], check=True, capture_output=True)
    width, height, bands, _, kind = np.fromfile(out, np.int32, 5, offset=4).tolist()
    samples = np.fromfile(out, _TYPES[kind], height * width * bands, offset=64)
    return samples.reshape(height, width, bands)
