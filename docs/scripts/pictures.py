"""Draws the manual's pictures from the samples: ``pictures.py samples docs/images``.

``samples.py`` credits the photographs.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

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


def table(headings: list[str], rows: list[list[np.ndarray]]) -> Image.Image:
    height = WIDTH * 2 // 3
    size = len(headings) * (WIDTH + GAP) - GAP, CAPTION + len(rows) * (height + GAP) - GAP
    sheet = Image.new("RGB", size, "white")
    for column, heading in enumerate(headings):
        left = column * (WIDTH + GAP)
        ImageDraw.Draw(sheet).text((left, 0), heading, "black", font_size=20)
        for row, pictures in enumerate(rows):
            small = Image.fromarray(pictures[column]).resize((WIDTH, height), Image.LANCZOS)
            sheet.paste(small, (left, CAPTION + row * (height + GAP)))
    return sheet


def methods() -> Image.Image:
    return table([*METHODS], [[method(own) for method in METHODS.values()] for own in subjects()])


def tiles() -> Image.Image:
    picture, side = subjects()[3], 200
    rows = (np.hsplit(band, 3) for band in np.vsplit(picture, 2))
    alone = np.vstack([np.hstack([*map(bigenhance.ace, row)]) for row in rows])
    whole = bigenhance.ace(picture, tile=side)
    return table(["input", "each tile alone", "bigenhance"], [[picture, alone, whole]])


def roll(slides: Path) -> Image.Image:
    names = sorted(path.name for path in slides.iterdir())
    with TemporaryDirectory() as folder:
        bigenhance.run("faded-slide", slides, folder, set=["unfade.scope=all"])
        places = slides, Path(folder)
        rows = [[bigenhance.open(place / name).values for name in names] for place in places]
    return table(names, rows)


def main(samples: Path, images: Path) -> None:
    papers = ["flatten.paper=keep,white"]
    for name, picture in {
        "methods": methods(),
        "tiles": tiles(),
        "roll": roll(samples / "slides"),
        "slide": bigenhance.preview("faded-slide", samples / "slides/001.tif"),
        "reel": bigenhance.preview("faded-print-reel", samples / "reel"),
        "page": bigenhance.preview("uneven-document", samples / "pages/001.tif"),
        "map": bigenhance.preview("uneven-document", samples / "map.tif", sweep=papers),
        "tissue": bigenhance.preview("ace", samples / "tissue.zarr"),
    }.items():
        picture.thumbnail((2200, 750))
        picture.convert("RGB").save(images / f"{name}.jpg", quality=82)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
