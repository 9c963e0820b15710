"""The papers' methods on whole images, written plainly and sharing no code with the package."""

import numpy as np
from scipy import fft


def stretched(response):
    return (response - response.min()) / (response.max() - response.min())


def per_channel(method, image, **keys):
    return np.stack([method(image[..., c], **keys) for c in range(image.shape[-1])], axis=-1)


def omega(distance, weight="inverse_distance", sigma=None):
    if weight == "uniform":
        return np.ones_like(distance)
    if weight == "gaussian":
        return np.exp(-(distance**2) / (2 * sigma**2))
    return 1 / np.where(distance > 0, distance, np.inf)


def ace_direct(values, alpha=5, slope=None, **weight):
    """Getreuer 2012, eq. 9: every pixel against every pixel of the torus. NaN has no weight."""
    height, width = values.shape
    torus = np.pad(values.astype(float), ((0, height), (0, width)), mode="symmetric")
    rows, columns = np.indices(torus.shape)
    response = np.empty(values.shape)
    for y, x in np.ndindex(values.shape):
        dy, dx = abs(rows - y), abs(columns - x)
        distance = np.hypot(np.minimum(dy, 2 * height - dy), np.minimum(dx, 2 * width - dx))
        weights = omega(distance, **weight) * ~np.isnan(torus)
        difference = torus[y, x] - np.nan_to_num(torus)
        slopes = slope(difference) if slope else np.clip(alpha * difference, -1, 1)
        response[y, x] = (weights * slopes).sum() / weights.sum()
    return response


def ace_convolver(shape, dtype=float, **weight):
    y, x = np.ogrid[: shape[0] + 1, : shape[1] + 1]
    multiplier = fft.dctn(omega(np.hypot(y, x), **weight), 1)
    multiplier = (multiplier[:-1, :-1] / multiplier[0, 0]).astype(dtype)
    return lambda plane: fft.idctn(fft.dctn(plane) * multiplier)


def ace_exact(values, alpha=5, **weight):
    """One convolution for each distinct value, as in the paper's footnote 3."""
    convolve = ace_convolver(values.shape, values.dtype, **weight)
    response = np.empty_like(values)
    for level in np.unique(values):
        here = values == level
        response[here] = convolve(np.clip(alpha * (level - values), -1, 1))[here]
    return response


def ace_levels(values, alpha=5, levels=8, **weight):
    """Section 5."""
    convolve = ace_convolver(values.shape, **weight)
    ladder = np.linspace(values.min(), values.max(), levels)
    return sum(
        np.interp(values, ladder, np.eye(levels)[j])
        * convolve(np.clip(alpha * (ladder[j] - values), -1, 1))
        for j in range(levels)
    )


def grey_levels_rms(a, b):
    return 255 * float(np.sqrt(np.mean((a - b) ** 2)))
