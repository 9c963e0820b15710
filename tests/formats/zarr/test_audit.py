import pickle
import shutil

import numpy as np
import pytest
import zarr
from formats.pictures import header_of, noise, pixels, write
from numpy.testing import assert_array_equal

from bigenhance._errors import InputError
from bigenhance._formats import open_source, stored_parts
from bigenhance._formats.base import Axes, Coordinate, Details, Header


def complaints(path):
    found = {}
    for description, check in pickle.loads(pickle.dumps(stored_parts(path))):
        try:
            check()
        except InputError as error:
            found[description] = str(error)
    return found


@pytest.mark.parametrize(
    "encoding",
    [
        {},
        {"zarr_format": 2},
        {"shards": (20, 30)},
        {"shards": {"shape": (20, 30), "index_location": "start"}},
    ],
)
def test_absent_chunks_are_counted_inside_shards_and_not_beyond_the_edge(tmp_path, encoding):
    array = zarr.create_array(tmp_path, shape=(45, 35), chunks=(10, 10), dtype="u1", **encoding)
    count = pickle.loads(pickle.dumps(open_source(tmp_path).absent_chunks))
    assert count() == (20, 20)
    array[25:, 15:] = 1
    (tmp_path / "9.9").write_bytes(b"stray")
    assert count() == (11, 20)


def test_each_kind_of_damage_is_named(tmp_path):
    path, frames = tmp_path / "out.zarr", noise((2, 3, 40, 1100))
    coords = {
        "x": Coordinate(("x",), np.arange(1100), {}),
        "y": Coordinate(("y",), np.arange(40), {}),
        "c": Coordinate(("c",), np.array(list("rgb")), {}),
        "crs": Coordinate((), np.array(0), {}),
    }
    write(path, frames, header_of(frames), Details(coords=coords), tile=512)
    assert stored_parts(path)[0][0] == "image: frame 0, rows 0:40, columns 0:512"
    assert complaints(path) == {}

    (path / "image/c/1/0/0/2").unlink()
    flipped = bytearray((path / "image/c/0/0/0/1").read_bytes())
    flipped[100] ^= 1
    (path / "image/c/0/0/0/1").write_bytes(flipped)
    (path / "image/c/0/0/0/0").write_bytes(b"")
    zarr.open_array(path / "image", mode="r+")[1, 0, :, :512] = 0
    shutil.rmtree(path / "s2")
    shutil.rmtree(path / "y")
    (path / "x/c/0").write_bytes(bytes(4))
    assert complaints(path) == {
        "image: frame 0, rows 0:40, columns 0:512": "is damaged (a shard is cut short)",
        "image: frame 0, rows 0:40, columns 512:1024": (
            "is damaged (the stored checksum does not match)"
        ),
        "image: frame 1, rows 0:40, columns 0:512": "is missing 1 of its 3 chunks",
        "image: frame 1, rows 0:40, columns 1024:1100": "is missing",
        "s2/image: metadata": "is missing",
        "s2: metadata": "is missing",
        "x: values": "is damaged (the stored checksum does not match)",
        "y: metadata": "is missing",
    }


def test_files_have_no_parts(tmp_path):
    sink = write(tmp_path / "out.tif", noise((2, 1, 5, 7)))
    assert stored_parts(tmp_path / "out.tif") == []
    assert sink.stored_frame(1) == 1


def test_frames_are_found_where_the_output_keeps_them(tmp_path):
    frames = noise((6, 1, 5, 7))
    header = Header(Axes(("z", "time", "y", "x"), (2, 3, 5, 7), 2, 3), frames.dtype)
    stored = pickle.loads(pickle.dumps(write(tmp_path / "a.zarr", frames, header).stored_frame))
    order = [stored(frame) for frame in range(6)]
    assert order != sorted(order)
    assert_array_equal(pixels(open_source(tmp_path / "a.zarr"))[order], frames)
