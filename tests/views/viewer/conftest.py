import os

import numpy as np
import pytest
import tifffile
from pictures import textured
from PIL import Image
from skimage import data
from viewing import step

# A third party's step that logs each tile that it measures, and waits while a file is there.
SPY = """
import os, time
from pathlib import Path
from typing import ClassVar
import numpy as np
from bigenhance.steps import Step

def seen(tile, window, folder, tag):
    with open(Path(folder, "log"), "a") as log:
        log.write(f"{tag} {os.getpid()}\\n")
    while Path(folder, f"hold-{tag}").exists():
        time.sleep(0.01)
    return 1

def same(tile, window, _):
    return tile

class Spy(Step):
    name: ClassVar[str] = "spy"
    folder: str
    tag: int = 0

    def recipe(self, image):
        whole = image.tile < 2048  # and not a stand-in's copy
        count = image.gather("seen", seen, sum, self.folder, self.tag if whole else -1)
        each = image.solve("each", np.full, (1, 1), count)
        return image.map(same, image.steady(each, 0.5), cost=0)
"""


@pytest.fixture(scope="session")
def slide(tmp_path_factory):
    """A pink photograph of 700 x 1100 pixels, in 16 bits."""
    picture = np.asarray(Image.fromarray(data.coffee()).resize((1100, 700)))
    faded = picture * [0.6, 0.8, 0.7] + [80, 20, 40] + textured(picture.shape) / 32
    path = tmp_path_factory.mktemp("slide") / "slide.tif"
    tifffile.imwrite(path, np.uint16(257 * faded), tile=(128, 128))
    return path


@pytest.fixture(scope="session")
def reel(tmp_path_factory):
    """Frames 101 to 124 of a faded print that flickers, with a cut at 113."""
    folder, rng = tmp_path_factory.mktemp("reel"), np.random.default_rng(0)
    for n in range(24):
        scene = (data.coffee() if n < 12 else data.astronaut())[::3, ::3][10:106, n : n + 128]
        faded = (scene * [0.6, 0.8, 0.7] + [70, 20, 40]) * rng.uniform(0.94, 1.06)
        Image.fromarray(np.uint8(faded)).save(folder / f"{101 + n}.png")
    return folder


@pytest.fixture
def spy(tmp_path, monkeypatch):
    """Makes its steps, and counts the tiles that they have measured."""
    (about := tmp_path / "spy-1.dist-info").mkdir()
    (about / "METADATA").write_text("Name: spy\nVersion: 1\n")
    (about / "entry_points.txt").write_text("[bigenhance.steps]\nspy = spy:Spy\n")
    (tmp_path / "spy.py").write_text(SPY)
    (tmp_path / "log").touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv(
        "PYTHONPATH", os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    )

    def made(tag, **keys):
        return step("spy", folder=str(tmp_path), tag=tag, **keys)

    def processes(tag):
        lines = (line.split() for line in (tmp_path / "log").read_text().splitlines())
        return [int(pid) for own, pid in lines if own == str(tag)]

    made.processes = processes
    return made
