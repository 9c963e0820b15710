import struct
import subprocess
import sys
import time

import numpy as np
import pytest
from formats.films import copy, ffmpeg_pixels, needs_ffmpeg
from formats.pictures import header_of, interleaved, noise, write
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from running import COMMAND

from bigenhance._errors import InputError
from bigenhance._formats import exr, open_source
from bigenhance._formats.base import Details

OpenEXR = pytest.importorskip("OpenEXR")
OpenImageIO = pytest.importorskip("OpenImageIO")
IMAGE = noise((70, 45, 3), "float32")


def save(path, image=IMAGE, names="RGB", **attributes):
    planes = {name: image[..., n].copy() for n, name in enumerate(names)}
    OpenEXR.File(attributes, planes).write(str(path))
    return path


def load(path, names):
    channels = OpenEXR.File(str(path), separate_channels=True).channels()
    return np.dstack([channels[name].pixels for name in names])


def box(*corners):
    return tuple(np.array(corners, np.int32).reshape(2, 2))


@pytest.mark.parametrize("dtype", ["float16", "float32"])
@pytest.mark.parametrize("names", ["Y", "RGB", "RGBA", "RGBAZ"])
def test_samples_and_channels_survive(tmp_path, dtype, names):
    image = noise((70, 45, len(names)), dtype)
    image[0, :4, 0] = np.nan, np.inf, -np.inf, -6e4
    source = open_source(save(tmp_path / "é [1].dat", image, names))
    assert source.header.dtype == dtype
    assert source.header.premultiplied == (source.header.alpha == 3) == ("A" in names)
    assert_array_equal(interleaved(source), image)
    copy(source, tmp_path / "é [2].exr", tile=32)
    assert_array_equal(load(tmp_path / "é [2].exr", names), image)


@needs_ffmpeg
def test_outputs_are_repeatable_and_ffmpeg_agrees(tmp_path):
    frames = IMAGE.transpose(2, 0, 1)[None]
    write(tmp_path / "a.exr", frames)
    assert time.strftime("%Y:%m").encode() not in (tmp_path / "a.exr").read_bytes()
    write(tmp_path / "b.exr", frames, tile=128)
    assert (tmp_path / "a.exr").read_bytes() == (tmp_path / "b.exr").read_bytes()
    assert_array_equal(ffmpeg_pixels(tmp_path / "a.exr", IMAGE.shape, 32), IMAGE)
    assert open_source(tmp_path / "a.exr").details.tags == {}


def test_windows_and_attributes_are_carried_through_zarr(tmp_path):
    attributes = {
        "dataWindow": box(-3, 7, 41, 76),
        "displayWindow": box(-10, -10, 99, 99),
        "chromaticities": (0.75, 0.25, 0.125, 0.875, 0.125, 0.0625, 0.3125, 0.375),
        "owner": "© Archive",
        "lens": "50 mm",
        "pixelAspectRatio": 2.0,
        "takes": 3,
    }
    source = open_source(save(tmp_path / "in.exr", **attributes))
    assert source.details.tags["chromaticities"][:2] == [0.3125, 0.375]
    sink, out = copy(copy(source, tmp_path / "a.zarr")[1], tmp_path / "out.exr")
    assert sink.notices == ()
    assert_array_equal(interleaved(out), IMAGE)
    header = OpenEXR.File(str(out.path)).header()
    for name, value in attributes.items():
        assert_array_equal(header[name], value)


def test_film_fields(tmp_path):
    numbers = ("02", "43", "123456", "0789", "07")
    names = ("manufacturer", "film_type", "prefix", "count", "perf_offset")
    tags = {"timecode": "01:02:03:14", "frame_rate": 24000 / 1001}
    tags["keycode"] = dict(zip(names, numbers, strict=True))
    frames = noise((1, 3, 5, 7), "float16")
    write(tmp_path / "a.exr", frames, details=Details(tags=tags))
    assert open_source(tmp_path / "a.exr").details.tags == tags
    tags["keycode"]["prefix"] = "KJ"
    assert "keycode" in write(tmp_path / "b.exr", frames, details=Details(tags=tags)).notices[0]


def test_mip_levels_and_decreasing_lines(tmp_path):
    config = OpenImageIO.ImageSpec()
    config.tile_width = config.tile_height = 16
    mode, path = OpenImageIO.MakeTxTexture, tmp_path / "mip.exr"
    assert OpenImageIO.ImageBufAlgo.make_texture(
        mode, OpenImageIO.ImageBuf(IMAGE), str(path), config
    )
    assert_array_equal(interleaved(open_source(path)), IMAGE)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match="cut short"):
        open_source(path)
    assert_array_equal(interleaved(open_source(save(path, lineOrder=OpenEXR.DECREASING_Y))), IMAGE)


def test_luminance_and_chroma(tmp_path):
    colour = np.array([0.5, 0.25, 0.125])
    luminance = colour @ [0.2126, 0.7152, 0.0722]
    planes = {"BY": (0.125 / luminance - 1, 2), "RY": (0.5 / luminance - 1, 2), "Y": (luminance, 1)}
    # Packed by hand: the Python binding does not write subsampled channels correctly.
    path, zeros = tmp_path / "yc.exr", np.zeros((80, 40, 3), "f2")
    header = save(path, zeros, planes, compression=OpenEXR.NO_COMPRESSION).read_bytes()
    header = header[: -80 * (16 + zeros[0].nbytes)]
    full, halved = (b"Y\0" + struct.pack("<4i", 1, 0, n, n) for n in (1, 2))
    header = header.replace(b"B" + full, b"B" + halved).replace(b"R" + full, b"R" + halved)
    chunks = []
    for y in range(80):
        row = b"".join(
            np.full(40 // n, v, "<f2").tobytes() for v, n in planes.values() if y % n == 0
        )
        chunks.append(struct.pack("<2i", y, len(row)) + row)
    offsets = np.cumsum([len(header) + 8 * 80, *map(len, chunks[:-1])]).astype("<u8")
    path.write_bytes(header + offsets.tobytes() + b"".join(chunks))
    assert_allclose(interleaved(open_source(path)) / colour, 1, atol=0.01)


def test_bad_files(tmp_path):
    path = save(tmp_path / "in.exr")
    data = path.read_bytes()
    window = data.index(b"dataWindow") + 21
    cases = [(data[:length], "cut short") for length in (4, 100, 350, 2000, len(data) - 1)]
    for corner in ((44, 2**30), (2**30, 69)):
        cases.append(
            (data[: window + 8] + struct.pack("<2i", *corner) + data[window + 16 :], "claims")
        )
    cases += [(data[:5] + b"\x10" + data[6:], "subimage"), (data[:5] + b"\x08" + data[6:], "deep")]
    for content, cause in cases:
        path.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            open_source(path)
    path.write_bytes(data[:-500] + bytes(500))
    with pytest.raises(InputError, match="cannot be decoded"):
        interleaved(open_source(path))


def test_integers_are_not_written(tmp_path):
    with pytest.raises(InputError, match=r"output\.dtype"):
        write(tmp_path / "a.exr", noise((1, 3, 5, 7)))


def test_straight_alpha_is_asked_for_associated(tmp_path):
    frames = noise((1, 2, 5, 7), "float32")
    assert write(tmp_path / "a.exr", frames, header_of(frames, alpha=0)).header.premultiplied
    assert_array_equal(load(tmp_path / "a.exr", "AY"), frames[0].transpose(1, 2, 0))


def test_a_missing_extra(tmp_path, monkeypatch):
    exr._oiio.cache_clear()
    monkeypatch.setitem(sys.modules, "OpenImageIO", None)
    with pytest.raises(InputError, match=r'pip install "\.\[film\]"'):
        open_source(save(tmp_path / "in.exr"))


def test_files_from_other_software(shared, tmp_path):
    for path in sorted((shared / "formats/exr").glob("*.exr")):
        source = open_source(path)
        image = interleaved(source)
        if path.name == "Rec709_YC.exr":
            luminance = image.astype(float) @ [0.2126, 0.7152, 0.0722]
            assert_allclose(luminance, load(path, "Y")[..., 0], rtol=0.01, atol=1e-3)
            assert image.shape[2] == 3
            assert np.ptp(image, axis=2).mean() > 0.02
        else:
            assert_array_equal(image, load(path, {1: "G", 3: "RGB", 4: "RGBA"}[image.shape[2]]))
        sink, out = copy(source, tmp_path / path.name, tile=1024)
        assert_array_equal(interleaved(out), image)
        assert (out.details.tags, sink.notices) == (source.details.tags, ())


def test_the_command_ends_without_a_report_of_leaks(tmp_path):
    # A new interpreter, since the report comes as it shuts down.
    Image.new("RGB", (8, 8)).save(tmp_path / "a.png")
    line = [*COMMAND, "run", "copy", "-i", tmp_path / "a.png", "-o", tmp_path / "a.exr"]
    said = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "leaked" not in said.stderr
