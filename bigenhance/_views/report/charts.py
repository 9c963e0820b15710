"""The geometry of charts, as SVG paths in a box that the page stretches to fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np

from bigenhance._numerics.jit import Array

WIDTH, HEIGHT = 1024, 400
_STEPS = 1, 2, 5, 10, 20, 25  # per cent, between the lines of a timeline


@dataclass(frozen=True)
class Timeline:
    paths: list[str]
    levels: list[tuple[float, int]]  # of each line: its per cent from the top, and its value


def histograms(counts: Sequence[Array]) -> list[str]:
    """An outline for each histogram, all on one scale.

    The end bins may run off the top: clipping can make them so tall that the rest would be flat.
    """
    top = 1.05 * max(int(bins[1:-1].max()) for bins in counts) or max(b.max() for b in counts) or 1
    paths = []
    for bins in counts:
        step, heights = WIDTH // len(bins), HEIGHT * (1 - np.minimum(bins / top, 1))
        paths.append(f"M0 {HEIGHT}" + "".join(f"V{y:.1f}h{step}" for y in heights) + f"V{HEIGHT}")
    return paths


def timeline(series: Sequence[Array]) -> Timeline:
    """A line for each series of values from 0 to 1, with a gap at NaN."""
    values = 100 * np.concatenate(series)
    values = values[np.isfinite(values)]
    least, most = (values.min(), values.max()) if values.size else (0, 100)
    step = next(step for step in _STEPS if most - least <= 4 * step)
    low = min(int(least // step) * step, 100 - step)
    high = max(ceil(most / step) * step, low + step)
    return Timeline(
        [_line(HEIGHT * (high - 100 * each) / (high - low)) for each in series],
        [(100 * (high - n) / (high - low), n) for n in range(low, high + 1, step)],
    )


def position(frame: float, frames: int) -> float:
    """A frame's position, in per cent of a timeline's width: the middle of its interval."""
    return 100 * (frame + 0.5) / frames


def _line(heights: Array) -> str:
    """An SVG path. If frames outnumber columns, each keeps its extremes, so no flash is lost."""
    commands, drawing = [], False
    for column in np.array_split(np.arange(len(heights)), min(len(heights), WIDTH)):
        known = column[np.isfinite(heights[column])]
        if not known.size:
            drawing = False
            continue
        for frame in sorted({known[heights[known].argmin()], known[heights[known].argmax()]}):
            point = f"{WIDTH * position(frame, len(heights)) / 100:.1f} {heights[frame]:.1f}"
            commands.append(f"L{point}" if drawing else f"M{point}h0")
            drawing = True
    return "".join(commands)
