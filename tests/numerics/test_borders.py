import numpy as np
import pytest
from faded import STOCKS
from skimage import data
from strips import on_film

from bigenhance._numerics import borders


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
    rows, columns = (borders.spread(n, borders.POINTS) for n in grey.shape)
    found = borders.find_picture(grey[:, columns], grey[rows].T)
    assert np.abs(np.subtract(found, expected)).max() <= (3 if "ragged" in keys else 0)


def test_a_soft_shadow_is_no_border():
    grey = data.chelsea()[:300, :440].mean(axis=2) / 255
    grey = 0.03 + grey * np.interp(np.arange(440), [60, 200], [0, 1]) ** 0.8
    rows, columns = (borders.spread(n, borders.POINTS) for n in grey.shape)
    assert borders.find_picture(grey[:, columns], grey[rows].T) == (0, 0, 300, 440)
