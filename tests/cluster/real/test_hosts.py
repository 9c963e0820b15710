"""A scheduler, two workers and SeaweedFS, each on a host of its own, with no shared disk."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
import pytest
import tifffile
from clusters import until
from distributed import Client
from hosts import Host, separate_hosts
from object_store import settings_for, upload
from pictures import textured
from running import COMMAND
from slurm import or_skip

import bigenhance
from bigenhance._formats.record import read_record
from bigenhance._storage import storage

# So that a silent worker is given up in seconds, and not in five minutes.
IMPATIENT = {
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "10s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "10s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "15s",
}
MAKE_BUCKET = "import s3fs; s3fs.S3FileSystem().call_s3('create_bucket', Bucket='archive')"
IMAGES = 60  # enough for a batch to be still writing when a worker is cut off
# The pipeline, its settings, the input, the output, and the outputs that this makes.
RUNS = {
    "still": ("retinex", ["output.tile=128"], "scan.tif", "scan.zarr", ["scan.zarr"]),
    "video": ("faded-print-reel", [], "reel.mkv", "reel.mkv", ["reel.mkv"]),
    "batch": (
        "faded-slide",
        ["unfade.scope=all"],
        "roll",
        "{stem}.tif",
        [f"{n}.tif" for n in range(IMAGES)],
    ),
}


@dataclass(frozen=True)
class Site:
    client: Client
    flaky: Host
    inputs: object

    def is_busy(self):
        busy = self.client.processing().items()
        return any(tasks and self.flaky.address in worker for worker, tasks in busy)

    def has_flaky(self):
        workers = self.client.scheduler_info(n_workers=-1)["workers"]
        return any(self.flaky.address in worker for worker in workers)


def write_inputs(folder):
    (folder / "roll").mkdir(parents=True)
    tifffile.imwrite(folder / "scan.tif", textured((1000, 1300, 3), np.uint16), tile=(128, 128))
    for number in range(IMAGES):
        tifffile.imwrite(folder / f"roll/{number}.tif", textured((90, 120, 3), seed=number))
    sources = "testsrc2=size=160x120:duration=8", "sine=duration=8"
    inputs = [word for source in sources for word in ("-f", "lavfi", "-i", source)]
    codecs = "-c:v", "ffv1", "-g", "1", "-pix_fmt", "bgr0", "-c:a", "flac"
    subprocess.run(["ffmpeg", "-v", "error", *inputs, *codecs, folder / "reel.mkv"], check=True)
    return folder


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hosts")
    with or_skip(separate_hosts(folder)) as network:
        settings = settings_for(network.start_s3("dummy-key", "dummy-secret"), "dummy-secret")
        kept = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
        with patch.dict(os.environ, kept | settings | IMPATIENT, clear=True):
            subprocess.run([sys.executable, "-c", MAKE_BUCKET], check=True)
            scheduler = network.start_dask("scheduler", "scheduler", "--port=8786")
            address = f"tcp://{scheduler.address}:8786"
            until(lambda: scheduler.listens(8786))
            workers = [
                network.start_dask(n, "worker", address, "--nthreads=1") for n in ("a1", "b2")
            ]
            upload(inputs := write_inputs(folder / "in"), storage.locate("s3://archive/in"))
            with Client(address, set_as_default=False) as client:
                yield Site(client, workers[1], inputs)


@pytest.mark.parametrize("outage", ["brief", "until dropped"])
@pytest.mark.parametrize("kind", RUNS)
def test_the_bits_of_a_local_run_with_a_worker_cut_off(site, kind, outage, tmp_path):
    pipeline, changes, source, output, made = RUNS[kind]
    bigenhance.run(pipeline, site.inputs / source, tmp_path / output, set=changes)
    remote = storage.locate(f"s3://archive/{kind}/{outage}")
    changes = [
        *changes,
        "cluster.kind=scheduler",
        f"cluster.address={site.client.scheduler.address}",
    ]
    places = "-i", f"s3://archive/in/{source}", "-o", f"{remote}/{output}"
    line = [*COMMAND, "run", pipeline, *places, *(f"--set={change}" for change in changes)]

    def is_writing():
        """A tile is marked as done, or a small image has been put whole."""
        return any(
            (".partial/scratch/" in name and name.endswith(".done")) or name in made
            for name in storage.listing(remote)
        )

    site.client.wait_for_workers(2, timeout=120)
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as run:
        until(lambda: run.poll() is not None or (is_writing() and site.is_busy()), 300)
        assert run.poll() is None, run.stderr.read()
        site.flaky.plug(False)
        try:
            time.sleep(4)
            until(lambda: outage == "brief" or not site.has_flaky(), 120)
        finally:
            site.flaky.plug(True)
        said = run.communicate(timeout=600)[1]
    assert run.returncode == 0, said
    assert "Traceback" not in said

    until(site.has_flaky, 120)
    again = subprocess.run(line, capture_output=True, text=True)
    assert again.returncode == 0, again.stderr
    assert "is up to date" in again.stderr or f"0 written, {IMAGES} up to date" in again.stderr
    assert not any(".partial" in name for name in storage.listing(remote))
    for name in made:
        ours, local = (read_record(folder / name)["output"] for folder in (remote, tmp_path))
        assert (ours["pixels_sha256"], ours["sha256"]) == (local["pixels_sha256"], local["sha256"])
    assert subprocess.run([*COMMAND, "verify", f"{remote}/{made[-1]}"]).returncode == 0
