"""What a replay takes from a record, since a later release may estimate it otherwise."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bigenhance._engine.planning.frame_groups import Estimates
from bigenhance._engine.planning.plan import Plan, frame_numbers
from bigenhance._jobs.request import FixedStatistics
from bigenhance._numerics.windows import Window
from bigenhance._outputs import pools
from bigenhance._outputs.record import Record, revision_in
from bigenhance.steps._unfade.curves import NAMES, unchanged


def fixed_by(made: Record, plan: Plan | None = None) -> FixedStatistics:
    """With the ``plan`` of the record's pipeline, this includes ``unfade``'s earlier estimates."""
    cuts = None if made["cuts"] is None else tuple(made["cuts"])
    estimates = _first_curves(made, plan) if plan and revision_in(made, "unfade") == 1 else None
    region = Window(*made["region"])
    return FixedStatistics(pools.taken_by(made), region, cuts, estimates or None, made.get("pool"))


def _first_curves(made: Record, plan: Plan) -> dict[tuple[str, int], Estimates]:
    """Each frame's curves from ``unfade``'s first revision, which noted or pooled them."""
    same = unchanged(len(plan.program.decoder.colours))
    found: dict[int, Any] = defaultdict(lambda: np.tile(same, (plan.frames, 1, 1)))
    numbers, entries = frame_numbers(plan.source), defaultdict(list)
    for entry in made.get("pooled", ()):
        entries[entry["name"].partition(" ")[0]].append(entry)
    for part in plan.frame_groups.parts:
        for step in (n for n, name in enumerate(part.program.steps) if name == "unfade"):
            # The record lists the pools part by part, and each part's in the order of its frames.
            pooled, entry = _each(entries[f"unfade-fit-{step}.1"]), None
            for frame in part.frames:
                if noted := made["statistics"][frame]["steps"][step]["unfade"].get("curves"):
                    found[step][frame] = np.column_stack([noted[name] for name in NAMES])
                    continue
                if entry is None or numbers[frame] > entry["over"][1]:
                    entry = next(pooled)
                found[step][frame] = pools.decoded(entry["value"])
    return {("unfade", step): Estimates.of(curves) for step, curves in found.items()}


def _each(entries: list[Mapping[str, Any]]) -> Iterator[Mapping[str, Any]]:
    while entries:
        yield entries.pop(0)
