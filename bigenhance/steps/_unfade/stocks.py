"""Finds the stretches of a reel that faded alike, from some of its frames.

Each frame gives a signature of its stock, with a deviation. The frames are split where that saves
more misfit than a splice costs (optimal partitioning: Jackson et al. 2005), and stretches that are
alike are then joined, however far apart.
"""

from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from bigenhance._numerics import light
from bigenhance._numerics.jit import Array, Floats
from bigenhance.steps._unfade import curves, fit
from bigenhance.steps._unfade.estimate import Estimate, estimate, likeness

_SPLICE = 18.0  # in deviations, summed over the signatures of different pictures
_WORST = 5.0  # deviations: the most that one number counts, so that an odd picture makes no stock
_SAME = 5  # levels of 255
_GREY = 3 / 255  # the chroma of grain
_MANY_HUES = 3 / 255  # the mean difference between points of one tone
_ONE_HUE = 0.9  # the probability from which a frame is taken for tinted film
_GREYER = 0.7  # a grade that suits a frame of one hue leaves at most this share of its chroma
# Where a stock's own black lies, from 0 at its lightest to 1 at its darkest; and how much the
# channels may differ in that.
_BLACK, _ALIKE = (0.85, 1.5), 0.25


class Stocks(NamedTuple):
    """A reel's grades, and what tells any frame's stock. It is recorded as a list."""

    curves: Floats  # ``(stock, c, 5)``
    warnings: Sequence[str | None]
    signatures: Floats
    frames: Array  # the indices of the frames that voted, in order
    owners: Array  # the stock of each


def votes(picture: Floats) -> bool:
    """Whether ``(3, y, x)`` densities show a picture in colour."""
    return (
        not (fit.is_blank(picture[np.newaxis]) or _is_grey(picture))
        and estimate(picture[np.newaxis]).kind[2] < _ONE_HUE
    )


def divide(pictures: Floats) -> tuple[Array, Floats]:
    """The stock of each of a reel's pictures, by first appearance, and each stock's signature."""
    each = [estimate(own[np.newaxis]) for own in pictures]
    signatures, deviations = np.array([own[2:] for own in each]).swapaxes(0, 1)
    weights = 1 / np.maximum(likeness(pictures).sum(axis=1), 1)  # a shot counts once

    def fitted(some: Sequence[int]) -> tuple[Floats, float]:
        own, spread, weight = signatures[some], deviations[some], weights[some, np.newaxis]
        middle = _weighted_median(own, weight / spread)
        return middle, float((weight * np.minimum(abs(own - middle) / spread, _WORST)).sum())

    best: list[tuple[float, list[int]]] = [(0, [0])]  # for each count of frames: cost, and splices
    for stop in range(1, len(pictures) + 1):
        tails = ((cost + fitted([*range(ends[-1], stop)])[1], ends) for cost, ends in best)
        cost, ends = min(tails)
        best.append((cost + _SPLICE, [*ends, stop]))
    groups = [[*range(*ends)] for ends in pairwise(best[-1][1])]
    while len(groups) > 1:
        pairs = combinations(groups, 2)
        loss, one, other = min(
            (fitted(a + b)[1] - fitted(a)[1] - fitted(b)[1], a, b) for a, b in pairs
        )
        if loss > _SPLICE:
            break
        groups.remove(other)
        one += other
    owners = np.empty(len(pictures), int)
    for stock, group in enumerate(groups):
        owners[group] = stock
    return owners, np.array([fitted(group)[0] for group in groups])


def graded_alike(grades: Sequence[Floats], picture: Floats) -> tuple[int, int] | None:
    """Two stocks whose grades hardly differ on a picture, so that they are better fitted as one."""
    results = [curves.each_applied(grade, picture) for grade in grades]
    pairs = combinations(range(len(grades)), 2)
    return next(((a, b) for a, b in pairs if curves.distance(results[a], results[b]) < _SAME), None)


def stock_of(stocks: Stocks, frame: int, picture: Floats) -> int | None:
    """The stock of any frame, or None for leader, black-and-white and tinted film.

    A frame is of the same stock as the voters before and after it, or of the one that it fits best.
    """
    if not len(stocks.frames) or not np.isfinite(picture).all(axis=0).any():
        return None
    around = np.searchsorted(stocks.frames, [frame + 1, frame]) - [1, 0]
    near = list(dict.fromkeys(stocks.owners[around.clip(0, len(stocks.frames) - 1)].tolist()))
    if len(near) == 1 and _has_many_hues(picture):  # as most frames have, which spares the network
        return near[0]
    if _is_grey(picture):
        return None
    found = None if fit.is_blank(picture[np.newaxis]) else estimate(picture[np.newaxis])
    if found and found.kind[2] < _ONE_HUE:
        return min(near, key=lambda stock: _misfit(found, stocks.signatures[stock]))
    # The black of a faded print has one hue too, but its own grade takes that away.
    left = {
        stock: _chroma(curves.each_applied(stocks.curves[stock], picture)).mean() for stock in near
    }
    stock = min(left, key=left.__getitem__)
    return stock if left[stock] < _GREYER * _chroma(picture).mean() else None


def own_black(frames: Sequence[Floats], pictures: Floats) -> Floats | None:
    """A frame of leader that has the cast of these pictures' blacks, and so faded with them."""
    # The end of a fade is nearly blank too, but keeps the colours of its scene.
    plain = (own for own in frames if light.from_density(own).std(axis=(1, 2)).max() < _GREY)
    coloured = [own for own in plain if np.median(_chroma(own)) > 2 * _GREY]
    lightest, darkest = estimate(pictures).curves.T[:2] if coloured else (0, 1)
    for frame in coloured:
        places = (np.median(frame, axis=(1, 2)) - lightest) / (darkest - lightest)
        if _BLACK[0] < places.min() and places.max() < min(_BLACK[1], places.min() + _ALIKE):
            return frame
    return None


def was_regraded(before: Floats, after: Floats) -> bool:
    """Whether a picture of one hue now has another."""
    if fit.is_blank(before[np.newaxis]) or votes(before):
        return False
    shift = np.nanmean(light.from_density(after) - light.from_density(before), axis=(1, 2))
    return bool(shift.std() > _GREY)


def _misfit(found: Estimate, signature: Floats) -> float:
    return float(np.minimum(abs(found.signature - signature) / found.deviation, _WORST).sum())


def _weighted_median(values: Floats, weights: Floats) -> Floats:
    """Of each column."""
    order, columns = values.argsort(axis=0, kind="stable"), np.arange(values.shape[1])
    below = weights[order, columns].cumsum(axis=0)
    return values[order[(below < below[-1] / 2).sum(axis=0), columns], columns]


def _chroma(picture: Floats) -> Floats:
    found = np.ptp(light.from_density(picture), axis=0)
    return found[np.isfinite(found)]


def _has_many_hues(picture: Floats) -> bool:
    """Whether the colours vary plainly at a given tone, as those of tinted film do not."""
    values = light.from_density(picture).reshape(3, -1)
    values = values[:, np.isfinite(values).all(axis=0)]
    by_tone = values[:, values.sum(axis=0).argsort(kind="stable")]
    return bool(abs(np.diff(by_tone)).sum() > _MANY_HUES * by_tone.size)


def _is_grey(picture: Floats) -> bool:
    return bool(np.quantile(_chroma(picture), 0.95) < _GREY)
