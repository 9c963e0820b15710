"""Pictures as a scanner sees them on film."""

from functools import partial

import numpy as np
from scipy import ndimage


def on_film(picture, *, ragged=0, holes=False, track=None, gap=6, black=0.04, seed=0):
    """A ``(y, x, 3)`` picture from 0 to 1 within a border, and the area that is surely picture.

    ``track`` is a soundtrack of variable "area" or "density", ``gap`` pixels from the picture.
    """
    rng, (height, width) = np.random.default_rng(seed), picture.shape[:2]
    top, left, right = 14, 50 + 30 * bool(track), 50
    film = np.pad(picture, ((top, top), (left, right), (0, 0)), constant_values=black)
    y, x = np.indices(film.shape[:2])

    def wander(length, smoothness):
        line = ndimage.gaussian_filter1d(rng.random(length), smoothness)
        return (line - line.min()) / np.ptp(line)

    above, below = (ragged * wander(film.shape[1], 5) for _ in range(2))
    before, after = (ragged * wander(len(film), 5)[:, None] for _ in range(2))
    film[(y < top + above) | (y >= top + height - below)] = black
    film[(x < left + before) | (x >= left + width - after)] = black
    if holes:
        film[(y % 70 < 30) & ((abs(x - 20) < 12) | (abs(x - (film.shape[1] - 20)) < 12))] = 1
    sound, middle = wander(len(film), 1.5)[:, None], left - gap - 12
    if track == "area":
        film[abs(x - middle) < 12 * sound] = 0.9
    elif track == "density":
        film[:, middle - 12 : middle + 12] = 0.2 + 0.6 * sound[..., None]
    film = (film + rng.normal(0, 0.008, film.shape)).clip(0, 1)
    return film, (top + ragged, left + ragged, top + height - ragged, left + width - ragged)


def _padded(scan, rows, columns, level):
    film = np.pad(scan, ((rows, rows), (columns, columns), (0, 0)), constant_values=level)
    return film, np.s_[rows:-rows, columns:-columns]


def _perforated(scan):
    film, (top, left, bottom, right) = on_film(scan / 255, holes=True, track="area")
    film, inside = np.rint(255 * film).astype(np.uint8), np.s_[top:bottom, left:right]
    film[inside] = scan
    return film, inside


# Each gives an 8-bit scan within a surround, and the slices of the scan.
SURROUNDS = {
    "thin border": partial(_padded, rows=3, columns=5, level=2),
    "mount": partial(_padded, rows=70, columns=50, level=9),
    "bare light": partial(_padded, rows=12, columns=20, level=255),
    "perforations and a soundtrack": _perforated,
}
