"""Counts every sample of an image or a reel, piece by piece, for reports."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import prod
from typing import Any

import numpy as np
from dask.local import identity

from bigenhance._engine.frames import Known
from bigenhance._engine.graph import Graph
from bigenhance._engine.planning.frame_groups import StepSettings
from bigenhance._engine.planning.plan import Plan, Request, make_plan
from bigenhance._engine.planning.stages import Stage
from bigenhance._engine.reduced import read_reduced
from bigenhance._engine.runner import Runner
from bigenhance._engine.samples import Decoder, beside
from bigenhance._engine.surveys import Walk
from bigenhance._engine.sweeps import SharedValue, Work
from bigenhance._formats.base import Samples, Source
from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.tiles import Span, Tile
from bigenhance._numerics.windows import Window
from bigenhance._views.report.places import CELL, Places, best_places, rank_cells
from bigenhance._views.report.tones import Tones, add_tones, count_tones

_TILE = 2048  # frames that are no larger are counted several to a task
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
        header, walk = self.source.header, Walk(self.source.full_level(0), self.area, self.decoder)
        memory = header.dtype.itemsize * prod(walk.piece) + _BAND_BYTES * prod(
            map(min, _BAND, walk.piece)
        )
        tasks = len(self.frames) * (1 if self._plan.whole_frames else walk.tasks)
        return Stage(name, tasks, header.axes.channels * memory + self.source.read_memory)

    def census(self, name: str, run: Runner, searched: int | None = None) -> Census:
        """Count every frame's samples, and rank places to crop in the frame ``searched``."""
        plan, counters = self._plan, {}
        for index, (frame, span) in enumerate(self.frames):
            counters[frame] = SharedValue("", _Counter(self.decoder, span, index == searched))
        counts = Work(run).sweep(
            plan,
            name,
            partial(_walk, name, self.area),
            [*counters],
            lambda frame: (plan.program, {"counter": counters[frame]}),
            by_tile=True,
        )
        brightness, clipped, grain = np.empty((3, len(self.frames)))
        means = np.empty((len(self.frames), len(self.decoder.colours)))
        tones: list[Tones] = []
        places: Places = {}
        for frame, (counted, found) in enumerate(counts):
            brightness[frame], grain[frame] = counted.brightness, counted.grain
            clipped[frame], means[frame] = (
                np.fmax.reduce(counted.clipped.sum(axis=0)),
                counted.means,
            )
            tones, places = [add_tones([*tones, counted])], found or places
        return Census(tones[0], brightness, clipped, means, grain, places)

    def part(self, indices: Iterable[int]) -> "Imagery":
        """Only some frames, so that a task carries no more than it needs."""
        return replace(self, frames=[self.frames[n] for n in indices])

    def reduced(self, side: int) -> Iterator[Floats]:
        """A small copy of each frame, from 0 to 1, with NaN where it is missing."""
        for frame, span in self.frames:
            stored = read_reduced(self.source, frame, side, self.area, self.decoder)
            colour, missing = self.decoder.straight_colour(stored)
            values = span.values(colour)
            yield values if missing is None else np.where(missing, np.nan, values)

    @cached_property
    def _plan(self) -> Plan:
        source, span = replace(self.source, header=self.decoder.header), self.decoder.span
        return make_plan(source, Request(StepSettings(()), _TILE, limits=(span.black, span.white)))


def _walk(name: str, area: Window, plan: Plan, graph: Graph, known: Known) -> tuple[Any, ...]:
    counter = known["counter"].value
    walk = Walk(plan.source.full_level(graph.frame), area, counter.decoder)
    return identity, walk.add(graph, name, counter, _merged, counted=True)


@dataclass(frozen=True)
class _Counter:
    decoder: Decoder
    span: Span
    search: bool

    def __call__(self, tile: Tile) -> _Count:
        bands = (
            band.moved(*tile.window[:2]) for band in Window.whole(tile.window.shape).split(_BAND)
        )
        return _merged([self._count(tile.crop(band).samples, band) for band in bands])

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


def _merged(parts: list[_Count]) -> _Count:
    places = [found for _, found in parts if found]
    return add_tones([tones for tones, _ in parts]), best_places(places) if places else None
