import shutil

import pytest


@pytest.fixture(autouse=True)
def _needs_ffmpeg():
    if not shutil.which("ffmpeg"):
        pytest.skip("needs ffmpeg on the PATH")
