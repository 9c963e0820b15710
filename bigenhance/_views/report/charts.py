"""What a page's charts show: histograms, clipping, and a reel's brightness over time."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import ceil
from typing import Any

import numpy as np

from bigenhance._engine.planning.plan import frame_numbers
from bigenhance._numerics.jit import Array
from bigenhance._views.report.census import Imagery
from bigenhance._views.report.findings import Side
from bigenhance._views.report.tones import Tones

# --- Geometry, as SVG paths in a box that the page stretches to fit ---

WIDTH, HEIGHT = 1024, 400
_STEPS = 1, 2, 5, 10, 20, 25  # per cent, between the lines of a timeline


@dataclass(frozen=True)
class LineChart:
    paths: list[str]
    levels: list[tuple[float, int]]  # of each line: its per cent from the top, and its value


def _histograms(counts: Sequence[Array]) -> list[str]:
    """An outline for each histogram, all on one scale.

    The end bins may run off the top: clipping can make them so tall that the rest would be flat.
    """
    top = 1.05 * max(int(bins[1:-1].max()) for bins in counts) or max(b.max() for b in counts) or 1
    paths = []
    for bins in counts:
        step, heights = WIDTH // len(bins), HEIGHT * (1 - np.minimum(bins / top, 1))
        paths.append(f"M0 {HEIGHT}" + "".join(f"V{y:.1f}h{step}" for y in heights) + f"V{HEIGHT}")
    return paths


def line_chart(series: Sequence[Array]) -> LineChart:
    """A line for each series of values from 0 to 1, with a gap at NaN."""
    values = 100 * np.concatenate(series)
    values = values[np.isfinite(values)]
    least, most = (values.min(), values.max()) if values.size else (0, 100)
    step = next(step for step in _STEPS if most - least <= 4 * step)
    low = min(int(least // step) * step, 100 - step)
    high = max(ceil(most / step) * step, low + step)
    return LineChart(
        [_line(HEIGHT * (high - 100 * each) / (high - low)) for each in series],
        [(100 * (high - n) / (high - low), n) for n in range(low, high + 1, step)],
    )


def _position(frame: float, frames: int) -> float:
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
            point = f"{WIDTH * _position(frame, len(heights)) / 100:.1f} {heights[frame]:.1f}"
            commands.append(f"L{point}" if drawing else f"M{point}h0")
            drawing = True
    return "".join(commands)


# --- Histograms and clipped shares, before and after, channel by channel ---

_PLAIN = {1: ["Grey"], 3: ["Red", "Green", "Blue"]}


@dataclass(frozen=True)
class Figures:
    """One channel's statistics, before or after. The mean and shares are from 0 to 1, or NaN."""

    outline: str
    mean: float
    black: float
    white: float
    black_count: int
    white_count: int


@dataclass(frozen=True)
class Channel:
    name: str
    hue: str  # a class of the style sheet
    before: Figures | None
    after: Figures


def channel_charts(before: Side | None, after: Side) -> list[Channel]:
    sides = [side.census.tones for side in (after, before) if side]
    found = []
    for c, name in enumerate(_names(after.imagery)):
        outlines = _histograms([tones.histogram[c] for tones in sides])
        new, *old = (_figures(tones, c, line) for tones, line in zip(sides, outlines, strict=True))
        hue = name.lower() if name.capitalize() in _PLAIN[3] else "plain"
        found.append(Channel(name, hue, old[0] if old else None, new))
    return found


def worst_clipping(side: Side | None) -> tuple[float, float] | None:
    """The greatest share of any channel at black, and at white."""
    return tuple(np.fmax.reduce(side.census.tones.clipped, axis=1).tolist()) if side else None


def exact_counts(side: Side | None) -> dict[str, Any] | None:
    """The numbers behind the charts, as JSON."""
    if side is None:
        return None
    tones, frames = side.census.tones, side.census.brightness.tolist()
    return {
        "histogram": tones.histogram.tolist(),
        "black": tones.black.tolist(),
        "white": tones.white.tolist(),
        "brightness": [None if np.isnan(value) else value for value in frames],
    }


def _figures(tones: Tones, c: int, outline: str) -> Figures:
    black, white = tones.clipped[:, c].tolist()
    counts = int(tones.black[c]), int(tones.white[c])
    return Figures(outline, float(tones.means[c]), black, white, *counts)


def _names(imagery: Imagery) -> list[str]:
    colours, listed = imagery.decoder.colours, imagery.source.details.tags.get("channels", ())
    plain = _PLAIN.get(len(colours)) or [f"Channel {c}" for c in colours]
    return [
        str(listed[c].get("label") or name) if c < len(listed) else name
        for c, name in zip(colours, plain, strict=True)
    ]


# --- A reel's brightness over time, its cuts, and which frames to show ---

_SPREAD = 4  # evenly spaced frames, shown besides the notable ones
_LABELS = 6


@dataclass(frozen=True)
class ReelTimeline:
    numbers: Sequence[int]  # of the frames, as their files have them
    cuts: list[int] | None  # by number; None if the run looked for none
    starts: list[int]  # the cuts, by index
    cut_positions: list[float]
    labels: list[tuple[float, int]]
    timeline: LineChart  # the output's brightness, and then the input's
    flicker: list[float]  # in that order: the mean change between frames within a shot
    shown: dict[int, str]  # frames by index, with why each is of interest


def describe_reel(before: Side | None, after: Side, cuts: list[int] | None) -> ReelTimeline:
    numbers = frame_numbers((before or after).imagery.source)
    count, listed = len(numbers), set(cuts or ())
    starts = [index for index, number in enumerate(numbers) if number in listed and index]
    series = [side.census.brightness for side in (after, before) if side]
    changes = [_brightness_steps(brightness, starts) for brightness in series]
    return ReelTimeline(
        numbers,
        cuts,
        starts,
        # Cuts that would be drawn over one another are drawn once.
        sorted({round(_position(start - 0.5, count), 1) for start in starts}),
        [(_position(i, count), numbers[i]) for i in spread(count, _LABELS)],
        line_chart(series),
        [float(np.nanmean(each)) if np.isfinite(each).any() else np.nan for each in changes],
        _shown(count, starts, after.census.clipped, changes[0]),
    )


def spread(count: int, most: int) -> list[int]:
    """Up to ``most`` indices, evenly from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def _brightness_steps(brightness: Array, starts: Sequence[int]) -> Array:
    """Each frame's step from the one before it; NaN for the first of a shot."""
    changes = np.abs(np.diff(brightness, prepend=np.nan))
    changes[starts] = np.nan
    return changes


def _shown(count: int, starts: list[int], clipped: Array, changes: Array) -> dict[int, str]:
    shown = dict.fromkeys(spread(count, _SPREAD), "")
    if starts:
        shots = list(pairwise([0, *starts, count]))
        shown = {sum(shots[n]) // 2: f"shot {n + 1:,}" for n in spread(len(shots), _SPREAD)}
    for values, reason in (clipped, "most clipped"), (changes, "largest step in brightness"):
        if (values > 0).any():
            index = int(np.nanargmax(values))
            shown[index] = ", ".join(filter(None, [shown.get(index), reason]))
    return dict(sorted(shown.items()))
