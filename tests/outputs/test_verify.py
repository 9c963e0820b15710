"""verify, replay, manifests and PREMIS."""

import json
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr
import zarr
from pictures import textured
from report_pages import enhance
from running import command

import bigenhance
from bigenhance._cluster import hosts as _site
from bigenhance._cluster.hosts import Cluster
from bigenhance._config.load import load_config
from bigenhance._engine import tasks
from bigenhance._outputs import verify as _verify


@pytest.fixture
def verify(client):
    return lambda path: _verify.verify(path, Cluster(load_config(None), client))[0]


def make_store(folder):
    zarr.create_array(folder / "in.zarr", data=textured((600, 700)))
    bigenhance.run("ace", folder / "in.zarr", folder / "out.zarr", set=["output.tile=256"])
    return folder / "out.zarr"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return make_store(tmp_path_factory.mktemp("original"))


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "out.zarr")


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
    monkeypatch.setattr(_site, "_WORTH_A_CLUSTER", 0)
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
    assert verify(output) == [
        "the record's pipeline is not the one that was hashed",
        "the manifest is missing, or it or the record was changed",
    ]
    output.unlink()
    assert verify(output) == ["the file is missing"]
    with pytest.raises(bigenhance.InputError, match="no bigenhance record"):
        verify(scan[0])


def edit(path, change):
    parsed = json.loads(path.read_text())
    change(parsed)
    path.write_text(json.dumps(parsed))


def made_by(parsed):
    return parsed["attributes"]["provenance"]


def rewrite_level(store):
    zarr.open_array(store / "s1/image", mode="r+")[7, 7] += 1


def resize_level(store):
    zarr.open_array(store / "s1/image", mode="r+").resize((299, 350))
    zarr.consolidate_metadata(store)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("release_1", [False, True])
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (rewrite_level, "s1/image: frame 0, rows 0:128, columns 0:128 is not the level above"),
        (resize_level, "the pyramid lacks a level"),
        (("image", lambda m: m.update(shape=[600, 699])), "image/zarr.json was changed"),
        (("s1/image", lambda m: m.update(fill_value=9)), "s1/image/zarr.json was changed"),
        (
            (".", lambda m: m["consolidated_metadata"]["metadata"]["image"].update(shape=[9, 9])),
            "image/zarr.json was changed",
        ),
        (
            (".", lambda m: made_by(m)["pipeline"]["steps"][0]["ace"].update(alpha=2.0)),
            "pipeline is not the one that was hashed",
        ),
        ((".", lambda m: made_by(m).pop("output")), "the record is damaged"),
    ],
)
def test_verify_finds_edits_to_a_store(store, verify, change, words, release_1):
    if release_1:
        edit(store / "zarr.json", lambda m: made_by(m).pop("record_sha256"))
        edit(store / "zarr.json", lambda m: made_by(m)["output"].pop("metadata_sha256"))
    change(store) if callable(change) else edit(store / change[0] / "zarr.json", change[1])
    assert any(words in fault for fault in verify(store)), verify(store)


def test_verify_covers_the_whole_record_and_our_attributes_under_any_name(store, verify):
    store = store.rename(store.with_name("out.zarr.bak"))
    zarr.open_group(store, mode="r+").attrs["catalogue"] = "the user's own"
    assert verify(store) == []
    edit(store / "zarr.json", lambda m: m["attributes"]["ome"].update(version="0.4"))
    edit(store / "zarr.json", lambda m: made_by(m)["input"].update(location="elsewhere"))
    assert verify(store) == ["the record was changed", "zarr.json#ome was changed"]


@pytest.mark.parametrize(
    ("name", "dtype", "channels", "keys"),
    [
        ("a.tif", "uint16", "a r g b", []),
        ("a.tif", "float16", "1 2 3 4 5", ["output.pyramid=true"]),
        ("a.tif", "int16", "a grey", ["output.pyramid=true", "output.tile=255"]),
        ("a.png", "uint8", "r a g b", []),
        ("a.dpx", "uint16", "r g b", ["output.bits=10"]),
        ("a.exr", "float32", "a r g b", []),
        ("a.exr", "float16", "1 2 3 4 5 6 7 8 9 10 11", []),
        ("%d.png", "uint16", "r g b", []),
        ("%03d.tif", "uint8", "grey", ["output.pyramid=true"]),
        ("a.zarr", "float32", "r g b", ["output.tile=255", "input.nodata=0"]),
    ],
)
def test_a_file_with_other_pixels_than_were_computed_is_found(
    tmp_path, verify, monkeypatch, name, dtype, channels, keys
):
    """As if storage had changed a tile on its way into the file."""
    labels = ["alpha" if label == "a" else label for label in channels.split()]
    shape = (11 if "%" in name else 1, 9, 520, len(labels))
    image = np.random.default_rng(0).uniform(0, 1 if "float" in dtype else 255, shape)
    data = xr.DataArray(image.astype(dtype), dims=tuple("tyxc"), coords={"c": labels}, name="a")
    data.to_zarr(tmp_path / "in.zarr", consolidated=False, zarr_format=2)
    given = tmp_path / "in.zarr", "output.tile=256", *keys
    assert verify(enhance(given[0], tmp_path / "good" / name, *given[1:], steps=())) == []
    monkeypatch.setattr(tasks, "samples_digest", lambda samples: "0" * 64)
    faults = verify(enhance(given[0], tmp_path / "bad" / name, *given[1:], steps=()))
    assert faults
    assert all("its pixels are not the recorded ones" in fault for fault in faults)


def test_verify_says_what_it_could_not_compare(scan, tmp_path, client):
    bigenhance.run("ace", scan[0], tmp_path / "out.jpg", client=client)
    assert "but not its pixels" in command("verify", tmp_path / "out.jpg").stderr


@pytest.mark.parametrize("name", ["plain.png", "back\\slash\nand line.png"])
def test_manifests_are_what_coreutils_read(scan, tmp_path, client, name):
    bigenhance.run("ace", scan[0], tmp_path / name, client=client, set=["output.md5=true"])
    for tool in ("sha256", "md5"):
        said = subprocess.check_output([f"{tool}sum", "-c", f"{name}.{tool}"], cwd=tmp_path)
        assert said.count(b": OK") == 2
    bigenhance.run("equalize", scan[0], tmp_path / name, client=client, overwrite=True)
    assert not (tmp_path / f"{name}.md5").exists()


def test_replay_needs_only_the_record_and_refuses_a_changed_input(tmp_path):
    store = make_store(tmp_path)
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
    refused = command(*replay, "-i", moved, status=2)
    assert "nothing was computed or compared" in refused.stderr
    assert not refused.stdout

    record["output"]["pixels_sha256"] = record["output"]["tile_sha256"][4] = "0" * 64
    (tmp_path / "kept.json").write_text(json.dumps(record))
    assert "differ in 1 of 9 tiles" in command(*replay, "-i", moved, "--overwrite", status=1).stdout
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
