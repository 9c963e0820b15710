"""The papers' methods on whole images, written plainly and sharing no code with the package."""

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import spsolve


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


def balanced(values, saturation=0.1):
    """Limare et al. 2011, by sorting."""
    dark, light = saturation if isinstance(saturation, tuple | list) else (saturation, saturation)
    ordered = np.sort(values[~np.isnan(values)]).astype(float)
    low = ordered[int(dark * len(ordered) / 100 + 1e-9)]
    high = ordered[-1 - int(light * len(ordered) / 100 + 1e-9)]
    return np.clip((values - low) / (high - low), 0, 1)


def equalized(values):
    """Getreuer 2012, eq. 1."""
    return np.searchsorted(np.sort(values, axis=None), values, "right") / values.size


def screened_poisson(values, lambda_=1e-4, saturation=0.1):
    """Morel et al. 2014, algorithm 1, in float64."""
    y, x = (np.pi * np.arange(n) / n for n in values.shape)
    c = y[:, None] ** 2 + x**2
    filtered = fft.idctn(fft.dctn(balanced(values, saturation)) * c / (c + lambda_))
    return balanced(filtered, saturation)


def retinex_source(values, model="land", lower=3, upper=20, channel_std=40):
    """Morel et al. 2009, eqs. 4, 8, 16 and 17, for values on a scale of 0 to 255."""
    values = values.astype(float)
    if channel_std:
        values = values * (channel_std / np.nanstd(values))
    upper = upper or np.inf

    def f(t):
        return np.where(np.abs(t) > lower, np.clip(t, -upper, upper), 0)

    edged = np.pad(values, 1, mode="edge")
    neighbours = edged[1:-1, 2:], edged[2:, 1:-1], edged[1:-1, :-2], edged[:-2, 1:-1]
    differences = [np.nan_to_num(values - neighbour) for neighbour in neighbours]
    if model == "land":
        return sum(map(f, differences))
    if model == "horn":
        return f(sum(differences))
    norm = np.sqrt(differences[0] ** 2 + differences[1] ** 2)
    right, down = (d * f(norm) / np.maximum(norm, 1e-30) for d in differences[:2])
    return np.diff(right, axis=1, prepend=0) + np.diff(down, axis=0, prepend=0)


def poisson_by_dct(source):
    y, x = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in source.shape)
    symbol = y[:, None] + x
    symbol[0, 0] = np.inf
    return fft.idctn(fft.dctn(source) / symbol)


def poisson_by_elimination(source):
    """Eq. 6 as a sparse system. One more unknown absorbs the mean."""

    def path(n):
        steps = sparse.eye(n - 1, n, 1) - sparse.eye(n - 1, n)
        return steps.T @ steps

    laplacian = sparse.kronsum(path(source.shape[1]), path(source.shape[0]))
    ones = np.ones((source.size, 1))
    system = sparse.block_array([[laplacian, ones], [ones.T, None]], format="csc")
    return spsolve(system, np.append(source, 0))[:-1].reshape(source.shape)


def retinex(values, solve=poisson_by_dct, **keys):
    return stretched(solve(retinex_source(values, **keys)))
