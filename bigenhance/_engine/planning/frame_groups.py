"""How a reel's frames are grouped: by their list of steps, by shot, and into samples."""

import hashlib
from bisect import bisect_right
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise, starmap
from typing import Any, Literal

import cloudpickle
import numpy as np

from bigenhance._engine.planning.program import Exchange, Program, Shared
from bigenhance._errors import InputError
from bigenhance._formats.base import Axes
from bigenhance._numerics.jit import Array
from bigenhance._numerics.windows import spread
from bigenhance.steps._shared.base import Step

# The most pictures that are pooled. More would change the result little.
_SAMPLED = {"shot": 24, "all": 64, "batch": 64}

# Its first and last frame's numbers, its steps, and whether it pools with the rest of the reel.
ShotSetting = tuple[int, int, Sequence[Step], bool]


@dataclass(frozen=True)
class Estimates:
    """A recorded value for each frame, held once for each stretch in which it stays the same."""

    starts: Array
    values: Array

    @classmethod
    def of(cls, each: Array) -> "Estimates":
        changes = (each[1:] != each[:-1]).any(axis=tuple(range(1, each.ndim)))
        starts = np.flatnonzero([True, *changes])
        return cls(starts, each[starts])

    def __call__(self, frame: int) -> Array:
        return self.values[np.searchsorted(self.starts, frame, "right") - 1]


@dataclass(frozen=True)
class StepSettings:
    """What a pipeline asks for the pixels, wherever they are stored. Frames go by their numbers."""

    steps: Sequence[Step]
    shots: Sequence[ShotSetting] = ()
    window: int = 1  # frames over which statistics are smoothed
    cuts: tuple[int, ...] | Literal["auto"] = "auto"
    pooled: Mapping[str, Any] | None = None  # for a member of a batch, the values pooled over it
    # For a replay, by the name and the place of a step that has been corrected since.
    recorded: Mapping[tuple[str, int], Estimates] | None = None


@dataclass(frozen=True)
class Part:
    """The frames that one list of steps enhances."""

    program: Program
    frames: Sequence[int]  # indices, in order
    pool: Sequence[int]  # the frames over which ``scope: all`` pools

    def pool_key(self, exchange: Exchange) -> Hashable | None:
        """What is equal for all parts that would pool the same values over the same frames."""
        if exchange[0].scope != "all":
            return None
        return id(self.pool), hashlib.sha256(cloudpickle.dumps(exchange)).digest()


@dataclass(frozen=True)
class FrameGroups:
    parts: tuple[Part, ...]  # the first has the pipeline's own steps, and may have no frames
    starts: tuple[int, ...]  # the first frame of each stretch of one part; these count as cuts
    owners: tuple[int, ...]  # the part of each stretch
    cuts: tuple[int, ...] | None  # None if they are to be found

    def owner(self, frame: int) -> int:
        return self.owners[bisect_right(self.starts, frame) - 1]

    @property
    def is_plain(self) -> bool:
        """Whether one program does every frame, and each on its own."""
        return len(self.parts) == 1 and not self.parts[0].program.exchanges

    @property
    def has_shots(self) -> bool:
        """Whether any result depends on where the cuts are."""
        return bool(self._by_shot)

    @property
    def needs_cuts_first(self) -> bool:
        """Whether cuts need a sweep of their own, since no earlier sweep reads every frame."""
        early = (op.merge or len(self.parts) > 1 for op in self._by_shot)
        return self.cuts is None and any(early)

    def all_cuts(self, found: Sequence[int]) -> list[int]:
        return sorted({*(found if self.cuts is None else self.cuts), *self.starts} - {0})

    @property
    def _by_shot(self) -> list[Shared]:
        exchanges = (e for part in self.parts if part.frames for e in part.program.exchanges)
        return [op for op, *_ in exchanges if op.scope == "shot"]


def divide(
    asked: StepSettings,
    axes: Axes,
    numbers: Sequence[int],
    trace: Callable[[Sequence[Step]], Program],
) -> FrameGroups:
    """Divide frames that have these ``numbers``. Shots with equal keys make one part."""
    named = asked.shots or asked.cuts != "auto"
    index = {number: at for at, number in enumerate(numbers if named else ())}

    def find(key: str, number: int) -> int:
        if number not in index:
            raise InputError(f"{key} has {number}, but the frames are {min(index)} to {max(index)}")
        return index[number]

    kinds: list[tuple[Sequence[Step], int | None]] = [(asked.steps, None)]  # steps, and own pool
    owners = {0: 0}
    for n, (first, last, steps, pools) in sorted(enumerate(asked.shots), key=lambda s: s[1][0]):
        if (kind := (steps, None if pools else n)) not in kinds:
            kinds.append(kind)
        owners[find(f"shots[{n}].frames", first)] = kinds.index(kind)
        owners[find(f"shots[{n}].frames", last) + 1] = 0
    owners.pop(axes.frames, None)

    ranges = starmap(range, pairwise([*owners, axes.frames]))
    stretches = list(zip(owners.values(), ranges, strict=True))
    together = _joined([frames for kind, frames in stretches if kinds[kind][1] is None])
    parts = []
    for n, (steps, alone) in enumerate(kinds):
        own = _joined([frames for kind, frames in stretches if kind == n])
        parts.append(Part(trace(steps), own, together if alone is None else own))
    cuts = None
    if asked.cuts != "auto":
        cuts = tuple(find("temporal.cuts", cut) for cut in asked.cuts)
    frame_groups = FrameGroups(tuple(parts), tuple(owners), tuple(owners.values()), cuts)
    stacked = [axes.names[axis] for axis in axes.leading if axes.shape[axis] > 1]
    if len(stacked) > 1 and (frame_groups.has_shots or asked.shots or asked.window > 1):
        raise InputError(
            "temporal, shots, deflicker and 'scope: shot' need one dimension of frames, "
            f"but the input has {stacked}"
        )
    return frame_groups


def _joined(stretches: list[range]) -> Sequence[int]:
    return stretches[0] if len(stretches) == 1 else list(chain(*stretches))


def sweep_labels(program: Program) -> list[str]:
    words = ["pool" if exchange[0].merge else "steady" for exchange in program.exchanges]
    return [f"{word} {words[: n + 1].count(word)}" for n, word in enumerate(words)]


def sample(pictures: Sequence[Any], scope: str) -> list[Any]:
    """The evenly spaced pictures that stand for a scope's."""
    return sample_of(pictures, _SAMPLED[scope])


def sample_of(items: Sequence[Any], most: int) -> list[Any]:
    return [items[n] for n in spread(len(items), min(len(items), most))]


def shots_of(frames: Sequence[int], cuts: Sequence[int]) -> list[Sequence[int]]:
    """Split rising frame indices at the cuts."""
    starts = set(cuts)
    ends = [n for n, frame in enumerate(frames) if n and frame in starts]
    return [frames[start:stop] for start, stop in pairwise([0, *ends, len(frames)])]
