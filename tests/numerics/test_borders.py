import csv
import json

import numpy as np
import pytest
from faded import STOCKS
from PIL import Image
from skimage import data
from strips import on_film

from bigenhance._numerics import borders
from bigenhance._numerics.windows import Window, spread


def picture_in(grey):
    rows, columns = (spread(n, borders.POINTS) for n in grey.shape)
    seen = borders.evidence(grey[:, columns], grey[rows].T)
    return borders.find_picture([seen], Window.whole(grey.shape)).window


@pytest.mark.parametrize("stock", ["sound", "red"])
@pytest.mark.parametrize("picture", [data.chelsea, data.coffee])
@pytest.mark.parametrize(
    "keys",
    [
        {"ragged": 7},
        {"holes": True},
        {"holes": True, "track": "area"},
        {"holes": True, "track": "area", "gap": 0},
        {"holes": True, "track": "density", "ragged": 6},
    ],
    ids=str,
)
def test_the_picture_is_found_on_film(picture, stock, keys):
    film, expected = on_film(picture()[:300, :440] / 255, **keys)
    grey = np.where(film > 0.97, film, STOCKS[stock].faded(film)).mean(axis=2)
    assert np.abs(np.subtract(picture_in(grey), expected)).max() <= (3 if "ragged" in keys else 0)


def test_a_soft_shadow_is_no_border():
    grey = data.chelsea()[:300, :440].mean(axis=2) / 255
    grey = 0.03 + grey * np.interp(np.arange(440), [60, 200], [0, 1]) ** 0.8
    assert picture_in(grey) == (0, 0, 300, 440)


def test_real_overscans_lose_their_surround_and_photographs_nothing(shared):
    def grey(path):
        return np.asarray(Image.open(path).convert("RGB")).mean(axis=2) / 255

    folder = shared / "restoration"
    _, *rows = csv.reader((folder / "film/SOURCES.tsv").read_text().splitlines(), delimiter="\t")
    for name, inside in (row[:2] for row in rows if row[1]):
        scan = grey(folder / "film" / name)  # the label keeps a margin from the picture's edge
        off = np.subtract(picture_in(scan), json.loads(inside)) / np.tile(scan.shape, 2)
        assert np.abs(off).max() < 0.04, name
    for path in folder.glob("photos/*.jpg"):
        assert picture_in(photograph := grey(path)) == (0, 0, *photograph.shape), path.name
