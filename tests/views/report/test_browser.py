"""Reports in headless Chromium."""

import json
from contextlib import contextmanager

import numpy as np
import pytest
import tifffile
from pictures import textured
from report_pages import enhance, report

# Markup, quotes, a direction override and a byte that is not UTF-8.
NAME = "<img src=x onerror=alert(1)>\"'&amp;\u202e\udcff"
SHOWN = "<img src=x onerror=alert(1)>\"'&amp;\\u202e\\udcff"


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    root = tmp_path_factory.mktemp("pages")
    source = root / f"{NAME}.tif"
    tifffile.imwrite(source, np.stack([textured((600, 640), np.uint16)] * 2))
    output = enhance(source, root / "out" / f"{NAME}.tif", "output.tile=512")
    sidecar = output.with_name(f"{output.name}.provenance.json")
    record = json.loads(sidecar.read_text())
    record["notices"] = [f"</pre></script><script>alert(1)</script>{NAME}"]
    record["stages"][0]["name"] = NAME
    sidecar.write_text(json.dumps(record))
    failures = {"failures": [{"input": NAME, "output": "a.tif", "error": NAME}]}
    (root / "out" / "bigenhance-failures.json").write_text(json.dumps(failures))
    report(output, root / "single.html")
    report(output.parent, root / "batch.html")
    return root


@contextmanager
def opened(browser, path, **options):
    """Fails if the page asks for anything, logs anything or opens a dialog."""
    events = []
    with browser.new_context(**options) as context:
        page = context.new_page()
        page.on("request", lambda r: r.url.startswith("data:") or events.append(r.url))
        for kind in ("console", "pageerror"):
            page.on(kind, lambda event: events.append(str(event)))
        page.on("dialog", lambda dialog: (events.append("dialog"), dialog.dismiss()))
        page.goto(path.as_uri())
        yield page
    assert events == [path.as_uri()]


def split(page):
    """The per cent of the picture's width at which what is painted turns from before to after."""
    return page.evaluate("""() => {
        const box = document.querySelector(".compare").getBoundingClientRect();
        const at = (n) => document.elementFromPoint(box.x + box.width * n / 100, box.y + 50);
        return [...Array(100).keys()].filter((n) => at(n + 0.5).closest(".before")).length;
    }""")


def test_the_slider_follows_the_mouse_and_the_keys(browser, pages):
    with opened(browser, pages / "single.html") as page:
        page.locator(".compare").scroll_into_view_if_needed()
        box = page.locator(".compare").bounding_box()
        assert split(page) == 50
        page.mouse.move(box["x"] + 0.4 * box["width"], box["y"] + 99)
        page.mouse.down()
        page.mouse.move(box["x"] + 0.2 * box["width"], box["y"] + 99)
        page.mouse.up()
        page.mouse.move(box["x"] + 0.9 * box["width"], box["y"] + 99)
        assert split(page) == 20
        page.keyboard.press("ArrowRight")
        assert split(page) == 21
        page.keyboard.press("End")
        assert split(page) == 100

        page.emulate_media(media="print")
        before, after = (image.bounding_box() for image in page.locator(".compare img").all())
        assert before["x"] + before["width"] <= after["x"]


def test_on_a_phone_a_finger_moves_it_and_crops_are_not_scaled(browser, pages):
    phone = {"viewport": {"width": 360, "height": 740}, "has_touch": True, "is_mobile": True}
    with opened(browser, pages / "single.html", color_scheme="dark", **phone) as page:
        page.locator(".compare").scroll_into_view_if_needed()
        box, touch = page.locator(".compare").bounding_box(), page.context.new_cdp_session(page)
        for kind, share in ("Start", 0.3), ("Move", 0.5), ("Move", 0.8), ("End", None):
            at = [{"x": box["x"] + share * box["width"], "y": box["y"] + 99}] if share else []
            touch.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": at})
        assert split(page) == 80
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        unscaled = """(all) => all.map((image) =>
            image.height == image.naturalHeight && getComputedStyle(image).objectFit == "none")"""
        assert set(page.eval_on_selector_all(".crops img", unscaled)) == {True}


@pytest.mark.parametrize(("name", "place"), [("single", "h1"), ("batch", "#failures dt")])
def test_names_stay_text(browser, pages, name, place):
    with opened(browser, pages / f"{name}.html") as page:
        assert page.text_content(place).startswith(SHOWN)
        assert f"<script>alert(1)</script>{SHOWN}" in page.text_content("#notices")
        assert "\u202e" not in page.content()
        assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
        assert page.locator("script:not([type])").count() == 1
        policy = page.get_attribute("meta[http-equiv]", "content")
        assert policy.startswith("default-src 'none'")
        assert "unsafe" not in policy
        if name == "batch":
            for wanted, count in ("no such name", 0), ("ONERROR", 1):
                page.fill("#filter", wanted)
                assert page.locator("#members tbody tr:visible").count() == count
