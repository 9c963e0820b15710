"""Removes flicker in exposure from the frames of a shot.

From one frame to the next, most blocks of the picture change by the same ratio of light, whatever
moves in the others. The logarithms of those ratios add up to each frame's exposure e, and

    light' = light exp(-(e - trend of e))

With ``local``, motion is followed first, and e is a smooth surface: see ``_numerics/flicker.py``.
"""

from collections.abc import Sequence
from itertools import accumulate
from math import log
from operator import attrgetter
from typing import ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from bigenhance._numerics import flicker, light
from bigenhance._numerics.jit import Floats, kernel
from bigenhance._numerics.shots import same_scene
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Window
from bigenhance.steps._shared.base import Step
from bigenhance.steps._shared.lattice import lattice
from bigenhance.steps._shared.recipe import Image

_POINTS = 64  # on a side of the picture; twice as many with ``local``
_STOP = log(2)
_FALSE_CUT = (
    "flicker remains at a cut: the brightness jumps, but the scene goes on. "
    "List only the true cuts in temporal.cuts"
)


class _Correction(NamedTuple):
    gains: Floats  # in light, of each channel
    surface: Floats  # the terms of a further gain's logarithm, or none
    warning: str | None


class Deflicker(Step):
    """Removes flicker in exposure, and leaves the grade, fades and moving things alone.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> frames = np.full((20, 9, 9), 100, np.uint8)
    >>> frames[10] = 110
    >>> bigenhance.deflicker(frames, dims=["t", "y", "x"])[8:13, 0, 0].tolist()
    [100, 100, 100, 100, 100]
    """

    name: ClassVar[str] = "deflicker"
    compares_frames: ClassVar[bool] = True

    window: int = Field(default=25, ge=3, le=1001)
    """Frames. Changes that last longer than about half of this are kept as meant."""
    local: bool = False
    """Also remove flicker that varies across the frame. Follows motion, and allows two stops."""

    def recipe(self, image: Image) -> Image:
        side = _POINTS * (1 + self.local)
        size = flicker.Picture.bytes(side, image.channels)
        frame = image.solve("blocks", flicker.Picture.of, lattice(image, side), size=size)
        reach = self.window + flicker.REACH
        found = image.along("gains", self._corrections, frame, reach=reach, across_cuts=True)
        gains, surface, warning = (
            image.solve(name, attrgetter(name), found) for name in _Correction._fields
        )
        image.note("gains", gains)
        image.note("warning", warning)
        if not self.local:
            return image.map(_exposed, gains, planes=4, cost=10, pointwise=True)
        image.note("surface", surface)
        return image.map(_exposed_unevenly, gains, surface, image.picture, planes=4, cost=8)

    def _corrections(self, shots: Sequence[Sequence[flicker.Picture]]) -> list[_Correction]:
        found = [correction for shot in shots for correction in self._of_shot(shot)]
        frames = [frame for shot in shots for frame in shot]
        for cut in accumulate(map(len, shots[:-1])):
            if _jumps(frames, cut, np.log(found[cut].gains / found[cut - 1].gains).mean()):
                found[cut] = found[cut]._replace(warning=_FALSE_CUT)
        return found

    def _of_shot(self, shot: Sequence[flicker.Picture]) -> list[_Correction]:
        half, changes = self.window // 2, flicker.changes(shot)
        trust = flicker.trust(changes.evidence, half)
        found = flicker.above_trend(trust * changes.terms, half)
        if not self.local:
            whole = flicker.above_trend(flicker.agreed_steps(shot), half, level=False)
            gains = np.exp(-whole.clip(-_STOP, _STOP)).round(4)
            return [*map(_Correction, gains, np.zeros((len(shot), 0)), _left(found, whole))]
        whole = found[:, :1] + flicker.above_trend(trust[:, :1] * changes.hues, half)
        gains = np.exp(-whole.clip(-2 * _STOP, 2 * _STOP)).round(4)
        surfaces = [own if own.any() else own[:0] for own in (-found[:, 1:]).round(4) + 0]
        return [*map(_Correction, gains, surfaces, [None] * len(shot))]


def _jumps(frames: Sequence[flicker.Picture], cut: int, added: float) -> bool:
    """Whether a cut lies within one scene, and keeps the gains from evening out a jump there."""
    if not same_scene(frames[cut - 1].detail, frames[cut].detail):
        return False
    start = max(cut - flicker.REACH, 0)
    steps = flicker.changes(frames[start : cut + flicker.REACH]).terms[:, 0]
    return flicker.jump_left(steps, cut - 1 - start, added) > 0


def _left(found: Floats, whole: Floats) -> list[str | None]:
    """For each frame, a warning of any flicker that one gain of at most a stop leaves."""
    uneven = flicker.visibility(np.linalg.norm(found[:, 1:], axis=1)) > 1
    heavy = np.abs(whole).max(axis=1) > _STOP + flicker.VISIBLE
    kinds = np.select([heavy, uneven], ["of over a stop", "that varies across the frame"], "")
    return [f"flicker {kind} remains; set deflicker.local=true" if kind else None for kind in kinds]


def _exposed(tile: Tile, window: Window, gains: Floats) -> Tile:
    result = tile.blank(window)
    for channel, gain in enumerate(gains.tolist()):
        values = tile.values(channel)
        exposed = values if gain == 1 else light.to_srgb(light.from_srgb(values) * gain)
        result.samples[channel] = exposed
    return result


def _exposed_unevenly(
    tile: Tile, window: Window, gains: Floats, surface: Floats, picture: Window
) -> Tile:
    if not len(surface):
        return _exposed(tile, window, gains)
    rows, columns = (
        flicker.polynomials((np.arange(part.start, part.stop) + 0.5 - start) / length)
        for part, start, length in zip(window.slices, picture[:2], picture.shape, strict=True)
    )
    field = _field(
        rows, flicker.by_degree(np.append(0, surface)), columns.T.astype(np.float32, "C")
    )
    uneven, root = np.exp(field), np.exp(field / np.float32(2.4))
    result = tile.blank(window)
    for channel, gain in enumerate(gains.tolist()):
        _expose(tile.values(channel), gain, uneven, root, result.samples[channel])
    return result


@kernel
def _field(rows: Floats, terms: Floats, columns: Floats) -> Floats:
    """``rows @ terms @ columns`` within a stop, summed in an order that no tiling changes."""
    field = np.zeros((len(rows), columns.shape[1]), np.float32)
    for row, line in zip(rows, field):  # noqa: B905 (numba has no ``strict``)
        for degree, column in enumerate(columns):
            weight = np.float32((row * terms[:, degree]).sum())
            for x in range(len(line)):
                line[x] += weight * column[x]
        for x in range(len(line)):
            line[x] = min(max(line[x], -_STOP), _STOP)
    return field


@kernel
def _expose(values: Floats, gain: float, uneven: Floats, root: Floats, out: Floats) -> None:
    """Multiply the light of sRGB values by ``gain * uneven``. ``root`` is ``uneven ** (1 / 2.4)``.

    Only a value that crosses the joint of sRGB's line and its curve needs a power.
    """
    gain_root = gain ** (1 / 2.4)
    for y in range(len(values)):
        for x in range(values.shape[1]):
            value = values[y, x]
            exposed = (value + 0.055) * gain_root * root[y, x] - 0.055
            if value <= 0.04045 or exposed <= 0.04045:
                lit = value / 12.92 if value <= 0.04045 else ((value + 0.055) / 1.055) ** 2.4
                lit = max(lit * gain * uneven[y, x], 0)
                exposed = 12.92 * lit if lit <= 0.0031308 else 1.055 * lit ** (1 / 2.4) - 0.055
            out[y, x] = 1 if exposed > 1 else exposed
