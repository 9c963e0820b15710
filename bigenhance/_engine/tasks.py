"""What runs on a worker for a tile, or for a run of them."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigenhance._engine.samples import Decoder, Encoder
from bigenhance._formats.base import Reader, Samples, Writer
from bigenhance._numerics.cells import Patch
from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.pointwise import copy_planes, quantise, take
from bigenhance._numerics.tiles import Span, Tile
from bigenhance._numerics.windows import Shape, Window, hull
from bigenhance.steps._shared.restraint import stacked

_BAND_SAMPLES = 2**21  # the last, pointwise maps run on bands that stay in the cache
_MOST_READS = 8  # of separate windows in one tile; one read of their hull is cheaper than more


@dataclass(frozen=True)
class Chain:
    """A route's maps for one frame. Their ``given`` values arrive as the task's arguments."""

    image: Shape
    frame: int
    transforms: tuple[Callable[..., Tile], ...]
    halos: tuple[int, ...]

    def read(self, reader: Reader, window: Window) -> Tile:
        outer = window.grown(sum(self.halos), self.image)
        return Tile(outer, reader.read(self.frame, outer))

    def apply(self, tile: Tile, window: Window, given: Sequence[Any], part: slice) -> Tile:
        for i in range(len(self.transforms))[part]:
            wanted = window.grown(sum(self.halos[i + 1 :]), self.image)
            tile = self.transforms[i](tile, wanted, *given[i])
        return tile


def tabulate(
    decoder: Decoder, count: int, transforms: Sequence[Callable[..., Tile]], given: Sequence[Any]
) -> Floats:
    """What pointwise maps make of each integer code, as ``(c, count)``."""
    window, codes = Window(0, 0, 1, count), np.arange(count, dtype=decoder.header.dtype)
    tile = Tile(window, np.tile(codes, (len(decoder.colours), 1, 1)), decoder.span)
    for transform, own in zip(transforms, given, strict=True):
        tile = transform(tile, window, *own)
    return tile.span.values(tile.samples)[:, 0]


def look_up(tile: Tile, window: Window, table: Floats, into: Tile | None = None) -> Tile:
    result, entries = into or tile.blank(window), table
    if into:
        entries = np.empty(table.shape, into.samples.dtype)
        quantise(table, np.float32(into.span.white), entries)
    for samples, own, out in zip(tile.samples, entries, result.samples, strict=True):
        take(own, samples, out)
    return result


@dataclass(frozen=True)
class Gather:
    chain: Chain
    summarise: Callable[..., Any]
    merge: Callable[[list[Any]], Any]
    halo: int
    store: Writer | None
    survey: Callable[[Tile, Window], Any] | None
    lines: tuple[Array, Array] | None
    pointwise: bool  # whether all the chain's maps are

    def __call__(
        self,
        windows: Sequence[Window],
        reader: Reader,
        route_given: Sequence[Any],
        given: Sequence[Any],
        where: Sequence[Window] | None,
    ) -> Any:
        """The merged summary of some tiles, or None if ``where`` misses them."""

        def of_part(part: Window) -> Any:
            outer = part.grown(self.halo, self.chain.image)
            tile = self.chain.read(reader, outer)
            surveyed = self.survey(tile, outer) if self.survey else None
            if self.lines:
                tile = self._picked(tile, part, route_given, self.lines)
            else:
                tile = self.chain.apply(tile, outer, route_given, slice(None))
            if self.store:
                self.store.write(self.chain.frame, part, stacked(tile)[:, *part.within(outer)])
            summary = self.summarise(tile, part, *given)
            return (summary, surveyed) if self.survey else summary

        if where is not None and len(windows) > 1:
            where = [*filter(hull(windows).overlap, where)]
        parts = (wanted_parts(window, where) for window in windows)
        each = [merge_present(self.merge, [*map(of_part, own)]) for own in parts]
        return merge_present(self.merge, each)

    def _picked(
        self, tile: Tile, window: Window, given: Sequence[Any], lines: tuple[Array, Array]
    ) -> Tile:
        """The window's pixels on the lines, as a tile of the small image that those make."""
        (top, bottom), (left, right) = (
            np.searchsorted(own, [part.start, part.stop]).tolist()
            for own, part in zip(lines, window.slices, strict=True)
        )
        place = Window(top, left, bottom, right)
        early = self.pointwise and all(place.shape)
        tile = tile if early else self.chain.apply(tile, window, given, slice(None))
        rows, columns = lines[0][top:bottom] - window.top, lines[1][left:right] - window.left
        tile = Tile(place, tile.samples[:, rows].take(columns, axis=2), tile.span)
        for transform, own in zip(self.chain.transforms, given, strict=True) if early else ():
            tile = transform(tile, place, *own)
        return tile


def as_patch(tile: Tile, window: Window) -> Patch:
    return Patch(tile.window, tile.span.values(tile.samples))


def wanted_parts(window: Window, where: Sequence[Window] | None) -> list[Window]:
    if where is None:
        return [window]
    parts = [part for other in where if (part := window.overlap(other))]
    return parts if len(parts) <= _MOST_READS else [hull(parts)]


def merge_present(merge: Callable[[list[Any]], Any], summaries: Sequence[Any]) -> Any:
    present = [summary for summary in summaries if summary is not None]
    if len(present) > 1:
        return merge(present)
    return present[0] if present else None


@dataclass(frozen=True)
class Render:
    """A route's maps with their solved values. It computes any window of the steps' result."""

    chain: Chain
    encoder: Encoder
    given: Sequence[Any]
    span: Span  # of the input's samples
    rounds: bool = False  # whether the last map rounds straight into the output's integers
    scratch: Reader | None = None  # where the route starts, if not at the input

    def __call__(self, source: Reader, window: Window, out: Samples) -> None:
        chain, given, span = self.chain, self.given, self.span
        tile, stored = chain.read(self.scratch or source, window), None
        if self.encoder.needs_stored:
            stored = Tile(window, source.read(chain.frame, window)) if self.scratch else tile
        pointwise = max((i + 1 for i, halo in enumerate(chain.halos) if halo), default=0)
        tile = chain.apply(tile, window, given, slice(pointwise))
        maps = slice(pointwise, -1 if self.rounds else None)
        for band in window.bands(-(-out.size // _BAND_SAMPLES)):
            result = chain.apply(tile.crop(band), band, given, maps)
            target = out[:, *band.within(window)]
            planes = target if target[0].flags.c_contiguous else np.empty(target.shape, out.dtype)
            if self.rounds:
                codes = Tile(band, planes, self.encoder.span)
                chain.transforms[-1](result, band, *given[-1], into=codes)
            else:
                self.encoder.encode(result, stored and stored.crop(band), span, planes)
            if planes is not target:
                copy_planes(planes, target)


@dataclass(frozen=True)
class Cropped:
    """Reads a region as if it were the whole image."""

    reader: Reader
    region: Window

    def read(self, frame: int, window: Window) -> Samples:
        return self.reader.read(frame, window.moved(self.region.top, self.region.left))


@dataclass(frozen=True)
class Renderer:
    """Computes any window of one frame's output: by the steps in ``region``, as a copy outside."""

    inside: Render
    outside: Render
    region: Window

    def __call__(self, source: Reader, window: Window, out: Samples | None = None) -> Samples:
        header, region = self.inside.encoder.header, self.region
        if out is None:
            out = np.empty((header.axes.channels, *window.shape), header.dtype)
        if (inside := window.overlap(region)) != window:
            self.outside(source, window, out)
        if inside:
            own = inside.moved(-region.top, -region.left)
            self.inside(Cropped(source, region), own, out[:, *inside.within(window)])
        return out


def write(
    windows: Sequence[Window], renderer: Renderer, source: Reader, writer: Writer, frame: int
) -> list[str]:
    """Render and write tiles. Returns the SHA-256 of each tile's samples."""
    digests = []
    for window in windows:
        writer.write(frame, window, samples := renderer(source, window))
        digests.append(samples_digest(samples))
    return digests


def samples_digest(samples: Samples) -> str:
    """SHA-256 of ``(c, y, x)`` samples in C order, little-endian."""
    ordered = np.ascontiguousarray(samples, samples.dtype.newbyteorder("<"))
    return hashlib.sha256(ordered.data).hexdigest()


def copy(reader: Reader, writer: Writer, frame: int, window: Window) -> None:
    writer.write(frame, window, reader.read(frame, window))
