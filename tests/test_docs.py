import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose
from pictures import textured

from bigenhance._engine.arrays import enhance
from bigenhance._engine.samples import Decoder
from bigenhance._formats.base import Axes, Header

ROOT = Path(__file__).parents[1]


def test_the_reference_is_current():
    generated = subprocess.check_output([sys.executable, ROOT / "docs/reference.py"], text=True)
    assert (ROOT / "docs/reference.md").read_text() == generated, "run: make reference"


def test_the_worked_example_of_a_step_runs(tmp_path):
    [source] = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/adding-a-step.md").read_text())
    (tmp_path / "recentre.py").write_text(source)
    step = runpy.run_path(str(tmp_path / "recentre.py"))["Recentre"](level=0.4)
    image = textured((50, 70, 3), np.float32) / 2
    decoder = Decoder(Header(Axes(("y", "x", "c"), image.shape, 0, 1, 2), image.dtype))
    expected = image - image.mean(axis=(0, 1), dtype=float) + 0.4
    assert_allclose(enhance(image, [step], decoder, 32), expected, atol=1e-6)


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
