"""WebP, AVIF and JPEG XL."""

import imagecodecs
import numpy as np
import pytest
from formats.films import codes
from formats.pictures import interleaved, noise
from numpy.testing import assert_allclose, assert_array_equal
from pictures import textured
from PIL import Image, ImageCms

from bigenhance._errors import InputError
from bigenhance._formats import open_source
from bigenhance._formats.tags import decoded

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.mark.parametrize(
    ("format", "mode", "keys"),
    [
        ("WEBP", "RGB", {}),
        ("WEBP", "RGBA", {}),
        ("WEBP", "RGB", {"lossless": True}),
        ("WEBP", "RGBA", {"lossless": True}),
        ("WEBP", "RGB", {"icc_profile": PROFILE, "xmp": b"<x/>"}),
        ("AVIF", "RGB", {"icc_profile": PROFILE, "xmp": b"<x/>", "subsampling": "4:4:4"}),
        ("AVIF", "RGBA", {"subsampling": "4:4:4"}),
        ("AVIF", "L", {}),
    ],
)
def test_against_pillow(tmp_path, format, mode, keys):
    Image.fromarray(textured((37, 53, len(mode))).squeeze()).save(tmp_path / "in", format, **keys)
    source = open_source(tmp_path / "in")
    with Image.open(tmp_path / "in") as picture:
        assert_allclose(interleaved(source), np.atleast_3d(picture.convert(mode)) * 1.0, atol=1)
    assert (source.header.alpha, source.notices) == (3 if "A" in mode else None, ())
    assert decoded(source.details.tags.get("icc_profile", "")) == keys.get("icc_profile", b"")
    assert source.details.tags.get("xmp", "").encode() == keys.get("xmp", b"")


@pytest.mark.parametrize("orientation", range(2, 9))
def test_avif_turns_and_mirrors_become_an_orientation(tmp_path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(noise((8, 16, 3))).save(tmp_path / "in.avif", exif=exif, speed=10)
    source = open_source(tmp_path / "in.avif")
    assert (source.details.tags["orientation"], source.header.axes.image) == (orientation, (8, 16))


@pytest.mark.parametrize("codec", ["jpegxl", "avif"])
@pytest.mark.parametrize(
    ("shape", "bits"),
    [((37, 53, 3), 8), ((16, 24, 4), 10), ((600, 9, 1), 12), ((8, 8, 2), 8), ((5, 7, 3), 12)],
)
def test_lossless_files_give_their_codes(tmp_path, codec, shape, bits):
    image = codes(shape, bits)
    keys = {"lossless": True, "effort": 1} if codec == "jpegxl" else {"level": 100, "speed": 10}
    encode = getattr(imagecodecs, f"{codec}_encode")
    (tmp_path / "in").write_bytes(encode(image.squeeze(), bitspersample=bits, **keys))
    source = open_source(tmp_path / "in")
    assert_array_equal(interleaved(source), image)
    assert (source.header.bits or 8, source.notices) == (bits, ())
    assert source.header.alpha == (None if shape[2] % 2 else shape[2] - 1)


@pytest.mark.parametrize("dtype", ["uint16", "float16", "float32"])
def test_deep_jpeg_xl(tmp_path, dtype):
    image = noise((9, 11, 3), dtype)
    (tmp_path / "in").write_bytes(imagecodecs.jpegxl_encode(image, lossless=True, effort=1))
    assert_array_equal(interleaved(open_source(tmp_path / "in")), image, strict=True)


@pytest.mark.parametrize("codec", ["webp", "avif", "jpegxl"])
def test_a_cut_file_is_refused(tmp_path, codec):
    data = getattr(imagecodecs, f"{codec}_encode")(noise((37, 53, 3)))
    (tmp_path / "in").write_bytes(data[: len(data) * 3 // 4])
    with pytest.raises(InputError, match=r"cut short|cannot be decoded"):
        interleaved(open_source(tmp_path / "in"))
