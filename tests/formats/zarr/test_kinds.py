import json
import shutil

import pytest
import xarray as xr
import zarr
from formats.pictures import convert, header_of, noise, pixels, write
from formats.runs import run
from numpy.testing import assert_array_equal

from bigenhance._errors import InputError
from bigenhance._formats import open_source

FRAMES = noise((2, 3, 20, 30))


@pytest.mark.parametrize("version", [2, 3])
def test_a_zip_store(tmp_path, version):
    with zarr.storage.ZipStore(tmp_path / "in.zip", mode="w") as store:
        zarr.create_array(store, data=FRAMES[0], chunks=(1, 8, 8), zarr_format=version)
    source = open_source(tmp_path / "in.zip")
    assert_array_equal(pixels(source), FRAMES[:1])
    assert source.absent_chunks() == (0, 36)


@pytest.mark.parametrize("folder", [".", "a.zarr"])
def test_a_store_that_was_zipped_afterwards(client, tmp_path, folder):
    write(tmp_path / "a.zarr", FRAMES)
    root = tmp_path / "a.zarr" if folder == "." else tmp_path
    shutil.make_archive(tmp_path / "b.zarr", "zip", root, folder)
    run(client, tmp_path / "b.zarr.zip", tmp_path / "out.zarr", steps=[])
    assert_array_equal(xr.open_zarr(tmp_path / "out.zarr").image, FRAMES)


def test_a_zip_of_other_things_is_named(tmp_path):
    (tmp_path / "box").mkdir()
    (tmp_path / "box/a.txt").write_text("?")
    with pytest.raises(InputError, match="no zarr store; unpack it"):
        open_source(tmp_path / shutil.make_archive(tmp_path / "in", "zip", tmp_path / "box"))


def test_an_encoding_that_zarr_refuses_is_not_called_damaged(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", data=FRAMES[0])
    stored = json.loads((tmp_path / "in.zarr/zarr.json").read_text())
    stored["codecs"].append({"name": "newer"})
    (tmp_path / "in.zarr/zarr.json").write_text(json.dumps(stored))
    with pytest.raises(InputError, match=r"newer.*is not supported; convert"):
        open_source(tmp_path / "in.zarr")


@pytest.mark.parametrize("channels", [3, 4])
def test_rgb_says_so_in_omero(tmp_path, channels):
    frames = noise((1, channels, 5, 7))
    write(tmp_path / "in.png", frames, header_of(frames, alpha=3 if channels == 4 else None))
    store = convert(open_source(tmp_path / "in.png"), tmp_path / "out.zarr")
    omero = zarr.open_group(store.path, mode="r").attrs["ome"]["omero"]
    assert [known["color"] for known in omero["channels"][:3]] == ["FF0000", "00FF00", "0000FF"]
    assert (len(omero["channels"]), omero["rdefs"]["model"]) == (channels, "color")
    assert store.details.tags == {}
