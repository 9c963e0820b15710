"""Measures flicker, as a smooth surface over each frame in the logarithm of its light.

Two neighbouring frames are lined up, and a polynomial is fitted robustly to the logarithm of their
ratio. Its terms add up, over a shot, to each frame's exposure. Flicker is the exposure less its
trend. The terms are orthonormal, so the first is the mean and the others' norm is the RMS about it.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from bigenhance._numerics import light, motion, shots
from bigenhance._numerics.jit import Array, Floats, kernel

_DARK, _CLIPPED = 0.03, 0.99  # values beyond these say nothing of exposure
# Flicker shows if it averages this share of the light, two levels of 255, over a frame and
# this many each way.
VISIBLE, REACH = 0.03, 4
_CELLS, _FEWEST = 16, 12  # cells on a side of the picture, and usable ones that a fit needs
_DEGREE = 6
_DOWN, _ACROSS = np.array([(i, j) for i in range(_DEGREE + 1) for j in range(_DEGREE + 1 - i)]).T
TERMS = len(_DOWN)
_GRAIN, _MISALIGNED = 0.003, 0.2  # errors of a pixel: of its value, and of its place in pixels
_PRIOR = 0.03  # the expected size of a term of low degree, which decides where nothing is seen
_OUTLIER, _ROUNDS = 6, 3  # a cell's squared error, in usual ones, that leaves it a quarter's weight
# The mean, and the other terms, count once they explain this many times what the fit leaves.
_CONVINCING = 0.4, 2.0
_ALONE = 6  # times as much, for one change among steady frames
_AT_ONCE = 16  # pairs of frames
# Exposures are whole numbers of this, so a frame's flicker does not depend on distant frames' bits.
_UNIT = 2**-16
_JITTERS = 1.4  # how far the trend may leave the median, in usual third differences
_CHANCE = 0.7  # with the usual third difference, gives the slopes that flicker alone would make


class Picture(NamedTuple):
    """A small copy of a frame."""

    grey: Floats  # in light
    usable: Array
    blocks: Floats  # the logarithm of each ``(c, cell)``'s light; NaN where it is of no use

    @classmethod
    def of(cls, points: Floats) -> "Picture":
        """From ``(c, n, n)`` values, where n is 64 or 128."""
        side, values = points.shape[-1] // 2, np.nan_to_num(points).clip(0, 1)
        grey = shots.cell_means(light.from_srgb(values).mean(axis=0), side)
        spoilt = shots.cell_means(np.where(points < _CLIPPED, 0.0, 1.0).max(axis=0), side) > 0
        usable = ~spoilt & (grey > light.from_srgb(np.array(_DARK)))
        return cls(grey.astype(np.float16), usable, _blocks(points))

    @staticmethod
    def bytes(points: int, channels: int) -> int:
        return 3 * (points // 2) ** 2 + 4 * channels * _CELLS**2

    @property
    def detail(self) -> Array:
        """For ``shots.same_scene``."""
        return shots.detail(light.to_srgb(self.grey.astype(np.float32)))


class Changes(NamedTuple):
    """How the light changes from each frame to the next."""

    terms: Floats  # ``(pair, term)``
    hues: Floats  # ``(pair, c)``: what each channel adds to the first term
    evidence: Floats  # ``(pair, 2)``: what the mean and the rest explain, over what is left


def changes(pictures: Sequence[Picture]) -> Changes:
    starts = range(0, len(pictures) - 1, _AT_ONCE)
    found = [_fitted(pictures[start : start + _AT_ONCE + 1]) for start in starts]
    none = np.zeros((0, TERMS)), np.zeros((0, len(pictures[0].blocks))), np.zeros((0, 2))
    return Changes(*map(np.concatenate, zip(none, *found, strict=True)))


def agreed_steps(pictures: Sequence[Picture]) -> Floats:
    """The ``(pair, c)`` changes on which most blocks agree, with no regard to motion."""
    steps = [_agreed(after.blocks - before.blocks) for before, after in pairwise(pictures)]
    return np.reshape(steps, (-1, len(pictures[0].blocks)))


def trust(evidence: Floats, half: int) -> Floats:
    """The share of each ``(pair, term)`` that is taken for a change of light, and not for motion.

    A small change is believed where those of ``half`` pairs each way usually are.
    """
    around = (evidence[max(n - half, 0) : n + half + 1] for n in range(len(evidence)))
    usual = np.reshape([np.sort(own, axis=0)[len(own) // 2] for own in around], evidence.shape)
    doubt = _CONVINCING / np.maximum(np.maximum(evidence / _ALONE, usual), _CONVINCING)
    doubt[:, 0] = doubt.min(axis=1)  # uneven flicker moves the mean too
    return np.repeat(1 - doubt**4, [1, TERMS - 1], axis=1)


def above_trend(steps: Floats, half: int, level: bool = True) -> Floats:
    """Each frame's flicker, from the ``(pair, k)`` steps of exposure. See ``_above_trend``."""
    exposures = np.rint(np.vstack([np.zeros(steps.shape[1]), steps]) / _UNIT).cumsum(axis=0)
    chance = _CHANCE * level
    return _UNIT * np.stack([_above_trend(own.copy(), half, chance) for own in exposures.T], axis=1)


def visibility(sizes: Floats) -> Floats:
    """From the size of each frame's flicker, a score that is over 1 where it can be seen."""
    around = (sizes[max(n - REACH, 0) : n + REACH + 1] for n in range(len(sizes)))
    return np.array([own.mean() for own in around]) / VISIBLE


def jump_left(steps: Floats, at: int, added: float) -> float:
    """The jump in exposure at a cut within one scene, or 0 if it is small or was meant.

    ``steps`` are the input's, and ``steps[at]`` crosses the cut. The run has ``added`` to it.
    A step between steady frames is meant, unless it has grown.
    """
    was, now = abs(steps[at]), abs(steps[at] + added)
    unsteady = np.abs(np.delete(steps, at)).max(initial=0) > was / 3
    return now if now > 2 * VISIBLE and (unsteady or now > was + VISIBLE / 2) else 0.0


def polynomials(places: Floats) -> Floats:
    """``(place, degree)``: orthonormal polynomials of places from 0 to 1 across the picture."""
    return legvander(2 * places.clip(0, 1) - 1, _DEGREE) * np.sqrt(2 * np.arange(_DEGREE + 1) + 1)


def by_degree(terms: Floats) -> Floats:
    """The terms as a matrix, by their degrees down and across."""
    matrix = np.zeros((_DEGREE + 1, _DEGREE + 1))
    matrix[_DOWN, _ACROSS] = terms
    return matrix


def _blocks(points: Floats) -> Floats:
    side = points.shape[-1] // _CELLS
    blocks = points.reshape(len(points), _CELLS, side, _CELLS, side)
    means = light.from_srgb(blocks).mean(axis=(2, 4))
    usable = (blocks.mean(axis=(2, 4)) > _DARK) & (blocks.max(axis=(2, 4)) < _CLIPPED)
    return np.log(np.where(usable, means, np.nan)).reshape(len(points), -1)


def _fitted(pictures: Sequence[Picture]) -> Changes:
    greys, usable, blocks = (np.stack(own) for own in zip(*pictures, strict=True))
    greys = greys.astype(np.float32)
    moves = motion.flow(np.log(greys + light.FLARE))
    means, precisions, tones = _cells(
        *motion.aligned(np.log(np.where(usable, greys, np.nan)), moves)
    )
    # A change of hue changes each cell's grey by its own colour, which must not look uneven.
    hues = _hue_steps(blocks, shots.cell_means(moves, _CELLS))
    colours = np.nan_to_num(np.exp(blocks[:-1])) + 1e-9
    means -= np.log((colours * np.exp(hues)[..., np.newaxis]).sum(axis=1) / colours.sum(axis=1))
    terms, evidence = _surfaces(means, precisions, tones)
    return Changes(terms, hues, evidence)


def _hue_steps(blocks: Floats, moves: Floats) -> Floats:
    """The ``(pair, c)`` change of each channel, less the mean change of all."""
    hues = (blocks - blocks.mean(axis=1, keepdims=True)).transpose(1, 0, 2)
    pairs = (motion.aligned(own.reshape(-1, _CELLS, _CELLS).copy(), moves) for own in hues)
    steps = [_agreed((after - before).reshape(len(after), -1)) for before, after in pairs]
    return np.stack(steps, axis=1)


def _surfaces(means: Floats, precisions: Floats, tones: Floats) -> tuple[Floats, Floats]:
    """The terms that fit each pair's cells, by reweighted least squares, and their evidence."""
    seen = precisions > 0
    seen &= seen.sum(axis=1, keepdims=True) >= _FEWEST
    lines = polynomials((np.arange(_CELLS) + 0.5) / _CELLS)
    smooth = (lines[:, np.newaxis, _DOWN] * lines[np.newaxis, :, _ACROSS]).reshape(-1, TERMS)
    # A fade changes shadows and highlights unalike. Two more terms take that, and are dropped.
    shadows = [np.exp(-tones / power) for power in (4.4, 2.2)]
    tonal = np.stack([own - _medians(own, seen) for own in shadows], axis=2)
    basis = np.concatenate([np.broadcast_to(smooth, (len(means), *smooth.shape)), tonal], axis=2)
    errors = means - (level := _medians(means, seen))
    stiffness = np.zeros((len(means), TERMS + 2))
    stiffness[:, :TERMS] = (np.maximum(_DOWN + _ACROSS - 2, 1) / _PRIOR) ** 2
    stiffness[:, 0] = 1e-3  # only so that a blank pair has a solution
    stiffness[:, TERMS:] = 1 / (level**2 + 1e-9)  # they are expected to be as large as the mean
    for _ in range(_ROUNDS):
        squares = errors**2 * precisions
        usual = np.maximum(_medians(squares, seen), 0.1)
        weights = seen * precisions / usual / (1 + squares / usual / _OUTLIER) ** 2
        weighted = basis.transpose(0, 2, 1) * weights[:, np.newaxis]
        system = weighted @ basis + stiffness[:, np.newaxis] * np.eye(TERMS + 2)
        terms = np.linalg.solve(system, weighted @ means[..., np.newaxis])
        errors = means - (basis @ terms)[..., 0]
    surface = (smooth @ terms[:, :TERMS])[..., 0]

    def mean(values: Floats) -> Floats:
        return (weights * values).sum(axis=1, keepdims=True) / (weights.sum(axis=1)[:, None] + 1e-9)

    explained = np.hstack([mean(surface) ** 2, mean((surface - mean(surface)) ** 2)])
    return terms[:, :TERMS, 0], explained / (mean(errors**2) + _GRAIN**2)


def _medians(values: Floats, seen: Array) -> Floats:
    """The median of what is seen in each row, or 0, as a column."""
    middles = seen.sum(axis=1, keepdims=True) // 2
    ordered = np.sort(np.where(seen, values, np.inf), axis=1)
    return np.where(middles > 0, np.take_along_axis(ordered, middles, axis=1), 0)


def _cells(before: Floats, after: Floats) -> tuple[Floats, Floats, Floats]:
    """For each ``(pair, cell)``: the mean difference, 1 / its variance or 0, and the mean."""
    change, mean = after - before, (before + after) / 2
    down, across = np.gradient(mean, axis=(1, 2))
    # Even grain in the values is greater in the logarithm of darker light.
    grain = _GRAIN**2 * np.exp(-2 * mean / 2.2)
    weights = 1 / (grain + _MISALIGNED**2 * (down**2 + across**2))
    weighted = np.stack([weights, weights * change, weights * change**2, weights * mean])
    np.copyto(weighted, 0, where=np.isnan(weights))
    total, *sums = shots.cell_means(weighted, _CELLS).reshape(4, len(mean), -1).astype(float)
    means, squares, tones = sums / np.maximum(total, 1e-9)
    # Pixels that disagree show something that moved on its own, and their errors do not cancel.
    disagreement = np.abs(squares - means**2)
    return means, 2 * total / (total * disagreement + 0.5), tones


@kernel
def _agreed(ratios: Floats) -> Floats:
    """For each row, the mean of the closest half of the blocks' ratios."""
    found = np.zeros(len(ratios))
    for row, own in enumerate(ratios):
        ordered = np.sort(own[own == own])
        if len(ordered) >= _FEWEST:
            count = len(ordered) // 2
            start = np.argmin(ordered[count:] - ordered[:-count])
            found[row] = ordered[start : start + count + 1].mean()
    return found


@kernel
def _above_trend(exposure: Array, half: int, chance: float) -> Floats:
    """Each frame's exposure above a straight line through ``half`` frames each way.

    The line would round off the start and the end of a fade, so it may leave the running median,
    which follows any fade exactly, only as far as the exposure is seen to jitter. With ``chance``,
    the line is kept level unless its slope is more than that jitter explains.
    """
    count = len(exposure)
    flicker, jitter = np.zeros(count), np.abs(np.diff(exposure, min(count, 3)))
    for t in range(count if count > 2 else 0):
        start, stop = max(t - half, 0), min(t + half + 1, count)
        usual = np.median(jitter[start : stop - 3]) if stop - start > 3 else 0.0
        near, offsets = exposure[start:stop] - exposure[t], np.arange(start - t, stop - t)
        weights = 1 - (offsets / (half + 1)) ** 2
        centre = (weights * offsets).sum() / weights.sum()
        moment = (weights * (offsets - centre) ** 2).sum()
        slope = (weights * (offsets - centre) * near).sum() / moment
        if chance * usual > 0:
            slope *= slope**2 / (slope**2 + chance * usual**2 / moment)
        trend = (weights * near).sum() / weights.sum() - slope * centre
        reach = min(max(half // 2, 1), t, count - 1 - t)
        median = np.median(exposure[t - reach : t + reach + 1]) - exposure[t]
        room = _JITTERS * usual
        flicker[t] = -min(max(trend, median - room), median + room)
    return flicker
