import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from running import slowly
from skimage import data

from bigenhance._numerics.network import WEIGHTS


@pytest.mark.parametrize("network", slowly("print", "negative", "surround"))
def test_training_makes_weights_like_the_shipped_ones_and_learns(tmp_path, network):
    for n, picture in enumerate([data.astronaut(), data.coffee(), data.chelsea()]):
        Image.fromarray(picture).save(tmp_path / f"{n}.png")
    line = [sys.executable, "-m", "training", network, tmp_path, "--output", tmp_path]
    line += ["--scans", "1", "--epochs", "4"]
    said = subprocess.check_output(line, cwd=Path(__file__).parents[1], text=True)
    first, *_, last = (
        float(row.split("loss")[1].strip(" []").split()[0]) for row in said.splitlines()
    )
    assert last < first
    with np.load(tmp_path / f"{network}.npz") as new, np.load(WEIGHTS / f"{network}.npz") as old:
        assert [own.shape for own in new.values()] == [own.shape for own in old.values()]
