"""sRGB values, the light that they stand for (IEC 61966-2-1), and its density."""

from math import log10

import numpy as np

from bigenhance._numerics.jit import Floats

FLARE = 1 / 256  # light added to everything, so that black has a density
BLACK = log10(1 + 1 / FLARE)


def from_srgb(values: Floats) -> Floats:
    curved = ((np.maximum(values, 0) + 0.055) / 1.055) ** 2.4
    return np.where(values <= 0.04045, values / 12.92, curved)


def to_srgb(light: Floats) -> Floats:
    light = np.clip(light, 0, 1)
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def density(values: Floats) -> Floats:
    """From 0 for white to ``BLACK``."""
    return -np.log10((from_srgb(np.clip(values, 0, 1)) + FLARE) / (1 + FLARE))


def from_density(densities: Floats) -> Floats:
    return to_srgb(10 ** -np.clip(densities, 0, BLACK) * (1 + FLARE) - FLARE)
