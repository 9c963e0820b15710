"""How much scratch space a plan takes at its peak: intermediate tiles, and checkpoints."""

from collections.abc import Iterable
from math import prod

from bigenhance._engine.planning.frame_groups import Part, sample
from bigenhance._engine.planning.plan import RunPlan
from bigenhance._engine.planning.program import Exchange, Operation, Pass, Program, in_runs

_BLOCK = 4096  # bytes: the least that a file takes on a disk
_SHOT = 50  # frames in a short shot, assumed until the cuts are found


def scratch_bytes(plan: RunPlan, threads: int = 1) -> int:
    """An estimate, from the sizes that recipes declare for their worst picture."""
    parts = [part for part in plan.frame_groups.parts if part.frames]
    exchanges = [(part, exchange) for part in parts for exchange in part.program.exchanges]
    # These stay until the run ends: each frame's results, and the values that frames share.
    kept = _BLOCK * plan.frames * (1 + plan.frame_groups.needs_cuts_first) + plan.sink.scratch
    kept += sum(_shared(plan, *each) for each in exchanges)
    # These are deleted as each group of frames, or each frame, is done.
    pooling = [_pooling(plan, *each, 2 * threads + 1) for each in exchanges]
    at_once = min(plan.frames, threads if plan.whole_frames else 2)
    frame = max(_frame(plan, part.program, part.program.reach(part.program.ends)) for part in parts)
    return kept + max([at_once * frame, *pooling])


def _frame(plan: RunPlan, program: Program, operations: Iterable[Operation]) -> int:
    header, pixel = plan.source.header, 4 * program.stored_planes
    if plan.unpacking:
        pixel += header.axes.channels * header.dtype.itemsize
    total = pixel * prod(plan.whole.shape)
    if plan.whole_frames or plan.tiles == 1:  # only the frame as a whole leaves a checkpoint
        return total
    tasks = len(in_runs(range(plan.tiles)))
    for op in operations:
        total += _BLOCK + op.size
        if isinstance(op, Pass):
            total += tasks * _BLOCK + op.size * (tasks if op.additive else 1)
    return total + tasks * _BLOCK


def _shared(plan: RunPlan, part: Part, exchange: Exchange) -> int:
    if exchange[0].merge is None:  # with each frame's own values, and a thumbnail for the cuts
        return len(part.frames) * (2 * _BLOCK + _own(exchange))
    return _groups(plan, part, exchange) * sum(_BLOCK + op.size for op in exchange)


def _pooling(plan: RunPlan, part: Part, exchange: Exchange, most_groups: int) -> int:
    if exchange[0].merge is None:
        return 0
    groups, program = _groups(plan, part, exchange), part.program
    sampled = len(sample(range(-(-len(part.pool) // groups)), exchange[0].scope))
    each = _BLOCK + _own(exchange)
    if not plan.whole_frames:
        each = _frame(plan, program, program.reach(op.own for op in exchange))
    return min(groups, most_groups) * sampled * each


def _groups(plan: RunPlan, part: Part, exchange: Exchange) -> int:
    if exchange[0].scope != "shot":
        return 1
    if (cuts := plan.frame_groups.cuts) is None:
        return -(-len(part.frames) // _SHOT)
    return -(-(len(cuts) + 1) * len(part.frames) // plan.frames)


def _own(exchange: Exchange) -> int:
    return sum(getattr(op.own, "size", 0) for op in exchange)
