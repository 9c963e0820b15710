"""The 3D LUT that is nearest to some pairs of colours, by least squares.

First comes a curve for each channel, which carries on straight past the colours that were seen.
What the curves leave is then fitted in 3D, and fades away from those colours.

The fit is by least squares, to 131,072 pixels from up to 8 frames of a shot or 64 of a reel, and is
scored on as many others. A LUT has 33 points a side, or 65 if that is much nearer. Its curves go on
straight beyond the colours that the input has.
"""

from math import prod

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from bigenhance._engine.samples import full_scale
from bigenhance._numerics.jit import Floats
from bigenhance._numerics.windows import Window
from bigenhance._views.report.census import Imagery

_ROUNDING = 0.35 / 255  # a mean error that 8-bit rounding explains
_STIFFNESS, _SMOOTHNESS, _FADING = 1e-2, 0.3, 0.01  # each as the weight of so many samples


def nearest_lut(before: Floats, after: Floats, size: int) -> Floats:
    """A ``(red, green, blue, 3)`` table for ``(sample, 3)`` colours from 0 to 1."""
    curves = [_curve(before[:, c], after[:, c], size) for c in range(3)]
    table = np.stack(np.meshgrid(*curves, indexing="ij"), axis=-1).reshape(-1, 3)
    weights = _tetrahedral(before, size)
    # A clipped sample says only that the grade went at least that far.
    found = weights @ table
    rest = np.where((after <= 0) | (after >= 1), after - found.clip(0, 1), after - found)
    if np.abs(rest).mean() > _ROUNDING:
        steps = _differences(size, 1)
        line = steps.T @ steps
        rough = sparse.kronsum(sparse.kronsum(line, line), line) * _SMOOTHNESS
        system = (weights.T @ weights + rough + _FADING * sparse.eye_array(size**3)).tocsr()
        scaled = sparse.diags_array(1 / system.diagonal())
        for c in range(3):
            table[:, c] += cg(system, weights.T @ rest[:, c], rtol=1e-4, maxiter=100, M=scaled)[0]
    low, high = min(after.min(), 0), max(after.max(), 1)
    return table.clip(low, high).reshape(size, size, size, 3)


def applied(table: Floats, colours: Floats) -> Floats:
    return _tetrahedral(colours, len(table)) @ table.reshape(-1, 3)


def _curve(before: Floats, after: Floats, size: int) -> Floats:
    place = before.clip(0, 1) * (size - 1)
    below, rows = np.minimum(place.astype(int), size - 2), np.arange(len(place))
    entries = (
        np.append(below + 1 - place, place - below),
        (np.tile(rows, 2), np.append(below, below + 1)),
    )
    weights, bends = sparse.csr_array(entries, (len(place), size)), _differences(size, 2)
    # With one tone alone, the faintest pull towards no change decides the slope.
    pull, steps = 1e-6, _differences(size, 1)
    system = weights.T @ weights + _STIFFNESS * bends.T @ bends + pull * steps.T @ steps
    wanted = weights.T @ after + pull * steps.T @ np.full(size - 1, 1 / (size - 1))
    return np.linalg.solve(system.toarray(), wanted)


def _differences(size: int, order: int) -> sparse.csr_array:
    return sparse.csr_array(np.diff(np.eye(size), order, axis=0))


def _tetrahedral(colours: Floats, size: int) -> sparse.csr_array:
    """The weight of each of a table's points in each colour's result."""
    place = colours.clip(0, 1) * (size - 1)
    corner = np.minimum(place.astype(int), size - 2)
    order, strides = np.argsort(corner - place, axis=1), np.array([size**2, size, 1])
    fractions = np.take_along_axis(place - corner, order, axis=1)
    weights = -np.diff(fractions, axis=1, prepend=1, append=0)
    points = np.cumsum(np.column_stack([corner @ strides, strides[order]]), axis=1)
    starts = np.arange(0, weights.size + 1, 4)
    return sparse.csr_array((weights.ravel(), points.ravel(), starts), (len(place), size**3))


# --- Sampling the same pixels from a run's input and its output ---

_WHOLE = 2**24  # pixels of a picture that is read whole
_WINDOWS, _TALL, _WIDE = 61, 64, 512  # that stand for a larger one


def colours(imagery: Imagery, frame: int, count: int) -> Floats:
    """About ``count`` pixels of a frame as ``(pixel, 3)``, on the scale that others see."""
    source, decoder, area = imagery.source, imagery.decoder, imagery.area
    stored, span = imagery.frames[frame]
    windows = [area] if prod(area.shape) <= _WHOLE else _scattered(area)
    if source.stream:
        pieces = source.stream(stored, windows)
    elif len(windows) > 1 and prod(source.block) * _WINDOWS > prod(area.shape):
        whole = source.reader.read(stored, area)  # each window would decode most of it
        pieces = (whole[:, *window.within(area)] for window in windows)
    else:
        pieces = (source.reader.read(stored, window) for window in windows)
    found, places = [], np.random.default_rng(frame)
    for window, samples in zip(windows, pieces, strict=True):
        rows, columns = (places.integers(n, size=count // len(windows)) for n in window.shape)
        colour, missing = decoder.straight_colour(samples[:, rows, columns])
        values = (full_scale(decoder.header) or span).values(colour)
        found.append(values if missing is None else np.where(missing, np.nan, values))
    return np.broadcast_to(np.hstack(found).T, (sum(own.shape[1] for own in found), 3))


def _scattered(area: Window) -> list[Window]:
    """Windows from the top down, each in rows and columns of its own."""
    height, width = area.shape
    tall, wide, windows = max(min(_TALL, height // _WINDOWS), 1), min(_WIDE, width), []
    for n in range(min(_WINDOWS, height)):
        top = n * height // min(_WINDOWS, height)
        left = n * 23 % _WINDOWS * (width - wide) // (_WINDOWS - 1)
        windows.append(Window(top, left, top + tall, left + wide).moved(area.top, area.left))
    return windows
