"""Tests against a real Slurm, real mounts and a real S3 server: ``make test-cluster``."""

from pathlib import Path

import pytest
from clusters import news  # noqa: F401
from slurm import bindfs, cancel_all, or_skip, real_slurm


def pytest_ignore_collect(config):
    """These are slow and need root, so they run only when they are named."""
    named = (Path(argument.partition("::")[0]).resolve() for argument in config.args)
    return not any(path.is_relative_to(Path(__file__).resolve().parent) for path in named) or None


@pytest.fixture(scope="module")
def daemons():
    with or_skip(real_slurm()):
        yield


@pytest.fixture
def slurm(daemons, tmp_path, monkeypatch):
    """An empty queue, and an empty working folder, which is given."""
    folder = tmp_path / "work"
    folder.mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setenv("DASK_TEMPORARY_DIRECTORY", str(tmp_path))
    yield folder
    cancel_all()


@pytest.fixture
def mount(tmp_path):
    with or_skip(bindfs(tmp_path)) as path:
        yield path
