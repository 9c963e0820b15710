from typing import Annotated, ClassVar

import pytest
from pydantic import Field

from bigenhance.steps._registry import BUILT_IN
from bigenhance.steps._shared.base import Step

Percent = Annotated[float, Field(ge=0, lt=50)]


class Smooth(Step):
    """A step with a keyword for a key, and a key that is a number or a pair."""

    name: ClassVar[str] = "smooth"

    lambda_: float = Field(1e-2, ge=0, alias="lambda")
    """The strength."""
    saturation: Percent | tuple[Percent, Percent] = 0.1
    """The share to clip."""


@pytest.fixture
def smooth(monkeypatch):
    monkeypatch.setitem(BUILT_IN, "smooth", Smooth)


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes a file under a fresh working directory, and returns its relative name."""
    monkeypatch.chdir(tmp_path)

    def write_file(content, name="restore.yaml"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    return write_file
