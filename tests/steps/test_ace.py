import imagecodecs
import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracles import grey_levels_rms, stretched
from pictures import floats, odd_shapes, textured, tile_sizes
from running import slowly
from skimage import data

import bigenhance
from bigenhance.steps._ace import grid as ace_grid
from bigenhance.steps._ace.slope import minimax

WEIGHTS = [{}, {"weight": "uniform"}, {"weight": "gaussian", "sigma": 2.5}]


@pytest.mark.parametrize("tile", [2048, *slowly(300)])
@pytest.mark.parametrize(
    ("name", "keys", "within"),
    [
        ("levels256", {}, 1),
        ("levels8", {"method": "levels"}, 1),
        ("gaussian25", {"method": "levels", "alpha": 8, "weight": "gaussian", "sigma": 25}, 1),
        ("uniform", {"method": "levels", "weight": "uniform"}, 1),
        ("polynomial9", {"method": "polynomial"}, 2),
    ],
)
def test_matches_the_authors_program(shared, name, keys, within, tile):
    image = imagecodecs.imread(shared / "images/kodak/kodim21.png")
    expected = imagecodecs.imread(shared / f"reference/kodim21_ace_{name}.png")
    assert_allclose(bigenhance.ace(image, tile=tile, **keys).astype(int), expected, atol=within)


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("shape", [(7, 10), (1, 13), (9, 2)])
def test_a_level_for_each_code_gives_the_direct_sum(shape, weight):
    codes = textured(shape)
    levels, image = int(np.ptp(codes)) + 1, floats(codes)
    exact = bigenhance.ace(image, alpha=6.5, method="levels", levels=levels, **weight)
    assert_allclose(exact, stretched(oracles.ace_direct(image, 6.5, **weight)), atol=1e-5)


@pytest.mark.parametrize("degree", [3, 9, 15])
def test_polynomial_is_the_direct_sum_with_that_polynomial(degree):
    image = floats(textured((8, 11)))
    polynomial = np.polynomial.Chebyshev(minimax(5, degree)[0])
    expected = stretched(oracles.ace_direct(image, slope=polynomial))
    assert_allclose(bigenhance.ace(image, method="polynomial", degree=degree), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("alpha", "published"),
    list(enumerate([0.000, 0.028, 0.057, 0.061, 0.081, 0.118, 0.156, 0.193], start=1)),
)
def test_polynomials_reach_table_1(alpha, published):
    t = np.linspace(-1, 1, 200_001)
    coefficients, claimed = minimax(alpha, 9)
    error = np.abs(np.polynomial.Chebyshev(coefficients)(t) - np.clip(alpha * t, -1, 1)).max()
    assert error <= published + 0.001
    assert claimed == pytest.approx(error, abs=1e-4)


def photograph():
    return data.astronaut()[40:340, 60:460, 1]


@pytest.mark.parametrize(
    ("share", "alpha"),
    [(1, 5), (0.9, 5), (0.3, 5), (0.06, 5), (1, 1), (1, 2.7), (0.5, 13.3), (1, 60)],
)
def test_grid_is_close_to_exact(share, alpha):
    image = floats(np.rint(photograph() * float(share) + 150 * (1 - share)).astype(np.uint8))
    exact = stretched(oracles.ace_exact(image, alpha))
    assert grey_levels_rms(bigenhance.ace(image, alpha=alpha), exact) < 0.15


def test_grid_is_close_to_exact_on_a_scanned_page():
    image = floats(data.page())
    assert grey_levels_rms(bigenhance.ace(image), stretched(oracles.ace_exact(image))) < 0.15


def test_more_levels_serve_a_picture_of_three_flat_tones():
    tones = np.select([data.page() < 90, data.page() < 140], [61, 177], 226)
    image = floats(tones.astype(np.uint8))
    exact = stretched(oracles.ace_exact(image))
    assert grey_levels_rms(bigenhance.ace(image, levels=128), exact) < 0.15


@pytest.mark.parametrize("shape", [(1, 3000), (6, 2500), (2500, 90)])
def test_grid_is_close_to_exact_on_strips(shape):
    image = floats(textured(shape) // 4 * 4)
    assert grey_levels_rms(bigenhance.ace(image), stretched(oracles.ace_exact(image))) < 0.15


@pytest.mark.parametrize("sigma", [0.4, 3, 7.5, 30, 500])
def test_gaussians_are_close_to_exact(sigma):
    image, weight = floats(photograph() // 3 * 3), {"weight": "gaussian", "sigma": sigma}
    exact = stretched(oracles.ace_exact(image, 8, **weight))
    assert grey_levels_rms(bigenhance.ace(image, alpha=8, **weight), exact) < 0.5


@pytest.mark.parametrize("alpha", [9.5, *slowly(5)])
def test_gaussians_are_close_to_exact_on_flat_colours(shared, alpha):
    image = floats(imagecodecs.imread(shared / "images/kodak/kodim03.png")[..., 2])
    keys = {"alpha": alpha, "weight": "gaussian", "sigma": 8}
    exact = stretched(oracles.ace_exact(image, **keys))
    assert grey_levels_rms(bigenhance.ace(image, **keys), exact) < 0.5


def test_local_grids_are_close_to_exact_and_ignore_tiles(monkeypatch):
    monkeypatch.setattr(ace_grid, "_is_local", lambda *_: True)
    monkeypatch.setattr(ace_grid, "_BLOCK", 50)
    image, weight = floats(photograph() // 3 * 3), {"weight": "gaussian", "sigma": 11}
    whole = bigenhance.ace(image, **weight)
    assert grey_levels_rms(whole, stretched(oracles.ace_exact(image, **weight))) < 0.5
    assert_allclose(bigenhance.ace(image, tile=77, **weight), whole, atol=1e-4)


def test_levels_and_cells_raise_the_grids_accuracy():
    image = floats(photograph() // 2 * 2)
    exact = stretched(oracles.ace_exact(image))
    finer = grey_levels_rms(bigenhance.ace(image, levels=256, cells=300), exact)
    assert finer < grey_levels_rms(bigenhance.ace(image), exact) / 10


def test_eight_bit_tables_agree_with_floats_on_large_cells():
    codes = textured((2100, 2300))
    assert np.abs(bigenhance.ace(codes) - 255 * bigenhance.ace(floats(codes))).max() < 0.501


def test_sampling_a_large_image_is_fooled_by_no_pattern_and_no_tiling():
    codes = textured((750, 1000), np.uint16).repeat(4, axis=0).repeat(4, axis=1)
    codes[:1000:2] //= 3  # interlace
    codes[1000:2000:4, :2000] = 65535  # ruled lines
    codes[2000::4, ::4] = 0  # a screen
    sampled = bigenhance.ace(codes)
    difference = sampled / 257 - 255 * bigenhance.ace(floats(codes))  # floats are all counted
    assert 0.005 < np.sqrt(np.mean(difference**2)) < 0.04
    assert_allclose(bigenhance.ace(codes, tile=333), sampled.astype(int), atol=1)


@settings(max_examples=40)
@given(
    shape=odd_shapes(),
    tile=tile_sizes(),
    method=st.sampled_from(["grid", "levels", "polynomial"]),
    weight=st.sampled_from([*WEIGHTS, {}, {"weight": "gaussian", "sigma": 40}]),
)
def test_tiling_changes_nothing(shape, tile, method, weight):
    image = floats(textured(shape, np.uint16))
    whole = bigenhance.ace(image, method=method, degree=5, **weight)
    tiled = bigenhance.ace(image, method=method, degree=5, tile=tile, **weight)
    assert_allclose(tiled, whole, atol=1e-4)


@given(seed=st.integers(0, 1000), alpha=st.floats(1, 12))
def test_the_stretch_finds_the_true_extremes(seed, alpha):
    result = bigenhance.ace(textured((420, 550), np.float32, seed) * 0.8, alpha=alpha, tile=256)
    # A missed extreme would be clipped, and so share its value with the one that was found.
    assert (np.count_nonzero(result == 0), np.count_nonzero(result == 1)) == (1, 1)


def test_gray_world():
    image = floats(textured((9, 12)))
    response = oracles.ace_direct(image)
    expected = np.clip(0.5 + response / (2 * response.max()), 0, 1)
    assert_allclose(bigenhance.ace(image, normalize="gray_world", levels=999), expected, atol=1e-4)


def test_a_share_is_of_the_short_side():
    image = textured((200, 300))
    share, pixels = (bigenhance.ace(image, weight="gaussian", sigma=s) for s in ("5%", 10))
    assert_array_equal(share, pixels)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_missing_samples_have_no_weight(weight):
    image = floats(textured((10, 12)))
    image[2:6, 3:9] = np.nan
    response = oracles.ace_direct(image, **weight)
    expected = (response - np.nanmin(response)) / (np.nanmax(response) - np.nanmin(response))
    assert_allclose(bigenhance.ace(image, levels=999, **weight), expected, atol=1e-4)
    exact = bigenhance.ace(
        image, method="levels", levels=round(np.ptp(image[image >= 0]) * 255) + 1, **weight
    )
    assert_allclose(exact, expected, atol=1e-4)


def test_a_huge_slope_approaches_the_sign():
    image = floats(textured((9, 12)))
    expected = stretched(oracles.ace_direct(image, slope=np.sign))
    assert grey_levels_rms(bigenhance.ace(image, alpha=1e9), expected) < 0.15
