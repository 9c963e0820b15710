import struct

import imagecodecs
import numpy as np
import pytest
from pictures import textured
from PIL import Image, ImageOps

from bigenhance._engine.samples import Decoder
from bigenhance._formats.base import Axes, Details, Header
from bigenhance._formats.exif import ORIENTATION
from bigenhance._formats.tags import encoded
from bigenhance._numerics.tiles import Span
from bigenhance._views.display import displayed


def shown(samples, span=None, tags=None, **keys):
    header = Header(Axes(("c", "y", "x"), samples.shape, 1, 2, 0), samples.dtype, **keys)
    decoder = Decoder(header, span)
    return np.asarray(displayed(samples, decoder, decoder.span, Details(tags=tags or {})))


@pytest.mark.parametrize(
    ("dtype", "samples", "keys"),
    [
        ("uint16", [0, 13107, 65535], {}),
        ("uint16", [0, 205, 1023], {"bits": 10, "tags": {"dpx": {"transfer": 1}}}),
        ("uint16", [0, 2170, 65535], {"tags": {"gamma": 1.0}}),
        ("int16", [-32768, -19661, 32767], {}),
        ("float16", [-1, 0.2, 7], {}),
        ("int64", [0, 120, 900], {"span": Span(100, 200)}),
    ],
)
def test_any_samples_span_eight_bits(dtype, samples, keys):
    assert shown(np.array([[samples]], dtype), **keys).tolist() == [[0, 51, 255]]


def test_channels_that_are_not_rgb_get_colours():
    samples = np.array([10, 20, 30, 40], np.uint8).reshape(4, 1, 1)
    stains = {"channels": [{"color": "0000ff"}, {"color": "FFFF00"}]}
    assert shown(samples)[0, 0].tolist() == [10, 20, 30]
    assert shown(samples[:2])[0, 0].tolist() == [10, 20, 10]
    assert shown(samples[:2], tags=stains)[0, 0].tolist() == [20, 20, 10]


def test_what_is_missing_or_transparent_shows_a_chequerboard():
    board = shown(np.full((1, 16, 17), np.nan, np.float32))
    assert board[::8, ::8].tolist() == [[153, 102, 153], [102, 153, 102]]
    assert (shown(np.full((1, 16, 17), 7, np.uint8), nodata=7) == board).all()
    for colour, premultiplied in ((200, False), (40, True)):
        samples = np.broadcast_to(np.uint8([colour, 51])[:, None, None], (2, 16, 17))
        found = shown(samples, alpha=1, premultiplied=premultiplied)
        assert np.abs(found - (0.2 * 200 + 0.8 * board)).max() <= 0.5


@pytest.mark.parametrize("orientation", range(2, 9))
def test_orientation_is_applied(orientation):
    picture = Image.fromarray(image := textured((5, 7)))
    picture.getexif()[ORIENTATION] = orientation
    expected = np.asarray(ImageOps.exif_transpose(picture))
    np.testing.assert_array_equal(shown(image[None], tags={"orientation": orientation}), expected)


def test_a_usable_profile_is_converted_to_srgb_and_another_ignored():
    ramp = np.arange(10, 256, 35, dtype=np.uint8).reshape(1, 1, -1)
    linear = imagecodecs.cms_profile("gray", gamma=1.0)
    expected = 255 * (1.055 * (ramp[0] / 255) ** (1 / 2.4) - 0.055)
    assert np.abs(shown(ramp, tags={"icc_profile": encoded(linear)}) - expected).max() <= 1
    for profile in (linear, struct.pack("200x")):
        found = shown(ramp.repeat(3, axis=0), tags={"icc_profile": encoded(profile)})
        assert (found == ramp[0, :, :, None]).all()
