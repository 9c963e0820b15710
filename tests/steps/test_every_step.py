"""Conventions that hold for every method."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pictures import textured
from running import slowly

import bigenhance
from bigenhance.steps._registry import BUILT_IN

VARIANTS = [
    *((name, {}) for name in BUILT_IN if name not in ("transfer", "lut")),
    ("ace", {"method": "levels", "levels": 3}),
    ("ace", {"method": "polynomial", "degree": 3, "normalize": "gray_world"}),
    ("ace", {"weight": "gaussian", "sigma": 1.5}),
    ("msrcr", {"mode": "intensity", "small": 2, "medium": 40}),
    ("retinex", {"normalize": "moments", "log": True}),
    ("retinex", {"as_megapixels": 0.0003}),
    ("screened_poisson", {"as_megapixels": 0.0003}),
    ("msrcr", {"as_megapixels": 0.0003}),
]
MIX_CHANNELS = "hue_contrast", "msrcr", "unfade", "flatten"
pytestmark = pytest.mark.filterwarnings("error")
each_channel_alone = pytest.mark.parametrize(
    "step", [v for v in VARIANTS if v[0] not in MIX_CHANNELS], ids=str, indirect=True
)


@pytest.fixture(params=VARIANTS, ids=str)
def step(request):
    name, keys = request.param
    return lambda image, **more: getattr(bigenhance, name)(image, **keys, **more)


@pytest.mark.parametrize(
    ("shape", "value"),
    [
        ((1, 1), np.float64(0.3)),
        ((1, 1, 3), np.uint16(65535)),
        ((1, 70), np.float32(0)),
        ((33, 41, 3), np.uint8(77)),
    ],
)
def test_a_constant_image_is_unchanged(step, shape, value):
    image = np.full(shape, value)
    assert_array_equal(step(image, tile=32), image, strict=True)


@each_channel_alone
def test_channels_are_independent(step):
    image = textured((50, 70, 3), np.uint16)
    image[..., 1] = 1234
    result = step(image, tile=40)
    assert_array_equal(result[..., 1], image[..., 1])
    assert_array_equal(result[..., 2], step(image[..., 2], tile=40))


def test_the_input_is_not_written_to(step):
    image = textured((50, 70), np.float32)
    before = image.copy()
    assert not np.shares_memory(step(image, tile=40), image)
    assert_array_equal(image, before)


@pytest.mark.parametrize("tile", [40, *slowly(2048)])
def test_missing_samples_stay_missing_whatever_they_hold(step, tile):
    codes = textured((76, 80, 3))
    codes[codes == 0] = 1
    hole = np.zeros(codes.shape[:2], bool)
    hole[:45, :42] = hole[70, 70] = True

    image = np.where(hole[..., None], np.nan, codes / 255).astype(np.float32)
    image[70, 70] = np.inf, -np.inf, np.nan
    expected = step(image, tile=tile)
    assert_array_equal(expected[hole], image[hole])
    assert np.isfinite(expected[~hole]).all()
    assert np.ptp(expected[~hole]) > 0.3

    marked = step(np.where(hole[..., None], 0, codes), nodata=0, tile=tile)
    assert (marked[hole] == 0).all()
    assert_allclose(marked[~hole], np.maximum(255 * expected[~hole], 1), atol=0.51)

    opacity = np.where(hole, 0, textured(hole.shape, seed=1) | 1).astype(np.uint8)
    with_alpha = step(np.dstack([codes, opacity]), tile=tile)
    assert_array_equal(with_alpha[..., 3], opacity)
    assert_array_equal(with_alpha[hole, :3], codes[hole])
    assert_allclose(with_alpha[~hole, :3], 255 * expected[~hole], atol=0.51)


@each_channel_alone
@pytest.mark.parametrize("tile", [2048, 16])
def test_a_channel_with_nothing_in_it(step, tile):
    image = textured((20, 30, 3), np.float32)
    image[..., 0] = np.nan
    result = step(image, tile=tile)
    assert np.isnan(result[..., 0]).all()
    assert_array_equal(result[..., 1], step(image[..., 1], tile=tile))
