import gc
import importlib
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from distributed import Client
from hypothesis import HealthCheck, settings
from pictures import textured
from running import LOOPBACK, absent, pixels

import bigenhance
from bigenhance._engine.allocator import use_one_heap

# As the command does.
gc.set_threshold(20_000)
use_one_heap()
# A shell's background job ignores Ctrl-C, and nohup a hang-up. So would the processes that tests
# start and stop.
for number, usual in {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGHUP: signal.SIG_DFL,
}.items():
    if signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, usual)
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """Third-party pictures and reference outputs, kept beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "reference").is_dir():
        absent("needs third-party sample files in a 'shared' folder beside the checkout")
    return folder


@pytest.fixture
def otio():
    if sys.version_info >= (3, 14):
        return pytest.importorskip(
            "opentimelineio", reason="OpenTimelineIO has no wheel for this Python"
        )
    return importlib.import_module("opentimelineio")


@pytest.fixture
def scan(tmp_path):
    """A small tiled TIFF, and its samples."""
    image = textured((150, 210, 3), np.uint16)
    tifffile.imwrite(tmp_path / "scan.tif", image, tile=(32, 32), compression="zlib")
    return tmp_path / "scan.tif", image


@pytest.fixture(scope="module")
def client():
    """One cluster for a module whose tests are not about clusters."""
    with Client(processes=False, n_workers=1, set_as_default=False, **LOOPBACK) as started:
        yield started


@pytest.fixture
def enhance(tmp_path):
    """Runs a pipeline on an array, and gives the result and its record."""
    names = iter(range(99))

    def run(image, steps=("ace",), tile=2048, temporal=None, **keys):
        source, output = (tmp_path / f"{next(names)}.zarr" for _ in range(2))
        zarr.create_array(source, data=image, dimension_names="tyxc"[4 - image.ndim :])
        pipeline = {
            "steps": list(steps),
            "input": keys,
            "temporal": temporal,
            "output": {"tile": tile},
        }
        record = bigenhance.run(pipeline, source, output)
        return pixels(output), record

    return run
