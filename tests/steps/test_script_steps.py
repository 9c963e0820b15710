"""Steps that the user's own script defines."""

import json
import os
import re
import subprocess
import sys
from functools import lru_cache, partial
from pathlib import Path
from typing import ClassVar

import dask.array as da
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from pictures import textured
from pydantic import ConfigDict, field_validator
from running import slowly

import bigenhance
from bigenhance.steps import Step

MANUAL = (Path(__file__).parents[2] / "docs/adding-a-step.md").read_text()
RECENTRE = re.search(r"(?s)```python\n(.*?)```", MANUAL)[1]
# The manual's step, made to fail in its last row of tiles for as long as a file is there.
SCRIPT = RECENTRE.replace(
    "        result = tile.blank(window)\n",
    "        if window.bottom == 96 and os.path.exists('fail'):\n"
    "            raise RuntimeError('asked to fail')\n"
    "        result = tile.blank(window)\n",
)
SCRIPT += """
import os, sys, bigenhance

if __name__ == "__main__":
    pipeline = {"steps": [Recentre(level=0.4)], "output": {"tile": 32}}
    bigenhance.run(pipeline, *sys.argv[1:3], set=sys.argv[3:])
"""


@pytest.fixture
def image(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", picture := textured((96, 130, 3), np.float32) / 2, photometric="rgb")
    return picture


def recentred(image, level):
    return (image - image.mean(axis=(0, 1), dtype=float) + level).clip(0, 1)


def run_script(text, *arguments, fails=None):
    Path("script.py").write_text(text)
    line = sys.executable, "script.py", *arguments
    done = subprocess.run(line, capture_output=True, text=True)
    assert (fails in done.stderr) if fails else done.returncode == 0, done.stderr


def resumed(output):
    stages = json.loads(Path(f"{output}.provenance.json").read_text())["stages"]
    return sum(stage["resumed"] for stage in stages if "sums" in stage["name"])


@pytest.mark.parametrize(
    "cluster", [(), *slowly(("cluster.workers=2",))], ids=["threads", "processes"]
)
def test_a_script_resumes_its_own_step(image, cluster):
    Path("fail").touch()
    run_script(SCRIPT, "in.tif", "out.tif", *cluster, fails="asked to fail")
    os.remove("fail")
    run_script(SCRIPT, "in.tif", "out.tif", *cluster)
    assert_allclose(tifffile.imread("out.tif"), recentred(image, 0.4), atol=1e-6)
    assert resumed("out.tif") == 15


def test_changed_code_starts_afresh_and_a_comment_changes_nothing(image):
    Path("fail").touch()
    run_script(SCRIPT, "in.tif", "out.tif", fails="asked to fail")
    os.remove("fail")
    changed = SCRIPT.replace("(sums.total /", "(0.5 * sums.total /")
    run_script(changed, "in.tif", "out.tif")
    expected = (image - image.mean(axis=(0, 1), dtype=float) / 2 + 0.4).clip(0, 1)
    assert_allclose(tifffile.imread("out.tif"), expected, atol=1e-6)
    assert resumed("out.tif") == 0
    record = Path("out.tif.provenance.json").read_text()
    run_script(f"# A comment.\n{changed}", "in.tif", "out.tif")
    assert Path("out.tif.provenance.json").read_text() == record


def test_a_batch_pools_it_on_worker_processes(image):
    os.mkdir("in")
    for name, gain in (("a", 1), ("b", 0.5)):
        tifffile.imwrite(f"in/{name}.tif", gain * image, photometric="rgb")
    run_script(SCRIPT, "in", "out/", "cluster.workers=1", "recentre.scope=all")
    expected = (image - 0.75 * image.mean(axis=(0, 1), dtype=float) + 0.4).clip(0, 1)
    assert_allclose(tifffile.imread("out/a.tif"), expected, atol=1e-6)


def defined(text=RECENTRE, **names):
    """The step's class, as a notebook's cell defines it."""
    exec(text, cell := {"__name__": "__main__", **names})
    return cell["Recentre"]


@pytest.mark.parametrize("wrap", [np.asarray, partial(da.from_array, chunks=40)])
def test_enhance_takes_it_with_set(image, wrap):
    pipeline = {"steps": [defined()()], "output": {"tile": 32}}
    result = bigenhance.enhance(wrap(image), pipeline, set=["recentre.level=0.3"])
    assert_allclose(result, recentred(image, 0.3), atol=1e-6)
    with pytest.raises(bigenhance.InputError, match="there is no step 'recentre'"):
        bigenhance.enhance(image, {"steps": ["recentre"]})


def test_shots_take_it_and_its_output_is_verified_and_reported_but_not_replayed(image):
    step, reel = defined(), np.stack([image] * 3)
    tifffile.imwrite("reel.tif", reel, photometric="rgb", metadata={"axes": "TYXS"})
    shots = [
        {"frames": [1, 1], "set": {"recentre": {"level": 0.3}}},
        {"frames": [2, 2], "steps": [step(level=0.4)]},
    ]
    record = bigenhance.run({"steps": [step()], "shots": shots}, "reel.tif", "out.tif")
    expected = [recentred(image, level) for level in (0.5, 0.3, 0.4)]
    assert_allclose(tifffile.imread("out.tif"), expected, atol=1e-6)
    assert record["replayable"] is False
    bigenhance.verify("out.tif")
    assert "cannot be replayed" in bigenhance.report("out.tif").read_text(encoding="utf-8")
    with pytest.raises(bigenhance.InputError, match="a Python script defined its step recentre"):
        bigenhance.replay("out.tif", "again.tif")


def scaling(factor):
    return lambda: factor


@pytest.mark.parametrize(
    ("use", "make"),
    [
        ("EXTRA", lambda n: n),
        ("EXTRA[1]", lambda n: np.array([0, n])),
        ("EXTRA['a']", lambda n: {"a": n}),
        ("EXTRA()", scaling),
        ("EXTRA()", lambda n: lru_cache(scaling(n))),
        ("EXTRA()", lambda n: partial(float, n)),
        ("EXTRA.gain", lambda n: type("Settings", (), {"gain": n})()),
    ],
)
def test_a_value_that_the_code_uses_counts(image, use, make):
    text = RECENTRE.replace("self.level - mean", f"{use} - mean")

    def run(level):
        return bigenhance.run({"steps": [defined(text, EXTRA=make(level))()]}, "in.tif", "out.tif")

    assert run(0.25) == run(0.25)
    with pytest.raises(bigenhance.InputError, match=r"the code of its step recentre.*has changed"):
        run(0.3)


def test_a_default_and_a_key_count(image):
    bigenhance.run({"steps": [defined()()]}, "in.tif", "out.tif")
    other = defined(RECENTRE.replace("default=0.5", "default=0.4"))
    for step, words in (
        (other(), "has changed"),
        (defined()(level=0.4), "level was 0.5, and is 0.4"),
    ):
        with pytest.raises(bigenhance.InputError, match=words):
            bigenhance.run({"steps": [step]}, "in.tif", "out.tif")


class Nameless(Step):
    pass


class Impostor(Step):
    name: ClassVar[str] = "ace"


class WithArray(Step):
    model_config = ConfigDict(arbitrary_types_allowed=True)
    name: ClassVar[str] = "with_array"
    table: np.ndarray


class Doubling(Step):
    name: ClassVar[str] = "doubling"
    gain: float

    @field_validator("gain")
    @classmethod
    def _doubled(cls, gain):
        return 2 * gain


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        ([Nameless()], "Nameless needs a name"),
        ([Impostor()], "the name of another step, 'ace'"),
        ([defined()(), defined()()], "the name of another step, 'recentre'"),
        ([Doubling], r"is a class; write Doubling\(\)"),
        ([WithArray(table=np.ones(3))], "a key that JSON cannot hold"),
        ([Doubling(gain=1)], "is not the same when it is made again"),
    ],
)
def test_a_step_that_cannot_be_used_is_refused(image, steps, words):
    with pytest.raises(bigenhance.InputError, match=words):
        bigenhance.enhance(image, {"steps": steps})
