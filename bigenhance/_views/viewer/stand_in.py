"""A quick likeness of a result, at any zoom, from the preview's reduced copy.

Each channel of the copy's result R is fitted as a curve c of its input I, corrected around each
pixel by a line, as in the guided filter: R = a c(I) + b. The curve is applied to the input's own
pixels, and a and b are interpolated. So the detail is the input's, and a step that acts on each
sample alone is nearly exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter

from bigenhance._config.pipeline import Input
from bigenhance._engine.planning.memory import check_fit_here
from bigenhance._engine.planning.plan import Plan
from bigenhance._engine.runner import OnThreads, results_of
from bigenhance._formats.base import Samples
from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.windows import Window, rescaled
from bigenhance._views.preview.scene import Scene
from bigenhance._views.preview.subject import Subject, find_region
from bigenhance._views.viewer.images import Opened
from bigenhance._views.viewer.memo import Memo, Progress, Remembering, new_memo
from bigenhance.steps._shared.base import Step

# Of the pictures that are compared, for usual steps and for those that take long for each sample.
# The steps see four times as many pixels a side.
_SIDE, _SIDE_IF_SLOW = 192, 112
_SLOW = 40  # nanoseconds, as steps declare their maps' cost
_PROBED_SHARE = 0.2  # of a preview's samples at full size, since the exact result will follow
_THREADS = 2
_MEMO = 2**25  # bytes
_CODES, _CODES_A_KNOT = 256, 4
_REACH = 1.5  # pixels: the deviation of the weights of a line's fit
_FLAT = 4  # codes: where the input varies less, the curve's own slope holds


def copy_for(plan: Plan, steps: Sequence[Step]) -> tuple[int, bool]:
    """The side of the copy that suits some steps, and whether it gets grain."""
    if any(own.cost >= _SLOW for own in plan.program.result.maps):
        return _SIDE_IF_SLOW, False
    return _SIDE, not any(step.compares_neighbours for step in steps)


@dataclass(frozen=True)
class ReducedCopy:
    """A frame as the preview holds it, ready for any steps."""

    scene: Scene
    graded: Window  # the part of the frame that the steps change
    before: Image.Image  # of that part
    memo: Memo

    @classmethod
    def of(cls, opened: Opened, frame: int, keys: Input, side: int, rough: bool) -> "ReducedCopy":
        subject = Subject.of(opened.browsed(frame), opened.read, keys, frame)
        region = subject.region or find_region(subject)[0]
        scene = Scene.read(
            replace(subject, region=region, probed_share=_PROBED_SHARE), side, 0, rough
        )
        graded = subject.whole if subject.grades_outside else region
        return cls(scene, graded, _graded_part(scene, scene.before()), new_memo(_MEMO))

    def stand_in(self, steps: Sequence[Step]) -> "StandIn":
        after = _graded_part(self.scene, self.scene.after(steps, self._render)[0])
        pairs = zip(_planes(self.before), _planes(after), strict=True)
        return StandIn(self.graded, [_Channel.fitted(*pair) for pair in pairs])

    def _render(self, plan: Plan) -> tuple[Samples, list[str]]:
        check_fit_here(plan.stages())
        run = OnThreads(_THREADS)
        work = Remembering(run, memo=self.memo, progress=Progress(), source="copy")
        _, solved = work.solved_frame(plan, 0, lambda _: (plan.program, {}))
        bands = plan.whole.bands(_THREADS)
        jobs = (partial(solved.renderer, plan.source.reader, band) for band in bands)
        return np.concatenate(results_of(run, "render", jobs), axis=1), []


@dataclass(frozen=True)
class StandIn:
    graded: Window
    channels: Sequence["_Channel"]

    def picture(self, before: Image.Image, window: Window) -> Image.Image:
        """The likeness of the result, given the input's picture of a window."""
        inside, whole = window.overlap(self.graded), Window.whole(before.size[::-1])
        if inside is None or not min((place := rescaled(inside, window, whole)).shape):
            return before
        top, left, bottom, right = inside.moved(-self.graded.top, -self.graded.left)
        shares = np.divide([left, top, right, bottom], 2 * self.graded.shape[::-1])
        result = np.array(before.convert("RGB"))
        planes = result[place.slices].transpose(2, 0, 1)
        for plane, channel in zip(planes, self.channels, strict=True):
            plane[...] = (channel.applied(plane, shares) + 0.5).clip(0, _CODES - 1)
        return Image.fromarray(result)


class _Channel(NamedTuple):
    curve: Floats
    slopes: Image.Image  # of floats
    offsets: Image.Image

    @classmethod
    def fitted(cls, before: Array, after: Array) -> "_Channel":
        curve, mean = _curve(before, after), partial(gaussian_filter, sigma=_REACH)
        rest = after - (curved := curve[before])
        variance = mean(curved * curved) - (middle := mean(curved)) ** 2
        slopes = (mean(curved * rest) - middle * mean(rest)) / (variance + _FLAT**2)
        return cls(curve, Image.fromarray(1 + slopes), Image.fromarray(rest - slopes * curved))

    def applied(self, codes: Array, shares: Floats) -> Floats:
        """``shares`` of the width and height give the left, top, right and bottom of ``codes``."""
        given = codes.shape[::-1], Image.Resampling.BILINEAR, (*shares * (2 * self.slopes.size),)
        slopes, offsets = (np.asarray(own.resize(*given)) for own in (self.slopes, self.offsets))
        return slopes * self.curve.take(codes) + offsets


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
