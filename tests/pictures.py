"""Seeded test pictures, and the awkward sizes to cut them in."""

import numpy as np
from hypothesis import strategies as st
from scipy import ndimage


def textured(shape, dtype=np.uint8, seed=0):
    """Shading, hard-edged patches and grain, in each channel of a ``(y, x[, c])`` shape."""
    rng = np.random.default_rng(seed)

    def blobs(size):
        coarse = rng.standard_normal([n // size + 2 for n in shape[:2]] + list(shape[2:]))
        zoom = [size, size, 1][: len(shape)]
        return ndimage.zoom(coarse, zoom, order=1)[: shape[0], : shape[1]]

    values = 0.45 + 0.12 * blobs(90) + 0.15 * (blobs(17) > 0.3) + 0.03 * rng.standard_normal(shape)
    values = values.clip(0, 1)
    if np.dtype(dtype).kind == "f":
        return values.astype(dtype)
    return np.rint(values * np.iinfo(dtype).max).astype(dtype)


def floats(codes):
    return (codes / np.iinfo(codes.dtype).max).astype(np.float32)


def odd_shapes(most=330):
    side = st.integers(1, 12) | st.integers(40, most) | st.integers(most // 2, most)
    return st.tuples(side, side).filter(lambda shape: shape[0] * shape[1] > 8)


def tile_sizes():
    return st.integers(37, 200)
