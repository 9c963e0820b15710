"""Draws the pictures of methods.md into a folder: ``pictures.py FOLDER``.

The photographs come with scikit-image. The rocket (SpaceX) and Eileen Collins (NASA) are in the
public domain; the cat (Stefan van der Walt) and the cup (Rachel Michetti) are CC0.
"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from skimage import data

import bigenhance

WIDTH, GAP, CAPTION = 300, 6, 26
METHODS = {
    "input": np.asarray,
    "ace": bigenhance.ace,
    "screened_poisson": lambda image: bigenhance.screened_poisson(image, scale="15%"),
    "retinex": bigenhance.retinex,
    "msrcr": bigenhance.msrcr,
    "hue_contrast": bigenhance.hue_contrast,
    "color_balance": bigenhance.color_balance,
}


def codes(values: np.ndarray) -> np.ndarray:
    return np.rint(values).clip(0, 255).astype(np.uint8)


def subjects() -> list[np.ndarray]:
    """Dusk, faded dyes, uneven light and a flat scan. The last three faults are imitated."""
    cat = data.chelsea()
    lamp = np.linspace(1.2, 0.25, cat.shape[1])[:, np.newaxis]
    return [
        data.rocket(),
        codes(data.astronaut()[:341] * [0.6, 0.4, 0.5] + [95, 50, 70]),
        codes(cat * lamp),
        codes(data.coffee() * 0.5 + 60),
    ]


def main(folder: Path) -> None:
    height, rows = WIDTH * 2 // 3, subjects()
    size = len(METHODS) * (WIDTH + GAP) - GAP, CAPTION + len(rows) * (height + GAP) - GAP
    sheet = Image.new("RGB", size, "white")
    for column, (name, method) in enumerate(METHODS.items()):
        left = column * (WIDTH + GAP)
        ImageDraw.Draw(sheet).text((left, 0), name, "black", font_size=20)
        for row, subject in enumerate(rows):
            small = Image.fromarray(method(subject)).resize((WIDTH, height), Image.LANCZOS)
            sheet.paste(small, (left, CAPTION + row * (height + GAP)))
    sheet.save(folder / "methods.jpg", quality=85)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
