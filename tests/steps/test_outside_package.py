"""The manual's example of a step, built and installed as a package of its own."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import running
import tifffile
from clusters import running_scheduler, until
from numpy.testing import assert_allclose
from pictures import textured

MANUAL = (Path(__file__).parents[2] / "docs/adding-a-step.md").read_text()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The folder that pip installed it in."""
    source, target = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    for name, language in (("recentre.py", "python"), ("pyproject.toml", "toml")):
        (source / name).write_text(re.search(rf"(?s)```{language}\n(.*?)```", MANUAL)[1])
    offline = "--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"
    pip = sys.executable, "-m", "pip", "install", *offline, "--target", target, source
    subprocess.run(pip, check=True, capture_output=True)
    return target


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", textured((256, 320, 3), np.float32) / 2, photometric="rgb")
    Path("steps.yaml").write_text("steps: [recentre: {level: 0.45}]\noutput: {tile: 32}")
    return tmp_path


def with_path(*folders):
    paths = [*map(str, folders), *filter(None, [os.environ.get("PYTHONPATH")])]
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths)}


def command(folders, *arguments, status=0):
    done = subprocess.run(
        [*running.COMMAND, *arguments], env=with_path(*folders), capture_output=True, text=True
    )
    assert done.returncode == status, done.stderr
    return done.stdout + done.stderr


def test_it_runs_on_worker_processes_through_a_kill(site, folder):
    run = "run", "steps.yaml", "-i", "in.tif", "-o", "out.tif", "--set", "cluster.workers=1"
    run += "--set", "recentre.level=0.4"
    with subprocess.Popen(
        [*running.COMMAND, *run], env=with_path(site), start_new_session=True
    ) as first:
        until(lambda: sum(len(files) for *_, files in os.walk("out.tif.partial")) > 40)
        os.killpg(first.pid, signal.SIGKILL)
    command([site], *run)
    image = tifffile.imread("in.tif")
    expected = image - image.mean(axis=(0, 1), dtype=float) + 0.4
    assert_allclose(tifffile.imread("out.tif"), expected, atol=1e-6)
    record = json.loads(Path("out.tif.provenance.json").read_text())
    assert record["step_packages"] == {"recentre": {"package": "recentre", "version": "1.0"}}
    assert record["software"]["recentre"] == "1.0"
    assert record["stages"][1]["resumed"] >= 30
    assert not record["notices"]
    assert "undamaged" in running.command("verify", "out.tif").stdout
    said = running.command("replay", "out.tif", "-o", "again.tif", status=2).stderr
    assert "came from the package recentre 1.0" in said


def test_a_worker_without_the_package_is_named(site, folder):
    with running_scheduler(folder) as scheduler:
        keys = "-c", "scheduler", "--set", f"cluster.address={scheduler.address}"
        said = command([site], "run", "steps.yaml", "-i", "in.tif", "-o", "o.tif", *keys, status=1)
    assert "needs recentre 1.0 for a step, and has none" in said


def test_it_is_listed_and_previewed_beside_a_broken_package(site, folder):
    (broken := folder / "more/broken-2.dist-info").mkdir(parents=True)
    (broken / "METADATA").write_text("Name: broken\nVersion: 2\n")
    (broken / "entry_points.txt").write_text("[bigenhance.steps]\nlost = absent:A\nace = absent:B")
    both = site, broken.parent
    listed = command(both, "list")
    assert re.search(r"recentre +Moves each channel's mean to one level. From recentre 1.0", listed)
    assert "the step lost, of the package broken, cannot be loaded" in listed
    assert "the step ace is built in" in listed
    schema = json.loads(command([site], "schema"))
    jsonschema.validate({"steps": [{"recentre": {"level": 1}}]}, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"steps": [{"recentre": {"level": 2}}]}, schema)
    command(both, "preview", "steps.yaml", "-i", "in.tif", "--sweep", "recentre.level=0.3,0.6")
    assert Path("preview.png").stat().st_size > 10_000
    Path("lost.yaml").write_text("steps: [lost]")
    said = command(both, "plan", "lost.yaml", "-i", "in.tif", "-o", "o.tif", status=2)
    assert "error: the step lost, of the package broken, cannot be loaded" in said
