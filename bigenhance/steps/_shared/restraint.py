"""Holds any step's result back towards its input. With the input I and the result R:

    keep_hue    R is of the mean of the channels, L, and becomes I R / L
    strength    R becomes I + t (R - I), where t is the strength
    max_gain    t is lowered until 1 + t (g - 1) is within it, where g is R's gain in grain
    keep_mean   R becomes k R / (1 + (k - 1) max(R)), with the k that gives back the mean of I

The last takes the greatest of a pixel's channels, so it keeps hues, black and white.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigenhance._numerics.jit import Array, Floats, kernel
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Window
from bigenhance.steps._shared.base import Restraint
from bigenhance.steps._shared.recipe import MIDDLE, Image, Later

_LIFT = np.float32(1 / 255)  # added before dividing, so that the noise of black has no hue
_OCTAVES, _BINS_AN_OCTAVE = 16, 64  # of the histogram of gains, which starts at 1
_MOST_PATCHES = 0.9  # the share of the patches whose gain is held to the limit
_TONES, _UNIT = 1024, 2**16  # means are summed as whole numbers, which no tiling can change
_MOST_BEND = 64.0


@dataclass(frozen=True)
class Paired(Tile):
    """A tile within a step, with the step's input on the same window."""

    before: Tile = field(kw_only=True)

    def crop(self, window: Window) -> Tile:
        return _paired(super().crop(window), self.before)


def restrained(result: Image, keys: Restraint, recolour: bool) -> Image:
    """Apply the keys to a step's result, whose tiles are ``Paired``."""
    if recolour:
        result = result.map(_recoloured, planes=4, cost=3)
    strength: Any = np.array([[keys.strength]])
    if keys.max_gain is not None:
        gains = result.gather("gain", _gains, _added, result.picture, halo=_PATCH_HALO, planes=1)
        strength = result.steady(result.pool("limit", _limited, _added, gains, keys), MIDDLE)
        result.note("strength", result.solve("strength", np.ndarray.item, strength))
    if keys.max_gain is not None or keys.strength < 1:
        result = result.map(_blended, strength, planes=2, cost=1, pointwise=True)
    if keys.keep_mean:
        tones = result.gather("tones", _tones, _added, planes=8)
        bend = result.pool("bend", _bend, _added, tones)
        result.note("mean_kept_by", bend)
        result = result.map(_bent, bend, planes=4, cost=3)
    return result


def with_itself(tile: Tile, window: Window) -> Tile:
    return _paired(tile, tile)


def with_intensity(tile: Tile, window: Window) -> Tile:
    return _paired(Tile(window, _values(tile).mean(axis=0, keepdims=True)), tile)


def carried(transform: Callable[..., Tile], tile: Paired, window: Window, *given: Any) -> Tile:
    return _paired(transform(tile, window, *given), tile.before)


def alone(tile: Tile, window: Window) -> Tile:
    return Tile(window, tile.samples, tile.span)


def stacked(tile: Tile) -> Array:
    """A tile's planes for storing: its own, and then any of the step's input."""
    if isinstance(tile, Paired):
        return np.concatenate([tile.samples, _values(tile.before)])
    return tile.samples


def unstacked(tile: Tile, window: Window, before: int) -> Tile:
    return _paired(Tile(window, tile.samples[:-before]), Tile(window, tile.samples[-before:]))


def _paired(tile: Tile, before: Tile) -> Paired:
    return Paired(tile.window, tile.samples, tile.span, before=before.crop(tile.window))


def _values(tile: Tile) -> Floats:
    return tile.span.values(tile.samples)


def _added(parts: list[Array]) -> Array:
    return np.sum(parts, axis=0)


def _recoloured(tile: Paired, window: Window) -> Tile:
    """Multiply a pixel's channels by one factor, as far as the brightest of them can go."""
    before = _values(tile.before)
    lifted = before + _LIFT
    wanted = (tile.values(0) + _LIFT) / lifted.mean(axis=0)
    result = (lifted * np.minimum(wanted, (1 + _LIFT) / lifted.max(axis=0)) - _LIFT).clip(0, 1)
    # A pixel that lacks a channel has no intensity, and stays as it was.
    return Tile(window, np.where(np.isnan(wanted), before, result))


def _gains(tile: Paired, window: Window, picture: Window) -> Array:
    """A histogram of the patches' gains. Those that were perfectly flat have none."""
    was, now = (_deviations(_patches(own, window, picture)) for own in (tile.before, tile))
    usable = (was > 0) & np.isfinite(now)
    octaves = np.log2(np.maximum(now[usable] / was[usable], 1)).clip(0, _OCTAVES)
    bins = np.ceil(octaves * _BINS_AN_OCTAVE).astype(int)
    return np.bincount(bins, minlength=_OCTAVES * _BINS_AN_OCTAVE + 1)


def _limited(gains: Array, keys: Restraint) -> Floats:
    assert keys.max_gain
    rank = np.searchsorted(gains.cumsum(), _MOST_PATCHES * gains.sum())
    gain = 2 ** (rank / _BINS_AN_OCTAVE)
    allowed = (keys.max_gain - 1) / (gain - 1) if gain > keys.max_gain else 1
    return np.array([[min(keys.strength, allowed)]])


def _blended(tile: Paired, window: Window, strength: Floats) -> Tile:
    share = np.float32(strength.item())
    if share == 1:
        return tile
    before = _values(tile.before)
    return Tile(window, before + share * (_values(tile) - before))


def _tones(tile: Paired, window: Window) -> Array:
    """The sums of the samples, after and before, by the brightest channel of the result."""
    after, before = (_values(own).clip(0, 1) for own in (tile, tile.before))
    present = np.isfinite(after + before).all(axis=0)
    tone = np.rint(after.max(axis=0)[present] * _TONES).astype(int)
    sums = (np.rint(own.mean(axis=0)[present] * _UNIT) for own in (after, before))
    return np.array([np.bincount(tone, own, _TONES + 1) for own in sums], np.int64)


def _bend(tones: Array) -> float:
    after, wanted, brightest = tones[0], tones[1].sum(), np.linspace(0, 1, _TONES + 1)
    if after.sum() == wanted:
        return 1.0
    low, high = 1 / _MOST_BEND, _MOST_BEND
    for _ in range(40):
        bend = (low * high) ** 0.5
        too_dark = (after * bend / (1 + (bend - 1) * brightest)).sum() < wanted
        low, high = (bend, high) if too_dark else (low, bend)
    return bend


def _bent(tile: Tile, window: Window, bend: float) -> Tile:
    values = _values(tile).clip(0, 1)
    return Tile(window, values * (bend / (1 + (bend - 1) * np.fmax.reduce(values))))


# --- Grain, as the deviation within small patches, and a warning if a result is mostly grain ---

_PATCH = 8  # pixels on a side
_PATCH_HALO = _PATCH - 1
_SAMPLE = 6 * _PATCH  # the side of each window that the warning looks at
# Where those windows lie, in sixteenths of the picture: no two share a row or a column.
_PLACES = (1, 7), (3, 13), (5, 1), (7, 9), (9, 5), (11, 15), (13, 3), (15, 11)
# A result is mostly grain if its usual patch has this deviation, this share of the whole picture's,
# and this many times what it had.
_LOUD, _MOST_OF_IT, _RAISED = 0.04, 0.75, 3


def _patches(tile: Tile, window: Window, picture: Window) -> Floats:
    """``(patch, channel, mean and variance)`` for the picture's patches that start in a window.

    The tile needs a margin of ``_PATCH_HALO``. Patches with missing samples are NaN.
    """
    top, left = (n + (edge - n) % _PATCH for n, edge in zip(window[:2], picture, strict=False))
    bottom, right = (
        min(n, edge - _PATCH_HALO) for n, edge in zip(window[2:], picture[2:], strict=True)
    )
    rows = np.arange(top, bottom, _PATCH) - tile.window.top
    columns = np.arange(left, right, _PATCH) - tile.window.left
    found = _moments(np.asarray(tile.samples, np.float32), rows, columns)
    return (found - [tile.span.black, 0]) / [tile.span.width, tile.span.width**2]


def _deviations(found: Floats) -> Floats:
    """Each patch's deviation, over all its channels."""
    return np.sqrt(found[..., 1].mean(axis=1))


def grain_warning(before: Image, after: Image, earlier: Any) -> Later:
    """A warning if ``after`` is mostly the grain of ``before``, following any ``earlier`` one."""
    where, whole = list(dict.fromkeys(_windows(before.picture))), Window.whole(before.shape)
    given: dict[str, Any] = {"halo": _PATCH_HALO, "where": where, "within": whole}
    found = (
        image.gather("sample", _patches, np.concatenate, image.picture, **given)
        for image in (before, after)
    )
    return after.solve("warning", _warning, *found, earlier)


def _windows(picture: Window) -> Iterator[Window]:
    for place in _PLACES:
        starts = (
            max(n - _SAMPLE, 0) * at // 16 for n, at in zip(picture.shape, place, strict=True)
        )
        window = Window.whole((_SAMPLE, _SAMPLE)).moved(*starts).moved(*picture[:2])
        yield window.overlap(picture) or picture


def _warning(before: Floats, after: Floats, earlier: str | None) -> str | None:
    before, after = (found[np.isfinite(found).all(axis=(1, 2))] for found in (before, after))
    if not (len(before) and len(after)):
        return earlier
    was, now = (float(np.median(_deviations(found))) for found in (before, after))
    overall = np.sqrt(after[..., 0].var(axis=0).mean() + after[..., 1].mean())
    if now < max(_LOUD, _MOST_OF_IT * overall, _RAISED * was):
        return earlier
    text = (
        "the result is mostly amplified noise. Give the steps a 'max_gain', such as 3; or, for "
        "leader and blank pages among other pictures, 'scope: all'"
    )
    return f"{earlier}; and {text}" if earlier else text


@kernel
def _moments(samples: Floats, rows: Array, columns: Array) -> Floats:
    found = np.empty((len(rows) * len(columns), len(samples), 2))
    for c, plane in enumerate(samples):
        for i, top in enumerate(rows):
            for j, left in enumerate(columns):
                pivot, total, squares = np.float64(plane[top, left]), 0.0, 0.0
                for y in range(top, top + _PATCH):
                    for x in range(left, left + _PATCH):
                        offset = plane[y, x] - pivot
                        total, squares = total + offset, squares + offset * offset
                mean, own = total / _PATCH**2, found[i * len(columns) + j, c]
                own[0], own[1] = pivot + mean, abs(squares / _PATCH**2 - mean * mean)
    return found
