import numpy as np
import pytest
from faded import codes, flickering
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data

import bigenhance

SCENE = data.coffee()[::5, ::3] / 255 * 0.8


def filmed(count=30, pan=0):
    frames = np.stack([SCENE[:, n * pan :][:, :120] for n in range(count)])
    return frames + np.random.default_rng(0).normal(0, 0.004, frames.shape)


def steadied(frames, **keys):
    return bigenhance.deflicker(codes(frames), dims=list("tyxc"), **keys)


def jitter(result, clean):
    return np.abs(np.diff((result - 255 * clean).mean(axis=(1, 2)), axis=0)).mean()


@pytest.mark.parametrize(("pan", "deviation"), [(0, 0.03), (2, 0.08), (1, 0.25)])
def test_flicker_goes_and_the_grade_stays(pan, deviation):
    clean = filmed(pan=pan)
    result = steadied(unsteady := flickering(clean, deviation))
    assert jitter(result, clean) < 0.15 * jitter(255 * unsteady, clean)
    assert_allclose(result.mean(axis=(0, 1, 2)), 255 * unsteady.mean(axis=(0, 1, 2)), rtol=0.02)


def test_a_large_moving_thing_is_not_flicker():
    frames = filmed()
    for n, frame in enumerate(frames):
        frame[:, 9 * (n % 9) :][:, : 12 * (n % 4)] = 0.05
    assert_allclose(steadied(frames), codes(frames), atol=1)


@pytest.mark.parametrize("ends", [(8, 20), (25, 3), (12, 16)])
def test_fades_are_left_alone(ends):
    dimmed = np.interp(range(30), sorted(ends), np.argsort(ends))
    frames = filmed() * dimmed.reshape(-1, 1, 1, 1)
    assert_allclose(steadied(frames), codes(frames), atol=1)


def test_a_cut_is_not_flicker_and_one_image_gets_a_notice(enhance):
    frames = codes(np.concatenate([filmed(4), filmed(3)[:, ::-1] * 0.6, np.zeros((2, 80, 120, 3))]))
    result, record = enhance(frames, ["deflicker"])
    assert_allclose(result, frames, atol=1)
    assert record["cuts"] == [4, 7]
    result, record = enhance(frames[0], ["deflicker"])
    assert_array_equal(result, frames[0])
    assert "deflicker does nothing to one image" in record["notices"][0]
