"""Examines a run: verifies its files, counts their samples, and finds pictures that need a look."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from bigenhance._engine.digests import Listing, combine
from bigenhance._engine.graph import Graph
from bigenhance._engine.planning.stages import Stage
from bigenhance._engine.runner import run_each
from bigenhance._errors import InputError
from bigenhance._numerics.jit import Array, Floats
from bigenhance._outputs.verify import Running, find_faults
from bigenhance._storage import storage
from bigenhance._storage.faults import as_user_error
from bigenhance._views.report.census import Census, Imagery
from bigenhance._views.report.run import FinishedRun


@dataclass(frozen=True)
class Side:
    imagery: Imagery
    census: Census


@dataclass(frozen=True)
class Findings:
    faults: list[str]  # of the output, as ``verify`` names them
    after: Side | None  # None if the output cannot be read
    before: Side | None
    no_before: str  # why ``before`` is None
    hashed: bool  # whether the input was identified by its SHA-256, not by sizes and times


def examine(
    run: FinishedRun, source: str, running: Running, searched: int | None = None
) -> Findings:
    """Verify the output, make sure of the input at ``source``, and count the samples of both."""
    faults = find_faults(run.output, run.record, running)
    before = after = None
    no_before, hashed = "", False
    try:
        imagery = run.before(source)
        hashed = check_input(run, imagery, running)
        before = _counted(imagery, "count-before", running)
    except Exception as error:
        if not is_unreadable(error):
            raise
        no_before = str(as_user_error(error))
    try:
        imagery = run.after(before.imagery if before else None)
        after = _counted(imagery, "count-after", running, searched)
    except InputError as error:
        faults = faults or [str(error)]
    return Findings(faults, after, before, no_before, hashed)


def is_unreadable(error: Exception) -> bool:
    """Whether an error comes from a file or its storage, not from the cluster or the code."""
    return isinstance(error, InputError | OSError) or storage.is_storage_fault(error)


def _counted(imagery: Imagery, name: str, running: Running, searched: int | None = None) -> Side:
    with running(imagery.stage(name)) as runner:
        return Side(imagery, imagery.census(name, runner, searched))


def check_input(run: FinishedRun, imagery: Imagery, running: Running) -> bool:
    """Refuse another input than the recorded one. Returns whether it had to be hashed."""
    known, files = run.record["input"], Listing.of_source(imagery.source)
    if files.fingerprint == known["fingerprint"]:
        return False
    differs = f"it has {files.size:,} bytes, not {known['bytes']:,}"
    if files.size == known["bytes"]:
        stage = Stage("input-digest", len(files.batches()), 2**24)
        with running(stage) as runner:
            graph = files.add_hashes(Graph(uuid.uuid4().hex), stage.name, files.batches())
            [(_, hashes)] = runner([graph])
        if (digest := combine([hashes])) == known["sha256"]:
            return True
        differs = f"its SHA-256 is {digest}, not {known['sha256']}"
    raise InputError(
        f"{imagery.source.path} is not the recorded input: {differs}; give the original with -i"
    )


def results_of(
    running: Running, name: str, memory: int, jobs: Sequence[Callable[[], Any]]
) -> list[Any]:
    """Each picklable job's result, in order. ``memory`` is what one takes, in bytes."""
    if not jobs:
        return []
    with running(Stage(name, len(jobs), memory)) as runner:
        results = dict(run_each(runner, name, jobs, counted=True))
    return [results[number] for number in range(len(jobs))]


# --- Which frames or images need a look, from how each differs from its input ---

_GAIN, _VISIBLE = 3, 0.015  # of the grain, and its least deviation that matters
_CLIPPED = 0.05  # a share of the samples
# A restoration changes all pictures alike, so a change counts when it is this far from the usual
# one, or twice as large in itself. Both are shares of the range from black to white.
_BRIGHTER, _RECOLOURED = 0.15, 0.12
_FEWEST = 4  # pictures that show what is usual


@dataclass(frozen=True)
class Concern:
    first: int  # indices of frames, or of a batch's images
    last: int
    worst: int
    score: float  # times its limit, of the reason that is furthest past it
    reasons: tuple[str, ...]


def changes(before: Census, after: Census) -> Floats:
    """For each frame: the gain in grain, the new clipping, and the change of each mean colour."""
    gain = np.where(after.grain >= _VISIBLE, after.grain / np.maximum(before.grain, 1e-4), 1)
    colour = after.means - before.means
    brighter = after.brightness - before.brightness
    hue = colour - brighter[:, np.newaxis] if colour.shape[1] == 3 else np.zeros((len(gain), 3))
    return np.nan_to_num(np.column_stack([gain, after.clipped - before.clipped, brighter, hue]))


def concerns(changed: Floats, starts: Sequence[int]) -> list[Concern]:
    """The runs of pictures that need a look, worst first. None crosses any of ``starts``."""
    usual = np.median(changed, axis=0) if len(changed) >= _FEWEST else changed
    sizes = [_sizes(changed), _sizes(changed - usual)]
    sizes[1][sizes[0].max(axis=1) < _VISIBLE] = 0  # such as leader, which is left alone
    colour = np.maximum(sizes[0] / 2, sizes[1]) / [_BRIGHTER, _RECOLOURED]
    scores = np.column_stack([changed[:, :2] / [_GAIN, _CLIPPED], colour])
    greatest, shot = scores.max(axis=1), np.searchsorted(starts, range(len(scores)), "right")
    found = []
    for (_, past), run in groupby(range(len(scores)), lambda n: (shot[n], greatest[n] >= 1)):
        if past:
            indices = list(run)
            worst = indices[int(greatest[indices].argmax())]
            reasons = _reasons(changed[worst], scores[worst] >= 1)
            found.append(Concern(indices[0], indices[-1], worst, greatest[worst], reasons))
    return sorted(found, key=lambda concern: -concern.score)


def _sizes(changed: Floats) -> Floats:
    return np.column_stack([np.abs(changed[:, 2]), np.linalg.norm(changed[:, 3:], axis=1)])


def _reasons(changed: Floats, past: Array) -> tuple[str, ...]:
    gain, clipped, brighter, *hue = changed.tolist()
    strongest = int(np.abs(hue).argmax())
    towards = (("cyan", "red"), ("magenta", "green"), ("yellow", "blue"))[strongest]
    texts = (
        f"noise is {gain:.1f} times as strong",
        f"{clipped:.0%} more of it is clipped",
        f"brightness changed by {brighter:+.0%} of the range",
        f"its hue moved towards {towards[hue[strongest] > 0]}",
    )
    return tuple(text for text, counts in zip(texts, past, strict=True) if counts)
