import base64
import struct

import imagecodecs
import numpy as np
import pytest
from formats import libvips
from formats.pictures import interleaved, noise
from numpy.testing import assert_array_equal
from PIL import Image, ImageCms

from bigenhance._errors import InputError
from bigenhance._formats import open_source
from bigenhance._numerics.windows import Window

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
SRGB = b"\1\0\0\0\0\0\x10"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "master"


def box(kind, data):
    return struct.pack(">I", len(data) + 8) + kind + data


def codestream(image, bits=None):
    options = {"codecformat": "j2k", "reversible": True, "bitspersample": bits, "planar": False}
    return bytes(imagecodecs.jpeg2k_encode(image, 0, **options))


def boxed(image, colour=SRGB, inside=b"", after=b""):
    header = box(b"ihdr", struct.pack(">IIH4B", *image.shape, 7, 7, 0, 0)) + box(b"colr", colour)
    start = box(b"jP  ", b"\r\n\x87\n") + box(b"ftyp", b"jpx \0\0\0\0jpx ")
    return start + box(b"jp2h", header + inside) + box(b"jp2c", codestream(image)) + after


@pytest.mark.parametrize(
    ("dtype", "bits", "known"),
    [("u1", 8, None), ("u2", 10, 10), ("u2", 12, 12), ("u2", 16, None), ("i2", 12, None)],
)
@pytest.mark.parametrize("channels", [1, 3])
def test_depths(path, dtype, bits, known, channels):
    image = noise((37, 53, channels), dtype) >> (8 * np.dtype(dtype).itemsize - bits)
    path.write_bytes(codestream(image, bits))
    source = open_source(path)
    assert_array_equal(interleaved(source), image)
    assert (source.header.dtype, source.header.bits, source.block) == (dtype, known, (37, 53))
    assert ("input.range: [-2048, 2047]" in "".join(source.notices)) == (dtype == "i2")


@pytest.mark.parametrize(
    "options",
    [{}, {"no_jp2": True, "plt": True}, {"offset": (13, 9), "tile_offset": (5, 2)}],
)
def test_tiles_are_decoded_one_by_one(path, monkeypatch, options):
    image = noise((101, 131, 3))
    Image.fromarray(image).save(path, "JPEG2000", tile_size=(48, 40), num_resolutions=3, **options)
    source = open_source(path)
    assert source.block == (40, 48)
    assert_array_equal(interleaved(source), imagecodecs.jpeg2k_decode(path.read_bytes()))
    decode, calls = imagecodecs.jpeg2k_decode, []
    monkeypatch.setattr(
        imagecodecs, "jpeg2k_decode", lambda *a, **k: calls.append(1) or decode(*a, **k)
    )
    source.reader.read(0, Window(45, 50, 60, 70))
    assert len(calls) == 1


def test_channel_order_alpha_and_tags(path):
    image = noise((9, 11, 4))
    roles = box(b"cdef", struct.pack(">13H", 4, 0, 2, 0, 1, 0, 3, 2, 0, 2, 3, 0, 1))
    density = box(b"res ", box(b"resc", struct.pack(">4H2b", 600, 254, 300, 254, 4, 4)))
    xmp = box(b"uuid", bytes.fromhex("be7acfcb97a942e89c71999491e3afac") + "<Zoë/>".encode())
    path.write_bytes(
        boxed(image, b"\3\0\0" + PROFILE, roles + density, xmp + box(b"xml ", b"<a/>"))
    )
    source = open_source(path)
    assert_array_equal(interleaved(source), image[..., ::-1])
    assert (source.header.alpha, source.header.premultiplied) == (3, True)
    assert source.details.tags == {
        "icc_profile": base64.b64encode(PROFILE).decode(),
        "resolution": {"x": 300, "y": 600, "unit": "inch"},
        "xmp": "<Zoë/>",
    }
    assert "not carried" in source.notices[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"colour": b"\1\0\0\0\0\0\x12"}, "sYCC"), ({"inside": box(b"pclr", b"")}, "palette")],
)
def test_what_would_be_misread_is_refused(path, options, cause):
    path.write_bytes(boxed(noise((9, 11, 3)), **options))
    with pytest.raises(InputError, match=f"{cause}.*opj_decompress"):
        open_source(path)


@pytest.mark.parametrize(
    ("at", "patch", "cause"),
    [
        (8, struct.pack(">II", 10**9, 10**9), "claims"),
        (8, struct.pack(">6I", 10**9, 10**9, 0, 0, 10**9, 10**9), "claims"),
        (46, b"\2\2", "subsampled"),
        (45, b"\3", "differ in depth"),
    ],
)
def test_unusable_codestreams(path, at, patch, cause):
    data = codestream(noise((9, 11, 3)))
    path.write_bytes(data[:at] + patch + data[at + len(patch) :])
    with pytest.raises(InputError, match=cause):
        open_source(path)


@pytest.mark.parametrize("encode", [codestream, boxed])
def test_a_file_cut_anywhere_is_refused(path, encode):
    data = encode(noise((9, 11, 3)))
    for size in range(12, len(data)):
        path.write_bytes(data[:size])
        with pytest.raises(InputError, match="cut short"):
            open_source(path)


@libvips.needs_vips
@pytest.mark.parametrize("name", ["aware.jp2", "jpx_disguised_as_jp2.jp2"])
def test_third_party_files(shared, tmp_path, name):
    source = open_source(shared / "formats/jp2" / name)
    # The corner where the last four tiles meet, three of which the image's edges cut short.
    image = source.header.axes.image
    corner = Window(*((n - 1) // 1024 * 1024 - 99 for n in image), *image)
    samples = source.reader.read(0, corner)
    expected = libvips.decode(source.path, tmp_path, corner)
    # The lossy wavelet is in floating point, so decoders may round differently.
    assert np.abs(samples.transpose(1, 2, 0).astype("int16") - expected).max() <= 1
    assert source.block == (1024, 1024)
    assert ("icc_profile" in source.details.tags) == name.startswith("jpx")
