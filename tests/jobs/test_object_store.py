"""Whole runs on S3."""

import json
import pickle
import shutil
from pathlib import Path

import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from object_store import SECRET, bucket, object_store  # noqa: F401
from running import command

import bigenhance
from bigenhance._cluster import runner
from bigenhance._formats.zarr.sink import ZarrWriter
from bigenhance._storage import locks, storage


@pytest.fixture
def remote(bucket, scan):  # noqa: F811
    storage.write_bytes(storage.locate(f"{bucket}/in/scan [1].tif"), scan[0].read_bytes())
    return bucket


def keys(url):
    return set(storage.listing(storage.locate(url)))


@pytest.mark.slow
def test_from_bucket_to_bucket_with_no_secret_anywhere(remote, scan, tmp_path):
    arguments = (
        "retinex",
        "-i",
        f"{remote}/in/scan [1].tif",
        "-o",
        f"{remote}/out.zarr",
        "--set=output.tile=128",
    )
    said = command("run", *arguments, "--set=cluster.workers=2").stderr
    result = xr.open_zarr(f"{remote}/out.zarr")
    assert_array_equal(result.image.transpose("y", "x", "c"), bigenhance.retinex(scan[1], tile=128))
    assert SECRET not in said + json.dumps(result.attrs)
    assert "dummy-key" not in said + json.dumps(result.attrs)
    assert {key.partition("/")[0] for key in keys(remote)} == {"in", "out.zarr"}
    assert "up to date" in command("run", *arguments).stderr
    assert "undamaged" in command("verify", f"{remote}/out.zarr").stdout
    assert "the same" in command("replay", f"{remote}/out.zarr", "-o", tmp_path / "new.tif").stdout


@pytest.mark.slow
def test_a_failed_overwrite_keeps_the_old_output_and_resumes(remote, client, monkeypatch):
    source, output = f"{remote}/in/scan [1].tif", f"{remote}/out.zarr"
    old = bigenhance.run("equalize", source, output, client=client, set=["output.tile=64"])
    write, needed, payloads = ZarrWriter.write, runner.needed_tasks, []

    def failing(self, frame, window, samples):
        if window.top and window.left:
            raise PermissionError(13, "Access denied")
        write(self, frame, window, samples)

    def watched(*arguments):
        tasks = needed(*arguments)
        payloads.append(pickle.dumps(tasks))
        return tasks

    again = {"client": client, "set": ["output.tile=128"], "overwrite": True}
    monkeypatch.setattr(runner, "needed_tasks", watched)
    with monkeypatch.context() as patch:
        patch.setattr(ZarrWriter, "write", failing)
        with pytest.raises(bigenhance.BigenhanceError, match="Access denied"):
            bigenhance.run("ace", source, output, **again)
    assert xr.open_zarr(output).attrs["provenance"] == old
    new = bigenhance.run("ace", source, output, **again)
    assert new["stages"][1] | {"seconds": 0} == {
        "name": "ace-histogram",
        "tasks": 0,
        "resumed": 4,
        "seconds": 0,
    }
    assert len(keys(f"{output}/image/c")) == 4
    assert not any(SECRET.encode() in payload for payload in payloads)


def test_a_batch_in_a_bucket_and_its_guards(remote, client):
    summary = bigenhance.run(
        "ace", f"{remote}/in/*.tif", f"{remote}/out/{{stem}}.png", client=client
    )
    assert summary["written"] == 1
    assert keys(f"{remote}/out") == {
        f"scan [1].png{end}" for end in ("", ".provenance.json", ".sha256")
    }
    source = f"{remote}/in/scan [1].tif"
    with pytest.raises(bigenhance.InputError, match="is the input"):
        bigenhance.run("ace", source, source, overwrite=True)


def test_a_living_lease_blocks_and_a_dead_one_does_not(remote, monkeypatch):
    monkeypatch.setattr(locks, "_RENEWAL_SECONDS", 0.1)
    folder = storage.locate(f"{remote}/out.zarr.partial")
    with locks.held(folder), pytest.raises(locks.Busy), locks.held(folder):
        pass
    storage.write_bytes(
        folder / "bigenhance.leases/7", json.dumps({"machine": "gone", "pid": 1}).encode()
    )
    with locks.held(folder) as confirm:
        confirm()
        storage.write_bytes(folder / "bigenhance.leases/9", b"{}")
        with pytest.raises(bigenhance.BigenhanceError, match=r"took .* over"):
            confirm()


@pytest.mark.slow
def test_sidecars_and_zipped_stores_in_a_bucket(remote, scan, tmp_path):
    storage.write_bytes(storage.locate(f"{remote}/in/scan [1].tfw"), b"2\n0\n0\n-2\n11\n19\n")
    record = bigenhance.run({"steps": []}, f"{remote}/in/scan [1].tif", tmp_path / "a.zarr")
    assert record["input"]["parts"] == ["scan [1].tfw", "scan [1].tif"]
    archive = Path(shutil.make_archive(tmp_path / "a", "zip", tmp_path / "a.zarr"))
    storage.write_bytes(storage.locate(f"{remote}/a.zip"), archive.read_bytes())
    bigenhance.run({"steps": []}, f"{remote}/a.zip", f"{remote}/out.png")
    assert b"10.0, 2.0, 0.0, 20.0" in storage.read_bytes(
        storage.locate(f"{remote}/out.png.aux.xml")
    )
