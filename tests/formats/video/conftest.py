import shutil

import pytest

import bigenhance


@pytest.fixture(autouse=True)
def _needs_ffmpeg():
    if not shutil.which("ffmpeg"):
        pytest.skip("needs ffmpeg on the PATH")


@pytest.fixture
def run(tmp_path, client):
    """Runs steps, by default none. Gives the output's path, and its notices as one text."""

    def run(source, name, steps=(), **output):
        pipeline = {"steps": list(steps), "output": output}
        record = bigenhance.run(pipeline, source, tmp_path / name, client=client)
        return tmp_path / name, "\n".join(record["notices"])

    return run
