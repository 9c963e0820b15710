"""An opened image or reel, of which any window can be drawn at any size."""

import threading
from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cache, partial
from math import ceil, log2, prod
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import numpy as np
from dask.local import identity
from dask.task_spec import DataNode, List
from PIL import Image
from zict import LRU

from bigenhance._engine import frames
from bigenhance._engine.arrays import chunk_shape
from bigenhance._engine.checkpoints import Pinned
from bigenhance._engine.digests import Listing
from bigenhance._engine.graph import Graph, call
from bigenhance._engine.planning.frame_groups import StepSettings
from bigenhance._engine.planning.limits import check_image
from bigenhance._engine.planning.plan import Request, make_plan
from bigenhance._engine.planning.program import in_runs
from bigenhance._engine.reduced import (
    average,
    covered,
    in_memory,
    means_of,
    reduced_shape,
    usable_levels,
)
from bigenhance._engine.runner import OnThreads, Runner
from bigenhance._engine.samples import Decoder, surveyed_span
from bigenhance._engine.sweeps import Work
from bigenhance._formats.base import Details, Level, Reader, Samples, Source
from bigenhance._numerics.tiles import Span, Tile
from bigenhance._numerics.windows import Shape, Window
from bigenhance._storage import storage
from bigenhance._storage.faults import retried
from bigenhance._views.display import displayed

QUICK_PIXELS = 2**22  # that are read or rendered in a moment
_MOST_PIXELS = 2**26  # that are read for one picture; past this, a coarser level is enlarged
_OVERVIEW = 4096  # pixels on its long side, at most
_PIECE, _LEAST_BLOCK = 2048, 512  # sides: of what one task reduces, and of what is cached
_CACHED_BYTES, _SHOWN_BYTES = 2**28, 2**25  # of an image's decoded blocks, and of its pictures
_Value = TypeVar("_Value")


def once(find: Callable[[], _Value]) -> Callable[[], _Value]:
    """A function that finds its value when first called. Other threads then wait for it."""
    lock, kept = threading.Lock(), cache(find)

    def value() -> _Value:
        with lock:
            return kept()

    return value


class Cache:
    """Recent values within a number of bytes. Threads that want the same one find it once."""

    def __init__(self, size: int, weigh: Callable[[Any], int]) -> None:
        self._values: LRU[Hashable, Any] = LRU(size, {}, weight=lambda _, value: weigh(value))
        self._finding: dict[Hashable, Callable[[], Any]] = {}

    def get(self, key: Hashable, find: Callable[[], _Value]) -> _Value:
        if (value := self._values.get(key)) is None:
            try:
                value = self._values[key] = self._finding.setdefault(key, once(find))()
            finally:
                self._finding.pop(key, None)
        return value


@dataclass(frozen=True)
class Layer:
    """One frame, before or after."""

    levels: Sequence[Level]  # the first is at full size
    decoder: Decoder  # with black and white settled
    details: Details

    @property
    def image(self) -> Shape:
        return self.levels[0].image

    def picture(self, window: Window, shape: Shape) -> Image.Image:
        """A window in sRGB, as means over ``shape``."""

        def cost(level: Level) -> int:
            return prod(covered(level, self.image, window).shape)

        def suffices(level: Level) -> bool:
            own = covered(level, self.image, window).shape
            return own[0] >= shape[0] - 1 and own[1] >= shape[1] - 1

        allowed = [level for level in self.levels if cost(level) <= _MOST_PIXELS]
        ample = self.levels[:1] if shape == window.shape else filter(suffices, allowed)
        level = min(ample, key=cost, default=None) or max(allowed, key=cost)
        area = covered(level, self.image, window)
        own = min(area.shape[0], shape[0]), min(area.shape[1], shape[1])
        if prod(area.shape) <= QUICK_PIXELS:
            samples = means_of(level.read(area), own, self.decoder)
        else:
            samples = average(level, self.image, window, own, self.decoder)
        picture = displayed(samples, self.decoder, self.decoder.span, self.details)
        return picture if own == shape else picture.resize(shape[::-1], Image.Resampling.BILINEAR)

    def samples(self, y: int, x: int) -> list[Any]:
        """One pixel as it is stored. JSON has no NaN or infinity, so those are text."""
        found = self.levels[0].read(Window(y, x, y + 1, x + 1))[:, 0, 0]
        return [value.item() if np.isfinite(value) else str(value) for value in found]


def overview(
    read: Callable[[Window], Samples], image: Shape, decoder: Decoder, run: Runner, graph: Graph
) -> Samples:
    """All that ``read`` gives, halved as often as it takes to hold it."""
    factor = _overview_factor(image)
    windows = list(Window.whole(image).split((max(_PIECE, factor),) * 2))
    bound, add = graph.bound("overview", _reduced, read, factor, decoder), graph.group("overview")
    parts = [add(call, bound, DataNode(None, some)) for some in in_runs(windows)]
    graph.group("overview-collect")(list, List(*parts))
    [(_, found)] = run([graph])
    result = np.empty(
        (decoder.header.axes.channels, *_divided(image, factor)), decoder.header.dtype
    )
    for window, piece in zip(windows, (piece for some in found for piece in some), strict=True):
        place = Window.whole(piece.shape[1:]).moved(window.top // factor, window.left // factor)
        result[:, *place.slices] = piece
    return result


def _reduced(
    windows: Sequence[Window], read: Callable[[Window], Samples], factor: int, decoder: Decoder
) -> list[Samples]:
    return [means_of(read(own), _divided(own.shape, factor), decoder) for own in windows]


def _overview_factor(image: Shape) -> int:
    return 2 ** max(ceil(log2(max(image) / _OVERVIEW)), 0)


def _divided(shape: Shape, factor: int) -> Shape:
    return -(-shape[0] // factor), -(-shape[1] // factor)


@dataclass(frozen=True)
class LocalReader:
    """Wraps a reader in this process alone: a cluster's worker gets the plain one."""

    reader: Reader

    def __reduce__(self) -> tuple[Any, ...]:
        return identity, (self.reader,)


@dataclass(frozen=True)
class _Blocks(LocalReader):
    """Reads windows by way of whole cached blocks."""

    image: Shape
    block: Shape
    cache: Cache
    pinned: Pinned | None

    def read(self, frame: int, window: Window) -> Samples:
        def decoded(block: Window) -> Samples:
            with self.pinned.enforced() if self.pinned else nullcontext():
                return retried(partial(self.reader.read, frame, block))

        result = None
        for part in window.split(self.block):
            corner = part.top - part.top % self.block[0], part.left - part.left % self.block[1]
            block = Window.whole(self.block).moved(*corner).grown(0, self.image)
            samples = self.cache.get((frame, self.image, block), partial(decoded, block))
            if part == window:
                return samples[:, *part.within(block)]
            if result is None:
                result = np.empty((len(samples), *window.shape), samples.dtype)
            result[:, *part.within(window)] = samples[:, *part.within(block)]
        assert result is not None
        return result


@dataclass(frozen=True)
class _OneFrame:
    level: Level

    def read(self, frame: int, window: Window) -> Samples:
        return self.level.read(window)


@dataclass(frozen=True)
class _Deferred:
    """A reader that is made when it is first needed."""

    reader: Callable[[], Reader]

    def read(self, frame: int, window: Window) -> Samples:
        return self.reader().read(frame, window)


@dataclass
class Opened:
    """A source, with what has been decoded of it. It is drawn as stored: the page turns it."""

    source: Source
    decoder: Decoder
    read: Listing | None  # its files, if they must not change
    scratch: Path | None = None  # where it may be unpacked, if not in the temporary folder
    unpacked_in: Any = field(init=False, default=None)  # a ``TemporaryDirectory``

    def __post_init__(self) -> None:
        source, header = self.source, self.source.header
        check_image(header.axes)
        self.orientation = source.details.tags.get("orientation", 1)
        tags = {key: tag for key, tag in source.details.tags.items() if key != "orientation"}
        self.source = replace(source, details=replace(source.details, tags=tags))
        self.pinned = Pinned(self.read.versions(source)) if self.read else None
        self._blocks = Cache(_CACHED_BYTES, lambda samples: samples.nbytes)
        self._pictures = Cache(_SHOWN_BYTES, lambda shown: 4 * prod(shown.size))
        self._layers = Cache(2, lambda _: 1)
        self.for_passes = once(self._for_passes)

        size = prod(self.image) * header.axes.channels * header.dtype.itemsize
        self._is_small = size <= _CACHED_BYTES // 2
        plan = make_plan(source, self._copying(Path()))
        self._unpacks = bool(plan.unpacking) and plan.frames == 1 and not self._is_small
        block = self.image if self._is_small else chunk_shape(source, _LEAST_BLOCK // 4)
        if self._unpacks:
            reader: Reader = _Deferred(lambda: self.for_passes().reader)
            block = _LEAST_BLOCK, _LEAST_BLOCK
        else:
            reader = source.reader
        self.reader = _Blocks(reader, self.image, block, self._blocks, self.pinned)

    @property
    def image(self) -> Shape:
        return self.source.header.axes.image

    @property
    def frames(self) -> int:
        return self.source.header.axes.frames

    def layer(self, frame: int) -> Layer:
        return self._layers.get(frame, partial(self._layer, frame))

    def picture(self, frame: int, window: Window, shape: Shape) -> Image.Image:
        draw = partial(self.layer(frame).picture, window, shape)
        return self._pictures.get((frame, window, shape), draw)

    def browsed(self, frame: int) -> Source:
        """The source as it is drawn, for reading reduced copies of a frame."""
        full, *reduced = self.layer(frame).levels
        source = replace(self.source, reader=self.reader, block=full.block, stream=None)
        return replace(source, levels=lambda _: reduced)

    def _layer(self, frame: int) -> Layer:
        levels = [Level(self.image, partial(self.reader.read, frame), (1, 1))]
        for level in usable_levels(self.source, frame, self.decoder):
            block = level.image if level.stream else level.block
            tall, wide = (n * -(-_LEAST_BLOCK // n) for n in block)
            reader = _Blocks(_OneFrame(level), level.image, (tall, wide), self._blocks, None)
            levels.append(Level(level.image, partial(reader.read, frame), (1, 1)))
        if min(max(level.image) for level in levels) > _OVERVIEW:
            held = once(lambda: in_memory(self._overview(frame)))
            shape = _divided(self.image, _overview_factor(self.image))
            levels.append(Level(shape, lambda window: held().read(window), (1, 1)))
        span = self._span(min(levels, key=lambda level: prod(level.image)))
        return Layer(levels, Decoder(self.decoder.header, span), self.source.details)

    def _span(self, coarsest: Level) -> Span:
        if not self.decoder.needs_survey:
            return self.decoder.span
        whole = Window.whole(coarsest.image)
        return surveyed_span(self.decoder.survey(Tile(whole, coarsest.read(whole)), whole))

    def _overview(self, frame: int) -> Samples:
        read, graph = partial(self.for_passes().reader.read, frame), Graph("", pinned=self.pinned)
        return overview(read, self.image, self.decoder, OnThreads.of_all_cores(), graph)

    def _for_passes(self) -> Source:
        """The source for reading all of it: held in memory, unpacked, or as it is."""
        reader: Reader | None
        if self._is_small:
            reader = self.reader
        elif self._unpacks:
            is_local = self.scratch and storage.is_local(self.scratch)
            self.unpacked_in = TemporaryDirectory(
                "", "bigenhance-", self.scratch if is_local else None
            )
            plan = make_plan(self.source, self._copying(Path(self.unpacked_in.name)))
            [solved] = Work(pinned=self.pinned).sweep(plan, "unpack", frames.solution, [0])
            reader = solved.reader
        else:
            return self.source
        assert reader
        return replace(self.source, reader=reader, block=(1, 1), stream=None)

    def _copying(self, scratch: Path) -> Request:
        limits = self.decoder.span.black, self.decoder.span.white
        return Request(StepSettings(()), _PIECE, limits=limits, scratch=scratch)


def thumbnail(layer: Layer, side: int) -> Image.Image:
    return layer.picture(Window.whole(layer.image), reduced_shape(layer.image, side))
