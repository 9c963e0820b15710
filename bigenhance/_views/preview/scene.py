"""An image, read once, as it looks before and after any steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from PIL import Image

from bigenhance._engine.arrays import array_source
from bigenhance._engine.planning.frame_groups import StepSettings
from bigenhance._engine.planning.plan import Plan, Request, make_plan, output_details
from bigenhance._engine.reduced import average, check_room, in_memory, reduced_shape
from bigenhance._engine.samples import Decoder, Encoder, surveyed_span
from bigenhance._engine.solving import as_numpy
from bigenhance._engine.sweeps import Work
from bigenhance._formats.base import Axes, Details, Header, Samples, Source
from bigenhance._numerics.tiles import Span, Tile
from bigenhance._numerics.windows import Shape, Window, rescaled
from bigenhance._views.display import displayed
from bigenhance._views.preview.stand_in import StandIn, stand_in
from bigenhance._views.preview.subject import Subject, find_region
from bigenhance._views.preview.texture import CELL
from bigenhance.steps._shared.base import NamedFile, Step
from bigenhance.steps._shared.reduction import previewed

_TILE = 2048
_LEAST_SHARE = 0.25  # of the image; a smaller region is shown alone

Render = Callable[[Plan], tuple[Samples, list[str]]]  # gives a plan's whole result, and notices


def _render(plan: Plan) -> tuple[Samples, list[str]]:
    return as_numpy(plan, Work())


@dataclass(frozen=True)
class Scene:
    samples: Samples  # as stored: all that is shown, at full size or as means
    decoder: Decoder  # for ``samples``, with black and white settled
    details: Details
    region: Window  # of ``samples``: the part that the steps see
    picture: Window  # of ``region``: the part that they measure
    full: Shape  # the region's size in the input
    panel: Shape
    copy: StandIn | None  # what the steps see, unless they see ``samples``
    notes: tuple[str, ...]
    mask: NamedFile | None  # if it covers just what the steps see
    managed: bool

    @classmethod
    def read(cls, subject: Subject, side: int, whole_pixels: int, rough: bool) -> "Scene":
        """Read an image for panels of ``side``. Up to ``whole_pixels``, it is kept at full size."""
        source, decoder, view = subject.source, subject.decoder, subject.whole
        region, notes = subject.region, list[str]()
        if region is None:
            region, found = find_region(subject)
            notes += filter(None, [found])
        picture, region = region, view if subject.grades_outside else region
        if prod(region.shape) < _LEAST_SHARE * prod(view.shape):
            view = region
            notes.append(f"only input.region {list(region)} is shown; a run copies the rest")

        panel, copy = reduced_shape(view.shape, side), None
        shape = CELL * panel[0], CELL * panel[1]
        stored = 2 * source.header.dtype.itemsize  # a sample before and after
        if prod(view.shape) <= max(whole_pixels, prod(shape)):
            check_room(source.header, prod(view.shape) * stored)
            level = source.full_level(subject.frame)
            samples = average(level, level.image, view, view.shape, decoder)
            inside = region.moved(-view.top, -view.left)
            low, peak = decoder.survey(Tile(inside, samples[:, *inside.slices]), inside)
            span = surveyed_span((low, peak)) if decoder.needs_survey else decoder.span
        else:
            check_room(source.header, prod(shape) * (stored + 8))  # and both as floats
            copy = stand_in(subject, view, region, shape, rough)
            samples, inside, span, peak = copy.means, copy.region, copy.span, copy.peak
            notes += copy.caveats
        notes += decoder.notices([span], peak if decoder.may_be_underfilled else None)
        settled = Decoder(decoder.header, span)
        picture = rescaled(picture, region, Window.whole(inside.shape))
        picture = picture if min(picture.shape) else Window.whole(inside.shape)
        mask = subject.mask if region == subject.whole else None
        if subject.mask and not mask:
            notes.append(
                "input.mask is left out of this preview of a region; --crop shows its effect"
            )
        given = inside, picture, region.shape, panel, copy, (*notes,), mask, subject.managed
        return cls(samples, settled, source.details, *given)

    @property
    def factor(self) -> float:
        """The reduction factor: input pixels along the side of one pixel that the steps see."""
        return max(self.full) / max(self.region.shape)

    def caveats(self, steps: Sequence[Step]) -> list[str]:
        found = (previewed(step, self.factor, self.full)[1] for step in steps if self.copy)
        advice = "so the run may look different. A small input.region is previewed at full size"
        return [f"{text}, {advice}" for text in found if text]

    def before(self) -> Image.Image:
        return self._shown(self.samples, self.decoder, self.details)

    def after(
        self, steps: Sequence[Step], render: Render = _render
    ) -> tuple[Image.Image, list[str]]:
        """The result, and the steps' warnings."""
        seen = self.samples[:, *self.region.slices]
        plan = self._plan(seen, steps, self.decoder)
        if self.copy:
            inner, warnings = self._approximated(self.copy, steps, plan.encoder, render)
        else:
            inner, warnings = render(plan)
        result = inner
        if inner.shape != self.samples.shape:
            result, _ = _render(self._plan(self.samples, (), self.decoder))
            result[:, *self.region.slices] = inner
        details, _ = output_details(plan)
        return self.shown(
            result, replace(plan.source, header=plan.encoder.header, details=details)
        ), warnings

    def shown(self, samples: Samples, result: Source) -> Image.Image:
        span = Encoder(self.decoder, result.header).span
        return self._shown(samples, Decoder(result.header, span), result.details)

    def _approximated(
        self, copy: StandIn, steps: Sequence[Step], encoder: Encoder, render: Render
    ) -> tuple[Samples, list[str]]:
        region, values = self.region, copy.values[:, *self.region.slices]
        plain = Decoder(Header(self.decoder.header.axes, values.dtype), Span())
        reduced = [previewed(step, self.factor, self.full)[0] for step in steps]
        result, warnings = render(self._plan(values, reduced, plain))
        # The planted extremes have set the stretch, and would show as specks, so replace them.
        corner = np.array([0, *region[:2], *region[:2]])
        channel, y, x, like_y, like_x = (copy.planted - corner).T
        result[channel, y, x] = result[channel, like_y, like_x]

        stored = Tile(region, self.samples[:, *region.slices])
        out = np.empty(stored.samples.shape, encoder.header.dtype)
        replace(encoder, conversion=None).encode(
            Tile(region, result), stored, self.decoder.span, out
        )
        return out, warnings

    def _plan(self, samples: Samples, steps: Sequence[Step], decoder: Decoder) -> Plan:
        header = replace(decoder.header, axes=Axes(("c", "y", "x"), samples.shape, y=1, x=2, c=0))
        request = Request(
            StepSettings(steps),
            _TILE,
            limits=(decoder.span.black, decoder.span.white),
            region=self.picture if steps else None,
            grades_outside=True,
            mask=self.mask,
            managed=self.managed,
        )
        return make_plan(array_source(samples, header, Details(tags=self.details.tags)), request)

    def _shown(self, samples: Samples, decoder: Decoder, details: Details) -> Image.Image:
        level = in_memory(samples)
        small = average(level, level.image, Window.whole(level.image), self.panel, decoder)
        return displayed(small, decoder, decoder.span, details)
