"""All that follows from a pipeline and an input's headers: the stages, and what they will cost."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from math import gcd, prod
from pathlib import Path
from typing import Any, Literal, Protocol, Self, runtime_checkable

import numpy as np

from bigenhance._engine.named_images import Mask
from bigenhance._engine.planning import colour
from bigenhance._engine.planning.frame_groups import (
    FrameGroups,
    Part,
    StepSettings,
    divide,
    sweep_labels,
)
from bigenhance._engine.planning.limits import check_image, check_tiles
from bigenhance._engine.planning.program import Operation, Program, Route
from bigenhance._engine.planning.stages import CONVERT, Stage, program_stages, tile_memory
from bigenhance._engine.planning.tracing import Setting, trace
from bigenhance._engine.samples import Decoder, Encoder, output_header
from bigenhance._engine.surveys import border_frames
from bigenhance._engine.workspace import Workspace
from bigenhance._errors import InputError
from bigenhance._formats import default_dtype, plan_sink
from bigenhance._formats.base import (
    MOST_REMOTE_FRAME,
    Axes,
    Details,
    Options,
    Sink,
    Source,
    nothing_to_do,
)
from bigenhance._formats.cf import RANGE_ATTRS
from bigenhance._formats.record import companions
from bigenhance._formats.sequence.names import is_pattern
from bigenhance._numerics.profiles import Conversion, Space
from bigenhance._numerics.windows import Shape, Window, count_pieces
from bigenhance._storage import storage
from bigenhance.steps._shared.base import NamedFile, Step

_MOST_DECODES = 3  # of each stored sample in one pass; beyond it the input is unpacked once
_MOST_LOADED = 4  # tiles
_UNPACK_BYTES = 2**25


@dataclass(frozen=True)
class Request:
    """What a pipeline asks of the engine."""

    settings: StepSettings
    tile: int
    dtype: np.dtype[Any] | None = None
    limits: tuple[float, float] | None = None
    nodata: float | None = None
    region: tuple[int, int, int, int] | Literal["auto"] | None = None
    grades_outside: bool = False  # whether what lies outside the region is enhanced too
    mask: NamedFile | None = None
    managed: bool = False  # whether the steps see sRGB values, whatever the input's profile
    profile: colour.Profile = None  # the output's, if it is not the input's
    unsure_sides: tuple[str, ...] = ()  # of a region that a survey has found
    unmarked_gaps: bool | None = None  # whether floats hold NaN; None until a survey has looked
    scratch: Path | None = None  # a folder for unpacking the input, which all workers see
    stores: bool = False  # whether costly images go there too, and are not computed again


@runtime_checkable
class ChunkReader(Protocol):
    """The reader of an input whose pixels come from other dask tasks."""

    def access(self, graph: Any, window: Window, before: tuple[Any, ...]) -> Any:
        """As ``builder.Access``, for the frame of a graph."""


@dataclass(frozen=True)
class Unpacking:
    """A copy of the input to scratch, for one whose strips or chunks do not suit the tiles."""

    unit: Shape  # the shape that is decoded at once
    piece: Shape  # the shape that one scratch file holds


@dataclass(frozen=True)
class Plan:
    """How to solve a pipeline on a source. It knows of no output."""

    source: Source
    request: Request
    program: Program  # of the pipeline's own steps, or of the frame at hand
    frame_groups: FrameGroups
    encoder: Encoder
    region: Window  # the picture, which statistics are taken from
    unpacking: Unpacking | None
    managed_space: Space | None  # the input's, if the steps see it converted to sRGB
    whole_frames: bool  # whether a task takes whole frames: they are small, or are coded together

    @property
    def whole(self) -> Window:
        return Window.whole(self.source.header.axes.image)

    @property
    def graded(self) -> Window:
        """The part of a frame that the steps see."""
        return self.whole if self.request.grades_outside else self.region

    @property
    def tiles(self) -> int:
        """The number of tiles in one frame of the output."""
        return count_pieces(self.whole.shape, self.program.tile)

    @property
    def frames(self) -> int:
        return self.source.header.axes.frames

    @property
    def loads_frames(self) -> bool:
        """Whether a frame is read once, whole, and held in memory for all its passes."""
        return (
            self.tiles == 1 or self.whole_frames or _is_best_loaded(self.source, self.request.tile)
        )

    @property
    def halo(self) -> int:
        """The most pixels around a window that rendering it reads."""
        return max(part.program.result.halo for part in self.frame_groups.parts)

    @property
    def needs_gap_survey(self) -> bool:
        """Whether NaN, if there is any, needs a nodata value that the output does not have yet."""
        output, unknown = self.encoder.header, self.request.unmarked_gaps is None
        to_integers = self.source.header.dtype.kind == "f" != output.dtype.kind
        return unknown and to_integers and output.nodata is None

    def changed(self, request: Request) -> "Plan":
        return make_plan(self.source, request)

    def for_tasks(self) -> Self:
        """A plan for tasks to carry, without the metadata, which may be larger than a frame."""
        starts, settings = self.source.run_starts[:1], self.request.settings
        return replace(
            self,
            source=replace(self.source, details=Details(), parts=(), run_starts=starts),
            request=replace(
                self.request, settings=replace(settings, shots=(), cuts=(), recorded=None)
            ),
            frame_groups=replace(self.frame_groups, parts=(), starts=(), owners=(), cuts=None),
        )

    def stages(self) -> list[Stage]:
        reading = tile_memory(self.program, Route(None, ()), 0, 1) + self.source.read_memory
        surveys = {
            "input-borders": len(border_frames(self.frames)) * (self.request.region == "auto"),
            "input-gaps": self.frames * self.needs_gap_survey,
            "input-cuts": self.frames * self.frame_groups.needs_cuts_first,
        }
        lines = {name: Stage(name, count, reading) for name, count in surveys.items() if count}
        parts = [part for part in self.frame_groups.parts if part.frames]
        for line in chain(self._sweeps(parts), *map(self._each_frame, parts)):
            lines[line.name] = lines[line.name] + line if line.name in lines else line
        return list(lines.values())

    def _sweeps(self, parts: Sequence[Part]) -> Iterator[Stage]:
        """The stages that find shared values. Each counts the frames that it serves."""
        pooled = set()
        for part in parts:
            program = part.program
            for exchange, label in zip(program.exchanges, sweep_labels(program), strict=True):
                key = part.pool_key(exchange)
                served = part.frames if key is None else () if key in pooled else part.pool
                pooled.add(key)
                stages = self.frame_stages(program, program.operations)
                yield self._in_one(label, len(served), stages)

    def _each_frame(self, part: Part) -> list[Stage]:
        stages, frames = self.frame_stages(part.program), len(part.frames)
        if self.whole_frames:
            return [self._in_one("enhance", frames, stages)]
        return [replace(stage, tasks=stage.tasks * frames) for stage in stages]

    def _in_one(self, name: str, tasks: int, stages: list[Stage]) -> Stage:
        heaviest, header = max(stages, key=lambda stage: stage.memory(1)), self.source.header
        frame = prod(self.whole.shape) * header.axes.channels * header.dtype.itemsize
        loaded = frame * (self.whole_frames and self.tiles > 1)
        return Stage(name, tasks, heaviest.memory(1) + loaded, advice=heaviest.advice)

    def frame_stages(
        self, program: Program, operations: Sequence[Operation] | None = None
    ) -> list[Stage]:
        """The stages of one frame: by default, those that its output takes."""
        header, unpack = self.source.header, []
        if self.unpacking:
            unit, pixel = self.unpacking.unit, header.axes.channels * header.dtype.itemsize
            memory = (prod(unit) + prod(self.unpacking.piece)) * pixel + self.source.read_memory
            tasks = 1 if self.source.stream else count_pieces(self.whole.shape, unit)
            unpack = [Stage("input-unpack", tasks, memory, advice=CONVERT)]

        read_memory = 0 if self.unpacking else self.source.read_memory
        *stages, render = program_stages(program, read_memory, operations)
        stages = [*unpack, *stages, self._last_stage(render)]
        if self.tiles > 1 and self.loads_frames and not self.whole_frames:
            frame = prod(self.whole.shape) * header.axes.channels * header.dtype.itemsize
            stages = [replace(stage, held=stage.held + frame) for stage in stages]
        return stages

    def _last_stage(self, render: Stage) -> Stage:
        return replace(render, tasks=0)  # windows are rendered only when they are read


@dataclass(frozen=True)
class RunPlan(Plan):
    """A plan, and the output that its result is copied to."""

    sink: Sink
    workspace: Workspace
    options: Options

    @property
    def output_files(self) -> int:
        """The number of image files that the output's manifest lists."""
        output = self.workspace.output
        return (self.frames if is_pattern(output) else 1) if companions(output) else 0

    @property
    def hashes_frames(self) -> bool:
        """Whether the task that writes a frame hashes its input file, to spare fetching it."""
        source = self.source
        return bool(self.whole_frames and source.frame_file) and not storage.is_local(source.path)

    @property
    def hashes_input_last(self) -> bool:
        """Whether to hash the input while the output is read back. One task does each."""
        return self.sink.in_place and not self.source.parts

    def changed(self, request: Request) -> "RunPlan":
        return plan_run(self.source, request, self.workspace, self.options)

    def for_tasks(self) -> Self:
        sink = replace(self.sink, create=nothing_to_do, seal=nothing_to_do, rounds=())
        return replace(super().for_tasks(), sink=sink)

    def stages(self) -> list[Stage]:
        advice = "write zarr or TIFF, which take little memory, by the suffix of output.path"
        rounds = (Stage(r.name, r.count, r.memory, advice=advice) for r in self.sink.rounds)
        return [*super().stages(), *rounds]

    def _last_stage(self, render: Stage) -> Stage:
        channels = self.source.header.axes.channels
        output = prod(min(n, self.request.tile) for n in self.whole.shape) * channels
        memory = render.task_memory + self.sink.write_memory
        memory = max(memory + output * self.sink.header.dtype.itemsize, self.sink.frame_memory)
        return replace(render, name="write", tasks=self.tiles, task_memory=memory)


def make_plan(source: Source, request: Request) -> Plan:
    decoder, asked = Decoder.of(source.header, request.limits, request.nodata), request.settings
    axes = decoder.header.axes
    output = output_header(decoder.header, request.dtype, bool(request.unmarked_gaps))
    region = checked_region(axes, None if request.region == "auto" else request.region)

    check_image(axes)
    check_tiles(axes, request.tile)
    graded = Window.whole(axes.image) if request.grades_outside else region
    mask = Mask.read(request.mask, axes.image) if request.mask else None
    picture, numbers = mask.bounds(region) if mask else region, frame_numbers(source)
    colours = source.details, len(decoder.colours), request.managed
    places = request.tile, asked, graded, picture, mask, request.stores
    space = colour.managed_space(*colours)
    conversion = Conversion(space, None, space, True) if space else None
    setting = Setting(decoder, numbers, *places, request.managed, conversion)

    def traced(steps: Sequence[Step]) -> Program:
        # With no steps, floats are copied whatever their range.
        return trace(steps, setting, fit=bool(steps) or output.dtype.kind != "f")

    groups = divide(asked, axes, numbers, traced)
    small = axes.frames > 1 and max(axes.image) <= request.tile
    whole_frames = bool(source.run_starts) or (small and not isinstance(source.reader, ChunkReader))
    unpacking = _unpacking(source, request.tile) if request.scratch else None
    program = groups.parts[0].program
    encoder = Encoder(decoder, output, colour.for_output(*colours, request.profile, program))
    return Plan(source, request, program, groups, encoder, region, unpacking, space, whole_frames)


def plan_run(source: Source, request: Request, workspace: Workspace, options: Options) -> RunPlan:
    dtype = (
        default_dtype(workspace.output, source.header) if request.dtype is None else request.dtype
    )
    plan = make_plan(source, replace(request, dtype=dtype, scratch=workspace.scratch, stores=True))
    details, notices = output_details(plan)
    sink = plan_sink(
        workspace.staged,
        plan.encoder.header,
        details,
        request.tile,
        workspace.scratch / "output",
        workspace.output,
        options,
    )
    notices += colour.untagged(details, len(sink.header.colours), sink.format)
    sink = replace(sink, notices=(*notices, *sink.notices))
    plan = replace(plan, encoder=replace(plan.encoder, header=sink.header))
    is_far = source.frame_file and not storage.is_local(source.path)
    if sink.open_run or (is_far and prod(plan.whole.shape) <= MOST_REMOTE_FRAME):
        plan = replace(plan, unpacking=None, whole_frames=True)
    return RunPlan(**vars(plan), sink=sink, workspace=workspace, options=options)


def frame_numbers(source: Source) -> Sequence[int]:
    """Each frame's number: from the ``frame`` coordinate, as a reel's files give it, or from 0."""
    stored, frames = source.details.coords.get("frame"), source.header.axes.frames
    usable = (
        stored is not None and stored.values.shape == (frames,) and stored.values.dtype.kind in "iu"
    )
    return stored.values.tolist() if stored and usable else range(frames)


def output_details(plan: Plan) -> tuple[Details, list[str]]:
    """The input's metadata, updated to the encoding that the steps produce, and any notices."""
    request, program = plan.request, plan.program
    details, notices = colour.described(
        plan.source.details, request.managed, request.profile, program
    )
    if stale := [key for key in RANGE_ATTRS if key in details.attrs and program.notes]:
        notices = [*notices, f"the steps change the samples' range, so {stale[0]} is not carried"]
    attrs = {key: value for key, value in details.attrs.items() if key not in stale}
    return replace(details, attrs=attrs), notices


def checked_region(axes: Axes, edges: tuple[int, int, int, int] | None) -> Window:
    """``input.region`` as a window inside the image; without one, the whole image."""
    whole = Window.whole(axes.image)
    if edges is None:
        return whole
    if whole.overlap(region := Window(*edges)) != region:
        raise InputError(
            f"input.region is {list(region)}, as [top, left, bottom, right], but the input has "
            f"{whole.bottom} rows and {whole.right} columns"
        )
    return region


def _is_best_loaded(source: Source, tile: int) -> bool:
    """Whether an image has few tiles, and is stored whole or in rows that they would share."""
    image = source.header.axes.image
    is_in_rows = source.block[1] >= image[1] or source.block == (1, 1)
    has_few_tiles = count_pieces(image, (tile, tile)) <= _MOST_LOADED
    return is_in_rows and has_few_tiles and not isinstance(source.reader, ChunkReader)


def _unpacking(source: Source, tile: int) -> Unpacking | None:
    header = source.header
    image = header.axes.image
    tall, wide = (min(b, n) for b, n in zip(source.block, image, strict=True))
    decodes = prod(
        min(n, tile + b - gcd(tile, b)) / min(n, tile)
        for b, n in zip((tall, wide), image, strict=True)
    )
    if decodes <= _MOST_DECODES or source.run_starts or _is_best_loaded(source, tile):
        return None
    if source.stream:
        tall = 1
    width = min(image[1], wide * max(1, max(tile, 1024) // wide))
    rows = _UNPACK_BYTES // (width * header.axes.channels * header.dtype.itemsize)
    height = min(image[0], tall * max(1, min(rows, max(tile, 1024)) // tall))
    piece = (
        n if n < end else max(tile, 1024) for n, end in zip((height, width), image, strict=True)
    )
    return Unpacking((height, width), (next(piece), next(piece)))
