"""The keys that every step has, and the notice that suggests them."""

from typing import ClassVar

import numpy as np
import pytest
from faded import codes
from numpy.testing import assert_allclose, assert_array_equal
from pictures import textured
from PIL import Image, ImageDraw
from skimage import data

import bigenhance
from bigenhance.steps import Step
from bigenhance.steps._shared.base import restraint_of

STEPS = ["ace", "screened_poisson", "equalize", "unfade"]
PICTURE = (data.chelsea()[::4, ::4] / 400 + 0.2).astype(np.float32)


def page(text="", grain=0.01):
    sheet = Image.new("L", (200, 260), 220)
    ImageDraw.Draw(sheet).multiline_text((20, 20), text, 40, font_size=13)
    lamp = np.linspace(0.7, 1, 200)
    return codes(
        np.asarray(sheet) / 255 * lamp + np.random.default_rng(0).normal(0, grain, (260, 200))
    )


def grain_of(image):
    return np.diff(image.astype(float), axis=0).std()


@pytest.mark.parametrize("name", STEPS)
def test_strength_blends_the_result_with_the_input(name):
    step = getattr(bigenhance, name)
    assert_allclose(step(PICTURE, strength=0.3), 0.7 * PICTURE + 0.3 * step(PICTURE), atol=1e-6)
    assert_array_equal(step(codes(PICTURE), strength=0), codes(PICTURE))


@pytest.mark.parametrize("name", STEPS)
def test_hues_and_the_mean_can_be_kept(name):
    result = getattr(bigenhance, name)(PICTURE, keep_hue=True, keep_mean=True)
    old, new = (image @ np.exp(2j * np.pi * np.arange(3) / 3) for image in (PICTURE, result))
    coloured = (abs(old) > 0.02) & (result.min(axis=2) > 0.02)
    assert np.abs(np.angle(new[coloured] / old[coloured], deg=True)).max() < 0.1
    assert result.mean() == pytest.approx(PICTURE.mean(), abs=0.002)
    assert result.std() > 1.1 * PICTURE.std()


@pytest.mark.parametrize("name", ["ace", "screened_poisson", "msrcr", "color_balance"])
def test_grain_is_not_stretched_past_the_limit(name, caplog):
    blank = codes(np.random.default_rng(0).normal(0.6, 0.008, (100, 130)))
    assert 2.5 < grain_of(getattr(bigenhance, name)(blank, max_gain=3)) / grain_of(blank) < 3.1
    assert not caplog.messages
    getattr(bigenhance, name)(blank)
    assert "mostly amplified noise" in caplog.text
    assert "'max_gain'" in caplog.text


def test_a_limit_that_is_not_reached_changes_nothing(caplog):
    assert_array_equal(bigenhance.ace(PICTURE, max_gain=50), bigenhance.ace(PICTURE))
    bigenhance.ace(codes(data.grass() / 255))
    assert not caplog.messages


def test_restraint_has_the_same_bits_in_any_tiles_and_through_scratch(enhance):
    image, keys = textured((90, 130, 3), np.uint16), {"max_gain": 2, "keep_mean": True}
    steps = [{"equalize": keys | {"keep_hue": True}}, {"unfade": keys | {"strength": 0.8}}]
    assert_array_equal(enhance(image, steps, 37)[0], bigenhance.enhance(image, {"steps": steps}))
    for keep_hue in (False, True):
        keys = {"strength": 0.5, "keep_hue": keep_hue, "keep_mean": True}
        in_memory = bigenhance.screened_poisson(image, tile=64, **keys)
        assert_array_equal(enhance(image, [{"screened_poisson": keys}], 64)[0], in_memory)


def test_a_step_may_give_a_shared_name_its_own_meaning():
    class Sharpen(Step):
        name: ClassVar[str] = "sharpen"
        strength: float = 4.0

    assert restraint_of(Sharpen(strength=7.0, keep_hue=True)).strength == 1
    assert restraint_of(Sharpen(keep_hue=True)).keep_hue


@pytest.mark.parametrize("text", ["", "17", "\n".join(["Quick brown foxes jump over"] * 12)])
def test_pages_come_out_as_ink_on_clean_paper(text, caplog):
    ink = page(text, 0) < 0.45 * page("", 0)
    result = bigenhance.enhance(page(text), "uneven-document@2")
    assert result[-25:].mean() > 253
    assert not text or result[ink].mean() < 50
    assert not caplog.messages
    assert not text or bigenhance.enhance(255 - page(text), "uneven-document@2")[ink].mean() > 205


def test_a_photograph_is_not_taken_for_paper():
    assert bigenhance.enhance(data.camera()[::3, ::3], "uneven-document@2").std() > 25
