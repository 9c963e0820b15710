"""A large plain TIFF is written in place, by tasks that share no page, and is then checked."""

import hashlib
import io
from functools import partial
from itertools import pairwise

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from running import prepare

import bigenhance
from bigenhance._cluster.hosts import ThisThread
from bigenhance._formats.tiff.sink import InPlace
from bigenhance._storage import pieces, storage

COPY = {"steps": [], "output": {"tile": 64}}


def scan(folder, shape, dtype):
    pixels = (np.random.default_rng(0).random(shape) * 255).astype(dtype)
    photometric = "rgb" if len(shape) == 3 else "minisblack"
    tifffile.imwrite(folder / "in.tif", pixels, photometric=photometric)
    return pixels


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((257, 1401, 3), "u1"), ((200, 777, 4), "u2"), ((259, 1033), "f4"), ((256, 700, 3), "f2")],
)
def test_the_bytes_are_those_of_an_assembled_file(tmp_path, shape, dtype):
    pixels = scan(tmp_path, shape, dtype)
    record = bigenhance.run(COPY, tmp_path / "in.tif", tmp_path / "a.tif", set=["output.md5=true"])
    other = bigenhance.run({"steps": []}, tmp_path / "in.tif", tmp_path / "b.tif")
    assert "finish TIFF" in [stage["name"] for stage in record["stages"]]
    assert "assemble TIFF" in [stage["name"] for stage in other["stages"]]
    data = (tmp_path / "a.tif").read_bytes()
    assert data == (tmp_path / "b.tif").read_bytes()
    assert_array_equal(tifffile.memmap(tmp_path / "a.tif"), pixels)
    assert record["output"]["sha256"] == hashlib.sha256(data).hexdigest()
    assert hashlib.md5(data).hexdigest() in (tmp_path / "a.tif.md5").read_text()


def test_tasks_that_run_at_once_keep_a_page_apart(tmp_path, monkeypatch):
    scan(tmp_path, (257, 1401, 3), "u1")
    spans, band, put_rows, write = {}, [], pieces.put_rows, InPlace.write

    def watched_write(self, frame, window, samples):
        band.append(window.top)
        write(self, frame, window, samples)
        band.clear()

    def watched_rows(file, offset, stride, rows):
        for top in band:
            spans.setdefault(top, []).extend([offset, offset + stride * len(rows)])
        put_rows(file, offset, stride, rows)

    monkeypatch.setattr(InPlace, "write", watched_write)
    monkeypatch.setattr(pieces, "put_rows", watched_rows)
    prepare(COPY, tmp_path / "in.tif", tmp_path / "out.tif").run(ThisThread({}), False)
    ends = sorted((min(own), max(own) - 1401 * 3) for own in spans.values())
    assert len(ends) == 4
    assert all(start - stop >= 2**16 for (_, stop), (start, _) in pairwise(ends))


def test_writes_that_a_file_system_loses_are_found_and_made_again(tmp_path, monkeypatch):
    pixels, finish = scan(tmp_path, (257, 1401, 3), "u1"), InPlace._finish

    def losing(self, head):
        finish(self, head)
        with self.path.open("r+b") as file:
            file.seek(500_000)
            file.write(bytes(100))

    run = partial(bigenhance.run, COPY, tmp_path / "in.tif", tmp_path / "out.tif")
    with monkeypatch.context() as patch:
        patch.setattr(InPlace, "_finish", losing)
        with pytest.raises(bigenhance.BigenhanceError, match="does not hold what workers wrote"):
            run()
    assert not (tmp_path / "out.tif").exists()
    [write] = [stage for stage in run()["stages"] if stage["name"] == "write"]
    assert write["tasks"] == 22  # one row of tiles
    assert_array_equal(tifffile.imread(tmp_path / "out.tif"), pixels)


def test_a_stale_cache_is_dropped_and_gives_no_digest(tmp_path, monkeypatch):
    scan(tmp_path, (257, 1401, 3), "u1")
    dropped, open_file = [], storage.open_file

    def cached(place, *more):
        if place.name != "out.tif" or dropped:
            return open_file(place, *more)
        data = place.read_bytes()
        return io.BytesIO(data[:500_000] + bytes(4096) + data[504_096:])

    monkeypatch.setattr(storage, "open_file", cached)
    monkeypatch.setattr(pieces, "forget_cache", dropped.append)
    record = bigenhance.run(COPY, tmp_path / "in.tif", tmp_path / "out.tif")
    digest = hashlib.sha256((tmp_path / "out.tif").read_bytes()).hexdigest()
    assert (len(dropped), record["output"]["sha256"]) == (1, digest)
