"""Fades a short reel, restores it on dask, and draws it before and after: ``demo.py FOLDER``.

The fading is simulated. The photographs come with scikit-image: Eileen Collins (NASA) and the
rocket (SpaceX) are in the public domain; the cat (Stefan van der Walt) and the cup (Rachel
Michetti) are CC0.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from skimage import data

import bigenhance

WIDTH, HEIGHT, FRAMES, GAP, CAPTION = 280, 200, 6, 6, 28


def shot(picture: np.ndarray) -> np.ndarray:
    """A slow pan, as light from 0 to 1."""
    image = Image.fromarray(picture).resize((304, 304 * len(picture) // picture.shape[1]))
    return np.stack([np.asarray(image)[:HEIGHT, n:][:, :WIDTH] / 255 for n in range(FRAMES)]) ** 2.2


def faded(light: np.ndarray) -> np.ndarray:
    """Most of the cyan dye is gone, and the base is stained. Then come flicker and grain."""
    rng = np.random.default_rng(0)
    light = light * rng.normal(1, 0.04, (len(light), 1, 1, 1))
    density = -np.log10(light + 0.003) * [0.45, 0.85, 0.7] + [0.04, 0.07, 0.14]
    values = (10**-density) ** (1 / 2.2) + rng.normal(0, 0.004, light.shape)
    return np.rint(255 * values.clip(0, 1)).astype(np.uint8)


folder = Path(sys.argv[1])
title = Image.new("RGB", (304, HEIGHT), (12, 12, 12))
ImageDraw.Draw(title).text((80, 80), "Part one", (225, 225, 225), font_size=32)
pictures = np.asarray(title), data.astronaut(), data.coffee(), data.rocket()[:, 5:], data.chelsea()
scan = faded(np.concatenate([shot(picture) for picture in pictures]))
shutil.rmtree(folder / "faded", ignore_errors=True)
(folder / "faded").mkdir(parents=True)
for number, frame in enumerate(scan):
    Image.fromarray(frame).save(folder / f"faded/{number:04}.png")

result = folder / "restored"
bigenhance.run("faded-print-reel", folder / "faded", result, overwrite=True, progress=True)

rows = {"faded": "A faded reel (the fading is simulated)", "restored": "faded-print-reel"}
sheet = Image.new("RGB", (len(pictures) * (WIDTH + GAP) - GAP, 2 * (CAPTION + HEIGHT)), "white")
for row, (name, caption) in enumerate(rows.items()):
    top = row * (CAPTION + HEIGHT)
    ImageDraw.Draw(sheet).text((0, top + 3), caption, "black", font_size=19)
    for column in range(len(pictures)):
        with Image.open(folder / name / f"{column * FRAMES + FRAMES // 2:04}.png") as frame:
            sheet.paste(frame, (column * (WIDTH + GAP), top + CAPTION))
sheet.save(folder / "before-after.png")
print(f"Open {folder / 'before-after.png'}. For the record: bigenhance info {result}")
