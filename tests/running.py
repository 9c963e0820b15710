"""Running the command as users do."""

import os
import sys

import pytest
import xarray as xr
from forked import run_forked

from bigenhance._config.load import load_pipeline
from bigenhance._jobs.job import Job

COMMAND = [sys.executable, "-m", "bigenhance"]
LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}


def absent(reason):
    """Skip a test that lacks something from outside the project, or under .ci/run, fail it."""
    (pytest.fail if os.environ.get("BIGENHANCE_TEST_ALL") else pytest.skip)(reason)


def slowly(*values):
    """Further cases of a test, for ``make test-slow``."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def command(*arguments, status=0, cwd=None):
    done = run_forked([*map(str, arguments)], cwd)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def prepare(pipeline, source, output, settings=()):
    return Job.prepare(load_pipeline(pipeline, settings), source, output, None)


def pixels(store):
    """An output's samples as ``(y, x[, c])``, read by xarray."""
    image = xr.open_zarr(store, mask_and_scale=False).image
    return image.transpose(..., "y", "x", *{"c"} & set(image.dims)).values


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
