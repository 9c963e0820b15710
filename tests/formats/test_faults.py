"""A fault of storage, of a library or of our own is never called damage to the user's file."""

import errno
import os
import struct

import imagecodecs
import pytest
import tifffile
from pictures import textured
from PIL import Image

import bigenhance
from bigenhance._cluster.hosts import Cluster
from bigenhance._config.cluster import Config
from bigenhance._outputs.verify import verify
from bigenhance._storage import storage

BUGS = [
    TypeError("got an unexpected keyword argument 'errors'"),
    AttributeError("module has no attribute 'open'"),
    RuntimeError("can't start new thread"),
    AssertionError(),
]


def raising(error):
    def call(*_, **__):
        raise error

    return call


@pytest.mark.parametrize("error", BUGS, ids=lambda error: type(error).__name__)
@pytest.mark.parametrize(
    ("name", "library", "function"),
    [("a.tif", tifffile, "TiffFile"), ("a.png", imagecodecs, "png_decode")],
)
def test_a_library_that_fails(tmp_path, monkeypatch, error, name, library, function):
    Image.fromarray(textured((20, 30, 3))).save(tmp_path / name)
    monkeypatch.setattr(library, function, raising(error))
    with pytest.raises(bigenhance.BigenhanceError, match="The file may be sound") as raised:
        bigenhance.run("copy", tmp_path / name, tmp_path / "out.zarr")
    assert not isinstance(raised.value, bigenhance.InputError)
    assert type(error).__name__ in str(raised.value)
    assert "damaged" not in str(raised.value)


def test_a_fault_stops_a_pool_rather_than_leave_an_image_out(tmp_path, monkeypatch, client):
    for name in ("in/a.tif", "in/b.png"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        Image.fromarray(textured((20, 30, 3))).save(tmp_path / name)
    monkeypatch.setattr(imagecodecs, "png_decode", raising(BUGS[0]))
    pooled = {"steps": [{"equalize": {"scope": "all"}}]}
    with pytest.raises(bigenhance.BigenhanceError, match=r"b\.png could not be read"):
        bigenhance.run(pooled, tmp_path / "in", tmp_path / "out/{stem}.zarr", client=client)
    assert not list(tmp_path.glob("out/*.zarr"))


@pytest.mark.parametrize(("number", "is_input"), [(errno.EACCES, True), (errno.EMFILE, False)])
def test_a_file_that_cannot_be_opened(scan, tmp_path, monkeypatch, number, is_input):
    bigenhance.run("copy", scan[0], tmp_path / "a.tif")
    monkeypatch.setattr(storage, "open_file", raising(OSError(number, os.strerror(number))))
    with pytest.raises(bigenhance.BigenhanceError, match=os.strerror(number)) as raised:
        bigenhance.run("copy", scan[0], tmp_path / "b.tif")
    assert isinstance(raised.value, bigenhance.InputError) == is_input
    with pytest.raises(OSError, match=os.strerror(number)):  # and no list of damage
        verify(tmp_path / "a.tif", Cluster(Config()))


@pytest.mark.parametrize(("code", "kind", "count"), [(256, 2, 1), (257, 3, 2), (258, 5, 3)])
def test_a_field_that_makes_tifffile_stumble_is_damage(tmp_path, code, kind, count):
    tifffile.imwrite(path := tmp_path / "a.tif", textured((20, 30, 3)))
    with tifffile.TiffFile(path) as tiff:
        entry = tiff.pages[0].tags[code].offset
    with path.open("r+b") as file:
        file.seek(entry + 2)
        file.write(struct.pack("<HI", kind, count))
    with pytest.raises(bigenhance.InputError, match=r"a\.tif: "):
        bigenhance.run("copy", path, tmp_path / "out.zarr")
