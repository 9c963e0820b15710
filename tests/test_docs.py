import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from faded import STOCKS, colour_error, make_reel
from running import command
from skimage import data

ROOT = Path(__file__).parents[1]


def test_the_reference_is_current():
    subprocess.run([sys.executable, ROOT / "docs/reference.py", "--check"], check=True)


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def follow(page, folder):
    """Run a page's commands in a folder, and save its YAML under the name that it is given."""
    text = (ROOT / "docs" / page).read_text()
    for block in re.finditer(r"(?s)```(sh|yaml)\n(.*?)```", text):
        if block[1] == "yaml":
            name = re.findall(r"`(\w+\.yaml)`", text[: block.start()])[-1]
            (folder / name).write_text(block[2])
        for line in block[2].splitlines() if block[1] == "sh" else ():
            command(*shlex.split(line)[1:], cwd=folder)


def test_the_tutorial(tmp_path):
    picture = data.astronaut()[::4, ::4] / 255
    tifffile.imwrite(tmp_path / "scan.tif", scan := STOCKS["red"].scanned(picture))
    follow("tutorial.md", tmp_path)
    restored = tifffile.imread(tmp_path / "restored.tif")
    assert colour_error(picture, restored / 255) < colour_error(picture, scan / 255) / 2


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs the ffmpeg program")
def test_the_walkthrough(tmp_path):
    def ffmpeg(line, frames=None):
        given = {"cwd": tmp_path, "input": frames, "capture_output": True, "check": True}
        return subprocess.run(["ffmpeg", *line.split()], **given).stdout

    reel = make_reel([data.astronaut(), data.coffee(), data.chelsea()], 64, 96, scene=6)
    original = np.concatenate([reel[f"scene {n}"] for n in range(3)])
    raw, scan = "-f rawvideo -pix_fmt rgb24", STOCKS["red"].scanned(original)
    tone = "-f lavfi -i sine=d=0.75 -c:a pcm_s16le"
    ffmpeg(f"{raw} -s 96x64 -r 24 -i - {tone} -c:v ffv1 -pix_fmt bgr0 reel.mkv", scan.tobytes())
    follow("walkthrough.md", tmp_path)

    def frames(name, filters=""):
        found = np.frombuffer(ffmpeg(f"-i {name} {filters} {raw} -"), np.uint8)
        return found.reshape(original.shape).astype(float)

    first, master = frames("first.mkv"), frames("master.mkv")
    assert colour_error(original, first / 255) < colour_error(original, scan / 255) / 2
    assert np.array_equal(first[12:], master[12:])
    assert np.abs(master - (0.6 * first + 0.4 * scan))[6:12].mean() < 0.5
    assert np.abs(frames("viewing.mp4") - master).mean() < 6
    graded = frames("reel.mkv", "-vf lut3d=grade/shot-0002.cube")
    assert np.abs(graded - master)[6:12].mean() < 1
    assert "003  AX" in (tmp_path / "grade/grade.edl").read_text()
