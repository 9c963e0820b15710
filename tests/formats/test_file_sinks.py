import numpy as np
import pytest
import tifffile
from formats.pictures import RECORD, header_of, noise, pixels, write
from memory import peak_memory
from numpy.testing import assert_array_equal
from PIL import Image

from bigenhance._errors import InputError
from bigenhance._formats import open_source, plan_sink
from bigenhance._formats.base import Axes, Coordinate, Details, Header
from bigenhance._formats.record import read_record
from bigenhance._formats.tiff import sink as tiff_sink


@pytest.mark.parametrize("suffix", [".png", ".TIF"])
@pytest.mark.parametrize(("shape", "tile"), [((37, 53), 17), ((1, 1), 64), ((3, 1), 1)])
@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA"])
def test_pillow_reads_8_bits(tmp_path, suffix, shape, tile, mode):
    out, frames = tmp_path / f"out{suffix}", noise((1, len(mode), *shape))
    alpha = len(mode) - 1 if "A" in mode else None
    sink = write(out, frames, header_of(frames, alpha=alpha), tile=tile)
    with Image.open(out) as picture:
        assert picture.mode == mode
        assert_array_equal(np.atleast_3d(picture), frames[0].transpose(1, 2, 0))
    assert open_source(out).header == sink.header
    assert (sink.notices, read_record(out)) == ((), RECORD)


@pytest.mark.parametrize("shape", [(1, 3, 301, 403), (1, 1, 3000, 1)])
def test_16_bit_png(tmp_path, shape):
    frames = noise(shape, "uint16")
    write(tmp_path / "out.png", frames, tile=256)
    assert_array_equal(pixels(open_source(tmp_path / "out.png")), frames)


@pytest.mark.parametrize(
    ("shape", "dtype", "meaning"),
    [
        ((3, 1, 5, 3), "uint16", {"nodata": 65535}),
        ((2, 7, 9, 20), "float32", {"nodata": float(np.finfo("float32").min), "alpha": 2}),
        ((1, 4, 9, 20), "float16", {"alpha": 3, "premultiplied": True}),
        ((1, 4, 9, 20), "uint8", {"passed": (3,)}),
        ((1, 2, 9, 20), "int16", {"nodata": -9999}),
    ],
)
def test_tiff_pages_bands_and_meaning(tmp_path, shape, dtype, meaning):
    out, frames = tmp_path / "out.tiff", noise(shape, dtype)
    sink = write(out, frames, header_of(frames, **meaning))
    with tifffile.TiffFile(out) as tiff:
        assert not tiff.is_bigtiff
        pages = [np.atleast_3d(page.asarray()) for page in tiff.pages]
    assert_array_equal(pages, frames.transpose(0, 2, 3, 1))
    assert (
        open_source(out).header == sink.header == Header(sink.header.axes, frames.dtype, **meaning)
    )


@pytest.mark.parametrize("bands", [4, 5], ids=["in place", "assembled"])
def test_a_large_tiff_is_bigtiff_and_streamed(tmp_path, monkeypatch, bands):
    monkeypatch.setattr("bigenhance._formats.tiff.sink._FEWEST_BANDS", bands)
    monkeypatch.setattr(tiff_sink, "CLASSIC_BYTES", 2**20)
    monkeypatch.setattr(tiff_sink, "BAND_BYTES", 2**17)
    monkeypatch.setattr(tiff_sink, "_STRIP_BYTES", 2**15)  # a band is made of whole strips
    out, frames = tmp_path / "out.tif", noise((1, 3, 1001, 1203))
    (step,) = write(out, frames, tile=300).rounds
    peak = peak_memory(step.tasks()[0])
    assert peak < step.memory < frames.nbytes / 8
    with tifffile.TiffFile(out) as tiff:
        assert tiff.is_bigtiff
        assert_array_equal(tiff.asarray(), frames[0].transpose(1, 2, 0))


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_bytes_do_not_depend_on_the_tile_or_the_name(tmp_path, suffix):
    frames = noise((1, 3, 37, 53))
    paths = tmp_path / f"a{suffix}", tmp_path / f"b.c{suffix}"
    for path, tile in zip(paths, (16, 40), strict=True):
        write(path, frames, tile=tile)
    assert paths[0].read_bytes() == paths[1].read_bytes()


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_alpha_moves_to_the_end(tmp_path, suffix):
    out, frames = tmp_path / f"out{suffix}", noise((1, 4, 5, 7))
    assert "moved" in write(out, frames, header_of(frames, alpha=0)).notices[0]
    assert_array_equal(pixels(open_source(out)), frames[:, [1, 2, 3, 0]])


def test_png_takes_straight_alpha_and_reports_what_it_drops(tmp_path):
    header = header_of(noise((1, 4, 5, 7)), alpha=3, premultiplied=True, nodata=0)
    coords = {"lat": Coordinate(("y",), np.arange(5), {})}
    details = Details({"units": "K"}, coords=coords, tags={"geotiff": {}})
    sink = plan_sink(tmp_path / "out.png", header, details, 16, tmp_path)
    assert not sink.header.premultiplied
    for word in ("units", "lat", "geotiff", "nodata"):
        assert any(word in notice for notice in sink.notices)


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "way_out"),
    [
        ("a.png", (1, 3, 5, 7), "float32", r"output\.dtype"),
        ("a.png", (2, 3, 5, 7), "uint8", r"\.tif or \.zarr"),
        ("a.png", (1, 5, 5, 7), "uint8", r"\.tif or \.zarr"),
        ("a.png", (1, 4, 5, 7), "uint8", r"input\.alpha_channel"),
        ("a.png", (1, 1, 5, 10**7), "uint8", r"\.tif or \.zarr"),
        ("a.tif", (1, 10**5, 5, 7), "uint8", r"\.zarr"),
        ("a.zarr", (1, 1, 5, 7), "bool", r"output\.dtype"),
        ("a.gif", (1, 3, 5, 7), "uint8", r"\.zarr, .*\.tif, .*\.jpg"),
    ],
)
def test_what_a_format_cannot_hold(tmp_path, name, shape, dtype, way_out):
    header = Header(Axes(("t", "c", "y", "x"), shape, 2, 3, 1), np.dtype(dtype))
    with pytest.raises(InputError, match=rf"final/{name}: .*{way_out}"):
        plan_sink(tmp_path / name, header, Details(), 16, tmp_path, tmp_path / "final" / name)
