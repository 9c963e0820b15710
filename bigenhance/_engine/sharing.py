"""Finds the values that frames share, from the same frames and in the same order on any runner."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, compress
from typing import Any, NamedTuple

from bigenhance._engine import frames
from bigenhance._engine.planning.frame_groups import Part, sample, shots_of, sweep_labels
from bigenhance._engine.planning.plan import Plan
from bigenhance._engine.planning.program import Exchange, Program, Shared, pending_values
from bigenhance._engine.sweeps import Inputs, Pool, SharedValue, Work
from bigenhance._numerics import shots
from bigenhance.steps._shared.recipe import Later

_CHUNK = 256  # frames whose own values the driver holds at once, besides their neighbours


@dataclass
class Values:
    """The shared values of one part of a reel."""

    program: Program
    by_frame: dict[str, dict[int, SharedValue]] = field(default_factory=lambda: defaultdict(dict))
    pools: list[tuple[Shared, Pool, SharedValue]] = field(default_factory=list)

    def inputs(self, wanted: Iterable[Later]) -> Inputs:
        """The function that gives a frame the shared values that ``wanted`` takes, and no more."""
        names = [op.name for op in self.program.reach(wanted) if isinstance(op, Shared)]
        return partial(self._inputs, names)

    def _inputs(self, names: list[str], frame: int) -> tuple[Program, dict[str, SharedValue]]:
        return self.program, {name: self.by_frame[name][frame] for name in names}

    def taken_pools(self) -> list[tuple[str, Pool, Any]]:
        """The pooled values that the output takes. Others only led to these."""
        taken = set(self.program.reach(self.program.ends))
        return [(op.name, pool, shared.value) for op, pool, shared in self.pools if op in taken]


class _Sweep(NamedTuple):
    """One exchange of one part."""

    label: str  # for progress
    name: str  # unique in a plan
    exchange: Exchange
    inputs: Inputs  # what its frames need from earlier exchanges


@dataclass
class Sharing:
    plan: Plan
    work: Work
    found: Sequence[int] | None = None  # the cuts, once they have been looked for
    # By ``Part.pool_key``: a feature film's thousand shots may differ only in later steps.
    _pooled: dict[Hashable, list[tuple[Pool, Sequence[SharedValue]]]] = field(default_factory=dict)

    def values(self, only: Collection[int] | None = None) -> list[Values]:
        """Each part's values: for all its frames, or for those in ``only``."""
        groups = self.plan.frame_groups
        if groups.needs_cuts_first:
            self.cuts()
        return [self._of_part(number, part, only) for number, part in enumerate(groups.parts)]

    def cuts(self) -> Sequence[int]:
        """The index of each frame that starts a new shot."""
        if self._cuts_unknown:
            self.found = self.cuts_in(range(self.plan.frames))
        return self.plan.frame_groups.all_cuts(self.found or ())

    def cuts_in(self, stretch: range) -> list[int]:
        thumbnails = self.work.now(
            self.work.sweep(self.plan, "input-cuts", frames.thumbnail, stretch)
        )
        return list(compress(stretch, _by_chunks(_is_cut, thumbnails, shots.REACH)))

    @property
    def _cuts_unknown(self) -> bool:
        return self.plan.frame_groups.cuts is None and self.found is None

    def _of_part(self, number: int, part: Part, only: Collection[int] | None) -> Values:
        program, values = part.program, Values(part.program)
        # A frame that is sampled for a later exchange needs the values of the earlier ones too.
        wanted, needed = {n for n in part.frames if only is None or n in only}, []
        for exchange in reversed(program.exchanges):
            op, key = exchange[0], part.pool_key(exchange)
            whole = op.scope != "shot" or (not op.merge and len(wanted) == len(part.pool))
            runs = [part.pool] if whole else shots_of(part.pool, self.cuts()) if wanted else []
            runs = [run for run in runs if not wanted.isdisjoint(run)]
            pools = [Pool(run, _sampled(run, exchange) if op.merge else run) for run in runs]
            needed.append((key, pools))
            if key not in self._pooled:
                wanted.update(chain.from_iterable(pool.sampled for pool in pools))

        for exchange, label in zip(program.exchanges, sweep_labels(program), strict=True):
            key, pools = needed.pop()
            if not pools:
                continue
            inputs = values.inputs(pending_values([[op.own, op.given] for op in exchange]))
            sweep = _Sweep(label, f"{label} {number}", exchange, inputs)
            each: Iterable[tuple[int, Sequence[SharedValue]]]
            if exchange[0].merge:
                found = self._pooled.get(key) or self.work.pooled(self.plan, *sweep, pools)
                self._pooled |= {key: found} if key else {}
                for i, op in enumerate(exchange):
                    values.pools += [(op, pool, own[i]) for pool, own in found]
                each = ((n, own) for pool, own in found for n in (wanted if key else pool.frames))
            else:
                which = [frame for pool in pools for frame in pool.frames]
                each = zip(which, self._along(sweep, which), strict=True)
            for frame, own in each:
                for op, value in zip(exchange, own, strict=True):
                    values.by_frame[op.name][frame] = value
        return values

    def _along(self, sweep: _Sweep, which: Sequence[int]) -> Iterator[Sequence[SharedValue]]:
        """The values of each of these frames, which make up whole shots."""
        # If the cuts are unknown, the same reading of each frame serves for finding them.
        cuts, exchange = None if self._cuts_unknown else self.cuts(), sweep.exchange
        build = partial(frames.own_values, [op.name for op in exchange], cuts is None)
        own = self.work.sweep(self.plan, sweep.label, build, which, sweep.inputs, sweep.name)
        reach = shots.REACH + max(op.reach for op in exchange)
        follow = partial(_along_shots, [op.function for op in exchange], reach, which, cuts)
        found = []
        for starts, values in self.work.along(sweep.name, follow, own, len(exchange)):
            found.append(starts)
            yield values
        if cuts is None and None not in found:
            self.found = list(compress(which, found))


def _sampled(run: Sequence[int], exchange: Exchange) -> list[int]:
    named = (frame for op in exchange for frame in op.including if frame in run)
    return sorted({*sample(run, exchange[0].scope), *named})


def _along_shots(
    functions: Sequence[Callable[..., Any]],
    reach: int,
    which: Sequence[int],
    cuts: Sequence[int] | None,
    own: Iterable[Sequence[Any]],
) -> Iterator[tuple[bool, tuple[Any, ...]]]:
    """For each frame: whether a cut was found at it, and each function's item for it.

    ``own`` has each frame's value for each function and then, without ``cuts``, its thumbnail.
    """

    def chunk(items: list[tuple[int, Any]]) -> list[Any]:
        some, values = [*dict(items)], dict(items)
        starts = _is_cut([values[n][-1] for n in some]) if cuts is None else [False] * len(some)
        results: list[tuple[Any, ...]] = []
        for run in shots_of(some, [n for n in some if n - 1 not in values]):
            parts = shots_of(run, cuts or [*compress(some, starts)])
            series = (
                function([[values[n][i] for n in shot] for shot in parts])
                for i, function in enumerate(functions)
            )
            results += zip(*series, strict=True)
        return list(zip(starts, results, strict=True))

    return _by_chunks(chunk, zip(which, own, strict=True), reach)


def _is_cut(thumbnails: list[Any]) -> list[bool]:
    cuts = set(shots.find_cuts(thumbnails))
    return [n in cuts for n in range(len(thumbnails))]


def _by_chunks(
    function: Callable[[list[Any]], list[Any]], items: Iterable[Any], reach: int
) -> Iterator[Any]:
    """``function(items)`` without holding them all, if a result needs ``reach`` each way."""
    held, done = [], 0
    for item in items:
        held.append(item)
        if len(held) == _CHUNK + 4 * reach:
            yield from function(held)[done:-reach]
            held, done = held[-2 * reach :], reach
    yield from function(held)[done:]
