import numpy as np
import pytest
from faded import blotched, codes, flickering, to_light, to_values
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data

import bigenhance

SCENE = data.coffee()[::5, ::3] / 255 * 0.8
either_way = pytest.mark.parametrize("local", [False, True])


def filmed(count=30, pan=0):
    frames = np.stack([SCENE[:, n * pan :][:, :120] for n in range(count)])
    return frames + np.random.default_rng(0).normal(0, 0.004, frames.shape)


def steadied(frames, **keys):
    return bigenhance.deflicker(codes(frames), dims=list("tyxc"), **keys)


def jitter(result, clean):
    return np.abs(np.diff((result - 255 * clean).mean(axis=(1, 2)), axis=0)).mean()


@either_way
@pytest.mark.parametrize(("pan", "deviation"), [(0, 0.03), (2, 0.08), (1, 0.25)])
def test_flicker_goes_and_the_grade_stays(pan, deviation, local):
    clean = filmed(pan=pan)
    result = steadied(unsteady := flickering(clean, deviation), local=local)
    assert jitter(result, clean) < 0.15 * jitter(255 * unsteady, clean)
    assert_allclose(result.mean(axis=(0, 1, 2)), 255 * unsteady.mean(axis=(0, 1, 2)), rtol=0.02)


@either_way
def test_a_large_moving_thing_is_not_flicker(local):
    frames = filmed()
    for n, frame in enumerate(frames):
        frame[:, 9 * (n % 9) :][:, : 12 * (n % 4)] = 0.05
    assert_allclose(steadied(frames, local=local), codes(frames), atol=1)


@either_way
@pytest.mark.parametrize("ends", [(8, 20), (25, 3), (12, 16)])
def test_fades_are_left_alone(ends, local):
    dimmed = np.interp(range(30), sorted(ends), np.argsort(ends))
    frames = filmed() * dimmed.reshape(-1, 1, 1, 1)
    assert_allclose(steadied(frames, local=local), codes(frames), atol=1)


def test_a_cut_is_not_flicker_and_one_image_gets_a_notice(enhance):
    frames = codes(np.concatenate([filmed(4), filmed(3)[:, ::-1] * 0.6, np.zeros((2, 80, 120, 3))]))
    result, record = enhance(frames, ["deflicker"])
    assert_allclose(result, frames, atol=1)
    assert record["cuts"] == [4, 7]
    result, record = enhance(frames[0], ["deflicker"])
    assert_array_equal(result, frames[0])
    assert "deflicker does nothing to one image" in record["notices"][0]


def unevenness(result, clean):
    """How much the error of patches of 20 x 20 pixels changes from frame to frame, in levels."""
    errors = (result - 255 * clean).reshape(len(clean), 4, 20, 6, 20, -1).mean(axis=(2, 4))
    return np.abs(np.diff(errors, axis=0)).mean()


@pytest.mark.parametrize(
    ("pan", "channels"), [(2, slice(3)), (0, slice(1))], ids=["colour", "grey"]
)
def test_uneven_flicker_goes_with_local_and_is_named_without(caplog, pan, channels):
    clean = filmed(pan=pan)[..., channels]
    unsteady = blotched(flickering(clean, 0.05))
    was = unevenness(255 * unsteady, clean)
    assert unevenness(steadied(unsteady, local=True), clean) < 0.15 * was
    assert not caplog.text
    assert unevenness(steadied(unsteady), clean) > 0.6 * was
    assert "varies across the frame remains; set deflicker.local" in caplog.text


@pytest.mark.parametrize("pan", [1, 2])
def test_a_clean_pan_keeps_its_bits_and_gets_no_warning(caplog, pan):
    assert_array_equal(steadied(frames := filmed(pan=pan), local=True), codes(frames))
    steadied(frames)
    assert not caplog.text


def test_one_frame_over_a_stop_dark_is_mended_with_local_and_named_without(caplog):
    clean = filmed(15)
    unsteady = clean.copy()
    unsteady[7] = to_values(to_light(clean[7]) / 3)
    assert np.abs(steadied(unsteady, local=True) - 255 * clean)[7].mean() < 1
    assert np.abs(steadied(unsteady) - 255 * clean)[7].mean() > 5
    assert "over a stop remains; set deflicker.local" in caplog.text


def test_one_channels_flicker_goes_with_local():
    clean = filmed()
    unsteady = np.concatenate([flickering(clean[..., :1], 0.1), clean[..., 1:]], axis=-1)
    was = unevenness(255 * unsteady, clean)
    assert unevenness(steadied(unsteady, local=True), clean) < 0.25 * was


def test_the_record_has_the_surface_that_was_applied_in_any_tiles(enhance):
    frames = blotched(filmed(6) ** 2).astype(np.float32)  # with shadows on sRGB's straight part
    steps = [{"deflicker": {"local": True}}]
    keys = {"region": [4, 10, 76, 110], "outside": "enhance"}
    result, record = enhance(frames, steps, **keys)
    assert_array_equal(enhance(frames, steps, tile=48, **keys)[0], result)

    notes = record["statistics"][2]["steps"][0]["deflicker"]
    degrees = [(i, j) for i in range(7) for j in range(7 - i)][1:]
    terms = np.zeros((7, 7))
    for (i, j), term in zip(degrees, notes["surface"], strict=True):
        terms[i, j] = term * np.sqrt((2 * i + 1) * (2 * j + 1))
    y, x = ((np.arange(80) - 39.5) / 36).clip(-1, 1), ((np.arange(120) - 59.5) / 50).clip(-1, 1)
    gains = np.exp(np.polynomial.legendre.leggrid2d(y, x, terms))[..., np.newaxis] * notes["gains"]
    assert np.ptp(gains) > 0.1
    assert_allclose(result[2], to_values(to_light(frames[2]) * gains), atol=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [0, 0.04, 0.5, 1, np.nan])
@pytest.mark.parametrize(
    ("count", "shape"), [(1, (24, 31)), (2, (1, 1)), (3, (24, 31)), (8, (1, 1)), (8, (24, 31))]
)
def test_local_leaves_blank_frames_and_short_shots_alone(count, value, shape):
    frames = np.full((count, *shape), value, np.float32)
    result = bigenhance.deflicker(frames, dims=list("tyx"), local=True)
    assert_array_equal(result, frames)


def test_missing_samples_stay_missing_and_spoil_no_others():
    clean = filmed()
    unsteady = blotched(clean).astype(np.float32)
    unsteady[:, 30:45, 50:70] = unsteady[3, :, :9] = np.nan
    result = bigenhance.deflicker(unsteady, dims=list("tyxc"), local=True)
    assert_array_equal(np.isnan(result), np.isnan(unsteady))
    left, was = (np.where(np.isnan(own), clean, own) for own in (result, unsteady))
    assert unevenness(255 * left, clean) < 0.15 * unevenness(255 * was, clean)
