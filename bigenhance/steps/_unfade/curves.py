"""``unfade``'s curves, as ``(c, 5)``: each channel's five numbers, in the order of ``NAMES``."""

from typing import Any

import numpy as np

from bigenhance._numerics import light
from bigenhance._numerics.jit import Floats
from bigenhance._numerics.light import BLACK

UNCHANGED = np.array([0, BLACK, 0, BLACK, 0])
NAMES = "lightest", "darkest", "white", "black", "bulge"
MOST_GAIN = 8.0
# A correction at one tone is this much weaker at the far end of the scale.
_FALL = 0.8


def unchanged(channels: int) -> Floats:
    return np.tile(UNCHANGED, (channels, 1))


def applied(curve: Floats, densities: Floats) -> Floats:
    lightest, darkest, white, black, bulge = curve
    x = (densities - lightest) / (darkest - lightest)
    inside = np.clip(x, 0, 1)
    return white + (black - white) * x + bulge * inside * (1 - inside)


def each_applied(curves: Floats, densities: Floats) -> Floats:
    """For densities with their channels first."""
    return applied(curves.T.reshape(5, -1, *[1] * (densities.ndim - 1)), densities)


def distance(densities: Floats, others: Floats) -> float:
    """The mean difference between two renderings of some points, in levels of 255."""
    return 255 * float(np.nanmean(abs(light.from_density(densities) - light.from_density(others))))


def gains(curves: Floats) -> Floats:
    return (curves[:, 3] - curves[:, 2]) / (curves[:, 1] - curves[:, 0])


def described(curves: Floats) -> dict[str, Any]:
    return dict(zip(NAMES, curves.T, strict=True))


def weakened(curves: Floats, share: float) -> Floats:
    """Curves that go only this share of the way."""
    none = np.column_stack([curves[:, :2], curves[:, :2], np.zeros(len(curves))])
    return none + share * (curves - none)


def limited(curves: Floats) -> Floats:
    """Curves that never turn back, and do not make grain of a dye that is all but gone."""
    curves = curves.copy()
    reach = np.clip(curves[:, 3] - curves[:, 2], 0.01, MOST_GAIN * abs(curves[:, 1] - curves[:, 0]))
    curves[:, 3], curves[:, 4] = curves[:, 2] + reach, curves[:, 4].clip(-0.9 * reach, 0.9 * reach)
    return curves


def through(curves: Floats, patch: Floats, wanted: Floats | float) -> Floats:
    """The curves, shifted to take a patch to a density. No other tone is moved further than it."""
    place = np.clip((patch - curves[:, 0]) / (curves[:, 1] - curves[:, 0]), 0, 1)
    # The shift at x is in proportion to 1 - _FALL (x - place)^2.
    terms = 1 - _FALL * place**2, 1 - _FALL * (1 - place) ** 2, np.full(len(place), _FALL)
    shift = np.column_stack([curves[:, :2], *terms])
    amounts = (wanted - each_applied(curves, patch)) / np.maximum(each_applied(shift, patch), 0.5)
    return np.column_stack([curves[:, :2], curves[:, 2:] + amounts[:, np.newaxis] * shift[:, 2:]])
