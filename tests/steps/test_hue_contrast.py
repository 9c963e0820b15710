import hue_oracle
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from pictures import odd_shapes, textured, tile_sizes
from scipy import ndimage, optimize
from skimage import color, data

import bigenhance
from bigenhance._numerics.cells import Cells
from bigenhance._numerics.level_histogram import LevelSpacing
from bigenhance._numerics.weights import Gaussian
from bigenhance._numerics.windows import Window
from bigenhance.steps._hue_contrast.contrast import STEEPEST, Grid, Intensities


def photograph(step, share=1.0):
    """Small, with no channel at 0."""
    values = data.astronaut()[:384:step, 30::step] / 255
    return (0.5 + share * (values.clip(0.02, 1) - 0.5)).astype(np.float32)


def ratio(after, before, sigma=None):
    measure = hue_oracle.Contrast(before.shape[:2], sigma or 0.05 * min(before.shape[:2]))
    after, before = (np.atleast_3d(image).mean(axis=-1, dtype=float) for image in (after, before))
    return measure(after) / measure(before)


def notes(record, frame=0):
    return record["statistics"][frame]["steps"][0]["hue_contrast"]


def test_the_oracles_gradients_pass_a_finite_difference_check():
    rng = np.random.default_rng(0)
    model = hue_oracle.Model(rng.uniform(0.1, 0.9, (7, 9, 3)), 2, 1.5, 0.1, 3, 2, 0)
    assert_allclose(model.measure(model.i0), hue_oracle.contrast_by_pairs(model.i0, 1.5))
    x, d = rng.uniform(0.3, 0.6, (7, 9, 3)), rng.uniform(-0.1, 0.1, (7, 9))
    fx, fd = model.smooth_gradients(x, d)
    for dx, dd in ((rng.normal(0, 1e-6, x.shape), 0 * d), (0 * x, rng.normal(0, 1e-6, d.shape))):
        change = model.smooth(x + dx, d + dd) - model.smooth(x - dx, d - dd)
        assert_allclose(2 * ((fx * dx).sum() + (fd * dd).sum()) / d.size, change, rtol=1e-6)


def test_the_grids_pull_is_the_finite_difference_of_the_measure():
    start, gain = textured((9, 11), np.float32), 1.5
    cells = Cells(start.shape, start.shape)
    census = Intensities.of(start, Window.whole(start.shape), cells, LevelSpacing(2**12, 24, 0))
    grid = Grid(census, cells, Gaussian(1.5).on_cells(cells))
    assert_allclose(grid.contrast, hue_oracle.contrast_by_pairs(start.astype(float), 1.5), 1e-4)

    pull, solution = grid.pull(gain), start.astype(float)
    for _ in range(40):
        pulled = np.polynomial.polynomial.polyval(solution - pull.centre, pull.coefficients, False)
        solution = start + pulled
    for at in [(0, 0), (4, 5), (8, 3)]:
        nudge = np.zeros(start.shape)
        nudge[at] = 1e-6
        up, down = (hue_oracle.contrast_by_pairs(solution + n, 1.5) for n in (nudge, -nudge))
        response = (up - down) / 2e-6 * start.size / 2
        assert_allclose(pulled[at], (1 - 1 / gain) / STEEPEST * response, rtol=1e-3)


@pytest.mark.parametrize(
    ("image", "keys"),
    [
        (photograph(32, 0.5), {"scale": 2}),
        (photograph(32, 0.9), {"scale": 1.5, "contrast": 1.5, "fidelity": 1}),
        (photograph(24, 0.7), {"scale": 9, "fidelity": 2, "hue_coupling": 0.2, "denoise": 3}),
        (
            photograph(32),
            {"scale": 2, "contrast": 1.4, "fidelity": 1, "offset_penalty": 0.3, "denoise": 0},
        ),
        (photograph(32, 0.9)[..., 1], {"scale": 2, "fidelity": 1}),
    ],
    ids=["defaults", "clipped", "loose hue", "offset", "grey"],
)
@pytest.mark.slow
def test_the_energy_is_within_a_hundredth_of_algorithm_1s(enhance, image, keys):
    stored = image if image.ndim == 3 else image[..., None]
    result, record = enhance(stored, [{"hue_contrast": keys}], tile=16)
    used = record["pipeline"]["steps"][0]["hue_contrast"]
    # With equal channels and no total variation, eq. 8 is half of eq. 2.
    before, after = (np.atleast_3d(part) * np.ones(3) for part in (image, result))
    weights = used["fidelity"], used["hue_coupling"], used["offset_penalty"]
    variation = notes(record)["total_variation"]
    model = hue_oracle.Model(before, used["contrast"], used["scale"], *weights, variation)
    assert (variation > 0) == (image.ndim == 3 and used["denoise"] != 0)
    assert model.energy(after) == pytest.approx(model.energy(model.algorithm_1()), rel=0.01)


@pytest.mark.parametrize("contrast", [1.5, 5])
def test_the_target_is_reached_with_hue_brightness_and_fine_colour_kept(contrast):
    image = photograph(2, 0.35)
    result = bigenhance.hue_contrast(image, contrast=contrast)
    assert ratio(result, image) == pytest.approx(contrast, rel=0.01)
    coloured = np.ptp(image, axis=-1) > 0.03
    turn = color.rgb2hsv(result)[coloured, 0] - color.rgb2hsv(image)[coloured, 0]
    assert np.quantile(360 * abs((turn + 0.5) % 1 - 0.5), 0.9) < 0.1
    assert abs(result.mean() - image.mean()) < 0.002
    before, after = (ndimage.laplace(part[..., 0] / part.sum(axis=-1)) for part in (image, result))
    assert (before * after).sum() > 0.9 * (before * before).sum()


def test_a_clean_picture_lands_where_the_contrast_and_fidelity_terms_balance(enhance):
    smooth = ndimage.gaussian_filter(photograph(3, 0.5), (1.2, 1.2, 0))
    _, record = enhance(smooth, [{"hue_contrast": {"scale": 12}}])
    strength = (1 - 1 / notes(record)["gain"]) / STEEPEST
    assert notes(record)["contrast_reached"] == pytest.approx(2 - 0.1 * strength / 2, abs=0.002)


@pytest.mark.parametrize("channels", [1, 2, 3])
def test_noise_grows_less_than_under_a_linear_stretch(channels):
    clean = np.full((160, 200, channels), 0.08)
    clean[:, 100:], clean[40:120, 130:170] = 0.14, 0.3
    image = (clean + np.random.default_rng(0).normal(0, 0.015, clean.shape)).astype(np.float32)
    result = bigenhance.hue_contrast(
        image, denoise=1 if channels == 1 else None, alpha_channel=False
    )
    reached = ratio(result, image)
    assert reached == pytest.approx(2, rel=0.02)
    stretch = optimize.brentq(lambda gain: ratio(gain * image, image) - reached, 1, 2)
    for view in (np.asarray, lambda part: part.mean(axis=-1)):
        assert view(result[:, :60]).std() < 0.9 * stretch * view(image[:, :60]).std()


@settings(max_examples=6)
@given(shape=odd_shapes(260), tile=tile_sizes())
def test_tiles_change_no_sample_by_a_grey_level(shape, tile):
    image = textured((*shape, 3), np.float32)
    whole = bigenhance.hue_contrast(image, contrast=1.7, scale=12)
    assert_allclose(
        bigenhance.hue_contrast(image, contrast=1.7, scale=12, tile=tile), whole, atol=1 / 255
    )


def test_strong_smoothing_of_flat_areas_leaves_no_seam():
    image = np.full((90, 150, 3), (0.3, 0.25, 0.2), np.float32)
    image[20:75, 50:130] = 0.5, 0.6, 0.4
    image[:, :32] += np.random.default_rng(0).normal(0, 0.05, (90, 32, 3))
    keys = {"denoise": 4, "scale": 16}
    whole, tiled = (bigenhance.hue_contrast(image, tile=tile, **keys) for tile in (2048, 64))
    assert_allclose(tiled, whole, atol=1 / 255)


def test_an_enlarged_picture_gives_the_enlarged_result():
    image = photograph(3, 0.5)
    large = bigenhance.hue_contrast(image.repeat(3, 0).repeat(3, 1), denoise=0)
    reduced = large.reshape(len(image), 3, -1, 3, 3).mean(axis=(1, 3))
    assert_allclose(reduced, bigenhance.hue_contrast(image, denoise=0), atol=0.5 / 255)


def test_a_faint_picture_beside_a_speck_of_dust_reaches_its_target():
    image = photograph(2, 0.03)[..., 1]
    image[90, 100] = 1
    assert ratio(bigenhance.hue_contrast(image), image) == pytest.approx(2, rel=0.01)


def test_a_contrast_of_1_changes_nothing():
    image = textured((40, 50, 3), np.uint16)
    assert_array_equal(bigenhance.hue_contrast(image, contrast=1), image)


def test_pure_colours_and_black_stay_in_range_and_on_their_hues():
    corners = np.indices((2, 2, 2)).reshape(3, -1).T
    image = corners[np.random.default_rng(0).integers(8, size=(30, 40))] * np.float32(0.8)
    result = bigenhance.hue_contrast(image.astype(np.float32), contrast=1.3, scale=3)
    assert 0 <= result.min() < result.max() <= 1
    coloured = np.ptp(image, axis=-1) > 0
    hues = (np.exp(2j * np.pi * color.rgb2hsv(part)[coloured, 0]) for part in (image, result))
    assert_allclose(*hues, atol=0.02)


def test_a_pixel_that_lacks_a_channel_is_left_alone_and_out():
    image = photograph(4, 0.5)
    image[20:50, 30:60, 1] = np.nan
    result = bigenhance.hue_contrast(image)
    assert_array_equal(result[20:50, 30:60], image[20:50, 30:60])
    image[20:50, 30:60] = np.nan
    assert_array_equal(bigenhance.hue_contrast(image)[50:], result[50:])


def test_the_record_holds_the_contrast_reached_and_a_miss_is_a_warning(enhance, caplog):
    image = photograph(4)
    result, record = enhance(image, [{"hue_contrast": {"contrast": 1.2, "scale": 16}}], tile=64)
    assert notes(record)["contrast_reached"] == pytest.approx(ratio(result, image, 16), rel=0.002)
    assert record["notices"] == []

    result, record = enhance(image, [{"hue_contrast": {"contrast": 30, "scale": 16}}])
    assert notes(record)["contrast_reached"] == pytest.approx(ratio(result, image, 16), rel=0.02)
    [warning] = record["notices"]
    assert "not 30: the picture has no room" in warning
    caplog.clear()
    bigenhance.hue_contrast(image, fidelity=20, scale=16)
    assert "not 2: lower 'fidelity'" in caplog.text


def test_a_border_that_forces_a_harsh_result_is_a_warning(caplog):
    mount = np.pad(photograph(4, 0.6)[..., 1], 8, constant_values=1)
    bigenhance.hue_contrast(np.pad(mount, 8), scale=6, contrast=1.36)
    assert "only by raising faint detail" in caplog.text


def test_a_reel_shares_its_gain_and_counts_its_warnings(enhance):
    frames = np.stack([photograph(20, share) for share in (0.3, 0.3, 1, 0.3, 0.3)])
    steps = [{"hue_contrast": {"contrast": 4, "scale": 5}}]
    _, alone = enhance(frames, steps)
    [warning] = alone["notices"]
    assert warning.startswith("1 of 5 frames have a warning; in frame 2, hue_contrast reached")
    _, steadied = enhance(frames, steps, temporal={"window": 5, "cuts": []})
    assert_allclose([notes(steadied, n)["gain"] for n in range(5)], notes(alone)["gain"])
    assert steadied["notices"] == []


def test_what_is_past_its_limits_is_refused():
    with pytest.raises(bigenhance.InputError, match="grey or RGB, but the image has 5 colour"):
        bigenhance.hue_contrast(np.zeros((20, 20, 5), np.uint8))
    with pytest.raises(bigenhance.InputError, match=r"scale is 30 pixels.* needs 40 or more"):
        bigenhance.hue_contrast(np.broadcast_to(np.uint8(0), (20480, 20480)), scale=30)
