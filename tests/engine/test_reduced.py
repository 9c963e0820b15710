from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from pictures import textured
from PIL import Image

from bigenhance import InputError
from bigenhance._engine import reduced
from bigenhance._engine.reduced import read_reduced
from bigenhance._engine.samples import Decoder
from bigenhance._formats import open_source, plan_sink
from bigenhance._formats.base import Axes, Details, Header, Options, Source, no_levels
from bigenhance._numerics.windows import Window


class Logged:
    def __init__(self, samples):
        self.samples, self.windows = samples, []

    def read(self, frame, window):
        self.windows.append(window)
        return self.samples[:, *window.slices]


def source_of(samples, block=(1, 1), **keys):
    header = Header(Axes(("c", "y", "x"), samples.shape, 1, 2, 0), samples.dtype, **keys)
    return Source(Path("held"), "test", header, Logged(samples), block, 0)


def means(samples, shape):
    """Each pixel is cut into as many parts as there are cells, so that whole parts make a cell."""
    for axis, cells in zip((1, 2), shape, strict=True):
        parts = np.split(np.repeat(samples.astype(float), cells, axis), cells, axis)
        samples = np.stack([part.mean(axis) for part in parts], axis)
    return samples


def planes(image):
    return np.atleast_3d(image).transpose(2, 0, 1)


@given(
    shape=st.tuples(st.integers(1, 70), st.integers(1, 70)),
    block=st.tuples(st.integers(1, 40), st.integers(1, 80)),
    side=st.integers(1, 80),
    corner=st.tuples(st.integers(0, 9), st.integers(0, 9)),
    dtype=st.sampled_from(["uint8", "int16", "uint32", "float16", "float64"]),
    at_once=st.sampled_from([1, 2**27]),
)
def test_means_are_by_area_and_no_block_is_read_twice(shape, block, side, corner, dtype, at_once):
    samples = np.random.default_rng(0).uniform(0, 250, (2, 80, 81)).astype(dtype)
    source, window = source_of(samples, block), Window.whole(shape).moved(*corner)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bigenhance._engine.surveys._PIECE", 700)
        patch.setattr(reduced, "_AT_ONCE", at_once)
        found = read_reduced(source, 0, side, window)
    assert (found.dtype, max(found.shape[1:])) == (dtype, min(side, max(shape)))
    expected = means(samples[:, *window.slices], found.shape[1:])
    assert np.abs(found - expected).max() <= {"float64": 1e-9, "float16": 0.07}.get(dtype, 0.501)
    blocks = [
        (part.top // block[0], part.left // block[1])
        for read in source.reader.windows
        for part in read.split(block)
    ]
    assert len(blocks) == len(set(blocks))


def test_a_source_that_streams_is_read_once_from_the_top(monkeypatch):
    monkeypatch.setattr("bigenhance._engine.surveys._PIECE", 500)
    samples = planes(textured((61, 47)))
    source = source_of(samples, (61, 47))
    rows = Logged(samples)
    streamed = replace(source, stream=lambda frame, all: (rows.read(frame, w) for w in all))
    assert np.abs(read_reduced(streamed, 0, 13) - means(samples, (13, 10))).max() <= 0.501
    assert (source.reader.windows, [w.top for w in rows.windows]) == ([], [*range(0, 61, 10)])


@pytest.mark.parametrize(
    ("dtype", "keys", "given", "expected"),
    [
        ("uint8", {"nodata": 9}, [[9, 40, 9, 9, 8, 10]], [[40, 9, 10]]),
        ("uint8", {"nodata": 255}, [[255, 254, 255, 255, 0, 2]], [[254, 255, 1]]),
        ("float32", {}, [[np.nan, 3, np.inf, np.nan, 3e38, 3e38]], [[3, np.nan, 3e38]]),
        (
            "uint8",
            {"alpha": 1},
            [[250, 10, 0, 100, 7, 7], [0, 200, 50, 150, 0, 0]],
            [[10, 75, 0], [100, 100, 0]],
        ),
        (
            "uint8",
            {"alpha": 1, "premultiplied": True},
            [[0, 100, 10, 30, 0, 0], [0, 200, 50, 150, 0, 0]],
            [[50, 20, 0], [100, 100, 0]],
        ),
    ],
)
def test_missing_samples_are_left_out(dtype, keys, given, expected):
    found = read_reduced(source_of(np.array(given, dtype)[:, None], **keys), 0, 3)
    np.testing.assert_array_equal(found[:, 0], np.array(expected, dtype))


@pytest.mark.parametrize("name", ["ours.zarr", "ours.tif"])
def test_our_pyramids_give_a_window_in_its_place(tmp_path, name):
    samples = planes(textured((1101, 533)))
    header = Header(Axes(("y", "x"), samples.shape[1:], 0, 1), samples.dtype)
    options = Options(pyramid=True)
    sink = plan_sink(tmp_path / name, header, Details(), 2048, tmp_path / "s", options=options)
    sink.create()
    sink.writer.write(0, Window.whole((1101, 533)), samples)
    for job in (job for stage in sink.rounds for job in stage.tasks()):
        job()
    window = Window(200, 48, 1000, 448)
    source = replace(open_source(tmp_path / name), reader=Logged(samples))
    expected = samples[:, *window.slices].reshape(1, 100, 8, 50, 8).mean(axis=(2, 4))
    assert np.abs(read_reduced(source, 0, 100, window) - expected).max() <= 1
    assert not source.reader.windows
    # The pyramid's means would hold the samples that only the pipeline knows to be missing.
    read_reduced(source, 0, 100, window, Decoder(replace(source.header, nodata=0)))
    assert source.reader.windows


def flat(value, halvings):
    return np.full((-(-101 >> halvings), -(-203 >> halvings)), value, np.uint8)


@pytest.mark.parametrize("subifds", [2, None])
def test_each_frame_of_a_tiff_takes_its_own_smallest_ample_level(tmp_path, subifds):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for frame in (0, 10):
            tiff.write(flat(frame, 0), subifds=subifds, metadata=None)
            for level in (1, 2):
                tiff.write(flat(frame + level, level), subfiletype=1, metadata=None)
        tiff.write(np.full((30, 30), 99, np.uint8), subfiletype=1, tile=(16, 16))  # a label
    source = open_source(tmp_path / "a.tif")
    used = [[read_reduced(source, f, side).max() for side in (203, 80, 40, 9)] for f in (0, 1)]
    assert used == [[0, 0, 1, 2], [10, 10, 11, 12]]


def test_ome_levels_that_merge_planes_or_are_absent_are_passed_over(tmp_path):
    group = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    for level, depth in enumerate((2, 2, 1)):
        group.create_array(str(level), data=np.stack([flat(level + 1, level)] * depth))
    datasets = [{"path": str(level)} for level in range(4)]
    group.attrs["multiscales"] = [{"axes": ["z", "y", "x"], "datasets": datasets}]
    assert np.unique(read_reduced(open_source(tmp_path / "a.zarr"), 1, 9)) == [2]


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("a.jpg", {"quality": 95}),
        ("a.jpg", {"quality": 95, "progressive": True}),
        ("a.jp2", {"num_resolutions": 4}),
        ("a.j2k", {"num_resolutions": 4, "tile_size": (64, 64)}),
    ],
)
def test_codecs_reduce_odd_sizes_as_they_decode(tmp_path, name, keys):
    y, x = np.indices((153, 201))
    image = np.dstack([40 + y, 20 + x, 220 - y]).astype(np.uint8)
    Image.fromarray(image).save(tmp_path / name, **keys)
    levels = open_source(tmp_path / name).levels(0)
    assert [level.image for level in levels] == [(77, 101), (39, 51), (20, 26)]
    for step, level in zip((2, 4, 8), levels, strict=True):
        found = level.read(Window.whole(level.image)).astype(int)
        assert np.abs(found - planes(image)[:, ::step, ::step]).max() <= step / 2 + 4


def test_deep_jpeg_2000_keeps_its_depth(tmp_path):
    for channels, has_levels in ((1, True), (3, False)):
        image = np.full((300, 270, channels), 0x1234, np.uint16).squeeze()
        (tmp_path / "a.jp2").write_bytes(imagecodecs.jpeg2k_encode(image, level=0))
        source = open_source(tmp_path / "a.jp2")
        assert bool(source.levels(0)) == has_levels
        assert np.unique(read_reduced(source, 0, 20)) == [0x1234]


def test_a_jpeg_that_lacks_data_is_refused_when_reduced_too(tmp_path):
    data = imagecodecs.jpeg8_encode(textured((150, 210, 3)))
    (tmp_path / "a.jpg").write_bytes(data[: len(data) // 2] + data[-2:])
    with pytest.raises(InputError, match="cannot be decoded"):
        read_reduced(open_source(tmp_path / "a.jpg"), 0, 10)


@pytest.mark.parametrize(
    "name",
    ["ome-zarr/4d_dataset_v5.ome.zarr", "geotiff/cog_uint8_rgb_nodata.tif", "jp2/aware.jp2"],
)
def test_other_writers_levels_agree_with_their_images(shared, name):
    source = open_source(shared / "formats" / name)
    assert source.levels(0)
    slow = read_reduced(replace(source, levels=no_levels), 0, 8)
    assert np.abs(read_reduced(source, 0, 8) - slow.astype(float)).mean() < 2
