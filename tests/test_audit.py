"""verify, replay, manifests and PREMIS."""

import json
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
import zarr
from pictures import textured
from running import command

import bigenhance
from bigenhance import _audit
from bigenhance._pipeline.load import load_config
from bigenhance._site import Cluster


@pytest.fixture
def verify(client):
    return lambda path: _audit.verify(path, Cluster(load_config(None), client))


@pytest.fixture
def store(tmp_path, client):
    zarr.create_array(tmp_path / "in.zarr", data=textured((600, 700)))
    bigenhance.run(
        "ace", tmp_path / "in.zarr", tmp_path / "out.zarr", client=client, set=["output.tile=256"]
    )
    return tmp_path / "out.zarr"


def flip(path, at):
    data = bytearray(path.read_bytes())
    data[at] ^= 1
    path.write_bytes(data)


def test_verify_names_missing_and_damaged_tiles(store):
    assert "undamaged" in command("verify", store).stdout
    (store / "image/c/0/1").unlink()
    flip(store / "image/c/1/0", 100)
    zarr.open_array(store / "image", mode="r+")[599, 699] += 1
    flip(store / "s1/image/c/0/0", 100)
    lines = command("verify", store, status=1).stdout.splitlines()
    assert [line.partition(" (")[0] for line in lines] == [
        "image: frame 0, rows 0:256, columns 256:512 is missing",
        "image: frame 0, rows 256:512, columns 0:256 is damaged",
        "image: frame 0, rows 512:600, columns 512:700 is damaged",
        "s1/image: frame 0, rows 0:300, columns 0:350 is damaged",
    ]


def test_verify_on_a_cluster_with_reordered_frames(tmp_path, client, verify, monkeypatch):
    monkeypatch.setattr(_audit, "_WORTH_A_CLUSTER", 0)
    stack = textured((30, 40, 6)).transpose(2, 0, 1).reshape(2, 3, 30, 40)
    zarr.create_array(tmp_path / "in.zarr", data=stack, dimension_names="ztyx")
    bigenhance.run("equalize", tmp_path / "in.zarr", tmp_path / "out.zarr", client=client)
    assert verify(tmp_path / "out.zarr") == []


def test_verify_on_files_and_their_records(scan, tmp_path, client, verify):
    output = tmp_path / "out.tif"
    bigenhance.run("ace", scan[0], output, client=client, set=["output.tile=128"])
    assert verify(output) == []
    flip(output, -1)
    assert "rows 128:150, columns 128:210 is damaged" in verify(output)[1]
    flip(output, -1)
    record = tmp_path / "out.tif.provenance.json"
    record.write_text(record.read_text().replace('"alpha": 5.0', '"alpha": 6.0'))
    assert verify(output) == ["the manifest is missing, or it or the record was changed"]
    output.unlink()
    assert verify(output) == ["the file is missing"]
    with pytest.raises(bigenhance.InputError, match="no bigenhance record"):
        verify(scan[0])


@pytest.mark.parametrize("name", ["plain.png", "back\\slash\nand line.png"])
def test_manifests_are_what_coreutils_read(scan, tmp_path, client, name):
    bigenhance.run("ace", scan[0], tmp_path / name, client=client, set=["output.md5=true"])
    for tool in ("sha256", "md5"):
        said = subprocess.check_output([f"{tool}sum", "-c", f"{name}.{tool}"], cwd=tmp_path)
        assert said.count(b": OK") == 2
    bigenhance.run("equalize", scan[0], tmp_path / name, client=client, overwrite=True)
    assert not (tmp_path / f"{name}.md5").exists()


def test_replay_needs_only_the_record_and_refuses_a_changed_input(store, tmp_path):
    record = json.loads(command("info", store, "--json").stdout)
    shutil.rmtree(store)
    record["software"]["numpy"] = "1.0"
    (tmp_path / "kept.json").write_text(json.dumps(record))
    moved = (tmp_path / "in.zarr").rename(tmp_path / "moved.zarr")
    replay = "replay", tmp_path / "kept.json", "-o", tmp_path / "again.tif"
    assert "with -i" in command(*replay, status=2).stderr
    said = command(*replay, "-i", moved).stdout
    assert f"numpy was 1.0 and is {np.__version__}" in said
    assert "pixels are the same" in said

    record["output"]["pixels_sha256"] = record["output"]["tile_sha256"][4] = "0" * 64
    (tmp_path / "kept.json").write_text(json.dumps(record))
    assert "differ in 1 of 9 tiles" in command(*replay, "-i", moved, status=1).stdout
    zarr.open_array(moved, mode="r+")[0, 0] += 1
    assert "has changed" in command(*replay, "-i", moved, status=2).stderr


def test_premis(scan, tmp_path, client):
    output = tmp_path / "<a> & \x01.png"
    record = bigenhance.run("ace", scan[0], output, client=client)
    root = ElementTree.fromstring(command("info", output, "--premis").stdout)
    names = {"": "http://www.loc.gov/premis/v3"}
    assert (
        root.findtext("event/eventIdentifier/eventIdentifierValue", "", names) == record["run_id"]
    )
    digests = [found.text for found in root.iterfind(".//messageDigest", names)]
    assert digests == [record["input"]["sha256"], record["output"]["sha256"]]
    links = [found.text for found in root.iterfind(".//linkingObjectIdentifierValue", names)]
    assert links == [str(scan[0]), f"{tmp_path}/<a> & \\x01.png"]
