"""A quick likeness of a result, at any zoom, from the preview's reduced copy.

Each channel of the copy's result is a curve of its input, plus a remainder. The curve is applied
to the input's own pixels, and the remainder is interpolated. So the detail is the input's, and a
step that acts on each sample alone is nearly exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image

from bigenhance._config.pipeline import Input
from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.windows import Window, rescaled
from bigenhance._views.preview.scene import Scene
from bigenhance._views.preview.subject import Subject, find_region
from bigenhance._views.viewer.images import Opened
from bigenhance.steps._shared.base import Step

_SIDE = 320  # of the pictures that are compared. The steps see four times as many pixels a side
_CODES, _CODES_A_KNOT = 256, 4


@dataclass(frozen=True)
class ReducedCopy:
    """A frame as the preview holds it, ready for any steps."""

    scene: Scene
    graded: Window  # the part of the frame that the steps change
    before: Image.Image  # of that part

    @classmethod
    def of(cls, opened: Opened, frame: int, keys: Input, rough: bool) -> "ReducedCopy":
        subject = Subject.of(opened.browsed(frame), opened.read, keys, frame)
        region = subject.region or find_region(subject)[0]
        scene = Scene.read(replace(subject, region=region), _SIDE, 0, rough)
        graded = subject.whole if subject.grades_outside else region
        return cls(scene, graded, _graded_part(scene, scene.before()))

    def stand_in(self, steps: Sequence[Step]) -> "StandIn":
        after = _graded_part(self.scene, self.scene.after(steps)[0])
        pairs = list(zip(_planes(self.before), _planes(after), strict=True))
        curves = [_curve(*pair) for pair in pairs]
        remainders = [
            Image.fromarray(result - curve[given])
            for curve, (given, result) in zip(curves, pairs, strict=True)
        ]
        return StandIn(self.graded, curves, remainders)


@dataclass(frozen=True)
class StandIn:
    graded: Window
    curves: Sequence[Floats]
    remainders: Sequence[Image.Image]  # of floats, over ``graded``

    def picture(self, before: Image.Image, window: Window) -> Image.Image:
        """The likeness of the result, given the input's picture of a window."""
        inside, whole = window.overlap(self.graded), Window.whole(before.size[::-1])
        if inside is None or not min((place := rescaled(inside, window, whole)).shape):
            return before
        top, left, bottom, right = inside.moved(-self.graded.top, -self.graded.left)
        shares = np.divide([left, top, right, bottom], 2 * self.graded.shape[::-1])
        result = np.array(before.convert("RGB"))
        planes = result[place.slices].transpose(2, 0, 1)
        for plane, curve, remainder in zip(planes, self.curves, self.remainders, strict=True):
            box = tuple(shares * (2 * remainder.size))
            rest = remainder.resize(place.shape[::-1], Image.Resampling.BILINEAR, box)
            plane[...] = (curve.take(plane) + np.asarray(rest) + 0.5).clip(0, _CODES - 1)
        return Image.fromarray(result)


def _graded_part(scene: Scene, panel: Image.Image) -> Image.Image:
    held = Window.whole(scene.samples.shape[1:])
    top, left, bottom, right = rescaled(scene.region, held, Window.whole(scene.panel))
    return panel.crop((left, top, max(right, left + 1), max(bottom, top + 1)))


def _planes(picture: Image.Image) -> Array:
    return np.asarray(picture.convert("RGB")).transpose(2, 0, 1)


def _curve(before: Array, after: Array) -> Floats:
    """The mean result for each code. Beyond the codes that occur, it has the overall slope."""
    knots = before.ravel() // _CODES_A_KNOT
    counts = np.bincount(knots)
    x, y = (
        np.bincount(knots, own.ravel())[counts > 0] / counts[counts > 0] for own in (before, after)
    )
    slope = (y[-1] - y[0]) / (x[-1] - x[0]) if len(x) > 1 else 1
    codes = np.arange(_CODES)
    return (np.interp(codes, x, y) + slope * (codes - codes.clip(x[0], x[-1]))).astype(np.float32)
