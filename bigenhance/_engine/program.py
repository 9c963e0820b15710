"""A pipeline as a short list of operations, traced from its recipes. It holds no pixels and no
per-tile entries, so it is as small for a hundred gigapixels as for one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from bigenhance._engine.limits import check_image, check_tiles
from bigenhance._engine.samples import Decoder, surveyed_span
from bigenhance._numerics.tiles import Span, Tile
from bigenhance._numerics.windows import Shape, Window, count_pieces
from bigenhance.steps._shared.base import Step
from bigenhance.steps._shared.recipe import Later

# An image that takes more nanoseconds a sample to recompute goes to scratch instead.
_WORTH_STORING = 6


@dataclass(frozen=True)
class Map:
    transform: Callable[..., Tile]
    given: tuple[Any, ...]
    halo: int = 0
    planes: float = 0
    cost: float = 0
    rounds: bool = False


@dataclass(frozen=True)
class Route:
    """How a task gets its pixels: read the input, or what a pass stored, and apply ``maps``."""

    stored_by: "Pass | None"
    maps: tuple[Map, ...]

    @property
    def halo(self) -> int:
        return sum(step.halo for step in self.maps)


@dataclass(frozen=True, eq=False)
class Pass(Later):
    """An operation with a task for each tile, and a tree of merges."""

    name: str
    route: Route
    summarise: Callable[..., Any]
    merge: Callable[[list[Any]], Any]
    given: tuple[Any, ...] = ()
    halo: int = 0
    where: Later | None = None
    planes: float = 0
    size: int = 0
    stores: bool = False
    # If set, it is applied to the stored samples, and its result is paired with each summary.
    survey: Callable[[Tile, Window], Any] | None = None


@dataclass(frozen=True, eq=False)
class Solve(Later):
    """An operation of one task, or of ``count`` whose lists are joined."""

    name: str
    function: Callable[..., Any]
    given: tuple[Any, ...]
    count: int | None = None
    size: int = 0
    memory: int = 0
    # Quantiles for smoothing this value over neighbouring frames. Empty if it is not smoothed.
    quantiles: tuple[float, ...] = ()


@dataclass(frozen=True)
class Program:
    """The operations for one frame, in dependency order."""

    decoder: Decoder
    shape: Shape
    tile: Shape
    operations: tuple[Pass | Solve, ...]
    result: Route
    span: Span | Later  # of the input's samples
    notes: tuple[dict[str, Any], ...] = ()  # for each step
    peak: Later | None = None  # the greatest stored sample, where it may be far below white
    savings: tuple[str, ...] = ()  # changes to the steps' keys that would save memory

    @property
    def steadied(self) -> list[Solve]:
        return [op for op in self.operations if isinstance(op, Solve) and op.quantiles]

    @property
    def tiles(self) -> int:
        return count_pieces(self.shape, self.tile)

    @property
    def has_halos(self) -> bool:
        passes = (op for op in self.operations if isinstance(op, Pass))
        return bool(self.result.halo) or any(op.halo or op.route.halo for op in passes)

    def windows(self) -> Iterator[Window]:
        return Window.whole(self.shape).split(self.tile)


def trace(
    steps: Sequence[Step],
    decoder: Decoder,
    tile: int,
    *,
    scratch: bool,
    fit: bool = True,
    shape: Shape | None = None,
    steadied: bool = False,
) -> Program:
    """Trace the steps' recipes into a program, without reading any pixels.

    Without ``scratch``, costly images are recomputed. Without ``fit``, floats are not brought
    into 0..1. ``shape`` is that of a region, if the steps see only one.
    """
    check_image(decoder.header.axes)
    check_tiles(decoder.header.axes, tile)
    shape = shape or decoder.header.axes.image
    tracer = _Tracer(shape, len(decoder.colours), tile, decoder.gaps, scratch, steadied)
    tracer.survey = decoder.survey if decoder.may_be_underfilled else None
    image = _Image(tracer, None, None, integers=False)
    span: Span | Later = decoder.span
    if decoder.needs_survey and fit:
        span = image.solve("span", surveyed_span, image.gather("range", decoder.survey, _widest))
    image = _Image(tracer, image, Map(decoder.decode, (span,), planes=1), decoder.integers)
    notes = []
    for step in steps:
        tracer.prefix, tracer.notes = step.name, {}
        traced = step.recipe(image)
        assert isinstance(traced, _Image)
        image = traced
        notes.append(tracer.notes)
    result = image.route()
    wanted = [
        span,
        tracer.peak,
        [step.given for step in result.maps],
        [[*n.values()] for n in notes],
    ]
    operations = _used(tracer.operations, {*pending_values(wanted)})
    savings = tuple(dict.fromkeys(saving for step in steps for saving in step.savings()))
    return Program(
        decoder, shape, (tile, tile), operations, result, span, tuple(notes), tracer.peak, savings
    )


def _used(operations: list[Pass | Solve], wanted: set[Later]) -> tuple[Pass | Solve, ...]:
    """The operations whose results are used. A step may declare a measurement that is not."""
    for op in reversed(operations):
        if op in wanted or (isinstance(op, Pass) and op.stores):
            wanted |= {op, *needs(op)}
    return tuple(op for op in operations if op in wanted)


def needs(op: Pass | Solve) -> list[Later]:
    """The operations whose results an operation takes."""
    if isinstance(op, Solve):
        return pending_values(op.given)
    return pending_values([op.given, op.where, [step.given for step in op.route.maps]])


def pending_values(value: Any) -> list[Later]:
    if type(value) in (list, tuple):
        return [later for item in value for later in pending_values(item)]
    return [value] if isinstance(value, Later) else []


def _widest(parts: list[tuple[float, float]]) -> tuple[float, float]:
    return min(low for low, _ in parts), max(high for _, high in parts)


def _merge_pairs(
    merge: Callable[[list[Any]], Any], parts: list[tuple[Any, Any]]
) -> tuple[Any, Any]:
    return merge([summary for summary, _ in parts]), _widest([found for _, found in parts])


def _greatest(pair: tuple[Any, tuple[float, float]]) -> float:
    return pair[1][1]


@dataclass
class _Tracer:
    shape: Shape
    channels: int
    tile: int
    gaps: bool
    scratch: bool
    steadied: bool
    survey: Callable[[Tile, Window], Any] | None = None  # to be attached to the first pass
    peak: Later | None = None
    operations: list[Pass | Solve] = field(default_factory=list)
    prefix: str = "input"
    notes: dict[str, Any] = field(default_factory=dict)

    def add(self, op: Pass | Solve) -> Later:
        self.operations.append(replace(op, name=f"{self.prefix}-{op.name}"))
        return self.operations[-1]


class _Image:
    """The implementation of ``recipe.Image``, which records a recipe's calls as operations."""

    def __init__(self, tracer: _Tracer, parent: "_Image | None", last: Map | None, integers: bool):
        self.shape, self.channels, self.tile = tracer.shape, tracer.channels, tracer.tile
        self.gaps, self.integers, self.steadied = tracer.gaps, integers, tracer.steadied
        self._tracer, self._parent, self._last = tracer, parent, last
        self._stored_by: Pass | None = None

    def route(self) -> Route:
        if self._stored_by or self._parent is None or self._last is None:
            return Route(self._stored_by, ())
        before = self._parent.route()
        return Route(before.stored_by, (*before.maps, self._last))

    def gather(
        self,
        name: str,
        summarise: Callable[..., Any],
        merge: Callable[[list[Any]], Any],
        *given: Any,
        halo: int = 0,
        where: Later | None = None,
        planes: float = 0,
        size: int = 0,
    ) -> Later:
        route = self.route()
        # A measured image is always read again, so a costly one is stored by this pass.
        costly = sum(step.cost for step in route.maps) > _WORTH_STORING
        stores = costly and self._tracer.scratch and where is None
        survey, self._tracer.survey = self._tracer.survey, None
        merge = partial(_merge_pairs, merge) if survey else merge
        op = self._tracer.add(
            Pass(name, route, summarise, merge, given, halo, where, planes, size, stores, survey)
        )
        if stores:
            assert isinstance(op, Pass)
            self._stored_by = op
        if survey:
            self._tracer.peak = self.solve("peak", _greatest, op)
            return self.solve("summary", itemgetter(0), op, size=size)
        return op

    def steady(self, statistic: Later, *quantiles: float) -> Later:
        if not self.steadied:
            return statistic
        return self._tracer.add(Solve("steady", np.asarray, (statistic,), None, 0, 0, quantiles))

    def map(
        self,
        transform: Callable[..., Tile],
        *given: Any,
        halo: int = 0,
        planes: float = 0,
        cost: float,
        rounds: bool = False,
    ) -> "_Image":
        last = Map(transform, given, halo, planes, cost, rounds)
        return _Image(self._tracer, self, last, integers=False)

    def solve(
        self, name: str, function: Callable[..., Any], *given: Any, size: int = 0, memory: int = 0
    ) -> Later:
        return self._tracer.add(Solve(name, function, given, None, size, memory))

    def spread(
        self, name: str, function: Callable[..., Any], count: int, *given: Any, size: int = 0
    ) -> Later:
        return self._tracer.add(Solve(name, function, given, count, size, 3 * size // count))

    def note(self, key: str, value: Any) -> None:
        self._tracer.notes[key] = value
