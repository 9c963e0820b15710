import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pictures import odd_shapes, textured, tile_sizes

import bigenhance

DTYPES = st.sampled_from([np.uint8, np.uint16, np.float32])


def as_stored(values, dtype):
    return values if dtype is np.float32 else values * np.iinfo(dtype).max


@given(odd_shapes(), tile_sizes(), DTYPES, st.sampled_from([0, 0.1, 0.7, 12.5, (3, 40)]))
def test_balance_uses_exact_ranks(shape, tile, dtype, saturation):
    image = textured(shape, dtype)
    result = bigenhance.color_balance(image, saturation=saturation, tile=tile)
    expected = as_stored(oracles.balanced(image.astype(float), saturation), dtype)
    assert_allclose(result, expected, atol=1e-6 if dtype is np.float32 else 0.51)


@given(odd_shapes(), tile_sizes(), DTYPES)
def test_equalize_is_the_cumulative_histogram(shape, tile, dtype):
    image = textured(shape, dtype)
    result, expected = bigenhance.equalize(image, tile=tile), oracles.equalized(image)
    if dtype is np.float32:
        # Floats within a bin share its rank, which must lie between those of values 1e-5 apart.
        above = np.searchsorted(np.sort(image, axis=None), image + 1e-5, "right") / image.size
        assert ((result >= expected - 1e-7) & (result <= above + 1e-7)).all()
    else:
        assert_allclose(result, as_stored(expected, dtype), atol=0.51)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("outliers", [(1e9, 0.5), (-1e9, 0.5), (-3e38, 3e38)])
def test_far_outliers_cost_no_precision(outliers, dtype):
    image = textured((400, 500), dtype) - dtype(0.3)
    image[7, 9], image[300, 400] = outliers
    balanced = bigenhance.color_balance(image, saturation=1, tile=150)
    assert_allclose(balanced, oracles.balanced(image.astype(float), 1), atol=1e-5)
    assert_allclose(bigenhance.equalize(image, tile=150), oracles.equalized(image), atol=3e-5)


def test_a_large_offset_costs_no_precision():
    image = 1e9 + textured((50, 60), np.float64)
    assert_allclose(bigenhance.color_balance(image), oracles.balanced(image), atol=1e-6)


def test_a_channel_whose_bounds_meet_is_left_alone():
    image = np.full((50, 60), 90, np.uint8)
    image[3, 4] = 200
    assert_array_equal(bigenhance.color_balance(image), image)


def test_intensity_mode_keeps_hues():
    image = 0.2 + 0.5 * textured((80, 90, 3), np.float32)
    result = bigenhance.color_balance(image, mode="intensity", saturation=1, tile=50)
    factor = result / image
    assert_allclose(factor, factor[..., :1].repeat(3, axis=-1), atol=1e-5)
    inside = result.max(axis=-1) < 0.9999
    assert inside.mean() > 0.8
    wanted = oracles.balanced(image.mean(axis=-1, dtype=float), 1)
    assert_allclose(result.mean(axis=-1)[inside], wanted[inside], atol=1e-5)


@pytest.mark.parametrize("saturation", [50, -1, [60, 40], [1], "1", True])
def test_impossible_saturations_are_refused(saturation):
    with pytest.raises(bigenhance.InputError, match="saturation"):
        bigenhance.color_balance(textured((5, 5)), saturation=saturation)
