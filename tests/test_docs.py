"""The guides, followed as written on the sample files. ``make docs`` checks the manual's links."""

import doctest
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from faded import colour_error
from PIL import Image
from running import command
from viewing import viewing

import bigenhance

ROOT = Path(__file__).parents[1]
SAMPLES = runpy.run_path(str(ROOT / "docs/scripts/samples.py"))


def test_the_reference_is_current():
    subprocess.run([sys.executable, ROOT / "docs/scripts/reference.py", "--check"], check=True)


def test_links_outside_the_site_lead_somewhere():
    for page in ROOT.glob("*.md"):
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (ROOT / target).exists(), f"{page.name}: {target}"


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    SAMPLES["write_all"](folder := tmp_path_factory.mktemp("samples"))
    return folder


@pytest.fixture
def follow(samples, tmp_path, monkeypatch):
    """Runs a page's commands and examples, and saves each file under the name that precedes it."""
    shutil.copytree(samples, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def run(page):
        text, names = (ROOT / "docs" / page).read_text(), {}
        for block in re.finditer(r"(?s)(?:`([\w.]+)`:\n\n)?```(\w+)\n(.*?)```", text):
            name, language, body = block.groups()
            if name:
                Path(name).write_text(body)
            elif language == "console":
                for session in re.split(r"(?m)^\$ ", body)[1:]:
                    check(*session.splitlines())
            elif language == "pycon":
                examples = doctest.DocTestParser().get_doctest(body, names, page, page, 0)
                runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
                assert not runner.run(examples, clear_globs=False).failed
                names = examples.globs

    return run


def check(line, *shown):
    """The command must succeed, and print each line that is shown. ``...`` stands for any text."""
    _, *words = shlex.split(line)
    if words[0] == "view":
        with viewing(*words[1:]) as viewer:
            assert not viewer.solved()["error"]
            printed = viewer.address
    else:
        done = command(*words)
        printed = done.stdout + done.stderr
    for wanted in shown:
        pattern = ".*".join(map(re.escape, wanted.split("...")))
        assert re.search(f"(?m)^{pattern}$", printed), f"{line}\n{printed}"


def error(folder, number):
    """How far a slide is from the photograph that it was made of."""
    original = Image.fromarray(SAMPLES["photographs"]()[number - 1]).resize((540, 360))
    found = tifffile.imread(f"{folder}/{number:03}.tif")[30:-30, 30:-30]
    return colour_error(np.asarray(original)[::4, ::4] / 255, found[::4, ::4] / 255)


def test_the_start(follow):
    follow("start.md")
    shutil.copy("restored.tif", "001.tif")
    assert error(".", 1) < error("slides", 1) / 2


def test_a_box_of_slides(follow):
    follow("guides/slides.md")
    assert error("roll", 4) < error("first", 4) / 1.5
    assert np.ptp(tifffile.imread("wall.tif")[60:120, 355:380].mean(axis=(0, 1))) < 2


def test_a_reel(follow):
    follow("guides/reel.md")
    master, copy = (bigenhance.open(name).values / 1 for name in ("master.mkv", "viewing.mp4"))
    plain = bigenhance.enhance(bigenhance.open("reel/%04d.png").compute(), "faded-print-reel")
    change = master - plain.values
    assert np.abs(change[12:]).max() <= 1
    red, _, blue = change[6:12].mean(axis=(0, 1, 2))
    assert red - blue > 5
    assert np.abs(copy - master).mean() < 6
    assert "005  AX" in Path("grade/grade.edl").read_text()


def test_maps_and_pages(follow):
    follow("guides/pages.md")
    assert tifffile.imread("even/001.tif")[:, -20:].mean() > 253
    margin = tifffile.imread("master.tif")[-20:].mean(axis=(0, 2))
    assert np.ptp(margin) < 4


@pytest.mark.parametrize("guide", ["python", "viewer", "cluster", "reprocessing"])
def test_the_other_guides_print_what_they_show(follow, guide):
    follow(f"guides/{guide}.md")
