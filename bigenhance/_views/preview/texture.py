"""Gives an averaged image back the spread of values that it had at full size.

Stretches and balances follow the tails of a histogram, which averaging trims. So the pixels of
each cell, which is shown as one, are moved apart without moving their mean; and in each group of
cells, the most extreme pixels take the most extreme values known to lie there.
Arrays are ``(c, y, x)`` on the 0..1 scale, in whole cells, with NaN for missing samples.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bigenhance._numerics.jit import Array, Floats

CELL = 4  # pixels on a side
GROUP = 32
_DITHER = np.array([[0, 8, 2, 10], [12, 4, 14, 6], [3, 11, 1, 9], [15, 7, 13, 5]])  # Bayer's
_NORMAL = ndtri((_DITHER + 0.5) / _DITHER.size)
_GRAIN = (_NORMAL / _NORMAL.std()).astype(np.float32)
_MOST_GAIN = 2.0
_FLAT = 0.1  # the share of cells that are taken to hold nothing but grain


class Texture(NamedTuple):
    """The variation that averaging removed from one channel."""

    gain: float = 1.0  # for the differences that are left within a cell
    grain: float = 0.0  # the deviation of noise that left no trace

    @classmethod
    def fitted(cls, full: Floats, left: Floats) -> "Texture":
        """Estimate it from some cells' variances, at full size and after averaging."""
        known = np.isfinite(full + left)
        if not known.any():
            return cls()
        lost, kept = np.maximum(full - left, 0)[known], float(left[known].mean())
        grain = float(np.quantile(lost, _FLAT))
        detail = max(float(lost.mean()) - grain, 0) / kept if kept else 0
        return cls(min((1 + detail) ** 0.5, _MOST_GAIN), grain**0.5)


def cell_means(values: Floats) -> Floats:
    return _each_cell(np.add, values) / CELL**2


def cell_extremes(values: Floats) -> tuple[Floats, Floats]:
    return _each_cell(np.fmin, values), _each_cell(np.fmax, values)


def roughen(values: Floats, textures: list[Texture], bounds: Floats) -> None:
    """Add texture in place, within each channel's ``bounds``. Cells with NaN are left alone."""
    for plane, (gain, grain), (low, high) in zip(values, textures, bounds.tolist(), strict=True):
        means = cell_means(plane)
        rows = plane.reshape(-1, CELL, plane.shape[1])
        rough = rows * np.float32(gain)
        rough += (means * np.float32(1 - gain)).repeat(CELL, axis=1)[:, np.newaxis]
        rough += np.tile(grain * _GRAIN, means.shape[1])
        rough.clip(low, high, out=rough)
        drift = means - cell_means(rough.reshape(plane.shape))
        rough += drift.repeat(CELL, axis=1)[:, np.newaxis]
        rough.clip(low, high, out=rough)
        np.copyto(rows, rough, where=np.isfinite(rough) if np.isnan(means).any() else True)


def plant(values: Floats, extremes: Floats) -> Array:
    """Put the ``(2, c, x)`` extremes of a row of groups into it, where they lie beyond its own.

    Returns a row for each changed sample: its channel, y and x, and the y and x of the sample
    that is most like what it was.
    """
    planted = [np.empty((0, 5), np.intp)]
    for sign, known in zip((-1, 1), extremes, strict=True):
        channels, groups = np.nonzero(np.isfinite(known))
        columns = groups[:, np.newaxis] * GROUP + np.arange(GROUP)
        scores = sign * values[channels[:, np.newaxis], :, columns.clip(max=values.shape[2] - 1)]
        scores[columns >= values.shape[2]] = np.nan
        scores = np.fmax(scores, -np.inf).reshape(len(groups), GROUP * values.shape[1])
        each, first = np.arange(len(groups)), scores.argmax(axis=1)
        beyond = sign * known[channels, groups] > scores[each, first]
        scores[each, first] = -np.inf
        second = scores.argmax(axis=1)
        (x, y), (x2, y2) = (np.divmod(at, values.shape[1]) for at in (first, second))
        chosen = beyond & np.isfinite(scores[each, second])
        found = np.stack([channels, y, columns[each, x], y2, columns[each, x2]], axis=1)[chosen]
        values[*found.T[:3]] = known[channels, groups][chosen]
        planted.append(found)
    return np.concatenate(planted)


def _each_cell(combine: np.ufunc, values: Floats) -> Floats:
    # NumPy reduces slowly along a short last axis.
    rows = combine.reduce(values.reshape(*values.shape[:-2], -1, CELL, values.shape[-1]), axis=-2)
    cells = combine(rows[..., 0::CELL], rows[..., 1::CELL])
    for start in range(2, CELL):
        combine(cells, rows[..., start::CELL], out=cells)
    return cells
