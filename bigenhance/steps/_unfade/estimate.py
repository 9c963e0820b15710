"""What a trained network makes of some pictures' densities, given as ``(picture, 3, y, x)``.

It sees only statistics: each channel's quantiles, the colours at each tone, and how the channels
vary together from point to point. Shading changes all dyes alike, so the last shows how much of
each dye is left. ``training/fading.py`` has the fading that it learnt from.
"""

from typing import NamedTuple

import numpy as np

from bigenhance._numerics import network
from bigenhance._numerics.jit import Array, Floats

KINDS = "sound", "faded", "monochrome"  # the last is black-and-white, tinted or toned
CURVES, KIND, SIGNATURE, DEVIATION = slice(0, 9), slice(9, 12), slice(12, 19), slice(19, 26)
USUAL = np.array([0.15, 2.1, 0])  # white, black and bulge, which the outputs are added to
OPPONENTS = np.array([[1, 1, 1], [1, -1, 0], [0, -1, 1]]) / [[3], [1], [1]]  # grey, red, blue

_LEAST_RANGE = 0.1
_QUANTILES = np.array([0.003, 0.015, 0.06, 0.2, 0.5, 0.8, 0.94, 0.985, 0.997])
_TONES = np.array([0, 0.01, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 0.99])  # where bands start, by rank
_HUES = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])  # directions in red and blue
_CHROMAS = np.array([-0.12, -0.05, -0.015, 0.015, 0.05, 0.12])  # the edges of a histogram
_MOST_POINTS = 2**15
_NEIGHBOUR = 24  # a point is compared with the one this fraction of the side away


class Estimate(NamedTuple):
    curves: Floats  # ``(3, 5)``, if the pictures have faded
    kind: Floats  # the probability of each of ``KINDS``
    # What stays the same along a stock, whatever it shows: how its black, white and grey scan.
    signature: Floats
    deviation: Floats  # of each number in the signature


def estimate(pictures: Floats, negative: bool = False) -> Estimate:
    """The pictures must have some points with all three channels."""
    found, ends = features(pictures, negative)
    outputs = network.apply("negative" if negative else "print", found)
    curves = np.column_stack([ends, USUAL + outputs[CURVES].reshape(3, 3)])
    kind = network.softmax(outputs[KIND])
    return Estimate(curves, kind, outputs[SIGNATURE], deviations(outputs))


def deviations(outputs: Floats) -> Floats:
    return np.exp(outputs[..., DEVIATION].clip(max=5)) + 0.01


def features(pictures: Floats, negative: bool) -> tuple[Floats, Floats]:
    """The network's input, and ``(3, 2)``: the densities that the curves start and end at."""
    step = max(pictures.shape[-1] // _NEIGHBOUR, 1)
    shifted = (
        pictures[..., :-step, :-step],
        pictures[..., step:, :-step],
        pictures[..., :-step, step:],
    )
    points, pairs = _present(pictures), _present(np.concatenate(shifted, axis=1))
    quantiles = _ranked(points, _QUANTILES)
    low, width = (
        quantiles[:, :1],
        np.maximum(np.ptp(quantiles, axis=1, keepdims=True), _LEAST_RANGE),
    )
    grey, *chroma = np.einsum("oc,cp->op", OPPONENTS, (points - low) / width)
    by_tone = np.array([grey, *chroma]).take(_order(grey), axis=1)
    found = [
        quantiles,
        (quantiles[:, 1:-1] - low) / width,
        np.log(width),
        *_colours_by_tone(by_tone),
        *_shading(pairs),
        *_among_pictures(pictures),
    ]
    ends = np.hstack([low + width, low] if negative else [low, low + width])
    return np.concatenate([np.ravel(own) for own in found]), ends


def likeness(pictures: Floats) -> Floats:
    """The squared correlation of each picture with each. A blank one is like none."""
    step = max(pictures.shape[-1] // _NEIGHBOUR, 1)
    grey = pictures[..., ::step, ::step].mean(axis=1, dtype=float).reshape(len(pictures), -1)
    counts = np.maximum(np.isfinite(grey).sum(axis=1, keepdims=True), 1)
    grey = np.nan_to_num(grey - np.nansum(grey, axis=1, keepdims=True) / counts)
    grey *= grey.std(axis=1, keepdims=True) > _LEAST_RANGE / 2
    grey /= np.sqrt((grey**2).sum(axis=1, keepdims=True) + 1e-12)
    return np.einsum("ik,jk->ij", grey, grey) ** 2


def distinct(pictures: Floats) -> float:
    """How many different pictures these are worth."""
    alike = likeness(pictures)
    return max(float(np.trace(alike) ** 2 / (alike.sum() + 1e-12)), 1)


def _present(pictures: Floats) -> Floats:
    """``(c, point)``: an even share of the points that have every channel."""
    points = pictures.swapaxes(0, 1).reshape(pictures.shape[1], -1)
    present = np.flatnonzero(np.isfinite(points.sum(axis=0)))
    return points.take(present[:: len(present) // _MOST_POINTS | 1], axis=1).astype(np.float32)


def _order(tones: Floats) -> Array:
    """Short integers sort quickly, and with their ties in the same order on any processor."""
    return np.argsort((1000 * tones.clip(-30, 30)).astype(np.int16), kind="stable")


def _ranked(values: Floats, shares: Floats) -> Floats:
    return np.sort(values)[..., (shares * values.shape[-1]).astype(int)]


def _colours_by_tone(by_tone: Floats) -> list[Floats]:
    """From ``(grey, red, blue)`` in order of grey: means, spreads, extremes and a histogram."""
    count = by_tone.shape[1]
    starts, (_, red, blue) = (_TONES * count).astype(int), by_tone
    moments = np.array([*by_tone, red * red, blue * blue, red * blue, np.ones(count)])
    sums = np.add.reduceat(moments, starts, axis=1)
    means = sums[:-1] / sums[-1]
    spreads = np.sqrt(np.maximum(means[3:5] - means[1:3] ** 2, 0) + 1e-5)
    found = [means[:3], np.log(spreads), (means[5] - means[1] * means[2]) / spreads.prod(axis=0)]
    for half in by_tone[1:, : -(-count // 2)], by_tone[1:, count // 2 :]:
        found.append(
            _ranked(np.einsum("ho,op->hp", _HUES, half), np.array([0.03, 0.25, 0.75, 0.97]))
        )
    side = len(_CHROMAS) + 1
    cells = np.searchsorted(_CHROMAS, red) * side + np.searchsorted(_CHROMAS, blue)
    return [*found, np.sqrt(np.bincount(cells, minlength=side**2) / count)]


def _shading(pairs: Floats) -> list[Floats]:
    """For light, middle and dark pairs of points: how red and blue change, as green does."""
    own, *others = pairs.reshape(3, 3, -1)
    steps = np.hstack([other - own for other in others])
    tones = np.hstack([(other + own).sum(axis=0) for other in others])
    size = steps.sum(axis=0)
    strong = abs(size) > 0.1
    shares, tones = (steps[::2] - steps[1]).compress(strong, axis=1) / size[strong], tones[strong]
    found = [np.array([strong.sum() / max(strong.size, 1)])]
    for third in np.array_split(shares.take(_order(tones), axis=1), 3, axis=1):
        usable = third.clip(-1, 1) if third.size else np.zeros((2, 1))
        found.append(_ranked(usable, np.array([0.2, 0.5, 0.8])))
    return found


def _among_pictures(pictures: Floats) -> list[Floats]:
    """How many they are, and how light and dark their own ends usually are."""
    step = max(pictures.shape[-1] // _NEIGHBOUR, 1)
    each = (_present(own[np.newaxis, :, ::step, ::step]) for own in pictures)
    ends = [_ranked(own, np.array([0.01, 0.99])) for own in each if own.size]
    ends = ends or [_ranked(_present(pictures), np.array([0.01, 0.99]))]
    count = distinct(pictures)
    return [np.mean(ends, axis=0), np.array([np.log(count), 1 / count])]
