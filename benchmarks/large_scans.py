"""How like a reduced copy a large scan looks, with and without ``as_megapixels``."""

from math import sqrt
from pathlib import Path
from typing import Annotated

import cv2
import numpy as np
import typer
from PIL import Image
from scipy import ndimage

import bigenhance
from benchmarks.bench import Bench
from benchmarks.tables import Table

_STEPS = bigenhance.screened_poisson, bigenhance.retinex, bigenhance.msrcr
_GRAIN = 4 / 255


def resized(image: np.ndarray, megapixels: float) -> np.ndarray:
    height, width = image.shape[:2]
    scale = sqrt(1e6 * megapixels / (height * width))
    method = cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC
    return cv2.resize(image, (round(scale * width), round(scale * height)), interpolation=method)


def by_lanczos(image: np.ndarray, like: np.ndarray) -> np.ndarray:
    """A copy as an image editor makes it, where ``as_megapixels`` takes each cell's mean."""
    planes = np.atleast_3d(image).transpose(2, 0, 1)
    size, method = like.shape[1::-1], Image.Resampling.LANCZOS
    small = [Image.fromarray(plane).resize(size, method) for plane in planes]
    return np.dstack(small).reshape(like.shape).clip(0, 1)


def levels_apart(large: np.ndarray, small: np.ndarray) -> float:
    return float(255 * np.abs(resized(large, 1) - small).mean())


def scanned(path: Path, megapixels: float) -> np.ndarray:
    """The picture at this size. An enlarged one is given grain."""
    with Image.open(path) as picture:
        original = np.asarray(picture.convert("L" if picture.mode == "L" else "RGB"))
    image = resized(original / np.float32(255), megapixels)
    if image.size > original.size:
        image += _GRAIN * np.random.default_rng(0).standard_normal(image.shape, np.float32)
    return image.clip(0, 1)


def detail(image: np.ndarray) -> float:
    return float((image - ndimage.uniform_filter(image, 3, axes=(0, 1))).std())


def large_scans(
    context: typer.Context,
    pictures: Annotated[list[Path], typer.Argument(exists=True, dir_okay=False)],
    megapixels: Annotated[float, typer.Option(min=2, help="Each is brought to this size.")] = 30,
) -> None:
    """A large result, reduced, beside the result on a copy of one megapixel."""
    bench: Bench = context.obj
    rows = []
    for path in pictures:
        image = scanned(path, megapixels)
        copy = resized(image, 1)
        for step in _STEPS:
            wanted, keyed = step(copy), step(image, as_megapixels=1)
            figures = (
                levels_apart(step(image), wanted),
                levels_apart(keyed, wanted),
                levels_apart(keyed, step(by_lanczos(image, copy))),
                detail(keyed) / detail(image),
            )
            rows.append([path.stem, step.__name__, *(f"{figure:.2f}" for figure in figures)])
    headings = ["picture", "step", "without the key", "with it", "from a Lanczos copy", "detail"]
    note = "Mean levels of 255. Detail is what a 3 x 3 mean removes, as a ratio to the input's."
    bench.add(Table(f"`as_megapixels: 1` at {megapixels:g} Mpx", headings, rows, [note]))
