import numpy as np
import pytest
from faded import codes, colour_error, to_light, to_values
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageDraw
from skimage import data

import bigenhance

Y, X = np.mgrid[-1:1:360j, -1:1:280j]
LAMP = np.exp(-0.3 * (X + 1) - 0.25 * (Y - 0.2) ** 2)[..., np.newaxis]
PAPER, INK = (232, 222, 196), (50, 40, 30)
PLATE, WASH, FAINT = np.s_[40:170, 40:240], np.s_[250:330, 30:130], np.s_[290:293, 160:250]


def sheet(plates=True, lines=5):
    page = Image.new("RGB", (280, 360), PAPER)
    ImageDraw.Draw(page).text((30, 175), "Quick brown foxes jump over dogs\n" * lines, INK)
    page = np.asarray(page) / 255
    if plates:
        page[PLATE] = data.rocket()[:390:3, :600:3] / 255
        page[WASH] *= [0.95, 0.8, 0.8]
        page[FAINT] *= 0.94
    return page


def lit(values, lamp=LAMP, grain=0.004):
    noise = np.random.default_rng(0).normal(0, grain, values.shape)
    return codes(to_values(to_light(values) * lamp) + noise)


def error_but_for_gains(truth, result):
    truth, result = to_light(truth), to_light(result / 255)
    gains = np.median(result / (truth + 1e-4), axis=(0, 1))
    return colour_error(to_values(truth), to_values(result / gains))


def test_the_light_goes_and_the_content_and_the_papers_tone_stay():
    truth, result = sheet(), bigenhance.flatten(lit(sheet(), grain=0))
    assert error_but_for_gains(truth, lit(truth, grain=0)) > 3
    assert error_but_for_gains(truth, result) < 0.5
    assert_allclose(result[350, 270], PAPER, atol=7)


def test_white_paper_keeps_its_wash_and_faint_ink(caplog):
    result = bigenhance.enhance(lit(sheet()), "uneven-document")
    assert result[335:].mean() > 253
    assert result[FAINT].mean() < 248
    assert_allclose(result[WASH].mean(axis=(0, 1)), [245, 207, 207], atol=5)
    assert not caplog.messages


@pytest.mark.parametrize("lines", [0, 12])
def test_grainy_blank_pages_and_text_come_out_on_white(lines, caplog):
    page = sheet(False, lines)[..., :1]
    result = bigenhance.enhance(lit(page, grain=0.01), "uneven-document")
    assert result[:150].mean() > 253
    assert_allclose(result[page < 0.4], 255 * page[page < 0.4] * 255 / PAPER[0], atol=22)
    assert not caplog.messages


def test_a_black_bed_stays_black_and_a_target_is_not_clipped(caplog):
    bed = np.full((360, 280, 3), 0.03)
    bed[60:300, 40:190], bed[60:100, 215:255], bed[100:140, 215:255] = (0.6, 0.57, 0.45), 0.9, 0.75
    result = bigenhance.enhance(lit(bed), "uneven-document")
    assert result[:40].mean() < 16
    assert np.ptp(result[70:290:20, 50:180:20, 0]) < 9
    assert result[65:95, 220:250].mean() - result[105:135, 220:250].mean() > 30
    assert "would clip lighter parts" in caplog.text


def test_light_writing_on_a_dark_page_stays_so():
    negative = codes(1 - sheet(False, 3)[..., :1])
    assert_allclose(bigenhance.enhance(negative, "uneven-document"), negative, atol=8)


@pytest.mark.parametrize(
    "picture", [np.zeros((90, 90), np.uint8), codes(np.sin(9 * X) * np.sin(9 * Y)) * (Y > 0.9)]
)
def test_a_picture_with_no_paper_is_left_with_a_notice(picture, caplog):
    assert_array_equal(bigenhance.enhance(picture, "uneven-document"), picture)
    assert "found no paper" in caplog.text


def test_a_white_sheet_of_any_size_evens_out_a_photograph(tmp_path, enhance):
    truth, lamp = data.astronaut()[:360, :280] / 255, LAMP / np.quantile(LAMP, 0.95)
    white = Image.fromarray(lit(np.full_like(truth, 0.9), lamp)[..., 0])
    white.resize((140, 180), Image.BOX).save(field := tmp_path / "white.png")
    result = bigenhance.flatten(scan := lit(truth, lamp, 0), field=str(field))
    assert colour_error(truth, result / 255) < 0.5
    assert_array_equal(enhance(scan, [{"flatten": {"field": str(field)}}], 100)[0], result)
    Image.fromarray(codes(1.0 * (X > 0.5))).save(field := tmp_path / "dark.png")
    with pytest.raises(bigenhance.InputError, match="is not a white sheet"):
        bigenhance.flatten(scan, field=str(field))


def test_many_captures_show_the_vignette_that_they_share():
    random, moon = np.random.default_rng(0), data.grass() / 255 * 0.5 + 0.2
    tiles = np.stack([moon[y : y + 90, x : x + 70] for y, x in random.integers(400, size=(24, 2))])
    result = bigenhance.flatten(
        tiles * LAMP[::4, ::4, 0], scope="all", linear=True, dims=list("tyx")
    )
    gains = result / tiles
    assert np.ptp(gains, axis=0).max() < 1e-5
    assert gains.std() / gains.mean() < 0.03 < 0.15 < LAMP.std() / LAMP.mean()


def test_real_pages_keep_their_content(shared):
    for name in "plate", "map", "card":
        (page := Image.open(shared / f"restoration/pages/{name}.jpg")).thumbnail((600, 600))
        truth = np.asarray(page) / 255
        lamp = np.exp(-0.6 * np.linspace(0, 1, page.height))[:, np.newaxis, np.newaxis]
        result = bigenhance.enhance(lit(truth, lamp, 0), "uneven-document")
        assert error_but_for_gains(truth, result) < 2.5, name
