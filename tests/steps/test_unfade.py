import numpy as np
import pytest
from faded import STOCKS, as_negative, codes, colour_error, make_reel, scan_of, scores, stretched
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from skimage import data
from skimage.color import rgb2lab
from strips import on_film

import bigenhance

PICTURES = [
    picture()[::3, ::3] for picture in (data.astronaut, data.coffee, data.chelsea, data.rocket)
] + [data.stereo_motorcycle()[0][::4, ::4]]
LIMITS = [3.5, 10, 2, 10, 1.5, 15, 5]  # in the order of ``scores``
REEL = "input.dims=[t, y, x, c]"


@pytest.mark.parametrize(
    "stock", [pytest.param(n, marks=[pytest.mark.slow] * (n != "red")) for n in STOCKS]
)
def test_a_faded_reel_comes_back_with_its_leader_night_and_fade(stock):
    assert_restored(PICTURES, stock, [6, *LIMITS[1:]])  # five pictures say less than a real reel


@pytest.mark.slow
@pytest.mark.parametrize("stock", ["slight", "red", "green"])
def test_a_reel_of_many_pictures_comes_back_closer(shared, stock):
    paths = sorted(shared.glob("images/kodak/*.png"))
    assert_restored([np.asarray(Image.open(path))[8:-8, 8:-8] for path in paths], stock, LIMITS)


def assert_restored(pictures, stock, limits):
    reel = make_reel(pictures, 80, 120, scene=3)
    result = bigenhance.enhance(scan_of(reel, STOCKS[stock]), "faded-print-reel", set=REEL)
    assert all(np.less([*(found := scores(reel, result)).values()], limits)), found


@pytest.mark.parametrize("stock", ["sound", "red", "green", "red, bent"])
def test_single_pictures_do_better_than_with_a_stretch(stock):
    pairs = [(picture / 255, STOCKS[stock].scanned(picture / 255)) for picture in PICTURES]
    ours = np.mean([colour_error(a, bigenhance.enhance(b, "faded-slide") / 255) for a, b in pairs])
    assert ours < np.mean([colour_error(a, stretched(b)) for a, b in pairs])
    assert ours < 1.5 or stock != "sound"


@pytest.mark.parametrize("level", [(10, 10, 10), (70, 25, 30), (200, 195, 170), (250, 250, 250)])
def test_leader_and_blank_film_are_left_alone(level):
    blank = codes(np.random.default_rng(0).normal(np.divide(level, 255), 0.005, (90, 120, 3)))
    assert_array_equal(bigenhance.unfade(blank), blank)


def test_a_sound_night_is_not_turned_into_day():
    night = codes(PICTURES[0] / 255 * 0.28)
    assert abs(bigenhance.unfade(night).mean() - night.mean()) < 2


def test_dust_and_a_mount_do_not_hide_the_fading():
    scan = STOCKS["red"].scanned(PICTURES[0] / 255)
    dusty = scan.copy()
    dusty[:20, :20] = dusty[100:104, 60:70] = 2
    assert_allclose(bigenhance.unfade(dusty)[110:], bigenhance.unfade(scan)[110:], atol=12)


def test_the_grade_comes_from_the_picture_and_covers_the_film():
    film, (top, left, bottom, right) = on_film(PICTURES[1] / 255, holes=True, track="area")
    scan = np.where(film > 0.97, 255, STOCKS["red"].scanned(film)).astype(np.uint8)
    result, inside = bigenhance.enhance(scan, "faded-print-reel"), np.s_[top:bottom, left:right]
    assert_allclose(result[inside], bigenhance.unfade(scan[inside]), atol=2)
    assert np.ptp(result[:top, left:right].mean(axis=(0, 1))) < 10 < np.ptp(scan[3, 90])


@pytest.mark.parametrize("grey", [0.15, 0.5, 0.92])
def test_a_neutral_patch_comes_out_neutral(grey):
    picture = PICTURES[2] / 255
    picture[10:30, 20:50] = grey
    scan = STOCKS["green"].faded(picture)
    for neutral in [12, 22, 28, 48], scan[20, 30].tolist():
        assert np.ptp(bigenhance.unfade(scan, neutral=neutral)[20, 30]) < 1.5 / 255


def test_the_base_comes_out_white_or_in_a_negative_black():
    scan = STOCKS["red"].faded(
        np.pad(PICTURES[2] / 255, ((8, 0), (0, 0), (0, 0)), constant_values=1)
    )
    patch = bigenhance.unfade(scan, base=[0, 0, 8, 50])[3, 3]
    assert np.ptp(patch) < 0.005 < 0.95 < patch.min()
    negative, base = as_negative(PICTURES[2] / 255)
    negative[:8] = codes(base)
    assert bigenhance.unfade(negative, negative=True, base=base.tolist())[:8].max() < 20


def test_a_roll_of_negatives_becomes_positive():
    roll = np.stack([picture[:100, :150] for picture in PICTURES]) / 255
    result = bigenhance.enhance(as_negative(roll)[0], "color-negative", set=REEL)
    assert colour_error(roll, result / 255) < 8


def test_bad_patches_and_a_blank_negative_are_named(caplog):
    with pytest.raises(bigenhance.InputError, match=r"unfade\.base is .* 9 rows"):
        bigenhance.unfade(np.zeros((9, 9, 3)), base=[0, 0, 10, 5])
    with pytest.raises(bigenhance.InputError, match=r"must be \[top, left"):
        bigenhance.unfade(np.zeros((9, 9, 3)), neutral=[128, 128, 128])
    bigenhance.unfade(np.full((9, 9, 3), 0.6), negative=True)
    assert "too little in the picture to invert it" in caplog.text


def test_real_slides_and_a_real_negative_lose_their_casts(shared):
    def cast(image):
        return np.hypot(*rgb2lab(image[20:-20:4, 20:-20:4])[..., 1:].mean(axis=(0, 1)))

    for path in sorted(shared.glob("restoration/slides/*.png")):
        assert cast(bigenhance.enhance(np.asarray(Image.open(path))[..., :3], "faded-slide")) < 11
    negative = np.asarray(Image.open(shared / "restoration/negative/frame04-negative.jpg"))
    assert cast(bigenhance.enhance(negative, "log-negative", set="transfer.invert=true")) < 5
    assert cast(bigenhance.enhance(negative, "color-negative")) < 15


@pytest.mark.parametrize(("pipeline", "most"), [("faded-slide", 1), ("haze", 8)])
def test_a_red_door_skin_and_a_white_sky_are_kept(shared, pipeline, most):
    for number in (2, 4, 20):
        picture = np.asarray(Image.open(shared / f"images/kodak/kodim{number:02}.png"))[8:-8, 8:-8]
        result = bigenhance.enhance(picture, pipeline)
        assert colour_error(picture / 255, result / 255) < most
    assert result[:80].mean() > 0.93 * picture[:80].mean()


@pytest.mark.parametrize("channels", [2, 4, 5])
def test_a_colour_has_a_value_for_each_channel(channels):
    tints = np.linspace(0.6, 0.9, channels)
    scan = np.linspace(0.1, 1, 41)[:, None, None] * np.ones((1, 9, 1)) * tints
    scan[18:23] = tints[::-1] * 0.5
    keys = {"dims": ["y", "x", "c"], "alpha_channel": False}
    by_colour = bigenhance.unfade(scan, neutral=scan[20, 4].tolist(), **keys)
    assert np.ptp(by_colour[20, 4]) < 1.5 / 255 < np.ptp(bigenhance.unfade(scan, **keys)[20, 4])
    assert (by_colour == bigenhance.unfade(scan, neutral=[18, 0, 23, 9], **keys)).all()
