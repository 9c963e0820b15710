"""Which frames or images need a look, from how each differs from its input."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from bigenhance._numerics.jit import Array, Floats
from bigenhance._views.report.census import Census

_GAIN, _VISIBLE = 3, 0.015  # of the grain, and its least deviation that matters
_CLIPPED = 0.05  # a share of the samples
# A restoration changes all pictures alike, so a change counts when it is this far from the usual
# one, or twice as large in itself. Both are shares of the range from black to white.
_BRIGHTER, _RECOLOURED = 0.15, 0.12
_FEWEST = 4  # pictures that show what is usual


@dataclass(frozen=True)
class Concern:
    first: int  # indices of frames, or of a batch's images
    last: int
    worst: int
    score: float  # times its limit, of the reason that is furthest past it
    reasons: tuple[str, ...]


def changes(before: Census, after: Census) -> Floats:
    """For each frame: the gain in grain, the new clipping, and the change of each mean colour."""
    gain = np.where(after.grain >= _VISIBLE, after.grain / np.maximum(before.grain, 1e-4), 1)
    colour = after.means - before.means
    brighter = after.brightness - before.brightness
    hue = colour - brighter[:, np.newaxis] if colour.shape[1] == 3 else np.zeros((len(gain), 3))
    return np.nan_to_num(np.column_stack([gain, after.clipped - before.clipped, brighter, hue]))


def concerns(changed: Floats, starts: Sequence[int]) -> list[Concern]:
    """The runs of pictures that need a look, worst first. None crosses any of ``starts``."""
    usual = np.median(changed, axis=0) if len(changed) >= _FEWEST else changed
    sizes = [_sizes(changed), _sizes(changed - usual)]
    colour = np.maximum(sizes[0] / 2, sizes[1]) / [_BRIGHTER, _RECOLOURED]
    scores = np.column_stack([changed[:, :2] / [_GAIN, _CLIPPED], colour])
    greatest, shot = scores.max(axis=1), np.searchsorted(starts, range(len(scores)), "right")
    found = []
    for (_, past), run in groupby(range(len(scores)), lambda n: (shot[n], greatest[n] >= 1)):
        if past:
            indices = list(run)
            worst = indices[int(greatest[indices].argmax())]
            reasons = _reasons(changed[worst], scores[worst] >= 1)
            found.append(Concern(indices[0], indices[-1], worst, greatest[worst], reasons))
    return sorted(found, key=lambda concern: -concern.score)


def _sizes(changed: Floats) -> Floats:
    return np.column_stack([np.abs(changed[:, 2]), np.linalg.norm(changed[:, 3:], axis=1)])


def _reasons(changed: Floats, past: Array) -> tuple[str, ...]:
    gain, clipped, brighter, *hue = changed.tolist()
    strongest = int(np.abs(hue).argmax())
    towards = (("cyan", "red"), ("magenta", "green"), ("yellow", "blue"))[strongest]
    texts = (
        f"noise is {gain:.1f} times as strong",
        f"{clipped:.0%} more of it is clipped",
        f"brightness changed by {brighter:+.0%} of the range",
        f"its hue moved towards {towards[hue[strongest] > 0]}",
    )
    return tuple(text for text, counts in zip(texts, past, strict=True) if counts)
