"""Everything about a run that follows from headers alone: its stages and what they will cost."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from math import gcd, prod
from pathlib import Path
from typing import Literal

import numpy as np

from bigenhance._engine.planning.frame_groups import FrameGroups, Part, StepSettings, divide
from bigenhance._engine.planning.program import Operation, Program, Route
from bigenhance._engine.planning.stages import CONVERT, Stage, program_stages, tile_memory
from bigenhance._engine.planning.tracing import trace
from bigenhance._engine.samples import Decoder, Encoder, output_header
from bigenhance._engine.sharing import sweep_labels
from bigenhance._engine.surveys import border_frames
from bigenhance._engine.workspace import Workspace
from bigenhance._errors import InputError
from bigenhance._formats import default_dtype, plan_sink
from bigenhance._formats.base import Axes, Details, Header, Options, Sink, Source
from bigenhance._formats.cf import RANGE_ATTRS
from bigenhance._formats.encoding import recoded
from bigenhance._formats.record import companions
from bigenhance._formats.sequence.names import is_pattern
from bigenhance._numerics.windows import Shape, Window, count_pieces
from bigenhance.steps._shared.base import Step

_MOST_DECODES = 3  # of each stored sample in one pass; beyond it the input is unpacked once
_UNPACK_BYTES = 2**25


@dataclass(frozen=True)
class Request:
    """What a pipeline asks of the engine."""

    settings: StepSettings
    output: Path
    identity: str  # a hash of the input, the pipeline and the software
    tile: int
    dtype: str | None = None
    limits: tuple[float, float] | None = None
    nodata: float | None = None
    scratch: Path | None = None
    region: tuple[int, int, int, int] | Literal["auto"] | None = None
    grades_outside: bool = False  # whether what lies outside the region is enhanced too
    options: Options = field(default_factory=Options)


@dataclass(frozen=True)
class Unpacking:
    """A copy of the input to scratch, for one whose strips or chunks do not suit the tiles."""

    unit: Shape  # the shape that is decoded at once
    piece: Shape  # the shape that one scratch file holds


@dataclass(frozen=True)
class Plan:
    source: Source
    request: Request
    program: Program  # of the pipeline's own steps, or of the frame at hand
    frame_groups: FrameGroups
    encoder: Encoder
    sink: Sink
    workspace: Workspace
    unpacking: Unpacking | None
    region: Window  # the picture, which statistics are taken from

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
    def whole_frames(self) -> bool:
        """Whether a task takes whole frames: they are small, or are coded together."""
        together = bool(self.source.run_starts or self.sink.open_run)
        return together or (self.tiles == 1 and self.frames > 1)

    @property
    def gaps_need_a_code(self) -> bool:
        """Whether NaN, if there is any, needs a nodata value that the output does not have yet."""
        source, output = self.source.header, self.sink.header
        return source.dtype.kind == "f" and output.dtype.kind != "f" and output.nodata is None

    def stages(self) -> list[Stage]:
        reading = tile_memory(self.program, Route(None, ()), 0, 1) + self.source.read_memory
        surveys = {
            "input-borders": len(border_frames(self.frames)) * (self.request.region == "auto"),
            "input-gaps": self.frames * self.gaps_need_a_code,
            "input-cuts": self.frames * self.frame_groups.needs_cuts_first,
        }
        lines = {name: Stage(name, count, reading) for name, count in surveys.items() if count}
        parts = [part for part in self.frame_groups.parts if part.frames]
        for line in chain(self._sweeps(parts), *map(self._writing, parts)):
            lines[line.name] = lines[line.name] + line if line.name in lines else line
        stages = lines.values()
        advice = "write zarr or TIFF, which take little memory, by the suffix of output.path"
        rounds = (Stage(r.name, r.count, r.memory, advice=advice) for r in self.sink.rounds)
        return [*stages, *rounds]

    @property
    def output_files(self) -> int:
        """The number of image files that the output's manifest lists."""
        output = self.workspace.output
        return (self.frames if is_pattern(output) else 1) if companions(output) else 0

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

    def _writing(self, part: Part) -> list[Stage]:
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

        *stages, render = program_stages(program, self._read_memory, operations)
        output = prod(min(n, self.request.tile) for n in self.whole.shape) * header.axes.channels
        memory = render.task_memory + self.sink.write_memory
        memory = max(memory + output * self.sink.header.dtype.itemsize, self.sink.frame_memory)
        write = replace(render, name="write", tasks=self.tiles, task_memory=memory)
        return [*unpack, *stages, write]

    @property
    def _read_memory(self) -> int:
        """The bytes that reading the input takes in a task, beyond the tile itself."""
        return 0 if self.unpacking else self.source.read_memory


def make_plan(
    source: Source, request: Request, *, unmarked_gaps: bool = False, found: Window | None = None
) -> Plan:
    """Plan a run. Surveys give ``unmarked_gaps`` (NaN was seen) and ``found`` (the region)."""
    decoder = Decoder.of(source.header, request.limits, request.nodata)
    header = decoder.header
    dtype = np.dtype(request.dtype or default_dtype(request.output, header))
    wanted = output_header(header, dtype, unmarked_gaps)
    region = found or checked_region(
        source.header.axes, None if request.region == "auto" else request.region
    )
    asked = request.settings

    def traced(steps: Sequence[Step]) -> Program:
        return trace(
            steps,
            decoder,
            request.tile,
            scratch=True,
            fit=needs_fit(steps, wanted),
            shape=None if request.grades_outside else region.shape,
            picture=region if request.grades_outside else None,
            window=asked.window,
            pooled=asked.pooled,
        )

    frame_groups = divide(asked, header.axes, frame_numbers(source), traced)
    program = frame_groups.parts[0].program
    workspace = Workspace(request.output, request.identity, request.scratch)
    details, notices = output_details(source.details, program)
    sink = plan_sink(
        workspace.staged,
        wanted,
        details,
        request.tile,
        workspace.scratch / "output",
        request.output,
        request.options,
    )
    sink = replace(sink, notices=(*notices, *sink.notices))
    encoder = Encoder(decoder, sink.header)
    together = source.run_starts or sink.open_run
    unpacking = None if together else _unpacking(source, request.tile)
    return Plan(source, request, program, frame_groups, encoder, sink, workspace, unpacking, region)


def needs_fit(steps: Sequence[Step], output: Header) -> bool:
    """Whether floats are brought into 0..1. With no steps they are copied, whatever their range."""
    return bool(steps) or output.dtype.kind != "f"


def frame_numbers(source: Source) -> Sequence[int]:
    """Each frame's number: from the ``frame`` coordinate, as a reel's files give it, or from 0."""
    stored, frames = source.details.coords.get("frame"), source.header.axes.frames
    usable = (
        stored is not None and stored.values.shape == (frames,) and stored.values.dtype.kind in "iu"
    )
    return stored.values.tolist() if stored and usable else range(frames)


def output_details(details: Details, program: Program) -> tuple[Details, list[str]]:
    """The input's metadata, updated to the encoding that the steps produce, and any notices."""
    encodings = [notes["encoding"] for notes in program.notes if "encoding" in notes]
    details, notices = recoded(details, encodings[-1]) if encodings else (details, [])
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


def _unpacking(source: Source, tile: int) -> Unpacking | None:
    header = source.header
    image = header.axes.image
    tall, wide = (min(b, n) for b, n in zip(source.block, image, strict=True))
    decodes = prod(
        min(n, tile + b - gcd(tile, b)) / min(n, tile)
        for b, n in zip((tall, wide), image, strict=True)
    )
    if decodes <= _MOST_DECODES:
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
