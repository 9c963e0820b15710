"""Undoes dye fading and stain, with one curve for each channel.

In density, D = -log10 of the light, a bleached dye is nearly a gain and a stain is an offset. So
with a channel's lightest and darkest densities, and x = (D - lightest) / (darkest - lightest):

    D' = white + (black - white) x + bulge x (1 - x)

The bulge is for thin dye that has faded more than dense dye. A trained network estimates white,
black and the bulge (``estimate.py``) for each stock of a reel (``stocks.py``), and what the user
knows refines them (``fit.py``, ``reference.py``).
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import PlainSerializer, PlainValidator, WithJsonSchema

from bigenhance._errors import InputError
from bigenhance._numerics import light
from bigenhance._numerics.jit import Floats
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Window, rescaled
from bigenhance.steps._shared.base import NamedFile, Step
from bigenhance.steps._shared.lattice import lattice, thumbnail, thumbnail_of
from bigenhance.steps._shared.recipe import Image, Later
from bigenhance.steps._unfade import curves, fit, reference, stocks

# On each side: of a picture that is fitted, of one that only looks for its stock, and of a patch.
_POINTS, _SKETCH_POINTS, _PATCH_POINTS = 128, 48, 16
_REFERENCE_SIDE = 2048
_FRAMED_OTHERWISE = (
    "unfade's reference is not framed as its frame is, so the match is rough. Check "
    "unfade.reference.frame, or crop the reference to the picture. If it shows another picture "
    "of the same roll, set unfade.scope: all"
)


def _is_window(patch: tuple[float, ...]) -> bool:
    """Whether a patch is a window. Four numbers that make none are a colour of four channels."""
    whole = len(patch) == 4 and all(type(n) is int and n >= 0 for n in patch)
    return whole and patch[0] < patch[2] and patch[1] < patch[3]


def _patch(value: Any) -> tuple[float, ...] | None:
    if value is None:
        return None
    items = tuple(value) if isinstance(value, list | tuple) else ()
    is_colour = items and all(type(n) in (int, float) and 0 <= n <= 1 for n in items)
    if not (is_colour or _is_window(items)):
        raise ValueError(
            "must be [top, left, bottom, right], or a value for each channel from 0 to 1"
        )
    return items


_NUMBERS = {"type": "array", "items": {"type": "number", "minimum": 0}}
Patch = Annotated[
    tuple[float, ...] | None,
    PlainValidator(_patch),
    PlainSerializer(lambda value: value and list(value)),
    WithJsonSchema({"anyOf": [_NUMBERS, {"type": "null"}], "format": "patch"}),
]


class Reference(NamedFile):
    """A good version of one frame."""

    frame: int | None = None
    """The number of the frame that it shows. By default, the likeliest sampled frame."""


class Unfade(Step):
    """Undoes dye fading and stain, in density. It also makes positives of colour negatives.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> greys = np.linspace(0, 1, 101)[:, None, None] * np.ones((1, 9, 3))
    >>> pink = greys * [0.6, 0.85, 0.7] + [0.35, 0.05, 0.15]
    >>> pink[50, 0].round(1).tolist(), bigenhance.unfade(pink)[50, 0].round(1).tolist()
    ([0.6, 0.5, 0.5], [0.4, 0.4, 0.4])
    """

    name: ClassVar[str] = "unfade"
    revision: ClassVar[int] = 2

    neutral: Patch = None
    """Something grey: its `[top, left, bottom, right]`, or each channel's value from 0 to 1."""
    base: Patch = None
    """Clear film, such as the gap between frames, given in the same way. It shows the stain."""
    negative: bool = False
    """Whether the scan is a negative, which is then inverted and loses its orange mask."""
    reference: Reference | None = None
    """What one frame should look like, at any size. It sets the grade of that frame's stock."""

    def reduced(self, factor: float) -> Self:
        places = {k: p for k in ("neutral", "base") if _is_window(p := getattr(self, k) or ())}
        corners = {key: [int(n / factor) for n in place] for key, place in places.items()}
        smaller = {k: (y, x, max(b, y + 1), max(r, x + 1)) for k, (y, x, b, r) in corners.items()}
        return self.model_copy(update=smaller)

    def recipe(self, image: Image) -> Image:
        found = image.recorded or self._estimated(image)
        if image.scope == "image" or image.recorded:  # or the record has them as a pooled value
            image.note("curves", image.solve("curves", curves.described, found))
        return image.map(_unfaded, found, planes=6, cost=15, pointwise=True)

    def _estimated(self, image: Image) -> Later:
        patches = [self._colour(image, key) for key in ("neutral", "base")]
        # Only among colour prints can a frame tell that it is of another stock than the rest.
        chooses = image.scope != "image" and image.channels == 3 and not self.negative
        sketch = thumbnail(image, _SKETCH_POINTS) if chooses else None
        size = 4 * image.channels * _POINTS**2
        parts = image.frame, thumbnail(image, _POINTS), sketch, *patches
        own = image.solve("sample", _sample, *parts, size=size)
        number = self.reference.frame if self.reference else None
        shown = None if number is None else image.index_of(number, "unfade.reference.frame")
        task = _Task(self.negative, image.scope != "batch", self._framings(image), shown)
        including = [] if shown is None else [shown]
        found = image.pool("stocks", task, _joined, own, memory=256 * size, including=including)
        stock = image.solve("stock", _stock, found, image.frame, sketch)
        if chooses:
            image.note("stock", image.solve("number", _counted_from_one, stock))
        image.note("warning", image.solve("warning", _warning, found, stock))
        return image.solve("grade", _curves, found, stock, image.channels)

    def _framings(self, image: Image) -> Floats | None:
        """The reference's densities, if it shows the picture alone or else the whole frame."""
        if self.reference is None:
            return None
        values = image.read(self.reference, min(max(image.shape), _REFERENCE_SIDE))
        if len(values) != image.channels:
            raise InputError(
                f"unfade.reference has {len(values)} colour channels, but the input has "
                f"{image.channels}"
            )
        whole = Window.whole(values.shape[1:])
        areas = whole, rescaled(image.picture, image.whole_frame, whole)
        found = np.array([thumbnail_of(values, _POINTS, area) for area in areas if min(area.shape)])
        if fit.is_blank(light.density(found[:1])):
            raise InputError(f"unfade.reference, {self.reference.file}, shows no picture")
        return light.density(found)

    def _colour(self, image: Image, key: str) -> Later | Floats | None:
        """The samples of a patch, as ``(c, y, x)``."""
        if (patch := getattr(self, key)) is None:
            return None
        if not _is_window(patch):
            if len(patch) != image.channels:
                raise InputError(
                    f"unfade.{key} needs a value for each of {image.channels} channels, "
                    "or [top, left, bottom, right] in whole pixels"
                )
            return np.array(patch, np.float32)[:, np.newaxis, np.newaxis]
        if Window.whole(image.shape).overlap(area := Window(*patch)) != area:
            raise InputError(
                f"unfade.{key} is {list(area)}, as [top, left, bottom, right], but the step sees "
                f"{image.shape[0]} rows and {image.shape[1]} columns. If it lies outside "
                "input.region, set input.outside: enhance"
            )
        return lattice(image, _PATCH_POINTS, area)


class _Sample(NamedTuple):
    """One frame's densities."""

    frame: int
    picture: Floats
    sketch: Floats | None  # the same, from fewer points
    neutral: Floats | None
    base: Floats | None


def _sample(frame: int, *found: Floats | None) -> list[list[Any]]:
    return [[frame, *(None if values is None else light.density(values) for values in found)]]


def _joined(parts: list[list[Any]]) -> list[Any]:
    return [picture for part in parts for picture in part]


@dataclass(frozen=True)
class _Task:
    """Finds the stocks among some frames, and a grade for each."""

    negative: bool
    in_order: bool  # whether they are frames of a reel, and not the images of a batch
    framings: Floats | None  # of the reference
    shown: int | None  # the frame that the reference shows, if the user has said

    def __call__(self, found: list[list[Any]]) -> list[Any]:
        every = list(map(_Sample._make, found))
        shown, framing, alike = self._shown(every)
        voters = [s for s in every if s is shown or s.sketch is None or stocks.votes(s.sketch)]
        signatures: Floats
        owners, signatures = np.zeros(len(voters), int), np.zeros((1, 1))
        if len(voters) > 1 and self.in_order and voters[0].sketch is not None:
            owners, signatures = stocks.divide(np.array([own.sketch for own in voters]))
        while True:
            each = [list(compress(voters, owners == stock)) for stock in np.unique(owners)]
            grades = [self._graded(some, every) for some in each]
            pair = each[1:] and stocks.graded_alike([own for own, _ in grades], voters[0].picture)
            if not pair:
                break
            owners[owners == pair[1]] = pair[0]
            owners, signatures = owners - (owners > pair[1]), np.delete(signatures, pair[1], axis=0)
        if shown:
            stock = next(n for n, own in zip(owners, voters, strict=True) if own is shown)
            grade = reference.matched(grades[stock][0], shown.picture, framing)
            grades[stock] = grade, None if alike else _FRAMED_OTHERWISE
        found_curves, warnings = np.array([own for own, _ in grades]), [own for _, own in grades]
        frames = np.array([own.frame for own in voters], int)
        return list(stocks.Stocks(found_curves, warnings, signatures.round(3), frames, owners))

    def _graded(self, some: list[_Sample], every: list[_Sample]) -> tuple[Floats, str | None]:
        pictures, black = np.array([own.picture for own in some]), None
        if self.in_order and some[0].sketch is not None:
            black = stocks.own_black([own.picture for own in every], pictures)
        patches = _middle(own.neutral for own in some), _middle(own.base for own in some)
        return fit.grade(pictures, fit.Known(*patches, self.negative, black))

    def _shown(self, every: list[_Sample]) -> tuple[_Sample | None, Any, bool]:
        """The frame that the reference shows, its framing, and whether the two are alike."""
        named = [own for own in every if self.shown in (None, own.frame)]
        named = [own for own in named if not fit.is_blank(own.picture[np.newaxis])]
        if self.framings is None or not named:
            return None, None, False
        frame, framing, likeness = reference.best_pair(
            [own.picture for own in named], self.framings
        )
        return named[frame], self.framings[framing], likeness >= reference.LIKE


def _middle(patches: Iterable[Floats | None]) -> Floats | None:
    """Each channel's median, or None if a channel has no samples."""
    given = [patch for patch in patches if patch is not None]
    present = [values[np.isfinite(values)] for values in np.hstack(given)] if given else [()]
    return np.array([np.median(own) for own in present], float) if all(map(len, present)) else None


def _stock(found: list[Any], frame: int, sketch: Floats | None) -> int | None:
    return (
        0
        if sketch is None
        else stocks.stock_of(stocks.Stocks(*found), frame, light.density(sketch))
    )


def _counted_from_one(stock: int | None) -> int | None:
    return None if stock is None else stock + 1


def _warning(found: list[Any], stock: int | None) -> str | None:
    return None if stock is None else stocks.Stocks(*found).warnings[stock]


def _curves(found: list[Any], stock: int | None, channels: int) -> Floats:
    return curves.unchanged(channels) if stock is None else stocks.Stocks(*found).curves[stock]


def _unfaded(tile: Tile, window: Window, found: Floats) -> Tile:
    result = tile.blank(window)
    for channel, curve in enumerate(found.astype(np.float32)):
        values = tile.values(channel)
        if (curve != curves.UNCHANGED.astype(np.float32)).any():
            values = light.from_density(curves.applied(curve, light.density(values)))
        result.samples[channel] = values
    return result
