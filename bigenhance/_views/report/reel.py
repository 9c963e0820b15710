"""What a page says of a reel: its brightness over time, its cuts, and which frames to show."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bigenhance._engine.planning.plan import frame_numbers
from bigenhance._numerics.jit import Array
from bigenhance._views.report import charts
from bigenhance._views.report.findings import Side

_SPREAD = 4  # evenly spaced frames, shown besides the notable ones
_LABELS = 6


@dataclass(frozen=True)
class Timeline:
    numbers: Sequence[int]  # of the frames, as their files have them
    cuts: list[int] | None  # by number; None if the run looked for none
    starts: list[int]  # the cuts, by index
    cut_positions: list[float]
    labels: list[tuple[float, int]]
    timeline: charts.Timeline  # the output's brightness, and then the input's
    flicker: list[float]  # in that order: the mean change between frames within a shot
    shown: dict[int, str]  # frames by index, with why each is of interest


def describe_reel(before: Side | None, after: Side, cuts: list[int] | None) -> Timeline:
    numbers = frame_numbers((before or after).imagery.source)
    count, listed = len(numbers), set(cuts or ())
    starts = [index for index, number in enumerate(numbers) if number in listed and index]
    series = [side.census.brightness for side in (after, before) if side]
    changes = [_changes(brightness, starts) for brightness in series]
    return Timeline(
        numbers,
        cuts,
        starts,
        # Cuts that would be drawn over one another are drawn once.
        sorted({round(charts.position(start - 0.5, count), 1) for start in starts}),
        [(charts.position(i, count), numbers[i]) for i in spread(count, _LABELS)],
        charts.timeline(series),
        [float(np.nanmean(each)) if np.isfinite(each).any() else np.nan for each in changes],
        _shown(count, starts, after.census.clipped, changes[0]),
    )


def spread(count: int, most: int) -> list[int]:
    """Up to ``most`` indices, evenly from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def _changes(brightness: Array, starts: Sequence[int]) -> Array:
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
