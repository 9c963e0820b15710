"""A pipeline as a short list of operations. It holds no pixels and no per-tile entries, so it is
as small for a hundred gigapixels as for one."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import Any, Literal, TypeVar

from bigenhance._engine.samples import Decoder
from bigenhance._numerics.jit import Array
from bigenhance._numerics.tiles import Span, Tile
from bigenhance._numerics.windows import Shape, Window, count_pieces
from bigenhance.steps._shared.recipe import Later

_Item = TypeVar("_Item")
FRAMES_A_MERGE, TILES_A_MERGE = 8, 16
_MANY = 512  # from this many tiles on, a task takes a merge's worth, to spare the scheduler


@dataclass(frozen=True)
class Map:
    transform: Callable[..., Tile]
    given: tuple[Any, ...]
    halo: int = 0
    planes: float = 0
    cost: float = 0
    rounds: bool = False
    pointwise: bool = False


@dataclass(frozen=True)
class Route:
    """How a task gets its pixels: read the input, or what a pass stored, and apply ``maps``."""

    stored_by: "Pass | None"
    maps: tuple[Map, ...]

    @property
    def halo(self) -> int:
        return sum(step.halo for step in self.maps)

    @property
    def needs(self) -> list[Later]:
        return pending_values([self.stored_by, [step.given for step in self.maps]])


@dataclass(frozen=True, eq=False)
class Pass(Later):
    """An operation with a task for each tile, and a tree of merges."""

    name: str
    route: Route
    summarise: Callable[..., Any]
    merge: Callable[[list[Any]], Any]
    given: tuple[Any, ...] = ()
    halo: int = 0
    where: Later | Sequence[Window] | None = None
    planes: float = 0
    size: int = 0
    stores: int = 0  # the number of planes that it keeps in scratch
    # If set, it is applied to the stored samples, and its result is paired with each summary.
    survey: Callable[[Tile, Window], Any] | None = None
    # If set, only the pixels on these rows and columns are summarised, as a small image.
    lines: tuple[Array, Array] | None = None
    additive: bool = False  # whether each summary is as large as the result


@dataclass(frozen=True, eq=False)
class Solve(Later):
    """An operation of one task, or of ``count`` whose lists are joined."""

    name: str
    function: Callable[..., Any]
    given: tuple[Any, ...]
    count: int | None = None
    size: int = 0
    memory: int = 0


@dataclass(frozen=True, eq=False)
class Shared(Later):
    """A value that depends on the ``own`` values of several frames. Its name is unique.

    With ``merge`` it is *pooled*: ``function(merged, *given)`` serves every frame of the scope.
    Without, it runs *along* adjoining shots: ``function(shots)`` has an item for each frame.
    """

    name: str
    function: Callable[..., Any]
    given: tuple[Any, ...]
    own: Later
    scope: Literal["shot", "all", "batch"]
    merge: Callable[[list[Any]], Any] | None
    size: int = 0
    memory: int = 0
    reach: int = 0  # along a shot: the frames each way that a frame's item depends on
    including: Sequence[int] = ()  # frames that a pool's sample must have


class Frame(Enum):
    INDEX = "as a solve's argument, it stands for the index of the frame at hand"


Operation = Pass | Solve | Shared
Exchange = tuple[Shared, ...]  # values of one kind and scope, which one sweep of the frames gives


@dataclass(frozen=True)
class Program:
    """The operations for one frame, in dependency order."""

    decoder: Decoder
    shape: Shape
    picture: Window  # the part of it that is measured
    tile: Shape
    operations: tuple[Operation, ...]
    result: Route
    span: Span | Later  # of the input's samples
    steps: tuple[str, ...] = ()
    notes: tuple[dict[str, Any], ...] = ()  # for each step
    peak: Later | None = None  # the greatest stored sample, where it may be far below white
    savings: tuple[str, ...] = ()  # changes to the steps' keys that would save memory
    solved: Mapping[Later, Any] = field(default_factory=dict)  # results that are known already

    @cached_property
    def ends(self) -> list[Later]:
        """The values that writing a frame and its record takes."""
        notes = [[*own.values()] for own in self.notes]
        return pending_values([self.span, self.peak, self.result.needs, notes])

    def reach(self, wanted: Iterable[Later], *, beyond: bool = False) -> list[Operation]:
        """The operations that ``wanted`` takes; ``beyond`` shared values, or only up to them."""
        found = set(wanted)
        for op in reversed(self.operations):
            if op in found and op not in self.solved and (beyond or not isinstance(op, Shared)):
                found.update(needs(op))
        return [op for op in self.operations if op in found]

    @cached_property
    def exchanges(self) -> list[Exchange]:
        """The shared values, in an order in which they can be found."""
        depths: dict[Later, int] = {}
        found: dict[tuple[int, str, bool], list[Shared]] = defaultdict(list)
        for op in self.operations:
            depths[op] = max((depths[need] for need in needs(op)), default=0)
            if isinstance(op, Shared):
                depths[op] += 1
                found[depths[op], op.scope, op.merge is None].append(op)
        return [tuple(found[key]) for key in sorted(found)]

    @property
    def tiles(self) -> int:
        return count_pieces(self.shape, self.tile)

    @property
    def stored_planes(self) -> int:
        return sum(op.stores for op in self.operations if isinstance(op, Pass))

    @property
    def has_halos(self) -> bool:
        passes = (op for op in self.operations if isinstance(op, Pass) and op.where is None)
        return bool(self.result.halo) or any(op.halo or op.route.halo for op in passes)

    def windows(self) -> Iterator[Window]:
        return Window.whole(self.shape).split(self.tile)

    def windows_of(self, op: Pass) -> Iterable[Window]:
        """The tiles that a pass has tasks for."""
        if op.where is None or isinstance(op.where, Later):
            return self.windows()
        (tall, wide), whole = self.tile, Window.whole(self.shape)
        pieces = (piece for part in op.where for piece in part.split(self.tile))
        corners = sorted({(p.top - p.top % tall, p.left - p.left % wide) for p in pieces})
        tiles = (Window(y, x, y + tall, x + wide).overlap(whole) for y, x in corners)
        return list(filter(None, tiles))


def in_runs(items: Sequence[_Item], sparse: bool = False) -> list[Sequence[_Item]]:
    """The tiles of each task. No cluster changes this, so any can take over another's checkpoints.

    ``sparse`` is for a pass that will find little to read in most tiles.
    """
    step = TILES_A_MERGE if len(items) >= _MANY else 1
    if sparse and len(items) >= _MANY * TILES_A_MERGE:
        step *= TILES_A_MERGE
    return [items[start : start + step] for start in range(0, len(items), step)]


def needs(op: Operation) -> list[Later]:
    """The operations whose results an operation takes."""
    if isinstance(op, Pass):
        return pending_values([op.given, op.where, op.route.needs])
    return pending_values([op.given, op.own] if isinstance(op, Shared) else op.given)


def stage_labels(operations: Sequence[Operation]) -> dict[Operation, str]:
    """A distinct name for each pass, and one for each run of solves between two passes."""
    labels: dict[Operation, str] = {}
    previous: Operation | None = None
    for op in operations:
        if isinstance(op, Solve) and isinstance(previous, Solve):
            labels[op] = labels[previous]
        elif isinstance(op, Pass | Solve):
            name = op.name if isinstance(op, Pass) else f"{op.name.split('-')[0]}-solve"
            repeats = sum(label.split(" ")[0] == name for label in set(labels.values()))
            labels[op] = f"{name} {repeats + 1}" if repeats else name
        previous = op if op in labels else previous
    return labels


def pending_values(value: Any) -> list[Later]:
    if type(value) in (list, tuple):
        return [later for item in value for later in pending_values(item)]
    return [value] if isinstance(value, Later) else []
