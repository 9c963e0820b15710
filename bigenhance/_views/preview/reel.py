"""The shots of a reel that a preview shows, found without reading all of a long one."""

from collections.abc import Sequence
from math import prod

from bigenhance._engine.planning.frame_groups import sample_of, shots_of
from bigenhance._engine.planning.plan import Plan
from bigenhance._engine.sharing import Sharing
from bigenhance._engine.sweeps import Work

MOST_PIXELS = 2**26  # of a frame; a larger one is previewed alone, from a reduced copy
MOST_SHOTS = 36
# A reel with more pixels or frames than this is looked at only in some short stretches.
_READ_PIXELS, _READ_FRAMES, _STRETCHES, _STRETCH = 2**31, 3000, 12, 49


def find_shots(plan: Plan, work: Work, around: int | None) -> tuple[list[Sequence[int]], list[str]]:
    """The shots that were looked at, and notes. ``around`` is the one frame of interest."""
    count, groups, axes = plan.frames, plan.frame_groups, plan.source.header.axes
    if sum(axes.shape[axis] > 1 for axis in axes.leading) > 1:
        return [range(count)], []
    if groups.cuts is not None or (around is not None and not groups.has_shots):
        return shots_of(range(count), groups.all_cuts(())), []
    stretches, notes = [range(count)], []
    if count > max(min(_READ_FRAMES, _READ_PIXELS // prod(axes.image)), _STRETCHES * _STRETCH):
        middles = sample_of(range(count), _STRETCHES) if around is None else [around]
        stretches = [range(count)[max(n - _STRETCH // 2, 0) :][:_STRETCH] for n in middles]
        notes.append(
            f"of this long reel only {len(stretches) * _STRETCH} frames were searched for "
            "cuts, so shots are missing or cut short; list them in temporal.cuts to see all"
        )
    found = []
    for stretch in stretches:
        found += shots_of(stretch, groups.all_cuts(Sharing(plan, work).cuts_in(stretch)))
    return found, notes
