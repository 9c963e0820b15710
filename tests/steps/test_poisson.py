import imagecodecs
import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pictures import floats, odd_shapes, textured, tile_sizes

import bigenhance
from bigenhance._numerics import near_far

MODELS = [
    {"model": "land", "upper": 20},
    {"model": "land", "upper": None, "channel_std": None},
    {"model": "horn", "upper": None},
    {"model": "horn", "upper": 30, "channel_std": None},
    {"model": "blake", "upper": 20},
    {"model": "blake", "lower": 5, "upper": 20, "channel_std": None},
]


@pytest.mark.parametrize("tile", [2048, 300])
@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("screened_poisson", {}),
        ("retinex", {"lower": 4, "upper": None, "channel_std": None, "normalize": "moments"}),
        ("color_balance", {"saturation": 1}),
    ],
)
def test_matches_the_authors_programs(shared, name, keys, tile):
    image = imagecodecs.imread(shared / "images/kodak/kodim21.png")
    result = getattr(bigenhance, name)(image, tile=tile, **keys)
    expected = imagecodecs.imread(shared / f"reference/kodim21_{name}.png")
    assert_allclose(result.astype(int), expected, atol=1)


@pytest.mark.parametrize("keys", MODELS)
@pytest.mark.parametrize("shape", [(13, 18), (1, 40), (25, 2)])
def test_retinex_agrees_with_a_sparse_direct_solve(shape, keys):
    codes = textured(shape)
    expected = oracles.retinex(codes, oracles.poisson_by_elimination, **keys)
    assert_allclose(bigenhance.retinex(floats(codes), **keys), expected, atol=1e-5)


@settings(max_examples=15)
@given(shape=odd_shapes(700), tile=tile_sizes(), keys=st.sampled_from(MODELS))
def test_retinex_in_tiles_matches_one_solve(shape, tile, keys):
    codes = textured(shape)
    tiled = bigenhance.retinex(floats(codes), tile=tile, **keys)
    assert_allclose(tiled, oracles.retinex(codes, **keys), atol=5e-4)


@settings(max_examples=12)
@given(shape=odd_shapes(700), tile=tile_sizes(), exponent=st.floats(-8, 0))
def test_screened_poisson_in_tiles_matches_one_solve(shape, tile, exponent):
    image = textured(shape, np.float32)
    tiled = bigenhance.screened_poisson(image, lambda_=10**exponent, tile=tile)
    assert_allclose(tiled, oracles.screened_poisson(image, 10**exponent), atol=5e-4)


@pytest.fixture(scope="module")
def large():
    return textured((3375, 3645))  # odd sides that the oracles transform quickly


@pytest.mark.parametrize("strength", [1e-8, 1.9e-6, 1e-4, 1e-2, 1])
@pytest.mark.slow
def test_screened_poisson_on_twelve_megapixels(large, strength):
    result = bigenhance.screened_poisson(floats(large), lambda_=strength)
    assert np.abs(result - oracles.screened_poisson(large / 255, strength)).max() < 5e-4


@pytest.mark.parametrize("keys", MODELS[::2])
@pytest.mark.slow
def test_retinex_on_twelve_megapixels(large, keys):
    result = bigenhance.retinex(floats(large), **keys)
    assert np.abs(result - oracles.retinex(large, **keys)).max() < 5e-4


@pytest.mark.slow
def test_ace_levels_on_twelve_megapixels(large):
    expected = oracles.stretched(oracles.ace_levels(large / 255, levels=3))
    result = bigenhance.ace(floats(large), method="levels", levels=3)
    assert np.abs(result - expected).max() < 1e-4


@pytest.mark.parametrize("side", [32, 64])
@pytest.mark.slow
def test_the_wider_cells_of_huge_images_are_as_accurate(large, side, monkeypatch):
    monkeypatch.setattr(near_far, "_SIDES", ((side, 2**40),))
    assert np.abs(bigenhance.retinex(floats(large)) - oracles.retinex(large)).max() < 5e-4


@pytest.mark.parametrize("model", ["land", "horn", "blake"])
def test_ties_do_not_depend_on_the_sample_type(model):
    codes = np.random.default_rng(0).choice([100, 103, 104, 105, 110], (30, 40)).astype(np.uint8)
    keys = {"model": model, "lower": 5, "upper": None, "channel_std": None}
    expected = oracles.retinex(codes, **keys)
    for image, white in (
        (codes.astype(np.uint16) * 257, 65535),
        (floats(codes), 1),
        (codes / 255, 1),
    ):
        assert_allclose(bigenhance.retinex(image, **keys) / white, expected, atol=2e-5)


def test_horn_has_no_upper_threshold_unless_given():
    image = textured((30, 40))
    default = bigenhance.retinex(image, model="horn")
    assert_array_equal(default, bigenhance.retinex(image, model="horn", upper=None))
    assert (default != bigenhance.retinex(image, model="horn", upper=20)).any()


@pytest.mark.parametrize("channel_std", [40, None])
def test_log_retinex(channel_std):
    image = textured((40, 50), np.float32) + np.float32(0.01)
    expected = oracles.retinex(255 * np.log(image), channel_std=channel_std)
    assert_allclose(
        bigenhance.retinex(image, log=True, channel_std=channel_std), expected, atol=1e-4
    )


def test_moments_come_back():
    image = 0.4 + 0.2 * textured((150, 170), np.float32)
    result = bigenhance.retinex(image, normalize="moments", tile=64)
    assert_allclose([result.mean(), result.std()], [image.mean(), image.std()], rtol=1e-5)


def test_retinex_takes_no_difference_with_a_missing_sample():
    codes = textured((20, 30)).astype(float)
    codes[5:9, 10:20] = np.nan
    solved = np.where(
        np.isnan(codes), np.nan, oracles.poisson_by_dct(oracles.retinex_source(codes))
    )
    expected = (solved - np.nanmin(solved)) / (np.nanmax(solved) - np.nanmin(solved))
    assert_allclose(bigenhance.retinex(codes / 255), expected, atol=1e-5)


def test_screened_poisson_has_no_halo_around_a_hole():
    image = np.indices((300, 340)).sum(axis=0) % 2 * 0.2 + 0.7
    image[100:200, 90:230] = np.nan
    result = bigenhance.screened_poisson(image, lambda_=1e-3, tile=128)
    assert_allclose(result, (image - 0.7) * 5, atol=0.01)


def test_scale_is_lambda_by_another_name():
    image = textured((200, 260))
    by_scale = bigenhance.screened_poisson(image, scale="25%")
    assert_array_equal(by_scale, bigenhance.screened_poisson(image, lambda_=1 / 50**2))
    with pytest.raises(bigenhance.InputError, match="'lambda' or 'scale', not both"):
        bigenhance.screened_poisson(image, scale=50, lambda_=1e-3)


def test_a_lambda_of_zero_only_balances():
    image = textured((60, 70), np.float32)
    assert_allclose(
        bigenhance.screened_poisson(image, lambda_=0), oracles.balanced(image), atol=1e-6
    )
