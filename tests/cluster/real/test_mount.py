"""Output to mounts that, like NFS, hide files that are deleted when open, and cache pages."""

import hashlib
from contextlib import ExitStack

import numpy as np
import pytest
import tifffile
import zarr
from clusters import dask_process, running_scheduler
from distributed import Client
from numpy.testing import assert_array_equal
from pictures import textured
from running import command
from slurm import bindfs, or_skip

import bigenhance
from bigenhance._formats.record import read_record


@pytest.mark.parametrize("name", ["out.zarr", "out.tif", "%04d.png"])
def test_a_run_leaves_only_its_output(mount, tmp_path, name):
    frames = textured((150, 210, 2), np.uint16).transpose(2, 0, 1)
    zarr.create_array(source := tmp_path / "in.zarr", data=frames, dimension_names="tyx")
    pipeline = {"steps": ["screened_poisson"], "output": {"tile": 128}}  # which maps its scratch
    expected = bigenhance.run(pipeline, source, tmp_path / "local" / name)["output"]["sha256"]
    for overwrite in (False, True):
        bigenhance.run(pipeline, source, mount / name, overwrite=overwrite)
        assert {p.name for p in mount.iterdir()} == {p.name for p in tmp_path.glob("local/*")}
    assert read_record(mount / name)["output"]["sha256"] == expected
    assert "undamaged" in command("verify", mount / name).stdout


def test_a_plain_tiff_from_three_workers_that_each_have_their_own_cache(tmp_path, monkeypatch):
    image = textured((4100, 3000, 3))
    tifffile.imwrite(tmp_path / "in.tif", image)
    with ExitStack() as stack:
        mounts = [
            stack.enter_context(or_skip(bindfs(tmp_path, "-o", "kernel_cache", name=f"mount-{n}")))
            for n in range(3)
        ]
        cluster = stack.enter_context(running_scheduler(tmp_path, workers=0))
        for mount in mounts:
            stack.enter_context(dask_process(mount, "worker", cluster.address, "--nthreads=1"))
        client = stack.enter_context(Client(cluster.address, set_as_default=False))
        client.wait_for_workers(3, timeout=90)
        monkeypatch.chdir(mounts[0])
        output = "/proc/self/cwd/out.tif"  # each process reaches it through its own mount
        record = bigenhance.run(
            "copy", tmp_path / "in.tif", output, client=client, set="output.tile=256"
        )
        assert "undamaged" in command("verify", output).stdout
    assert "finish TIFF" in [stage["name"] for stage in record["stages"]]
    assert_array_equal(tifffile.imread(tmp_path / "disk/out.tif"), image)
    digest = hashlib.sha256((tmp_path / "disk/out.tif").read_bytes()).hexdigest()
    assert record["output"]["sha256"] == digest
