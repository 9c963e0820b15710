"""Counts every sample of an image or a reel, piece by piece, for reports."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from math import prod

import numpy as np

from bigenhance._engine.graph import Graph
from bigenhance._engine.planning.stages import Stage
from bigenhance._engine.runner import Runner
from bigenhance._engine.samples import Decoder, beside
from bigenhance._formats.base import Reader, Samples, Source, Stream
from bigenhance._numerics.jit import Array
from bigenhance._numerics.tiles import Span
from bigenhance._numerics.windows import Shape, Window
from bigenhance._views.report.places import CELL, Places, best_places, rank_cells
from bigenhance._views.report.tones import Tones, add_tones, count_tones

_PIECE = 2048  # the side of the square that one task reads, if blocks allow it
_BAND = 2 * CELL, 16 * CELL  # counted at once, so that temporaries are small beside a piece
_BAND_BYTES = 64  # of temporaries, for each of its samples

_Count = tuple[Tones, Places | None]


@dataclass(frozen=True)
class Census:
    tones: Tones  # of all frames together
    brightness: Array  # of each frame, from 0 to 1; NaN if it has no samples
    clipped: Array  # each frame's share of samples at black or white, in its worst channel
    means: Array  # of each frame's channels
    grain: Array  # of each frame
    places: Places  # in the frame that was searched


@dataclass(frozen=True)
class Imagery:
    """A run's input or output, with the decoder, region and ranges that the run used."""

    source: Source
    decoder: Decoder
    area: Window
    # For each of the input's frames: its number in ``source``, and its black and white.
    frames: Sequence[tuple[int, Span]]

    def stage(self, name: str) -> Stage:
        header, piece = self.source.header, self._piece
        memory = header.dtype.itemsize * prod(piece) + _BAND_BYTES * prod(map(min, _BAND, piece))
        tasks = len(self.frames) * len(self._shares())
        return Stage(name, tasks, header.axes.channels * memory + self.source.read_memory)

    def census(self, name: str, run: Runner, searched: int | None = None) -> Census:
        """Count every frame's samples, and rank places to crop in the frame ``searched``."""
        brightness, clipped, grain = np.empty((3, len(self.frames)))
        tones: list[Tones] = []
        places: Places = {}
        totals, means = np.empty((2, len(self.frames), len(self.decoder.colours)))
        for graph, counts in run(self._graphs(name, searched)):
            for frame, (counted, found) in enumerate(counts, graph.frame):
                brightness[frame] = counted.brightness
                clipped[frame] = np.fmax.reduce(counted.clipped.sum(axis=0))
                totals[frame], means[frame] = counted.total, counted.means
                grain[frame] = counted.grain
                tones, places = [add_tones([*tones, counted])], found or places
        # Frames end in any order, and float addition is not associative.
        whole = replace(tones[0], total=totals.sum(axis=0))
        return Census(whole, brightness, clipped, means, grain, places)

    def _graphs(self, name: str, searched: int | None) -> Iterator[Graph]:
        """A graph for each frame, or for each run of frames that are decoded together."""
        token, shares, source = uuid.uuid4().hex, self._shares(), self.source
        counter = partial(_Counter, source.reader, source.stream, self.decoder)
        starts = source.run_starts or range(len(self.frames))
        for start, stop in pairwise([*starts, len(self.frames)]):
            graph, frames = Graph(token, start), enumerate(self.frames[start:stop], start)
            counts = [partial(counter(span, n == searched), frame) for n, (frame, span) in frames]
            add = graph.group(name, name)
            parts = [add(partial(_each, counts), share) for share in shares]
            graph.parts = dict.fromkeys(graph.counted, len(counts))
            if len(parts) > 1:
                graph.reduce(f"{name}-merge", _each_merged, parts)
            yield graph

    @property
    def _piece(self) -> Shape:
        """The shape of one read: whole blocks, so that none is decoded twice."""
        image = self.source.header.axes.image
        tall, wide = (1, image[1]) if self.source.stream else self.source.block
        width = min(image[1], wide * max(1, _PIECE // wide))
        rows = _PIECE**2 // width
        rows -= rows % CELL if rows > CELL else 0
        return min(image[0], tall * max(1, rows // tall)), width

    def _shares(self) -> list[list[Window]]:
        """The windows of each task. An image that decodes only as a stream is a single task."""
        pieces = list(self.area.split(self._piece))
        return [pieces] if self.source.stream else [[piece] for piece in pieces]


@dataclass(frozen=True)
class _Counter:
    reader: Reader
    stream: Stream | None
    decoder: Decoder
    span: Span
    search: bool

    def __call__(self, frame: int, windows: list[Window]) -> _Count:
        pieces = (self.reader.read(frame, window) for window in windows)
        found: list[_Count] = []
        for window, stored in zip(
            windows, self.stream(frame, windows) if self.stream else pieces, strict=True
        ):
            for band in Window.whole(window.shape).split(_BAND):
                count = self._count(stored[:, *band.slices], band.moved(window.top, window.left))
                found = [_merged([*found, count])]
        return found[0]

    def _count(self, stored: Samples, window: Window) -> _Count:
        colour, missing = self.decoder.straight_colour(stored)
        if self.decoder.header.premultiplied and stored.dtype.kind != "f":
            colour = np.rint(colour)  # dividing by opacity may leave white a hair short
        tones = count_tones(colour, missing, self.span, self._ends)
        if not self.search:
            return tones, None
        with np.errstate(over="ignore", invalid="ignore"):
            grey = sum(self.span.values(plane).clip(0, 1) for plane in colour) / len(colour)
        if missing is not None:
            grey = np.where(missing.any(axis=0), np.nan, grey)
        return tones, rank_cells(np.asarray(grey), window)

    @property
    def _ends(self) -> Span:
        """The values that count as clipped: black and white, or their neighbours if nodata."""
        header, span = self.decoder.header, self.span
        ends = span.black, span.white
        return Span(*(beside(n, span, header.dtype) if n == header.nodata else n for n in ends))


def _each(counts: Sequence[Callable[..., _Count]], windows: list[Window]) -> list[_Count]:
    return [count(windows) for count in counts]


def _each_merged(parts: list[list[_Count]]) -> list[_Count]:
    return [_merged(list(frame)) for frame in zip(*parts, strict=True)]


def _merged(parts: list[_Count]) -> _Count:
    places = [found for _, found in parts if found]
    return add_tones([tones for tones, _ in parts]), best_places(places) if places else None
