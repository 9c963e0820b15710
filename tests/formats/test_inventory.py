"""What nobody thought of is named, on the way in and on the way out."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
from formats.pictures import header_of, noise
from PIL import Image

from bigenhance._errors import InputError
from bigenhance._formats import FORMATS, default_dtype, open_source, plan_sink
from bigenhance._formats.base import Details

BOX = b"\0\0\0\x0cnOVL1234"


def in_png(data):
    return data[:33] + b"\0\0\0\0nOVL" + struct.pack(">I", zlib.crc32(b"nOVL")) + data[33:]


def in_webp(data):
    return b"RIFF" + struct.pack("<I", len(data)) + data[8:] + b"nOVL\0\0\0\0"


@pytest.mark.parametrize(
    ("encode", "keys", "extend"),
    [
        ("png", {}, in_png),
        ("jpeg", {}, lambda data: data[:2] + b"\xff\xe9\0\x08nOVL\0\0" + data[2:]),
        ("webp", {}, in_webp),
        ("jpeg2k", {"codecformat": "jp2"}, lambda data: data + BOX),
        ("jpegxl", {"usecontainer": True}, lambda data: data + BOX),
        ("avif", {}, lambda data: data + BOX),
    ],
)
def test_an_unknown_part_is_named(tmp_path, encode, keys, extend):
    data = bytes(getattr(imagecodecs, f"{encode}_encode")(noise((16, 24, 3)), **keys))
    (tmp_path / "plain").write_bytes(data)
    (tmp_path / "novel").write_bytes(extend(data))
    assert open_source(tmp_path / "plain").notices == ()
    assert [notice[-4:] for notice in open_source(tmp_path / "novel").notices] == ["nOVL"]


@pytest.mark.parametrize("format", ["MPO", "PNG", "WEBP", "AVIF"])
def test_further_pictures_are_named(tmp_path, format):
    first, second = (Image.fromarray(noise((16, 24, 3)) // n) for n in (1, 2))
    first.save(tmp_path / "in", format, save_all=True, append_images=[second])
    source = open_source(tmp_path / "in")
    assert any(word in source.notices[0] for word in ("frames", "further images"))
    assert source.header.axes.image == (16, 24)


@pytest.mark.parametrize("suffix", [f.suffixes[0] for f in FORMATS if f.sink and f.name != "zarr"])
def test_every_output_names_a_tag_that_it_does_not_know(tmp_path, suffix):
    out, frames = tmp_path / f"out{suffix}", noise((1, 3, 16, 24))
    header = header_of(frames.astype(default_dtype(out, header_of(frames))))
    sink = plan_sink(out, header, Details(tags={"novel": 1}), 64, tmp_path)
    assert any(notice.endswith("novel") for notice in sink.notices)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("PDF", "PDF"),
        ("GIF", "GIF"),
        ("BMP", "BMP"),
        ("PPM", "Netpbm"),
        (b"8BPS\0\x01" + bytes(40), "PSD"),
        (b"8BPS\0\x02" + bytes(40), "PSB"),
        (b"SIMPLE  =                    T", "FITS"),
        (b"\0\0\0\x18ftypheic\0\0\0\0mif1heic", "HEIC"),
        (b'<?xml version="1.0"?>\n<VRTDataset rasterXSize="1">', "VRT"),
        (b"II*\0\x10\0\0\0CR\x02\0" + bytes(40), "mosaic"),
        (b"\0\0\0\x18ftypcrx \0\0\0\x01crx isom", "mosaic"),
        (imagecodecs.jpegls_encode(np.zeros((8, 8), "u1")), "JPEG-LS"),
        (imagecodecs.jpeg8_encode(np.zeros((8, 8), "u2"), bitspersample=12), "12-bit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named_with_a_command(tmp_path, content, name):
    path = tmp_path / "in"
    if isinstance(content, str):
        Image.fromarray(noise((5, 7, 3))).save(path, content)
    else:
        path.write_bytes(content)
    with pytest.raises(InputError, match=f"{name}.* is not supported; convert it with .*IN"):
        open_source(path)
