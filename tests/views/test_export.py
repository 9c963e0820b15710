import re
import shutil
import subprocess

import numpy as np
import pytest
import tifffile
from faded import STOCKS, make_reel
from reels import write_reel
from report_pages import enhance
from running import slowly
from skimage import data

import bigenhance
from bigenhance._outputs.record import record_of
from bigenhance._views.export import fit, write_grade

pytestmark = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs the ffmpeg program")
SCAN = STOCKS["red"].scanned(data.astronaut()[::3, ::3] / 255)


def through_ffmpeg(image, cube):
    raw = ["-f", "rawvideo", "-pix_fmt", "rgb48le"]
    size = f"{image.shape[1]}x{image.shape[0]}"
    line = ["ffmpeg", *raw, "-s", size, "-i", "-", "-vf", f"lut3d={cube.name}", *raw, "-"]
    codes = np.rint(image * 65535).astype("<u2").tobytes()
    done = subprocess.run(line, input=codes, capture_output=True, cwd=cube.parent, check=True)
    return np.frombuffer(done.stdout, "<u2").reshape(image.shape) / 257


@pytest.mark.parametrize(
    ("step", "pointwise"),
    [
        ("unfade", True),
        ("equalize", True),
        ({"color_balance": {"saturation": 5}}, True),
        ({"color_balance": {"mode": "intensity", "keep_mean": True}}, True),
        ({"transfer": {"from": "cineon", "to": "srgb"}}, True),
        ("ace", False),
    ],
    ids=str,
)
def test_ffmpeg_with_the_lut_is_as_near_as_is_said(tmp_path, caplog, step, pointwise):
    tifffile.imwrite(tmp_path / "in.tif", SCAN)
    output, cube = (
        enhance(tmp_path / "in.tif", tmp_path / "out.tif", steps=[step]),
        tmp_path / "a.cube",
    )
    [line] = write_grade(str(output), str(cube), None, False)
    error = np.abs(through_ffmpeg(SCAN / 255, cube) - tifffile.imread(output)).mean()
    assert float(re.search(r"([\d.]+) levels", line)[1]) == pytest.approx(error, rel=0.1, abs=0.05)
    assert (error < 1) == pointwise == ("over a level" not in caplog.text)


def test_a_large_image_is_sampled_and_unseen_colours_follow_the_curves(tmp_path, monkeypatch):
    monkeypatch.setattr(fit, "_WHOLE", 0)
    tifffile.imwrite(tmp_path / "in.tif", SCAN // 2 + 60, tile=(16, 16))
    steps = [{"transfer": {"invert": True}}]
    output = enhance(tmp_path / "in.tif", tmp_path / "out.zarr", steps=steps)
    write_grade(str(output), str(tmp_path / "a.cube"), None, False)
    anything = np.random.default_rng(0).random((20, 20, 3))
    assert np.abs(through_ffmpeg(anything, tmp_path / "a.cube") - 255 * (1 - anything)).max() < 2


@pytest.mark.parametrize("scope", ["shot", *slowly("all")])
def test_a_reel_gives_a_lut_a_shot_and_an_edl_that_reads_back(otio, tmp_path, scope):
    reel = make_reel([data.astronaut(), data.coffee(), data.chelsea()], 40, 60, scene=9)
    frames = STOCKS["red"].scanned(np.concatenate([reel[f"scene {n}"] for n in range(3)]))
    source = write_reel(tmp_path / "in", frames.astype(np.uint16) * 4, first=100) / "%06d.dpx"
    steps, grade = [{"color_balance": {"scope": scope}}], tmp_path / "grade"
    output = enhance(source, tmp_path / "out.zarr", steps=steps)
    write_grade(str(output), f"{grade}/", None, False)

    clips = otio.adapters.read_from_file(str(grade / "grade.edl"), rate=24).find_clips()
    starts = [clip.source_range.start_time.to_timecode() for clip in clips]
    assert starts == ["01:00:04:04", "01:00:04:13", "01:00:04:22"]
    pipeline = {"steps": steps, "input": {"dims": list("tyxc")}, "temporal": {"cuts": [9, 18]}}
    expected = 255 * bigenhance.enhance(frames / 255.75, pipeline)
    for n in range(3):
        found = through_ffmpeg(frames[9 * n] / 255.75, grade / f"shot-000{n + 1}.cube")
        assert np.abs(found - expected[9 * n]).mean() < 0.5
    setting = f"temporal.cuts={grade / 'grade.edl'}"
    again = enhance(source, tmp_path / "again.zarr", setting, steps=["deflicker"])
    assert record_of(again)["cuts"] == [109, 118]


def test_only_an_untouched_export_is_replaced_and_the_input_must_be_the_same(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", SCAN[:30, :30])
    output, cube = str(enhance(tmp_path / "in.tif", tmp_path / "out.tif")), tmp_path / "a.cube"
    for _ in range(2):
        write_grade(output, str(cube), None, False)
    for text, overwrite, message in [
        (cube.read_text() + "# mine\n", False, "has been edited"),
        ("LUT_3D_SIZE 2", True, "not even --overwrite"),
    ]:
        cube.write_text(text)
        with pytest.raises(bigenhance.InputError, match=message):
            write_grade(output, str(cube), None, overwrite)
        assert cube.read_text() == text
    with pytest.raises(bigenhance.InputError, match=r"ends in \.cube"):
        write_grade(output, str(tmp_path / "a.3dl"), None, False)
    tifffile.imwrite(tmp_path / "in.tif", SCAN[1:31, :30])
    with pytest.raises(bigenhance.InputError, match="not the recorded input"):
        write_grade(output, str(tmp_path / "b.cube"), None, False)
