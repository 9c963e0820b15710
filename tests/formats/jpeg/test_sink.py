import numpy as np
import pytest
from formats.pictures import header_of, noise, write
from numpy.testing import assert_array_equal
from PIL import Image, JpegImagePlugin

from bigenhance._errors import InputError
from bigenhance._formats import open_source
from bigenhance._formats.base import Details, Options


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("quality", [40, 100])
def test_pixels_are_those_of_one_whole_encoding(tmp_path, channels, quality):
    frames = noise((1, channels, 137, 153))
    write(tmp_path / "out.JPEG", frames, tile=50, options=Options(quality=quality))
    whole = Image.fromarray(frames[0].transpose(1, 2, 0).squeeze())
    whole.save(tmp_path / "whole.jpg", quality=quality, subsampling=0)
    with Image.open(tmp_path / "out.JPEG") as ours, Image.open(tmp_path / "whole.jpg") as expected:
        assert_array_equal(ours, expected)
        assert channels == 1 or JpegImagePlugin.get_sampling(ours) == 0


def test_what_is_left_out_is_reported(tmp_path):
    frames = np.full((1, 4, 8, 8), 200, np.uint8)
    frames[0, 0] = 9
    kept = {"copyright": "Ann", "iptc": "HAIAAAIABA=="}
    details = Details(tags=kept | {"xmp": "x" * 70_000, "description": "d" * 70_000})
    sink = write(tmp_path / "out.jpg", frames, header_of(frames, alpha=0), details)
    assert sink.notices[0].endswith("xmp, description")
    assert "no alpha" in sink.notices[1]
    assert open_source(tmp_path / "out.jpg").details.tags == kept
    with Image.open(tmp_path / "out.jpg") as picture:
        assert picture.getpixel((0, 0)) == (200, 200, 200)


@pytest.mark.parametrize(
    ("shape", "dtype", "way_out"),
    [
        ((1, 3, 2, 2), "uint16", r"output\.dtype"),
        ((2, 3, 2, 2), "uint8", "%06d"),
        ((1, 5, 2, 2), "uint8", "1 or 3"),
        ((1, 1, 1, 65_501), "uint8", "65,500"),
    ],
)
def test_what_jpeg_cannot_hold(tmp_path, shape, dtype, way_out):
    with pytest.raises(InputError, match=way_out):
        write(tmp_path / "out.jpg", noise(shape, dtype))
