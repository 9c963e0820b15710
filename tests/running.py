"""Running the command as users do."""

import subprocess
import sys

import xarray as xr

COMMAND = [sys.executable, "-m", "bigenhance"]


def command(*arguments, status=0, **keys):
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, **keys)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def pixels(store):
    """An output's samples as ``(y, x[, c])``, read by xarray."""
    image = xr.open_zarr(store, mask_and_scale=False).image
    return image.transpose(..., "y", "x", *{"c"} & set(image.dims)).values


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
