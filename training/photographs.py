"""Random views of the photographs in a folder."""

from pathlib import Path

import numpy as np
from numpy.random import Generator
from PIL import Image

_SIDE = 160  # the networks see only small copies
_SUFFIXES = {".jpg", ".jpeg", ".png", ".tif", ".tiff", ".webp"}


def load(folder: Path) -> list[Image.Image]:
    pictures = []
    for path in sorted(folder.rglob("*")):
        if path.suffix.lower() in _SUFFIXES:
            (picture := Image.open(path).convert("RGB")).thumbnail((_SIDE, _SIDE))
            pictures.append(picture)
    return pictures


def view(
    picture: Image.Image, shape: tuple[int, int], random: Generator, sharp: bool
) -> np.ndarray:
    """``(y, x, 3)`` sRGB values of a random crop. If ``sharp``, they are samples, and not means."""
    sides = np.array(picture.size) * np.minimum(random.uniform(0.55, 1.3, 2), 1)
    corner = random.random(2) * (picture.size - sides)
    method = Image.Resampling.NEAREST if sharp else Image.Resampling.BICUBIC
    crop = picture.resize(shape[::-1], method, (*corner, *(corner + sides)))
    return np.asarray(crop, np.float32)[:, :: random.choice([1, -1])] / 255
