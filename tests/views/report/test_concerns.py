"""Reports lead with what needs a look."""

import numpy as np
import tifffile
from faded import STOCKS, codes
from report_pages import enhance, images, part, report, text
from skimage import data

PICTURE = data.astronaut()[::6, ::6] / 255
LEADER = codes(np.random.default_rng(0).normal(0.05, 0.005, PICTURE.shape))
SCENES = [codes(PICTURE), codes(PICTURE[::-1]), codes(PICTURE[:, ::-1])]


def test_a_reels_ruined_shots_come_first(tmp_path):
    tinted = codes(PICTURE.mean(axis=2, keepdims=True) * [1, 0.45, 0.3])
    for n, frame in enumerate([LEADER, LEADER, *SCENES, codes(PICTURE / 4), *SCENES, tinted], 10):
        tifffile.imwrite(tmp_path / f"f{n}.tif", frame)
    output = enhance(tmp_path / "f%d.tif", tmp_path / "out/%d.tif", steps=["color_balance"])
    page = report(output, tmp_path / "page.html")
    said = text(found := part(page, "concerns"))
    assert page.index("Needs a look") < page.index("Undamaged")
    assert said.index("Frames 10 to 11") < said.index("noise is") < said.index("Frame 15")
    assert "brightness changed by +3" in said.partition("Frame 15")[2]
    assert "its hue moved towards cyan" in said.partition("Frame 19")[2]
    assert len(images(found)) == 6


def test_a_batch_names_its_ruined_members_and_a_restoration_is_not_one(tmp_path):
    for name, image in zip("abcd", [*SCENES, LEADER], strict=True):
        tifffile.imwrite(source := tmp_path / f"{name}.tif", STOCKS["red"].scanned(image / 255))
        enhance(source, tmp_path / "ruined" / source.name, steps=["color_balance"])
    said = text(part(report(tmp_path / "ruined", tmp_path / "page.html"), "concerns"))
    assert "d.tif noise is" in said
    assert said.count(".tif") == 1
    tifffile.imwrite(source := tmp_path / "e.tif", STOCKS["red"].scanned(PICTURE * 0.9 + 0.04))
    output = enhance(source, tmp_path / "restored.tif", steps=["unfade"])
    assert not part(report(output, tmp_path / "page.html"), "concerns")
