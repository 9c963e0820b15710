import struct
import zlib

import numpy as np
import pytest
from formats.pictures import convert, interleaved, noise, pixels
from numpy.testing import assert_array_equal
from PIL import Image

from bigenhance._errors import InputError
from bigenhance._formats import open_source


@pytest.fixture
def path(tmp_path):
    return tmp_path / "in.png"


def build(path, rows, width, depth, colour, height=None, **chunks):
    """A PNG straight from its specification, for the kinds that Pillow cannot write."""
    header = struct.pack(">IIBB3x", width, height or len(rows), depth, colour)
    data = zlib.compress(b"".join(b"\0" + row.tobytes() for row in rows))
    with path.open("wb") as file:
        file.write(b"\x89PNG\r\n\x1a\n")
        for kind, body in {"IHDR": header, **chunks, "IDAT": data, "IEND": b""}.items():
            chunk = kind.encode() + body
            file.write(struct.pack(">I", len(body)) + chunk + struct.pack(">I", zlib.crc32(chunk)))
    return path


@pytest.mark.parametrize(
    ("channels", "colour", "alpha"), [(1, 0, None), (2, 4, 1), (3, 2, None), (4, 6, 3)]
)
def test_16_bits_stay_16_bits_and_gamma_is_not_applied(path, channels, colour, alpha):
    image = noise((9, 11, channels), ">u2")
    source = open_source(build(path, image, 11, 16, colour, gAMA=struct.pack(">I", 35_000)))
    assert_array_equal(interleaved(source), image)
    assert (source.header.alpha, source.header.premultiplied) == (alpha, False)
    assert (source.block, source.details.tags) == ((9, 11), {"gamma": 0.35})
    assert source.read_memory >= image.nbytes


@pytest.mark.parametrize("depth", [1, 2, 4])
def test_low_depths_fill_a_byte(path, depth):
    build(path, noise((9, 5)), 40 // depth - 1, depth, 0)
    with Image.open(path) as picture:
        assert_array_equal(pixels(open_source(path))[0, 0], picture.convert("L"))


@pytest.mark.parametrize(
    ("mode", "options", "seen"),
    [
        ("P", {}, "RGB"),
        ("P", {"transparency": bytes(range(100))}, "RGBA"),
        ("L", {"transparency": 0}, "LA"),
        ("RGB", {"transparency": (0, 0, 0)}, "RGBA"),
    ],
)
def test_palettes_and_colour_keys(path, mode, options, seen):
    image = noise((9, 11, 3))
    image[:2] = 0
    Image.fromarray(image).convert(mode).save(path, **options)
    source = open_source(path)
    with Image.open(path) as picture:
        assert_array_equal(interleaved(source), picture.convert(seen))
    assert source.header.alpha == (len(seen) - 1 if "A" in seen else None)


def test_a_file_cut_anywhere_is_refused(path):
    data = build(path, noise((5, 7)), 7, 8, 0).read_bytes()
    for length in range(8, len(data)):
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match="cut short"):
            open_source(path)


def test_an_absurd_size(path):
    with pytest.raises(InputError, match="claims 900,000 x 900,000"):
        open_source(build(path, noise((5, 7)), 900_000, 8, 0, height=900_000))


def test_too_few_rows_are_not_padded(path):
    with pytest.raises(InputError, match="rows 0:6"):
        pixels(open_source(build(path, noise((5, 7)), 7, 8, 0, height=6)))


def test_a_flipped_bit_is_caught(path):
    data = bytearray(build(path, noise((50, 70)), 70, 8, 0).read_bytes())
    data[2000] ^= 1
    path.write_bytes(data)
    with pytest.raises(InputError, match=r"in\.png: rows 0:50, columns 0:70"):
        pixels(open_source(path))


def test_damaged_metadata_and_animation_are_reported(path, caplog):
    chunks = {"iCCP": b"p\0\0junk", "eXIf": b"junk", "acTL": bytes(8)}
    source = open_source(build(path, noise((5, 7)), 7, 8, 0, **chunks))
    pixels(source)
    assert (len(source.notices), source.details.tags, caplog.records) == (3, {}, [])


@pytest.mark.parametrize(
    "name",
    [
        "basn0g16",
        "basn2c16",
        "basn3p08",
        "basn6a16",
        "exif2c08",
        "g03n2c08",
        "s01n3p01",
        "tbrn2c08",
    ],
)
def test_third_party_files(shared, tmp_path, name):
    source = open_source(shared / f"formats/png/{name}.png")
    samples = interleaved(source)
    assert samples.dtype == ("uint16" if name.endswith("16") else "uint8")
    mode = {1: "I;16", 3: "RGB", 4: "RGBA"}[samples.shape[2]]
    with Image.open(source.path) as picture:
        expected = np.atleast_3d(picture.convert(mode))
    assert_array_equal(samples >> 8 * (samples.itemsize - expected.itemsize), expected)
    again = convert(source, tmp_path / "out.png")
    assert_array_equal(interleaved(again), samples)
    assert again.details.tags == source.details.tags


def test_libpng_says_nothing_about_interlacing(shared, capfd, caplog):
    interleaved(open_source(shared / "images/kodak/kodim21.png"))
    assert (capfd.readouterr().err, caplog.text) == ("", "")
