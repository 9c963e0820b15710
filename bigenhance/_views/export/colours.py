"""The same pixels from a run's input and its output."""

from math import prod

import numpy as np

from bigenhance._engine.samples import full_scale
from bigenhance._numerics.jit import Floats
from bigenhance._numerics.windows import Window
from bigenhance._views.report.census import Imagery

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
