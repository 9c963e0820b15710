"""Finds the picture in its surround: a mount, bars, bare light, or the rest of the film.

Each side is seen as lines from its edge inwards. A trained network scores every line as the first
of the picture, from what lies outside it, at it and inside it. The scores of a reel's frames are
averaged, since the picture changes and the surround does not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bigenhance._numerics import network
from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.windows import Shape, Window, spread

POINTS = 128  # samples along each row and each column
LINES, DEEPEST = 128, 60  # across an image; and from an edge, that may be surround
_RUN = 4  # samples in each mean, which quietens grain
_SPANS = slice(10, 22), slice(3, 29)  # of those means: a line's middle, and nearly all of it
_BLANK = 0.02  # of its level: the range of a frame with no picture
_FAINT = 0.01  # of the range: a step that may be noise
# Counting a surround as picture does more harm than leaving out a little picture.
_QUANTILE = 0.6
# An edge on one side alone is more often a wall or a horizon. It must then score this much, unless
# another side has a score in this range or above.
_ALONE, _OTHER_SIDE = 4.0, (1.5, 3.5)
_BEYOND, _WEDGE = 0.15, 0.1  # of the range; and the share of a line that a wedge takes
_SKEW = 0.02  # of a side
_NEAR, _SURE = 3, 0.6  # a side is sure if this share of the belief is within so many lines

SIDES = "top", "left", "bottom", "right"


class Side(NamedTuple):
    """One frame's evidence for where the picture starts."""

    scores: Floats  # for each of ``line_places`` but the first: its log odds against no surround
    steps: Floats  # how much each row or column differs from the one outside it
    lines: Floats  # the outer half of them, from 0 to 1 over the range of the picture's middle


class Picture(NamedTuple):
    window: Window
    unsure: tuple[str, ...]  # sides


def line_places(length: int) -> Array:
    """The rows or columns, from an edge, that may be the picture's first."""
    count = min(length, LINES)
    return np.rint(np.linspace(0, length - 1, count)[: count * DEEPEST // LINES]).astype(int)


def sides_of(rows: Floats, columns: Floats) -> list[Floats] | None:
    """Each side's lines, scaled to the picture's range, from ``POINTS`` samples of every line.

    It is None for a frame that is blank, or too small to have a surround.
    """
    lines = [np.nan_to_num(own).reshape(len(own), -1, _RUN).mean(axis=2) for own in (rows, columns)]
    seen = np.concatenate([own[spread(len(own), LINES)] for own in lines])
    low, high = np.quantile(seen, [0.002, 0.998])
    if high - low <= _BLANK * max(abs(low), abs(high)) or min(map(len, lines)) < 16:
        return None
    middles = [own[len(own) // 3 : -len(own) // 3, _SPANS[0]].ravel() for own in lines]
    least, greatest = np.quantile(np.concatenate(middles), [0.01, 0.99])
    width = max(greatest - least, 0.2 * (high - low))
    return [(own[::way] - least) / width for way in (1, -1) for own in lines]


def line_features(lines: Floats) -> Floats:
    """``(line, feature)``: each line's tones and texture, and how it follows the one outside it."""
    found = []
    for span in _SPANS:
        own = lines[line_places(len(lines)), span]
        ranked = np.sort(own, axis=1)
        found += [np.arcsinh(3 * ranked[:, n]) for n in (1, own.shape[1] // 2, -2)]
        texture = np.diff(own)
        found.append(np.log(abs(texture).mean(axis=1) + _FAINT / 4))
        for reach in 1, 2:
            outer = np.maximum(np.arange(len(own)) - reach, 0)
            step = own - own[outer]
            found.append(np.tanh(step / (2 * _FAINT)).mean(axis=1))
            found.append(np.log(np.sort(abs(step))[:, own.shape[1] // 4] + _FAINT / 4))
            found.append(np.arcsinh(step.mean(axis=1) / (4 * _FAINT)))
            energy = (texture**2 + texture[outer] ** 2).sum(axis=1) + _FAINT**2
            found.append(2 * (texture * texture[outer]).sum(axis=1) / energy)
    return np.stack(found, axis=1)


def in_context(features: Floats) -> Floats:
    """``(..., line, feature)`` joined with those of the nearest, the outer and the inner lines."""
    count = features.shape[-2]
    at = np.arange(count)
    near = [features[..., np.clip(at + offset, 0, count - 1), :] for offset in (-2, -1, 0, 1, 2)]
    total = np.cumsum(features, axis=-2)
    place, last = at.astype(features.dtype)[:, np.newaxis], np.minimum(at + 8, count - 1)
    outer = np.maximum(at - 1, 0)
    outside = [
        total[..., outer, :] / np.maximum(place, 1),
        np.maximum.accumulate(features, axis=-2)[..., outer, :],
        np.minimum.accumulate(features, axis=-2)[..., outer, :],
    ]
    inside = (total[..., last, :] - total) / np.maximum(last - at, 1).astype(total.dtype)[:, None]
    where = np.hstack([place / DEEPEST, np.log1p(place)]).astype(total.dtype)
    where = np.broadcast_to(where, (*features.shape[:-1], 2))
    return np.concatenate([*near, *outside, inside, where], axis=-1)


def evidence(rows: Floats, columns: Floats) -> list[Side] | None:
    """What one frame says of each of ``SIDES``, or None if it says nothing."""
    found = []
    for lines in sides_of(rows, columns) or ():
        scores = network.apply("surround", in_context(line_features(lines)))[:, 0]
        steps = abs(np.diff(lines[: len(lines) // 2, _SPANS[0]], axis=0)).mean(axis=1)
        outer = lines[: len(lines) // 2].astype(np.float32)
        found.append(Side(scores, np.insert(steps, 0, 0).astype(np.float32), outer))
    return found or None


def find_picture(frames: Sequence[list[Side] | None], whole: Window) -> Picture:
    """The picture that the frames' ``evidence`` agrees on."""
    if not (seen := [own for own in frames if own]):
        return Picture(whole, ())
    sides = [
        Side(*(np.mean(each, axis=0) for each in zip(*own, strict=True)))
        for own in zip(*seen, strict=True)
    ]
    support = np.array([np.logaddexp.reduce(side.scores[1:]) for side in sides])
    widths, unsure = [], []
    for n, (name, length, (scores, steps, _)) in enumerate(
        zip(SIDES, whole.shape * 2, sides, strict=True)
    ):
        against = np.interp(np.delete(support, n).max(), _OTHER_SIDE, [_ALONE, 0])
        belief = network.softmax(np.r_[against, scores[1:]])
        line = int(np.searchsorted(belief.cumsum(), _QUANTILE))
        widths.append(line and _first_pixel(steps, line_places(length), line))
        if belief[max(line - _NEAR, 0) : line + _NEAR + 1].sum() < _SURE:
            unsure.append(name)
    top, left, bottom, right = (_past_wedge(sides, widths, n, whole.shape) for n in range(4))
    return Picture(Window(top, left, whole.bottom - bottom, whole.right - right), (*unsure,))


def _past_wedge(sides: list[Side], widths: list[int], n: int, shape: Shape) -> int:
    """A side's width, with the wedge of surround that a skewed edge leaves."""
    lines, first, along = sides[n].lines, widths[n], 1 - n % 2
    runs = lines.shape[1]
    start, end = (-(-widths[other] * runs // shape[along]) for other in (along, along + 2))
    near = lines[first : first + round(_SKEW * shape[n % 2]) + 1, start : runs - end]
    if not (first and near.size):
        return first
    surround = np.median(lines[max(first - 3, 0)])
    shares = ((abs(near - 0.5) > 0.5 + _BEYOND) & (abs(near - surround) < 2 * _BEYOND)).mean(axis=1)
    return first + int(np.argmax(shares < shares.min() + _WEDGE))


def _first_pixel(steps: Floats, places: Array, line: int) -> int:
    """The pixel at the end of the last strong step near a line, or else the line itself."""
    start, stop = places[max(line - 2, 0)] + 1, places[min(line + 1, len(places) - 1)] + 1
    above = steps[start:stop] - np.median(steps[places[line] :])
    if not above.size or above.max() <= _FAINT:
        return int(places[line])
    return int(start + np.flatnonzero(above >= 0.25 * above.max())[-1])
