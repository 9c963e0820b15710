"""The lines of a plan: how many tasks each stage has, and the memory that they need."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

from bigenhance._engine.planning.program import (
    FRAMES_A_MERGE,
    Operation,
    Pass,
    Program,
    Route,
    Solve,
    needs,
    stage_labels,
)
from bigenhance.steps._shared.recipe import Later

CONVERT = "convert the input to a tiled TIFF or to zarr with small chunks"
_LARGE_READ, _SMALL_TILE = 2**28, 256  # bytes and pixels above which advice to shrink them helps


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

    def __add__(self, other: "Stage") -> "Stage":
        memory, held = max(self.task_memory, other.task_memory), max(self.held, other.held)
        return replace(other, tasks=self.tasks + other.tasks, task_memory=memory, held=held)


def program_stages(
    program: Program, read_memory: int = 0, operations: Sequence[Operation] | None = None
) -> list[Stage]:
    """The stages of ``operations``, by default those of a frame's output. The last renders it."""
    operations = program.reach(program.ends) if operations is None else operations
    channels, advice = len(program.decoder.colours), _advice(program, read_memory)
    last_use = {need: i for i, op in enumerate(operations) for need in needs(op)}
    last_use |= dict.fromkeys(program.result.needs, len(operations))
    labels, lines = stage_labels(operations), dict[str, Stage]()
    freed: Counter[int] = Counter()  # bytes of results, by the last operation that needs them
    live = 0
    for i, op in enumerate(operations):
        live, label = live + op.size, labels.get(op, op.name)
        if isinstance(op, Pass):
            memory = tile_memory(program, op.route, op.halo, op.planes) + read_memory
            # A merge holds its parts and its result.
            held = live + op.size * (program.tiles > 1)
            every = op.where is None or isinstance(op.where, Later)
            tasks = program.tiles if every else len([*program.windows_of(op)])
            line = Stage(label, tasks, memory, held, advice=advice)
        elif isinstance(op, Solve):
            line = Stage(label, op.count or 1, op.memory, live, channels, advice)
        else:  # a sweep of its own finds it, holding the parts of one merge
            pooling = op.memory + FRAMES_A_MERGE * getattr(op.own, "size", 0)
            line = Stage(label, 1, pooling, live, advice=advice)
        if op in labels or operations is program.operations:
            lines[label] = lines[label] + line if label in lines else line
        freed[last_use.get(op, i)] += op.size
        live -= freed.pop(i, 0)
    memory = tile_memory(program, program.result, 0, 0) + read_memory
    return [*lines.values(), Stage("render", program.tiles, memory, live, advice=advice)]


def _advice(program: Program, read_memory: int) -> str:
    """Advice on how to make this program use less memory."""
    channels = len(program.decoder.colours)
    ways = {
        **dict.fromkeys(program.savings, True),
        CONVERT: read_memory > _LARGE_READ,
        f"enhance fewer than {channels:,} channels at once": channels > 4,
        "lower output.tile": min(max(program.shape), *program.tile) > _SMALL_TILE,
    }
    return ", or ".join(way for way, helps in ways.items() if helps)


def tile_memory(program: Program, route: Route, halo: int, planes: float) -> int:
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
