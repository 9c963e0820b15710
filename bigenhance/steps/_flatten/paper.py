"""Finds a page's paper, and the light that falls on it, on a coarse grid of cells.

The paper is the largest bright set of cells that are joined by small steps and have one colour.
A thin-plate spline through those cells alone, in the logarithm of the light, is the lighting.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from bigenhance._numerics.jit import Array, Floats

CELLS, POINTS = 64, 6  # along a side of the picture, and along a side of a cell
_BRIGHT, _NEAR = 0.85, 0.88  # a cell's ground is its points near this quantile, by this ratio
_DARK = 1e-3  # added to the light, so that black has a logarithm
# In the logarithm: the step between cells of one paper, in brightness and in colour; and how far a
# cell of paper may be from the surface.
_STEP, _HUE_STEP, _HUE, _DARKER, _LIGHTER = 0.07, 0.03, 0.08, 0.05, 0.15
_STIFF, _HUE_STIFF, _ROUNDS = 30.0, 60.0, 5
_BEYOND = 0.15  # how far the surface may leave the range that it has on the paper


class Cells(NamedTuple):
    """What each cell shows between any lines and letters. NaN is a cell with no samples."""

    ground: Floats  # ``(c, y, x)`` light
    grain: Floats  # the ground's deviation, as a share of its light
    peak: Floats  # ``(c, y, x)``: the most light

    @classmethod
    def of(cls, points: Floats) -> "Cells":
        """From ``(c, CELLS * POINTS, CELLS * POINTS)`` light."""
        split = points.reshape(-1, CELLS, POINTS, CELLS, POINTS).swapaxes(2, 3)
        split = split.reshape(len(points), CELLS, CELLS, -1).astype(float)
        grey = np.nan_to_num(split.mean(axis=0), nan=-1)
        level = np.quantile(grey, _BRIGHT, axis=-1, keepdims=True, method="higher")
        near = (grey >= _NEAR * level) & (grey <= level / _NEAR) & (grey >= 0)
        counts = np.where(near.any(axis=-1), near.sum(axis=-1), np.nan)
        ground = split.sum(axis=-1, where=near) / counts
        mean = ground.mean(axis=0)
        variance = ((grey - mean[..., np.newaxis]) ** 2).sum(axis=-1, where=near) / counts
        return cls(ground, np.sqrt(variance) / (mean + 1e-9), np.fmax.reduce(split, axis=-1))


def lighting(ground: Floats) -> tuple[Floats, Array]:
    """The ``(c, y, x)`` light that paper would show in each cell, and the cells that are paper."""
    scale = np.nan_to_num(ground).max() + 1e-12  # a microscope may use little of its range
    logs = np.log(np.nan_to_num(ground).clip(0) / scale + _DARK)
    grey, present = logs.mean(axis=0), np.isfinite(ground.sum(axis=0))
    hues = logs - grey
    if not (paper := _largest_bright_part(grey, hues, present)).any():
        return np.ones_like(logs), paper
    usual = np.median(hues[:, paper], axis=1).reshape(-1, 1, 1)
    weights = np.where(paper & (abs(hues - usual).max(axis=0) < _HUE), 1.0, 0.0)
    weights = weights if weights.any() else paper.astype(float)
    for _ in range(_ROUNDS):
        [surface], tints = _spline([grey], weights, _STIFF), _spline(hues, weights, _HUE_STIFF)
        # Washes and dense print only darken paper, so dark cells lose their weight sooner.
        miss = (grey - surface) / np.where(grey < surface, _DARKER / 2, _LIGHTER / 2)
        off = abs(hues - tints).max(axis=0) / (_HUE / 2)
        close = present & (abs(miss) < 4) & (off < 3)
        weights = (paper | close) / (1 + miss**2 + off**2) ** 2
    paper = weights > 0.02 * weights.max()
    surface = surface.clip(surface[paper].min() - _BEYOND, surface[paper].max() + _BEYOND)
    return scale * np.exp(surface + tints), paper


def _largest_bright_part(grey: Floats, hues: Floats, present: Array) -> Array:
    cells = np.arange(grey.size).reshape(grey.shape)
    one, other = np.hstack(
        [[cells[:-1].ravel(), cells[1:].ravel()], [cells[:, :-1].ravel(), cells[:, 1:].ravel()]]
    )
    steps = np.vstack([grey.ravel() / _STEP, hues.reshape(len(hues), -1) / _HUE_STEP])
    joined = abs(steps[:, one] - steps[:, other]).max(axis=0) < 1
    joined &= present.ravel()[one] & present.ravel()[other]
    links = scipy.sparse.coo_array((joined[joined], (one[joined], other[joined])), (grey.size,) * 2)
    _, parts = scipy.sparse.csgraph.connected_components(links, directed=False)
    worth = np.bincount(parts, (present * np.exp(1.5 * grey)).ravel())
    return present & (parts == worth.argmax()).reshape(grey.shape)


def _spline(planes: Any, weights: Floats, stiffness: float) -> Floats:
    """The surfaces that best trade their weighted distance from the planes against bending."""
    solver = scipy.sparse.linalg.splu(
        (scipy.sparse.diags_array(weights.ravel()) + stiffness * _bending()).tocsc()
    )
    found = [solver.solve((weights * plane).ravel()) for plane in planes]
    return np.reshape(found, (-1, CELLS, CELLS))


@cache
def _bending() -> Any:
    """A thin plate's energy, with a trace of tension so that a few cells still decide it."""
    same = scipy.sparse.eye_array(CELLS)
    slope, curve = (scipy.sparse.csr_array(np.diff(np.eye(CELLS), n, axis=0)) for n in (1, 2))
    terms = (curve, same, 1), (same, curve, 1), (slope, slope, 2)
    tension = (slope, same, 1e-7), (same, slope, 1e-7)
    return sum(share * scipy.sparse.kron(y.T @ y, x.T @ x) for y, x, share in (*terms, *tension))
