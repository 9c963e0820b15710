import io
import struct

import imagecodecs
import numpy as np
import pytest
from formats.pictures import interleaved, noise, pixels
from numpy.testing import assert_array_equal
from PIL import Image, ImageFile

from bigenhance._errors import InputError
from bigenhance._formats import open_source


@pytest.fixture
def path(tmp_path):
    return tmp_path / "in.jpg"


def jpeg(mode="RGB", shape=(75, 53), **options):
    buffer = io.BytesIO()
    Image.fromarray(noise((*shape, 3))).convert(mode).save(buffer, "JPEG", **options)
    return buffer.getvalue()


@pytest.mark.parametrize("mode", ["L", "RGB"])
@pytest.mark.parametrize("shape", [(1, 1), (75, 53)])
@pytest.mark.parametrize(
    "options", [{}, {"progressive": True}, {"optimize": True}, {"restart_marker_blocks": 1}]
)
def test_pixels_match_pillow(path, mode, shape, options):
    path.write_bytes(jpeg(mode, shape, **options) + b"trailing \xff\xda data")
    source = open_source(path)
    assert source.block == shape
    with Image.open(path) as picture:
        assert_array_equal(interleaved(source), np.atleast_3d(picture))


def test_pillows_pixel_limit_does_not_apply(path, monkeypatch):
    path.write_bytes(jpeg(shape=(900, 20)))
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 2000)
    assert pixels(open_source(path)).shape == (1, 3, 900, 20)


@pytest.mark.parametrize("progressive", [False, True])
def test_a_file_cut_anywhere_is_refused_despite_its_thumbnail(path, progressive):
    data = jpeg(progressive=progressive, comment=jpeg(shape=(8, 8)))
    for length in [*range(3, len(data), 37), len(data) - 1]:
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match="cut short"):
            open_source(path)


def test_an_early_end_marker_is_not_padded(path, monkeypatch):
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)
    path.write_bytes(jpeg()[:-400] + b"\xff\xd9")
    with pytest.raises(InputError, match=r"in\.jpg: rows 0:75"):
        pixels(open_source(path))


def test_an_absurd_size(path):
    path.write_bytes(jpeg().replace(struct.pack(">HH", 75, 53), struct.pack(">HH", 65000, 65000)))
    with pytest.raises(InputError, match="claims 65,000 x 65,000"):
        open_source(path)


def test_cmyk_is_refused(path):
    path.write_bytes(jpeg("CMYK"))
    with pytest.raises(InputError, match=r"CMYK.*convert"):
        open_source(path)


@pytest.mark.parametrize(("number", "orientation"), [(0, None), (1, None), (6, 6)])
def test_third_party_files_are_not_rotated(shared, number, orientation):
    source = open_source(shared / f"formats/jpeg/Landscape_{number}.jpg")
    assert source.details.tags.get("orientation") == orientation
    with Image.open(source.path) as picture:
        assert_array_equal(interleaved(source), picture)


def test_lossless_jpeg(tmp_path):
    (tmp_path / "in.jpg").write_bytes(imagecodecs.jpeg8_encode(noise((9, 11)), lossless=True))
    assert_array_equal(interleaved(open_source(tmp_path / "in.jpg"))[..., 0], noise((9, 11)))
