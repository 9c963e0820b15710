"""Convolution with half-sample symmetric boundaries, by DCT (Martucci 1994)."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from bigenhance._numerics.jit import Floats
from bigenhance._numerics.windows import Shape


def convolve(planes: Floats, multiplier: Floats) -> Floats:
    """Multiply the DCT-II coefficients of a plane, or of ``(y, x, k)`` planes, in their precision.

    Planes side by side in the last axis are transformed nearly twice as fast as one by one.
    """
    spectrum = fft.dctn(planes, axes=(0, 1))
    spectrum *= multiplier if planes.ndim == 2 else multiplier[..., np.newaxis]
    return fft.idctn(spectrum, axes=(0, 1), overwrite_x=True)


def sampled(
    weight: Callable[[Floats], Floats], shape: Shape, spacing: tuple[float, float] = (1, 1)
) -> Floats:
    """The multiplier of a weight that depends on torus distance (Getreuer 2012, section 3.1)."""
    y, x = np.ogrid[: shape[0] + 1, : shape[1] + 1]
    distance = np.sqrt((y * spacing[0]) ** 2 + (x * spacing[1]) ** 2)
    return fft.dctn(weight(distance), type=1, overwrite_x=True)[:-1, :-1]


def frequencies(shape: Shape, spacing: tuple[float, float] = (1, 1)) -> tuple[Floats, Floats]:
    """The frequencies of the DCT-II coefficients in radians per pixel, as a column and a row."""
    y, x = (np.pi * np.arange(n) / (n * step) for n, step in zip(shape, spacing, strict=True))
    # float32, because multipliers are applied in float32 and can be as large as a tile.
    return y.astype(np.float32)[:, np.newaxis], x.astype(np.float32)[np.newaxis, :]
