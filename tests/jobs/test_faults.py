"""One failed request, anywhere in a run, never gives wrong pixels, and a second run mends it."""

import builtins
import errno
import io
import itertools
import os
import random
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
import tifffile
import zarr
from object_store import bucket, intercept, memory_bucket, object_store, refusal, upload  # noqa: F401
from pictures import textured

import bigenhance
from bigenhance._cluster.hosts import Cluster
from bigenhance._config.cluster import Config
from bigenhance._formats.record import read_record
from bigenhance._outputs.verify import verify
from bigenhance._storage import faults, locks, storage

# The pipeline, the input, the output, and the outputs that this makes.
RUNS = {
    "batch": ({"steps": [{"equalize": {"scope": "all"}}]}, "in", "{stem}.png", ["0.png", "1.png"]),
    "reel": ({"steps": [{"equalize": {"scope": "all"}}]}, "in/%d.tif", "%d.png", ["%d.png"]),
    "still": ({"steps": ["equalize"], "output": {"tile": 16}}, "in.zarr", "a.zarr", ["a.zarr"]),
    "masked": ({"steps": ["equalize"]}, "masked.tif", "a.tif", ["a.tif"]),
}


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(faults, "_PAUSES", (0, 0, 0, 0))
    monkeypatch.setattr(locks, "_MISSED_RENEWALS", 0)


def write_inputs(folder):
    (folder / "in").mkdir(parents=True)
    for number in range(2):
        tifffile.imwrite(folder / f"in/{number}.tif", textured((12, 20), seed=number) >> number)
    zarr.create_array(folder / "in.zarr", data=textured((12, 20)), chunks=(12, 10))
    tifffile.imwrite(folder / "masked.tif", textured((12, 20)))
    tifffile.imwrite(folder / "masked.tif.msk", np.uint8(255 * np.tri(12, 20)))
    return folder


class Fault:
    """Counts requests, and fails the one with a given number, before or after it takes effect."""

    def __init__(self):
        self.arm(None)

    def arm(self, number, error=None, after=False):
        self.numbers, self.number, self.error, self.after = itertools.count(), number, error, after
        self.hit = None

    def request(self, name, work):
        if next(self.numbers) != self.number:
            return work()
        self.hit = name
        if self.after:
            with suppress(Exception):
                work()
        raise self.error()


@pytest.fixture
def on_moto(bucket, tmp_path, monkeypatch):  # noqa: F811
    return on_s3(storage.locate(bucket), tmp_path, monkeypatch)


@pytest.fixture
def in_memory(memory_bucket, tmp_path, monkeypatch):  # noqa: F811
    return on_s3(memory_bucket, tmp_path, monkeypatch)


def on_s3(root, tmp_path, monkeypatch):
    from botocore.exceptions import ReadTimeoutError

    upload(write_inputs(tmp_path / "inputs"), root)
    fault = Fault()
    intercept(monkeypatch, lambda method, keys, send: fault.request((method, keys), send))
    replies = ("ExpiredToken", 400), ("AccessDenied", 403), ("SlowDown", 503)
    lost_reply = partial(ReadTimeoutError, endpoint_url=""), True
    return root, fault, [*((partial(refusal, *reply), False) for reply in replies), lost_reply]


@pytest.fixture
def on_disk(tmp_path, monkeypatch):
    root, fault = write_inputs(tmp_path / "disk"), Fault()

    def faulty(real):
        def call(*given, **keys):
            if not (given and str(given[0]).startswith(f"{root}{os.sep}")):
                return real(*given, **keys)
            return fault.request((real, given), lambda: real(*given, **keys))

        return call

    for name in ("stat", "lstat", "listdir", "scandir", "mkdir", "replace", "unlink", "rmdir"):
        monkeypatch.setattr(os, name, faulty(getattr(os, name)))
    for module in (builtins, io):
        monkeypatch.setattr(module, "open", faulty(module.open))
    numbers = errno.EIO, errno.ESTALE, errno.EMFILE, errno.ENOSPC
    return root, fault, [(partial(OSError, n, os.strerror(n)), False) for n in numbers]


@pytest.mark.parametrize("kind", RUNS)
@pytest.mark.parametrize(
    ("store", "trials"),
    [
        ("on_disk", 3),
        ("in_memory", 3),
        pytest.param("on_disk", 40, marks=pytest.mark.slow),
        pytest.param("in_memory", 60, marks=pytest.mark.slow),
        pytest.param("on_moto", 2, marks=pytest.mark.slow),
    ],
)
def test_one_failed_request(store, trials, kind, request, client):
    """Set FAULT_TRIALS to 1000 to fail every request in turn."""
    root, fault, errors = request.getfixturevalue(store)
    pipeline, source, output, made = RUNS[kind]

    def run(folder):
        bigenhance.run(pipeline, str(root / source), str(root / folder / output), client=client)

    def pixels(folder):
        """The digests in the records, which ``verify`` holds the files to."""
        for name in made:
            assert verify(root / folder / name, Cluster(Config()))[0] == []
        return [read_record(root / folder / name)["output"]["pixels_sha256"] for name in made]

    run("undisturbed")
    requests, expected, chance = next(fault.numbers), pixels("undisturbed"), random.Random(trials)
    trials = int(os.environ.get("FAULT_TRIALS", trials))
    for number in chance.sample(range(requests), min(trials, requests)):
        fault.arm(number, *chance.choice(errors))
        try:
            run(f"out-{number}")
            failure = None
        except bigenhance.BigenhanceError as error:
            failure = error
        hit = f"request {number}, {fault.hit}: {fault.error!r} gave {failure!r}"
        fault.arm(None)
        assert failure or pixels(f"out-{number}") == expected, hit
        assert not isinstance(failure, bigenhance.InputError), hit
        assert "damaged" not in str(failure), hit
        run(f"out-{number}")
        assert pixels(f"out-{number}") == expected, hit
        storage.remove(root / f"out-{number}")
