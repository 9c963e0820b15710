"""The papers' algorithms on whole 8-bit RGB images, with bigenhance's default parameters.

Unlike the tests' oracles they are written for speed: float32, transforms on all cores, what the
channels share computed once, and histograms in place of sorting where samples are integers.
"""

from collections.abc import Callable

import numpy as np
from dask.system import CPU_COUNT
from scipy import fft

_CODES = np.arange(256, dtype=np.float32)


def frequencies(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Of the DCT-II, in radians a pixel: a column and a row."""
    y, x = (np.arange(n, dtype=np.float32) * (np.pi / n) for n in shape[:2])
    return y[:, None], x


def filtered(planes: np.ndarray, multiplier: np.ndarray) -> np.ndarray:
    spectrum = fft.dctn(planes, axes=(-2, -1), workers=CPU_COUNT)
    spectrum *= multiplier
    return fft.idctn(spectrum, axes=(-2, -1), workers=CPU_COUNT, overwrite_x=True)


def color_balance(image: np.ndarray, saturation: float = 0.1) -> np.ndarray:
    """Limare et al. 2011, by histogram."""
    return _each_channel(image, lambda codes: _rounded(_balance_table(codes, saturation))[codes])


def equalize(image: np.ndarray) -> np.ndarray:
    """Getreuer 2012, eq. 1."""
    return _each_channel(image, lambda codes: _rounded(_cumulated(codes) / codes.size)[codes])


def screened_poisson(
    image: np.ndarray, lambda_: float = 1e-4, saturation: float = 0.1
) -> np.ndarray:
    """Morel et al. 2014, algorithm 1: balance, filter, balance."""
    y, x = frequencies(image.shape)
    c = y**2 + x**2
    multiplier = c / (c + lambda_)

    def enhance(codes: np.ndarray) -> np.ndarray:
        values = filtered(_balance_table(codes, saturation)[codes], multiplier)
        dark, light = _ranks(values.size, saturation)
        # NumPy selects one rank with vector instructions, but not two at once.
        ordered = np.partition(values, dark, axis=None)
        low = ordered[dark]
        ordered.partition(light)
        return _rounded(_stretched(values, low, ordered[light]))

    return _each_channel(image, enhance)


def retinex(
    image: np.ndarray, lower: float = 3, upper: float = 20, channel_std: float = 40
) -> np.ndarray:
    """Morel et al. 2009, eqs. 16 and 17."""
    y, x = frequencies(image.shape)
    # 4 - 2 cos y - 2 cos x, in a form that float32 can hold at low frequencies.
    symbol = 4 * np.sin(y / 2) ** 2 + 4 * np.sin(x / 2) ** 2
    symbol[0, 0] = np.inf
    multiplier = 1 / symbol

    def enhance(codes: np.ndarray) -> np.ndarray:
        values = codes.astype(np.float32)
        values *= channel_std / values.std()
        source = np.zeros_like(values)
        for plane, total in ((values, source), (values.T, source.T)):
            step = plane[1:] - plane[:-1]
            kept = step.clip(-upper, upper)
            kept *= np.abs(step) > lower
            total[1:] += kept
            total[:-1] -= kept
        solution = filtered(source, multiplier)
        return _rounded(_stretched(solution, solution.min(), solution.max()))

    return _each_channel(image, enhance)


def _each_channel(image: np.ndarray, enhance: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    return np.stack([enhance(image[..., c]) for c in range(image.shape[2])], axis=-1)


def _cumulated(codes: np.ndarray) -> np.ndarray:
    return np.bincount(codes.ravel(), minlength=256).cumsum()


def _ranks(size: int, saturation: float) -> tuple[int, int]:
    clipped = int(saturation * size / 100)
    return clipped, size - 1 - clipped


def _balance_table(codes: np.ndarray, saturation: float) -> np.ndarray:
    bounds = np.searchsorted(_cumulated(codes), _ranks(codes.size, saturation), "right")
    return _stretched(_CODES, *bounds.tolist())


def _stretched(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return ((values - low) / (high - low)).clip(0, 1)


def _rounded(values: np.ndarray) -> np.ndarray:
    return np.rint(255 * values).astype(np.uint8)
