"""The Kodak suite, or scikit-image's photographs in its place."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from PIL import Image
from skimage import data

Count = Annotated[int | None, typer.Option(min=1, help="Use only this many pictures.")]
Shrink = Annotated[int, typer.Option(min=1, help="Reduce the pictures this many times.")]
_STAND_INS = "astronaut", "coffee", "chelsea", "rocket", "immunohistochemistry"


@dataclass(frozen=True)
class Suite:
    pictures: dict[str, np.ndarray]
    """8-bit RGB."""
    description: str


def load(kodak: Path | None, count: int | None, shrink: int) -> Suite:
    if kodak:
        paths = sorted(kodak.glob("*.png"))[:count]
        found = {path.stem: Image.open(path).convert("RGB") for path in paths}
    else:
        found = {name: Image.fromarray(getattr(data, name)()) for name in _STAND_INS[:count]}
    pictures = {name: np.array(picture.reduce(shrink)) for name, picture in found.items()}
    words = f"{len(found)} {'Kodak' if kodak else 'scikit-image'} picture{'s' * (len(found) > 1)}"
    if shrink > 1:
        words += f" at 1/{shrink} size"
    return Suite(pictures, words if kodak else f"{words} (no Kodak folder was given)")
