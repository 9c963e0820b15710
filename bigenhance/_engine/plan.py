"""Everything about a run that follows from headers alone: its stages and what they will cost."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import gcd, prod
from pathlib import Path
from typing import Literal

import numpy as np

from bigenhance._engine.graph import stage_labels
from bigenhance._engine.program import Pass, Program, Route, needs, pending_values, trace
from bigenhance._engine.samples import Decoder, Encoder, output_header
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

DIGESTS_A_TASK = 8
_MOST_DECODES = 3  # of each stored sample in one pass; beyond it the input is unpacked once
_UNPACK_BYTES = 2**25
_LARGE_READ, _SMALL_TILE = 2**28, 256  # bytes and pixels above which advice to shrink them helps
_CONVERT = "convert the input to a tiled TIFF or to zarr with small chunks"


@dataclass(frozen=True)
class Request:
    """What a pipeline asks of the engine."""

    steps: Sequence[Step]
    output: Path
    identity: str  # a hash of the input, the pipeline and the software
    tile: int
    dtype: str | None = None
    limits: tuple[float, float] | None = None
    nodata: float | None = None
    scratch: Path | None = None
    region: tuple[int, int, int, int] | Literal["auto"] | None = None
    window: int = 1  # frames over which statistics are smoothed
    cuts: tuple[int, ...] | Literal["auto"] = "auto"  # by frame number
    options: Options = field(default_factory=Options)


@dataclass(frozen=True)
class Stage:
    """One line of a plan. Memory is in bytes."""

    name: str
    tasks: int
    task_memory: int
    held: int = 0  # results of earlier stages, of which a worker may need one copy
    side_by_side: int | None = None  # the most of its tasks that can run at once, if few
    advice: str = "lower output.tile"  # if it does not fit

    def memory(self, threads: int) -> int:
        return self.held + self.task_memory * min(threads, self.side_by_side or self.tasks)


@dataclass(frozen=True)
class Unpacking:
    """A copy of the input to scratch, for one whose strips or chunks do not suit the tiles."""

    unit: Shape  # the shape that is decoded at once
    piece: Shape  # the shape that one scratch file holds


@dataclass(frozen=True)
class Plan:
    source: Source
    request: Request
    program: Program
    encoder: Encoder
    sink: Sink
    workspace: Workspace
    unpacking: Unpacking | None
    region: Window
    cuts: tuple[int, ...] | None  # by index, if the pipeline lists them

    @property
    def whole(self) -> Window:
        return Window.whole(self.source.header.axes.image)

    @property
    def tiles(self) -> int:
        """The number of tiles in one frame of the output."""
        return count_pieces(self.whole.shape, self.program.tile)

    @property
    def frames(self) -> int:
        return self.source.header.axes.frames

    @property
    def small_frames(self) -> bool:
        """Whether there are several frames of one tile each, so that each is a single task."""
        return self.tiles == 1 and self.frames > 1

    @property
    def gaps_need_a_code(self) -> bool:
        """Whether NaN, if there is any, needs a nodata value that the output does not have yet."""
        source, output = self.source.header, self.sink.header
        return source.dtype.kind == "f" and output.dtype.kind != "f" and output.nodata is None

    @property
    def scratch_bytes(self) -> int:
        """The scratch space for one frame's intermediate tiles, plus the sink's own."""
        header, program = self.source.header, self.program
        stores = sum(isinstance(op, Pass) and op.stores for op in program.operations)
        pixel = 4 * stores * len(program.decoder.colours)
        if self.unpacking:
            pixel += header.axes.channels * header.dtype.itemsize
        return pixel * prod(self.whole.shape) + self.sink.scratch

    def stages(self) -> list[Stage]:
        stages = self.frame_stages()
        heaviest = max(stages, key=lambda stage: stage.memory(1))
        frame = Stage("enhance", 1, heaviest.memory(1), advice=heaviest.advice)
        if self.small_frames:
            stages = [frame]
        sweeps = range(len(self.program.steadied))
        stages[:0] = [replace(frame, name=f"steady {n + 1}") for n in sweeps]
        reading = _tile_memory(self.program, Route(None, ()), 0, 1) + self.source.read_memory
        if self.gaps_need_a_code:
            stages.insert(0, Stage("input-gaps", 1, reading))
        stages = [replace(stage, tasks=stage.tasks * self.frames) for stage in stages]
        if self.request.region == "auto":
            stages.insert(0, Stage("input-borders", len(border_frames(self.frames)), reading))
        advice = "write zarr or TIFF, which take little memory, by the suffix of output.path"
        rounds = (Stage(r.name, r.count, r.memory, advice=advice) for r in self.sink.rounds)
        digests = Stage("output-digest", -(-self.output_files // DIGESTS_A_TASK), 2**24)
        return [*stages, *rounds, *[digests] * bool(self.output_files)]

    @property
    def output_files(self) -> int:
        """The number of image files that the output's manifest lists."""
        output = self.workspace.output
        return (self.frames if is_pattern(output) else 1) if companions(output) else 0

    def frame_stages(self) -> list[Stage]:
        """The stages of one frame."""
        header, unpack = self.source.header, []
        if self.unpacking:
            unit, pixel = self.unpacking.unit, header.axes.channels * header.dtype.itemsize
            memory = (prod(unit) + prod(self.unpacking.piece)) * pixel + self.source.read_memory
            tasks = 1 if self.source.stream else count_pieces(self.whole.shape, unit)
            unpack = [Stage("input-unpack", tasks, memory, advice=_CONVERT)]

        *stages, render = program_stages(self.program, self._read_memory)
        output = prod(min(n, self.request.tile) for n in self.whole.shape) * header.axes.channels
        memory = render.task_memory + self.sink.write_memory
        memory = max(memory + output * self.sink.header.dtype.itemsize, self.sink.frame_memory)
        write = replace(render, name="write", tasks=self.tiles, task_memory=memory)
        return [*unpack, *stages, write]

    @property
    def _read_memory(self) -> int:
        """The bytes that reading the input takes in a task, beyond the tile itself."""
        return 0 if self.unpacking else self.source.read_memory


def program_stages(program: Program, read_memory: int = 0) -> list[Stage]:
    """The stages of one frame, for any kind of input. The last renders the result."""
    channels, advice = len(program.decoder.colours), _advice(program, read_memory)
    last_use = {need: i for i, op in enumerate(program.operations) for need in needs(op)}
    kept = pending_values([[step.given for step in program.result.maps]])
    last_use |= dict.fromkeys(kept, len(program.operations))
    lines: dict[str, Stage] = {}
    freed: Counter[int] = Counter()  # bytes of results, by the last operation that needs them
    live = 0
    for i, (op, label) in enumerate(stage_labels(program).items()):
        live += op.size
        if isinstance(op, Pass):
            memory = _tile_memory(program, op.route, op.halo, op.planes) + read_memory
            # A merge holds its parts and its result.
            held = live + op.size * (program.tiles > 1)
            line = Stage(label, program.tiles, memory, held, advice=advice)
        else:
            line = Stage(label, op.count or 1, op.memory, live, channels, advice)
        if before := lines.get(label):
            tasks, memory = before.tasks + line.tasks, max(before.task_memory, line.task_memory)
            line = replace(line, tasks=tasks, task_memory=memory, held=max(before.held, live))
        lines[label] = line
        freed[last_use.get(op, i)] += op.size
        live -= freed.pop(i, 0)
    memory = _tile_memory(program, program.result, 0, 0) + read_memory
    return [*lines.values(), Stage("render", program.tiles, memory, live, advice=advice)]


def _advice(program: Program, read_memory: int) -> str:
    """Advice on how to make this program use less memory."""
    channels = len(program.decoder.colours)
    ways = {
        **dict.fromkeys(program.savings, True),
        _CONVERT: read_memory > _LARGE_READ,
        f"enhance fewer than {channels:,} channels at once": channels > 4,
        "lower output.tile": min(max(program.shape), *program.tile) > _SMALL_TILE,
    }
    return ", or ".join(way for way, helps in ways.items() if helps)


def _tile_memory(program: Program, route: Route, halo: int, planes: float) -> int:
    """A tile task's peak bytes: its read, plus its largest map's input, temporaries and output."""
    decoder, header = program.decoder, program.decoder.header

    def area(halo: int) -> int:
        sides = zip(program.shape, program.tile, strict=True)
        return prod(min(n, side + 2 * halo) for n, side in sides)

    floats, reach = 4 * len(decoder.colours), halo + route.halo
    stored = header.axes.channels * header.dtype.itemsize
    read = area(reach) * (floats if route.stored_by else stored)
    held, peak = 0, 0.0
    for i, step in enumerate(route.maps):
        codes = i == 0 and not route.stored_by and decoder.integers
        result = area(reach - step.halo) * (stored if codes else floats)
        peak = max(peak, held + 4 * step.planes * area(reach) + result)
        held, reach = result, reach - step.halo
    return int(read + max(peak, held + 4 * planes * area(halo)))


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
    program = trace(
        request.steps,
        decoder,
        request.tile,
        scratch=True,
        fit=needs_fit(request.steps, wanted),
        shape=region.shape,
        steadied=request.window > 1 and header.axes.frames > 1,
    )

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
    unpacking = _unpacking(source, request.tile)
    numbers = () if request.cuts == "auto" else frame_numbers(source)
    cuts = cut_indices(header.axes, numbers, request.window, request.cuts)
    return Plan(source, request, program, encoder, sink, workspace, unpacking, region, cuts)


def needs_fit(steps: Sequence[Step], output: Header) -> bool:
    """Whether floats are brought into 0..1. With no steps they are copied, whatever their range."""
    return bool(steps) or output.dtype.kind != "f"


def frame_numbers(source: Source) -> list[int]:
    """Each frame's number: from the ``frame`` coordinate, as a reel's files give it, or from 0."""
    stored, frames = source.details.coords.get("frame"), source.header.axes.frames
    usable = (
        stored is not None and stored.values.shape == (frames,) and stored.values.dtype.kind in "iu"
    )
    return stored.values.tolist() if stored and usable else list(range(frames))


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


def cut_indices(
    axes: Axes, numbers: Sequence[int], window: int, cuts: tuple[int, ...] | Literal["auto"]
) -> tuple[int, ...] | None:
    """``temporal.cuts``, which has frame numbers, as indices. None if they are to be found."""
    stacked = [axes.names[axis] for axis in axes.leading if axes.shape[axis] > 1]
    if window > 1 and len(stacked) > 1:
        raise InputError(f"temporal needs one dimension of frames, but the input has {stacked}")
    if cuts == "auto":
        return None
    index = {number: at for at, number in enumerate(numbers)}
    if unknown := [cut for cut in cuts if cut not in index]:
        raise InputError(
            f"temporal.cuts has {unknown[0]}, but the frames are {min(index)} to {max(index)}"
        )
    return tuple(sorted({index[cut] for cut in cuts} - {0}))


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
