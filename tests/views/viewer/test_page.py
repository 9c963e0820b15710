"""The page, in headless Chromium and a laptop's window."""

import io
import re
import shlex
import shutil
import subprocess
from base64 import b64decode
from contextlib import contextmanager

import numpy as np
import pytest
import tifffile
from clusters import until
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps
from running import command, slowly
from viewing import viewing

import bigenhance

expect = pytest.importorskip("playwright.sync_api").expect
expect.set_options(timeout=90_000)

NAME = "<img src=x onerror=alert(1)>\"'&amp; $(id)\u202e\udcff"


@contextmanager
def opened(browser, *arguments, cwd):
    """The page, with its server as ``page.viewer``. It must raise no error, nor look elsewhere."""
    with viewing(*arguments, cwd=cwd) as viewer:
        page, faults = browser.new_page(viewport={"width": 1280, "height": 640}), []
        page.set_default_timeout(90_000)
        page.on("pageerror", faults.append)
        page.on("request", lambda own: own.url.startswith(viewer.address) or faults.append(own))
        page.viewer = viewer
        page.goto(viewer.address)
        try:
            yield page
        finally:
            page.close()
        assert not faults


def settled(page, state="exact"):
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
    expect(page.locator("#exactness")).to_have_attribute("data-state", state)


def drawn(page, name="picture"):
    """A canvas as RGBA. It is transparent outside the picture."""
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
    address = page.evaluate("(id) => document.getElementById(id).toDataURL()", name)
    return np.asarray(Image.open(io.BytesIO(b64decode(address.partition(",")[2]))))


def centre_of(image, canvas):
    """The part of an image that a canvas shows at full size."""
    top, left = (
        n // 2 - (own + 1) // 2 for n, own in zip(image.shape[:2], canvas.shape, strict=False)
    )
    return image[top : top + canvas.shape[0], left : left + canvas.shape[1]]


def point(page, row, column, image=(700, 1100)):
    """Where a pixel of the fitted picture is on the page."""
    box = page.locator("#picture").bounding_box()
    scale = 0.98 * min(box["height"] / image[0], box["width"] / image[1])
    x = box["x"] + box["width"] / 2 + (column - image[1] / 2) * scale
    return x, box["y"] + box["height"] / 2 + (row - image[0] / 2) * scale


def drag(page, start, end):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end, steps=3)
    page.mouse.up()


def enter(page, name, text):
    page.get_by_label(name, exact=True).fill(text)
    page.keyboard.press("Enter")


def steps_of(page):
    settled(page)
    return [(own["name"], own["keys"]) for own in page.viewer.draft()["steps"] if own["on"]]


def test_looking_at_a_picture(browser, slide, tmp_path):
    before = np.uint8(np.rint((stored := tifffile.imread(slide)) / 257))
    after = np.uint8(np.rint((result := bigenhance.color_balance(stored, saturation=3)) / 257))
    with opened(
        browser, "color_balance", "-i", slide, "--set", "color_balance.saturation=3", cwd=tmp_path
    ) as page:
        settled(page)
        assert page.evaluate("getComputedStyle(stage).backgroundColor") == "rgb(38, 38, 38)"
        sizes = "['Width', 'Height'].map((n) => document.body['scroll' + n] - window['inner' + n])"
        assert page.evaluate(sizes) == [0, 0]

        page.click("#actual")
        settled(page)
        shown = drawn(page)[..., :3]
        half, (was, now) = shown.shape[1] // 2, (centre_of(own, shown) for own in (before, after))
        assert_array_equal(shown[:, :half], was[:, :half])
        assert_array_equal(shown[:, half + 1 :], now[:, half + 1 :])
        drag(page, (half, 300), (100, 300))
        assert_array_equal(drawn(page)[:, 102:, :3], now[:, 102:])

        page.keyboard.press("v")
        settled(page)
        shown = drawn(page)[..., :3]
        assert_array_equal(shown[:, :half], centre_of(before, shown[:, :half]))
        assert_array_equal(shown[:, half + 1 :], centre_of(after, shown[:, half:])[:, 1:])

        page.keyboard.press("v")
        settled(page)
        page.keyboard.down("b")
        assert_array_equal(drawn(page)[..., :3], was)
        page.keyboard.up("b")
        assert_array_equal(drawn(page)[..., :3], now)

        page.keyboard.press("c")
        white = (now == 255).any(axis=2, keepdims=True)
        black = (now == 0).any(axis=2, keepdims=True)
        assert white.any()
        assert black.any()
        assert_array_equal(
            drawn(page)[..., :3], np.where(white, [255, 0, 0], np.where(black, [0, 80, 255], now))
        )
        page.keyboard.press("c")

        drag(page, (300, 300), (330, 320))
        settled(page)
        assert_array_equal(drawn(page)[20:, 30:, :3], now[:-20, :-30])
        for _ in range(6):
            page.mouse.wheel(0, -300)
        expect(page.locator("#zoom")).to_have_text("6400%")
        page.mouse.move(400, 200)
        page.wait_for_timeout(300)
        row, column, *values = map(
            int, re.findall(r"\d+", until(lambda: page.inner_text("#samples")))
        )
        assert values == [*stored[row, column], *result[row, column]]
        top = int(page.locator("#picture").bounding_box()["y"])
        assert_array_equal(drawn(page)[200 - top, 400, :3], after[row, column])


@pytest.mark.slow
def test_the_scopes_show_each_channels_level(browser, tmp_path):
    Image.new("RGB", (50, 40), (200, 100, 30)).save(tmp_path / "plain.png")
    with opened(browser, "copy", "-i", "plain.png", cwd=tmp_path) as page:
        settled(page)
        until(lambda: drawn(page, "parade").any())
        assert np.flatnonzero(drawn(page, "histogram")[-1, :, 3]).tolist() == [30, 100, 200]
        traces = drawn(page, "parade")[:, [40, 125, 210], 3].argmax(axis=0)
        assert_allclose(255 - 2 * traces, [200, 100, 30], atol=1)


def test_tuning_and_saving_gives_the_pixels_that_were_shown(browser, slide, tmp_path):
    (tmp_path / "p.yaml").write_text("# Box 7.\nsteps:\n  - unfade  # the dyes\n  - equalize\n")
    with opened(browser, "p.yaml", "-i", slide, cwd=tmp_path) as page:
        page.select_option("#added", "grade")
        page.click("#add")
        page.get_by_label("grade.lights by channel").click()
        enter(page, "grade.lights red", "2,5")
        half_typed = page.get_by_label("grade.power", exact=True)
        half_typed.fill("1.")
        page.wait_for_timeout(1000)  # for the panel to be drawn again, which must wait
        expect(half_typed).to_have_value("1.")
        half_typed.fill("1")
        half_typed.blur()
        expect(page.get_by_label("Reset grade.lights")).to_be_visible()
        slider = until(page.get_by_label("grade.saturation slider").bounding_box)
        middle = slider["x"] + slider["width"] / 2, slider["y"] + slider["height"] / 2
        drag(page, middle, (middle[0] + 500, middle[1]))
        grade = "grade", {"lights": [2.5, 0, 0], "saturation": 2}
        assert steps_of(page) == [("unfade", {}), ("equalize", {}), grade]

        page.click("#undo")
        assert steps_of(page)[2] == ("grade", {"lights": [2.5, 0, 0]})
        page.click("#redo")
        page.get_by_label("Move up: grade").click()
        assert steps_of(page) == [("unfade", {}), grade, ("equalize", {})]
        page.get_by_label("Remove: unfade").click()
        assert steps_of(page) == [grade, ("equalize", {})]
        page.keyboard.press("Control+z")
        held = []  # a slow server: the reset is still unsent when the bad value follows it
        page.route("**/pipeline", lambda route: held.append(route), times=1)
        page.get_by_role("checkbox", name="equalize", exact=True).uncheck()
        page.get_by_label("Reset grade.saturation").click()
        enter(page, "unfade.strength", "7")
        until(lambda: page.wait_for_timeout(1) or held)[0].continue_()
        expect(page.locator("#refusal")).to_contain_text("must be a number from 0 to 1, not 7")
        expect(page.get_by_label("unfade.strength", exact=True)).to_have_value("1")

        page.get_by_label("Pick unfade.neutral").click()
        page.mouse.click(*point(page, 300, 500))
        top, left, bottom, right = neutral = steps_of(page)[0][1]["neutral"]
        assert_allclose([(top + bottom) / 2, (left + right) / 2], [300, 500], atol=2)

        page.click("#after-mode")
        page.click("#actual")
        settled(page)
        shown = drawn(page)[..., :3]
        asked = []
        page.on("dialog", lambda dialog: (asked.append(dialog.type), dialog.dismiss()))
        page.evaluate("location.reload()")
        assert asked == ["beforeunload"]
        page.click("#save")
        expect(page.locator("#saved-title")).to_contain_text("Saved")
        command(*shlex.split(page.inner_text("#saved-code"))[1:], cwd=tmp_path)
        page.reload()
        assert len(asked) == 1
    assert (tmp_path / "p.yaml").read_text() == (
        f"# Box 7.\nsteps:\n  - unfade: {{neutral: {neutral}}}  # the dyes\n"
        "  - grade: {lights: [2.5, 0, 0]}\n  # - equalize\n"
    )
    result = np.rint(tifffile.imread(tmp_path / "restored/slide.tif") / 257)
    assert_array_equal(shown, centre_of(result, shown))


@pytest.mark.slow
def test_the_region_is_dragged_and_a_patch_within_it_becomes_a_colour(browser, slide, tmp_path):
    with opened(browser, "unfade", "-i", slide, cwd=tmp_path) as page:
        settled(page)
        page.get_by_label("Pick input.region").click()
        drag(page, point(page, 100, 200), point(page, 600, 900))
        settled(page)
        assert_allclose(page.viewer.draft()["input"]["region"], [100, 200, 600, 900], atol=2)
        drag(page, point(page, 300, 900), point(page, 300, 1000))
        settled(page)
        assert_allclose(page.viewer.draft()["input"]["region"], [100, 200, 600, 1000], atol=2)

        page.get_by_label("Pick unfade.base").click()
        drag(page, point(page, 200, 700), point(page, 300, 800))
        base = until(lambda: steps_of(page)[0][1].get("base"))
        assert_allclose(
            base, tifffile.imread(slide)[200:300, 700:800].mean(axis=(0, 1)) / 65535, atol=0.005
        )


@pytest.mark.slow
def test_it_works_by_keyboard_alone(browser, slide, tmp_path):
    def tab_to(name):
        for _ in range(60):
            if page.evaluate("document.activeElement.id") == name:
                return
            page.keyboard.press("Tab")
        pytest.fail(f"Tab does not reach {name}")

    with opened(browser, "unfade", "-i", slide, cwd=tmp_path) as page:
        settled(page)
        tab_to("step-0-neutral-pick")
        for key in ("Enter", "1", "ArrowRight", "Enter"):
            page.keyboard.press(key)
        assert steps_of(page) == [("unfade", {"neutral": [346, 606, 354, 614]})]
        tab_to("step-0-strength-slider")
        page.keyboard.press("ArrowLeft")
        assert steps_of(page)[0][1]["strength"] == 0.99
        page.keyboard.press("Tab")
        page.keyboard.type("0.5")
        tab_to("add")
        page.keyboard.press("Space")
        page.keyboard.press("Control+s")
        expect(page.locator("#saved-title")).to_contain_text("Saved")
        page.keyboard.press("Escape")
        page.keyboard.press("?")
        expect(page.locator("#keys")).to_be_visible()
    assert "strength: 0.5}\n  - grade\n" in (tmp_path / "unfade.yaml").read_text()


@pytest.mark.slow
def test_a_third_partys_step_has_controls_and_a_stand_in_until_it_is_solved(
    browser, slide, tmp_path, spy
):
    (tmp_path / "hold-5").touch()
    with opened(browser, "copy", "-i", slide, "--set", "output.tile=512", cwd=tmp_path) as page:
        page.on("dialog", lambda dialog: dialog.accept(str(tmp_path)))
        page.select_option("#added", "spy")
        page.click("#add")
        page.click("#add")
        enter(page, "grade.slope", "0.5")
        enter(page, "spy.tag", "5")
        page.click("#after-mode")
        page.click("#actual")
        settled(page, "stand-in")
        expect(page.locator("#state")).to_contain_text(
            re.compile("Approximate.*Measuring the image", re.S)
        )
        expect(page.locator("#progress")).to_be_visible()
        rough = drawn(page)
        (tmp_path / "hold-5").unlink()
        settled(page)
        expect(page.locator("#progress")).to_be_hidden()
        # The stand-in's input, its fit and its result are each rounded to 8 bits.
        assert_allclose(rough, drawn(page), atol=2)


@pytest.mark.slow
def test_a_reel_plays_and_its_shots_are_trimmed_and_cut(browser, reel, tmp_path):
    with opened(browser, "faded-print-reel", "-i", reel, cwd=tmp_path) as page:
        labels = page.locator(".item .label")
        expect(labels).to_have_text(["101\N{EN DASH}112", "113\N{EN DASH}124"])
        expect(page.locator(".item .stock")).to_have_text(["stock 1"] * 2)
        expect(page.locator(".item img")).to_have_count(2)

        page.keyboard.press("Space")
        settled(page, "playing")
        pictures = {}
        until(
            lambda: (
                pictures.update({page.inner_text("#frame-number"): drawn(page).tobytes()})
                or len(pictures) == 12
            )
        )
        assert sorted(pictures) == [f"Frame {n}" for n in range(113, 125)]
        assert len({*pictures.values()}) > 6
        page.keyboard.press("Space")
        settled(page)

        page.keyboard.press("PageUp")
        expect(page.locator("#frame-number")).to_have_text("Frame 107")
        page.click("#cut")
        expect(labels).to_have_count(3)
        page.locator("#frame").fill("12")
        page.get_by_role("button", name="Remove this cut").wait_for()
        expect(page.locator("#frame-number")).to_have_text("Frame 113")
        page.click("#cut")
        expect(labels).to_have_text(["101\N{EN DASH}106", "107\N{EN DASH}124"])
        page.click("#trim")
        enter(page, "grade.lights", "4")
        settled(page)
        page.locator(".item").first.click()
        expect(page.locator("#scope")).to_contain_text("101\N{EN DASH}106")
        page.get_by_label("Leave it as it is").check()
        settled(page)
        page.click("#save")
        expect(page.locator("#saved-title")).to_contain_text("Saved")
    assert (
        (tmp_path / "faded-print-reel.yaml")
        .read_text()
        .endswith(
            "  - grade\nshots:\n  - {frames: [101, 106], steps: []}\n"
            "  - {frames: [107, 124], set: {grade: {lights: 4}}}\ntemporal:\n  cuts: [107]\n"
        )
    )


def test_a_batch_marks_what_needs_a_look_and_its_names_stay_text(browser, reel, tmp_path):
    (scans := tmp_path / f"in {NAME}").mkdir()
    shutil.copy(reel / "101.png", scans / f"1 {NAME}.png")
    (scans / "2.png").write_bytes((reel / "102.png").read_bytes()[:900])
    Image.fromarray(np.random.default_rng(0).integers(120, 124, (96, 128, 3), np.uint8)).save(
        scans / "3.png"
    )
    with opened(browser, "equalize", "-i", scans, cwd=tmp_path) as page:
        page.on("dialog", lambda dialog: pytest.fail(dialog.message))
        expect(page.locator("#strip-checked")).to_have_text("All checked")
        expect(page.locator("#name")).to_contain_text(NAME[:-2])
        expect(page.locator("#next-marked")).to_have_text("2 need a look")
        assert [own.locator(".mark").count() for own in page.locator(".item").all()] == [0, 1, 1]

        page.click("#next-marked")
        expect(page.locator("#trouble")).to_contain_text("2.png")
        expect(page.locator("#exactness")).to_have_text("No result")
        page.keyboard.press("m")
        expect(page.locator("#notices .concern")).to_contain_text("mostly amplified noise")
        expect(page.locator("#trouble")).to_be_hidden()

        page.click("#save")
        expect(page.locator("#saved-title")).to_contain_text("Saved")
        script = f'bigenhance() {{ printf %s "$4"; }}; {page.inner_text("#saved-code")}'
        assert subprocess.check_output(["bash", "-c", script]) == bytes(scans)


@pytest.mark.slow
def test_a_damaged_frame_and_a_lost_server_get_plain_messages(browser, reel, tmp_path):
    frames = shutil.copytree(reel, tmp_path / "reel")
    data = (frames / "120.png").read_bytes()
    (frames / "120.png").write_bytes(data[:5000] + bytes(500) + data[5500:])
    with opened(browser, "faded-print-reel", "-i", frames, cwd=tmp_path) as page:
        expect(page.locator("#trouble")).to_contain_text("120.png")
        page.click("#add")
        page.viewer.stop()
        expect(page.locator("#trouble")).to_contain_text("server does not answer")
        page.click("#save")
        expect(page.locator("#saved-title")).to_have_text("Not saved")
        expect(page.locator("#saved-code")).to_contain_text("grade")


@pytest.mark.parametrize("orientation", [6, *slowly(2, 3, 4, 5, 7, 8)])
def test_a_finished_output_is_upright_and_has_no_controls(browser, reel, tmp_path, orientation):
    (tags := Image.Exif())[0x0112] = orientation
    Image.open(reel / "101.png").save(tmp_path / "in.jpg", exif=tags)
    bigenhance.run("equalize", tmp_path / "in.jpg", tmp_path / "out.tif")
    stored = Image.fromarray(tifffile.imread(tmp_path / "out.tif"))
    stored.getexif()[0x0112] = orientation
    with opened(browser, "out.tif", cwd=tmp_path) as page:
        page.click("#after-mode")
        page.click("#actual")
        settled(page)
        expect(page.locator("#exactness")).to_have_text("Stored output")
        expect(page.locator("#save")).to_be_hidden()
        shown = Image.fromarray(drawn(page))
        assert_array_equal(
            shown.crop(shown.getbbox()).convert("RGB"), ImageOps.exif_transpose(stored)
        )
