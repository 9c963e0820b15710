"""Finds the values that frames share, in the same order and from the same frames on any backend."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain, pairwise
from typing import Any, NamedTuple, Protocol

from bigenhance._engine.planning.frame_groups import FrameGroups, Part
from bigenhance._engine.planning.program import Exchange, Program, Shared
from bigenhance._numerics.borders import spread
from bigenhance.steps._shared.recipe import Later

# The most pictures that are pooled. More would change the result little.
_SAMPLED = {"shot": 24, "all": 64, "batch": 64}

Known = Callable[[int], dict[str, Any]]  # a frame's shared values by name, in the backend's form


class Group(NamedTuple):
    """Frames that get one pooled value, and those that it is taken from."""

    frames: Sequence[int]
    sampled: Sequence[int]


_Pools = dict[Hashable, list[tuple[Group, Sequence[Any]]]]  # by ``Part.pool_key``


class Sweep(NamedTuple):
    """One exchange of one part."""

    label: str  # for progress
    part: int
    program: Program
    exchange: Exchange
    known: Known  # what its frames need from earlier exchanges


class Backend(Protocol):
    """Computes shared values, or adds tasks that will. Each has a list like ``sweep.exchange``."""

    def cuts(self) -> Sequence[int]:
        """The index of each frame that starts a new shot."""

    def pool(self, sweep: Sweep, groups: Sequence[Group]) -> Iterable[Sequence[Any]]:
        """The values of each group."""

    def along(self, sweep: Sweep, frames: Sequence[int]) -> Iterable[Sequence[Any]]:
        """The values of each of these frames, which make up whole shots."""


@dataclass
class Values:
    """The shared values of one part of a reel."""

    program: Program
    by_frame: dict[str, dict[int, Any]] = field(default_factory=lambda: defaultdict(dict))
    pools: list[tuple[Shared, Group, Any]] = field(default_factory=list)

    def known(self, wanted: Iterable[Later]) -> Known:
        """The function that gives a frame the shared values that ``wanted`` takes, and no more."""
        names = [op.name for op in self.program.reach(wanted) if isinstance(op, Shared)]
        return lambda frame: {name: self.by_frame[name][frame] for name in names}

    def taken_pools(self) -> list[tuple[str, Group, Any]]:
        """The pooled values that the output takes. Others only led to these."""
        taken = set(self.program.reach(self.program.ends))
        return [(op.name, group, value) for op, group, value in self.pools if op in taken]


def share(
    frame_groups: FrameGroups, backend: Backend, only: Collection[int] | None = None
) -> list[Values]:
    """Each part's values: for all its frames, or for those in ``only``."""
    if frame_groups.needs_cuts_first:
        backend.cuts()
    pools: _Pools = {}  # a feature film's thousand shots may differ only in later steps
    return [_share(n, part, backend, only, pools) for n, part in enumerate(frame_groups.parts)]


def _share(
    number: int, part: Part, backend: Backend, only: Collection[int] | None, pools: _Pools
) -> Values:
    program, values = part.program, Values(part.program)
    # A frame that is sampled for a later exchange needs the values of the earlier ones too.
    wanted, needed = {n for n in part.frames if only is None or n in only}, []
    for exchange in reversed(program.exchanges):
        op, key = exchange[0], part.pool_key(exchange)
        whole = op.scope != "shot" or (not op.merge and len(wanted) == len(part.pool))
        runs = [part.pool] if whole else shots_of(part.pool, backend.cuts()) if wanted else []
        runs = [run for run in runs if not wanted.isdisjoint(run)]
        groups = [Group(run, sample(run, op.scope) if op.merge else run) for run in runs]
        needed.append((key, groups))
        if key not in pools:
            wanted.update(chain.from_iterable(group.sampled for group in groups))

    for exchange, label in zip(program.exchanges, sweep_labels(program), strict=True):
        key, groups = needed.pop()
        if not groups:
            continue
        takes = [op.own for op in exchange] + [g for op in exchange for g in op.given]
        known = values.known(later for later in takes if isinstance(later, Later))
        sweep = Sweep(label, number, program, exchange, known)
        each: Iterable[tuple[int, Sequence[Any]]]
        if exchange[0].merge:
            found = pools.get(key) or list(zip(groups, backend.pool(sweep, groups), strict=True))
            pools |= {key: found} if key else {}
            values.pools += [(op, g, own[i]) for i, op in enumerate(exchange) for g, own in found]
            each = ((n, own) for group, own in found for n in (wanted if key else group.frames))
        else:
            frames = [frame for group in groups for frame in group.frames]
            each = zip(frames, backend.along(sweep, frames), strict=True)
        for frame, own in each:
            for op, value in zip(exchange, own, strict=True):
                values.by_frame[op.name][frame] = value
    return values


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


def along_shots(
    functions: Sequence[Callable[..., Any]],
    frames: Sequence[int],
    own: Sequence[Sequence[Any]],
    cuts: Sequence[int],
) -> list[tuple[Any, ...]]:
    """Run each function along each shot. ``own`` has a frame's values, one for each function."""
    values, results = dict(zip(frames, own, strict=True)), []
    for shot in shots_of(frames, cuts):
        series = (function([values[n][i] for n in shot]) for i, function in enumerate(functions))
        results += list(zip(*series, strict=True))
    return results
