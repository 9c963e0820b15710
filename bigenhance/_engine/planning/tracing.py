"""Records the calls of the steps' recipes as a program, without reading any pixels."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, field, replace
from functools import partial
from math import prod
from operator import attrgetter, itemgetter
from typing import Any, Literal

import numpy as np
from dask.local import identity

from bigenhance._engine import tasks
from bigenhance._engine.named_images import Mask, read_image
from bigenhance._engine.planning.frame_groups import StepSettings
from bigenhance._engine.planning.program import (
    Frame,
    Map,
    Operation,
    Pass,
    Program,
    Route,
    Shared,
    Solve,
    pending_values,
)
from bigenhance._engine.samples import Decoder, surveyed_span
from bigenhance._errors import InputError
from bigenhance._numerics import shots
from bigenhance._numerics.cells import Cells, paste
from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.profiles import Conversion
from bigenhance._numerics.tiles import Span, Tile
from bigenhance._numerics.windows import Shape, Window, rescaled
from bigenhance.steps._shared import reduction, restraint
from bigenhance.steps._shared.base import NamedFile, Step, joins_frames, restraint_of
from bigenhance.steps._shared.recipe import Image, Later, Scope

# In nanoseconds a sample: an image that takes more to recompute goes to scratch instead, and
# pointwise maps of integers that take more become one table.
_WORTH_STORING, _WORTH_A_TABLE = 6, 1
_MOST_TABLES = 4  # channels


@dataclass(frozen=True)
class Setting:
    """What a recipe is traced for, besides its steps."""

    decoder: Decoder
    numbers: Sequence[int]  # of the frames
    tile: int
    asked: StepSettings
    graded: Window  # the part of a frame that the steps see
    picture: Window  # the part that they measure
    mask: Mask | None
    scratch: bool  # whether costly images are stored, and not computed again
    managed: bool  # whether the steps see sRGB values, in the input and in the files that they read
    conversion: Conversion | None  # of the input, to that end
    reduced_frame: Shape | None = None  # the shape of a frame, if this is a copy's setting

    @property
    def frame(self) -> Window:
        return Window.whole(self.reduced_frame or self.decoder.header.axes.image)

    def reduced(self, factor: float) -> "Setting":
        """The setting of a copy in one tile, whose sides are ``factor`` times shorter."""
        rows, columns = (max(round(n / factor), 1) for n in self.graded.shape)
        graded = Window(0, 0, rows, columns)
        frame, picture = (rescaled(own, self.graded, graded) for own in (self.frame, self.picture))
        corner = -frame.top, -frame.left
        return replace(
            self,
            tile=max(rows, columns),
            graded=graded.moved(*corner),
            picture=(picture.overlap(graded) or graded).moved(*corner),
            mask=self.mask and replace(self.mask, image=frame.shape),
            scratch=False,
            reduced_frame=frame.shape,
        )


def trace(steps: Sequence[Step], setting: Setting, fit: bool) -> Program:
    """Trace the steps' recipes into a program. With ``fit``, floats are brought into 0..1."""
    decoder, shape, tile = setting.decoder, setting.graded.shape, setting.tile
    axes, tracer = decoder.header.axes, _Tracer(setting)
    joins = axes.frames > 1 and any(map(joins_frames, steps))
    span, first = tracer.decoded(fit, joins)
    image, notes = first, []
    for number, step in enumerate(steps):
        tracer.begin(step.name, number, restraint_of(step).scope)
        image = tracer.through(step, image)
        if warning := reduction.size_warning(step, shape):
            warnings = tracer.notes.get("warning"), warning
            tracer.notes["warning"] = image.solve("warning", _joined, *warnings)
        notes.append(tracer.notes)
    if tracer.measured:
        tracer.begin("grain", len(steps), "image")
        notes[-1]["warning"] = restraint.grain_warning(first, image, notes[-1].get("warning"))
    savings = tuple(dict.fromkeys(saving for step in steps for saving in _savings(step)))
    names, operations = tuple(step.name for step in steps), tuple(tracer.operations)
    given = image.route(), span, names, tuple(notes), tracer.peak, savings
    program = Program(decoder, shape, first.picture, (tile, tile), operations, *given)
    # A step may declare a measurement that is not used.
    return replace(program, operations=tuple(program.reach(program.ends, beyond=True)))


def _savings(step: Step) -> list[str]:
    holds_copy = step.solves_on_copy() and restraint_of(step).as_megapixels
    return [*step.savings(), *([f"lower {step.name}.as_megapixels"] if holds_copy else [])]


def _joined(*warnings: str | None) -> str:
    return "; and ".join(filter(None, warnings))


@dataclass
class _Tracer:
    setting: Setting
    operations: list[Operation] = field(default_factory=list)
    common: set[Later] = field(default_factory=set)  # values that follow from pooled ones alone
    survey: Callable[[Tile, Window], Any] | None = None  # to be attached to the first pass
    peak: Later | None = None
    measured: bool = False  # whether any step has gathered
    copy: Later | None = None  # a reduced copy that stands for the input, held by one task
    # These describe the step that is being traced.
    step: str = "input"
    number: int = 0
    scope: Scope = "image"
    notes: dict[str, Any] = field(default_factory=dict)
    names: Counter[str] = field(default_factory=Counter)

    @property
    def frames(self) -> int:
        return self.setting.decoder.header.axes.frames

    def begin(self, step: str, number: int, scope: Literal["image", "shot", "all"]) -> None:
        self.step, self.number, self.notes, self.names = step, number, {}, Counter()
        self.scope = scope
        if self.frames == 1:  # a reel in a batch is a film of its own, and pools only its frames
            self.scope = (
                "batch" if scope == "all" and self.setting.asked.pooled is not None else "image"
            )

    def add(self, op: Operation) -> Later:
        if self.copy and isinstance(op, Pass):
            op = self._in_one_task(op)
        name, pools = f"{self.step}-{op.name}", isinstance(op, Shared) and op.merge is not None
        if isinstance(op, Shared):  # records keep these names, so they must not change
            self.names[name] += 1
            name = f"{name}-{self.number}.{self.names[name]}"
            if op.scope == "batch":  # grey pictures do not pool with colour ones
                name += f" of {len(self.setting.decoder.colours)} channels"
            if op.scope == "batch" and name in (self.setting.asked.pooled or {}):
                assert self.setting.asked.pooled
                op = Solve(name, identity, (self.setting.asked.pooled[name],))
        self.operations.append(op := replace(op, name=name))
        given = pending_values(op.given)
        if pools or (isinstance(op, Solve) and given and self.common.issuperset(given)):
            self.common.add(op)
        return op

    def _in_one_task(self, op: Pass) -> Solve:
        """A pass over the reduced copy."""
        maps, whole = op.route.maps, Window.whole(self.setting.graded.shape)
        transforms, halos = tuple(m.transform for m in maps), tuple(m.halo for m in maps)
        chain = tasks.Chain(whole.shape, 0, transforms, halos)
        gather = tasks.Gather(chain, op.summarise, op.merge, op.halo, None, None, op.lines, False)
        given = [whole], self.copy, [m.given for m in maps], op.given, op.where
        planes = 2 * len(self.setting.decoder.colours) + max(op.planes, *(m.planes for m in maps))
        return Solve(op.name, gather, given, None, op.size, int(4 * planes * prod(whole.shape)))

    def decoded(self, fit: bool, joins: bool) -> tuple[Span | Later, "_Image"]:
        """The input's span and image. If a step ``joins`` frames, they all get one span."""
        decoder, channels = self.setting.decoder, len(self.setting.decoder.colours)
        stored, self.scope = _Image(self, None, None, channels), "all" if joins else "image"
        span: Span | Later = decoder.span
        if decoder.needs_survey and fit:
            found = stored.gather("range", decoder.survey, _widest)
            span = stored.solve("span", _span, stored.pool("span", _span_ends, _widest, found))
        if decoder.may_be_underfilled and joins:
            found = stored.gather("range", decoder.survey, _widest)
            self.peak = stored.pool("peak", _rough_peak, _widest, found, decoder.span.white)
        elif decoder.may_be_underfilled:
            self.survey = decoder.survey
        self.measured = False
        image = _Image(
            self, stored, Map(decoder.decode, (span,), planes=1, pointwise=True), channels
        )
        image.integers = decoder.integers and self.setting.mask is None
        image.codes = (image, ()) if decoder.integers else None
        if conversion := self.setting.conversion:
            image = image.map(conversion.for_steps, planes=8, cost=6, pointwise=channels == 1)
        return span, image

    def through(self, step: Step, image: "_Image") -> "_Image":
        """The result of a step, held back as its keys ask."""
        keys = restraint_of(step)
        if self.scope == "batch":  # its members' samples may differ in type
            image = image.map(_in_floats, planes=1, cost=0.2, pointwise=True)
        acts = keys.strength < 1 or keys.max_gain is not None or keys.keep_hue or keys.keep_mean
        by_intensity = keys.keep_hue and image.channels > 1
        result = self._at_size(step, image.paired(by_intensity) if acts else image)
        result = restraint.restrained(result, keys, by_intensity)
        assert isinstance(result, _Image)
        return result.unpaired() if acts else result

    def _at_size(self, step: Step, image: "_Image") -> Image:
        """The result of a step's recipe, as it looks at the size that ``as_megapixels`` gives."""
        factor = reduction.factor_of(step, image.shape)
        if factor == 1 or not step.solves_on_copy():
            return reduction.lengthened(step, factor).recipe(image)
        setting = self.setting.reduced(factor)
        cells = Cells(image.shape, setting.graded.shape)
        copy = reduction.reduce(image, cells)
        image.note("copy_shape", cells.shape)
        # The two tracers share their operations and notes.
        stored = _Image(replace(self, setting=setting, copy=copy), None, None, image.channels)
        small = step.recipe(stored.map(_in_floats, cost=0))
        whole, size = Window.whole(cells.shape), 4 * image.channels * cells.size
        result = small.gather("result", tasks.as_patch, paste, within=whole, size=size)
        return reduction.enlarge(image, cells, copy, result)


class _Image:
    """The implementation of ``recipe.Image``, which records a recipe's calls as operations."""

    def __init__(self, tracer: _Tracer, parent: "_Image | None", last: Map | None, channels: int):
        setting, corner = tracer.setting, (-tracer.setting.graded.top, -tracer.setting.graded.left)
        self.shape, self.picture, self.tile = (
            setting.graded.shape,
            setting.picture.moved(*corner),
            setting.tile,
        )
        self.whole_frame = setting.frame.moved(*corner)
        self.channels, self.integers = channels, False
        self.gaps = setting.decoder.gaps or setting.mask is not None
        self.before = 0  # the channels of the step's input that each tile carries along
        # An image of integers, and the pointwise maps that lead from it to this one.
        self.codes: tuple[_Image, tuple[Map, ...]] | None = None
        self._tracer, self._parent, self._last = tracer, parent, last
        self._stored: Route | None = None

    @property
    def scope(self) -> Scope:
        return self._tracer.scope

    @property
    def steadied(self) -> bool:
        return self.scope != "image" or (
            self._tracer.setting.asked.window > 1 and self._tracer.frames > 1
        )

    def route(self) -> Route:
        if self._stored or self._parent is None or self._last is None:
            return self._stored or Route(None, ())
        before = self._parent.route()
        return Route(before.stored_by, (*before.maps, self._last))

    def gather(
        self,
        name: str,
        summarise: Callable[..., Any],
        merge: Callable[[list[Any]], Any],
        *given: Any,
        halo: int = 0,
        where: Later | Sequence[Window] | None = None,
        within: Window | None = None,
        planes: float = 0,
        size: int = 0,
        additive: bool = False,
        lines: tuple[Array, Array] | None = None,
        masked: bool = False,
    ) -> Later:
        tracer, route, survey = self._tracer, self.route(), None
        tracer.measured = True
        area, mask = within or self.picture, tracer.setting.mask
        if mask and self._parent and (masked or within is None):
            summarise = partial(_masked, mask.within(tracer.setting.graded), lines, summarise)
        if where is None and 2 * prod(area.shape) > prod(self.picture.shape):
            survey, tracer.survey = tracer.survey, None
        if area != Window.whole(self.shape) or lines:
            where = [area] if where is None else self.solve("inside", _inside, where, area)
        # A measured image is read again, so a costly one is stored by this pass. But most frames
        # skip a pass that is pooled.
        costly = sum(step.cost for step in route.maps) > _WORTH_STORING
        worth = (
            costly
            and tracer.setting.scratch
            and where is None
            and (bool(within) or self.scope == "image")
        )
        stores = worth * (max(self.channels, self.before) + self.before)
        merge = partial(_merge_pairs, merge) if survey else merge
        how = halo, where, planes, size, stores, survey, lines, additive
        op = tracer.add(Pass(name, route, summarise, merge, given, *how))
        if stores:
            assert isinstance(op, Pass)
            apart = Map(restraint.unstacked, (self.before,), planes=self.before)
            self._stored, self.codes = Route(op, (apart,) if self.before else ()), None
        if survey:
            tracer.peak = self.solve("peak", _peak, op)
            return self.solve("summary", itemgetter(0), op, size=size)
        return op

    def sample(self, name: str, rows: Array, columns: Array, masked: bool = True) -> Later:
        area = Window(int(rows[0]), int(columns[0]), int(rows[-1]) + 1, int(columns[-1]) + 1)
        size, lines = 4 * self.channels * len(rows) * len(columns), (rows, columns)
        found = self.gather(
            name, tasks.as_patch, paste, within=area, size=size, lines=lines, masked=masked
        )
        return self.solve("values", attrgetter("values"), found, size=size)

    def read(self, file: NamedFile, side: int) -> Floats:
        return read_image(file, side, self._tracer.setting.managed)

    @property
    def frame(self) -> Later:
        return self.solve("frame", identity, Frame.INDEX)

    def index_of(self, number: int, key: str) -> int | None:
        numbers = self._tracer.setting.numbers
        if len(numbers) > 1 and number not in numbers:
            raise InputError(
                f"{key} is {number}, but the frames are {min(numbers)} to {max(numbers)}"
            )
        return numbers.index(number) if len(numbers) > 1 else None

    @property
    def recorded(self) -> Later | None:
        tracer = self._tracer
        found = (tracer.setting.asked.recorded or {}).get((tracer.step, tracer.number))
        return self.solve("recorded", found, Frame.INDEX) if found else None

    def map(
        self,
        transform: Callable[..., Tile],
        *given: Any,
        halo: int = 0,
        planes: float = 0,
        cost: float,
        rounds: bool = False,
        pointwise: bool = False,
    ) -> "_Image":
        if self.before:
            transform, planes = partial(restraint.carried, transform), planes + 2 * self.before
        last = Map(transform, given, halo, planes, cost, rounds and not self.before)
        return self._then(last, self.channels, self.before, pointwise)

    def paired(self, intensity: bool) -> "_Image":
        """This image, or its intensity, in tiles that carry this image along to the step's end."""
        last = Map(restraint.with_intensity if intensity else restraint.with_itself, ())
        result = self._then(last, 1 if intensity else self.channels, self.channels, not intensity)
        result.integers = self.integers and not intensity
        return result

    def unpaired(self) -> "_Image":
        return self._then(Map(restraint.alone, ()), self.before, 0, pointwise=True)

    def _then(self, last: Map, channels: int, before: int, pointwise: bool) -> "_Image":
        last = replace(last, pointwise=pointwise)
        result = _Image(self._tracer, self, last, channels)
        result.before = before
        if pointwise and self.codes:
            start, maps = result.codes = self.codes[0], (*self.codes[1], last)
            decoder = self._tracer.setting.decoder
            count = 2 ** (decoder.header.bits or 8 * decoder.header.dtype.itemsize)
            pays = count <= prod(self.shape) and channels <= _MOST_TABLES
            if pays and not before and sum(step.cost for step in maps) > _WORTH_A_TABLE:
                given = decoder, count, [m.transform for m in maps], [m.given for m in maps]
                table = self.solve("table", tasks.tabulate, *given, size=4 * count * channels)
                look_up = Map(tasks.look_up, (table,), cost=1, rounds=True, pointwise=True)
                result._parent, result._last = start, look_up
        return result

    def solve(
        self, name: str, function: Callable[..., Any], *given: Any, size: int = 0, memory: int = 0
    ) -> Later:
        return self._tracer.add(Solve(name, function, given, None, size, memory))

    def spread(
        self, name: str, function: Callable[..., Any], count: int, *given: Any, size: int = 0
    ) -> Later:
        return self._tracer.add(Solve(name, function, given, count, size, 3 * size // count))

    def pool(
        self,
        name: str,
        function: Callable[..., Any],
        merge: Callable[[list[Any]], Any],
        own: Later,
        *given: Any,
        size: int = 0,
        memory: int = 0,
        including: Sequence[int] = (),
    ) -> Later:
        if self.scope == "image":
            return self.solve(name, function, own, *given, size=size, memory=memory)
        return self._tracer.add(
            Shared(name, function, given, own, self.scope, merge, size, memory, including=including)
        )

    def along(
        self,
        name: str,
        function: Callable[[list[Any]], Any],
        own: Later,
        *,
        reach: int,
        across_cuts: bool = False,
    ) -> Later:
        function = function if across_cuts else partial(_each_shot, function)
        if self._tracer.frames == 1:
            return self.solve(name, _alone, function, own)
        return self._tracer.add(Shared(name, function, (), own, "shot", None, reach=reach))

    def steady(self, statistic: Later, *quantiles: float) -> Later:
        if not self.steadied or statistic in self._tracer.common:
            return statistic
        if self.scope == "image":
            smooth = partial(
                shots.steady, window=self._tracer.setting.asked.window, shares=quantiles
            )
            return self.along("steady", smooth, statistic, reach=self._tracer.setting.asked.window)
        stack = self.solve("stack", np.expand_dims, statistic, 0)
        return self.pool("steady", shots.typical, np.concatenate, stack, quantiles)

    def note(self, key: str, value: Any) -> None:
        self._tracer.notes[key] = value


def _masked(mask: Mask, lines: Any, summarise: Callable[..., Any], tile: Tile, *rest: Any) -> Any:
    return summarise(mask.applied(tile, lines), *rest)


def _in_floats(tile: Tile, window: Window) -> Tile:
    return Tile(window, tile.span.values(tile.samples))


def _alone(function: Callable[[list[Any]], Any], value: Any) -> Any:
    return function([[value]])[0]


def _each_shot(function: Callable[[list[Any]], Any], shots: list[list[Any]]) -> list[Any]:
    return [item for shot in shots for item in function(shot)]


def _inside(windows: Sequence[Window], picture: Window) -> list[Window]:
    return [part for window in windows if (part := window.overlap(picture))] or [picture]


def _widest(parts: list[tuple[float, float]]) -> tuple[float, float]:
    return min(low for low, _ in parts), max(high for _, high in parts)


def _span_ends(extremes: tuple[float, float]) -> list[float]:
    return list(astuple(surveyed_span(extremes)))


def _span(ends: list[float]) -> Span:
    return Span(*ends)


def _merge_pairs(
    merge: Callable[[list[Any]], Any], parts: list[tuple[Any, Any]]
) -> tuple[Any, Any]:
    return merge([summary for summary, _ in parts]), _widest([found for _, found in parts])


def _peak(pair: tuple[Any, tuple[float, float]]) -> float:
    return pair[1][1]


def _rough_peak(extremes: tuple[float, float], white: float) -> float:
    """The greatest sample if it is low, or else white: a value that a repair rarely changes."""
    return extremes[1] if extremes[1] <= white / 2 else white
