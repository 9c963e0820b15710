"""Writes the files that the guides use: ``samples.py FOLDER``. All their damage is simulated.

The photographs come with scikit-image. Eileen Collins (NASA) and the rocket (SpaceX) are in the
public domain; the cat (Stefan van der Walt) and the cup (Rachel Michetti) are CC0; and the stained
tissue (Center for Microscopy and Molecular Imaging) has no known copyright restrictions.
"""

import sys
import textwrap
from pathlib import Path

import numpy as np
import tifffile
import xarray as xr
from PIL import Image, ImageDraw
from scipy import ndimage
from skimage import data

WIDTH, HEIGHT, FRAMES = 280, 200, 6  # of the reel, and of each shot
PAPER, INK, PAGE = (236, 226, 200), (48, 40, 36), (600, 800)
TEXT = (
    "The river leaves the hills at the old mill, and turns south through the water meadows. "
    "Below the ford it is deep enough for barges in all but the driest summers. "
)


def photographs() -> list[np.ndarray]:
    return [data.astronaut()[:360], data.coffee(), data.rocket()[:, 5:], data.chelsea()]


def as_light(picture: Image.Image | np.ndarray) -> np.ndarray:
    return (np.asarray(picture) / 255) ** 2.2


def scanned(light: np.ndarray) -> np.ndarray:
    """8-bit samples, with a little grain."""
    values = light ** (1 / 2.2) + np.random.default_rng(0).normal(0, 0.004, light.shape)
    return np.rint(255 * values.clip(0, 1)).astype(np.uint8)


def faded(light: np.ndarray) -> np.ndarray:
    """Most of the cyan dye is gone, and the base is stained."""
    return 10 ** -(-np.log10(light + 0.003) * [0.45, 0.85, 0.7] + [0.04, 0.07, 0.14])


def write_reel(folder: Path) -> None:
    """A title and four slow pans, which have faded and flicker."""
    title = Image.new("RGB", (304, HEIGHT), (12, 12, 12))
    ImageDraw.Draw(title).text((80, 80), "Part one", (225, 225, 225), font_size=32)
    stills = [title]
    for picture in photographs():
        stills.append(Image.fromarray(picture).resize((304, 304 * len(picture) // len(picture[0]))))
    pans = [as_light(still)[:HEIGHT, n : n + WIDTH] for still in stills for n in range(FRAMES)]
    flicker = np.random.default_rng(0).normal(1, 0.04, (len(pans), 1, 1, 1))
    folder.mkdir(parents=True, exist_ok=True)
    for number, frame in enumerate(scanned(faded(np.stack(pans) * flicker))):
        Image.fromarray(frame).save(folder / f"{number:04}.png")


def write_slides(folder: Path) -> None:
    """Faded slides, each scanned with some of its black mount."""
    folder.mkdir(parents=True, exist_ok=True)
    for number, picture in enumerate(photographs(), 1):
        light = faded(as_light(Image.fromarray(picture).resize((540, 360))))
        mounted = np.pad(light, ((30, 30), (30, 30), (0, 0)), constant_values=0.001)
        tifffile.imwrite(folder / f"{number:03}.tif", scanned(mounted))


def lamp(width: int, height: int) -> np.ndarray:
    """Light from the upper left."""
    y, x = np.ogrid[0 : 1 : height * 1j, 0 : 1 : width * 1j]
    return (0.3 + 0.7 * np.exp(-2 * ((x - 0.15) ** 2 + (y - 0.2) ** 2)))[..., np.newaxis]


def write_pages(folder: Path) -> None:
    """Two pages of text, each with a plate."""
    folder.mkdir(parents=True, exist_ok=True)
    for number, plate in enumerate((data.coffee(), data.chelsea()), 1):
        page = Image.new("RGB", PAGE, PAPER)
        for top, repeats in ((50, 2), (510, 3)):
            text = textwrap.fill(TEXT * repeats, 60)
            ImageDraw.Draw(page).text((55, top), text, INK, font_size=18, spacing=8)
        page.paste(Image.fromarray(plate).resize((360, 240)), (120, 235))
        tifffile.imwrite(folder / f"{number:03}.tif", scanned(as_light(page) * lamp(*PAGE)))


def write_map(folder: Path) -> None:
    """Contours with a wash for the sea, and a white sheet under the same light."""
    height = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(720, 960)), 70)
    band = np.floor(4 * height / height.std())
    sheet = np.where((band < -3)[..., np.newaxis], (176, 204, 208), PAPER)
    sheet[band != ndimage.minimum_filter(band, 2)] = 140, 96, 60
    sheet = np.pad(sheet - PAPER, ((40, 40), (40, 40), (0, 0))) + PAPER
    light = lamp(*sheet.shape[1::-1])
    tifffile.imwrite(folder / "map.tif", scanned(as_light(sheet) * light))
    tifffile.imwrite(folder / "white.tif", scanned(0.9 * light.repeat(3, axis=2)))


def write_dataset(store: Path) -> None:
    """A washed-out micrograph in 16 bits, with coordinates."""
    samples = np.uint16(data.immunohistochemistry() * [70.0, 85, 80] + [36000, 30000, 33000])
    places = {name: (name, 0.5 * np.arange(512), {"units": "um"}) for name in "yx"}
    image = xr.DataArray(samples, places, ("y", "x", "c"), attrs={"stain": "DAB"})
    image.chunk(256).to_dataset(name="image").to_zarr(store, mode="w", consolidated=False)


def write_all(folder: Path) -> None:
    write_reel(folder / "reel")
    write_slides(folder / "slides")
    write_pages(folder / "pages")
    write_map(folder)
    write_dataset(folder / "tissue.zarr")


if __name__ == "__main__":
    write_all(Path(sys.argv[1]))
