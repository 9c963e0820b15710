"""Looks for flicker that remains in a reel's output: within its shots, and at false cuts."""

from functools import partial
from itertools import pairwise

import numpy as np

from bigenhance._engine.planning.plan import frame_numbers
from bigenhance._numerics import flicker, shots
from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.windows import spread
from bigenhance._outputs.verify import Running
from bigenhance._views.report.census import Imagery
from bigenhance._views.report.findings import Concern, Side, results_of
from bigenhance._views.report.run import FinishedRun
from bigenhance.steps._deflicker import Deflicker

_POINTS = 64  # on a side of a frame's small copy
_PAIRS = 64  # of neighbouring frames, in one task
_MEMORY = 2**27  # bytes, besides what a read holds
_HALF = 6  # frames each way that give the trend: slower changes may well be meant


def flicker_left(
    run: FinishedRun, before: Side | None, after: Side, running: Running
) -> list[Concern]:
    """The passages that still flicker, and the run's cuts that lie within one scene."""
    axes, count = after.imagery.source.header.axes, len(run.spans)
    if [axes.names[axis] for axis in axes.leading if axes.shape[axis] > 1] != ["t"]:
        return []
    every = range(count)
    parts = (after.imagery.part(every[n : n + _PAIRS + 1]) for n in every[:-1:_PAIRS])
    source = (before or after).imagery
    memory = _MEMORY + max(source.source.read_memory, after.imagery.source.read_memory)
    found = results_of(running, "flicker", memory, [partial(_pairs, part) for part in parts])
    terms, evidence, one_scene = map(np.concatenate, zip(*found, strict=True))

    numbers = frame_numbers(source.source)[1:]  # of the second frame of each pair
    # Where the settings change, so may the brightness.
    ends = [end for shot in run.pipeline.shots for end in (shot.frames[0], shot.frames[1] + 1)]
    meant, recorded = np.isin(numbers, ends), np.isin(numbers, run.cuts or [])
    starts = (np.flatnonzero(meant | recorded | ~one_scene) + 1).tolist()
    concerns, advice = [], _advice(run)
    for start, stop in pairwise([0, *starts, count]):
        steps = flicker.trust(evidence[start : stop - 1], _HALF) * terms[start : stop - 1]
        concerns.append(_in_shot(flicker.above_trend(steps, _HALF), start, advice))

    automatic, jobs = run.pipeline.temporal.cuts == "auto", []
    for cut in (np.flatnonzero(recorded & one_scene & ~meant) + 1).tolist():
        first = max(cut - shots.REACH, 0)
        part = source.part(every[first : cut + shots.REACH])
        jobs.append(partial(_at_cut, part, first, cut, terms[cut - 1, 0], automatic))
    return [*filter(None, concerns + results_of(running, "cuts", memory, jobs))]


def _in_shot(left: Floats, first: int, advice: str) -> Concern | None:
    """The passage that flickers, if any, given the terms that are left in a shot's frames."""
    whole, uneven = np.abs(left[:, 0]), np.linalg.norm(left[:, 1:], axis=1)
    scores = np.maximum(flicker.visibility(whole), flicker.visibility(uneven))
    if not len(frames := np.flatnonzero(scores > 1)):
        return None
    sizes = np.hypot(whole, uneven)
    worst = frames[sizes[frames].argmax()]
    kind = ", and varies across the frame" * bool(flicker.visibility(uneven).max() > 1)
    said = f"flicker of {sizes[worst]:.0%} of the light remains{kind}: {advice}"
    start, last, worst = (first + int(n) for n in (frames[0], frames[-1], worst))
    return Concern(start, last, worst, scores.max(), (said,))


def _advice(run: FinishedRun) -> str:
    steps = [step for step in run.pipeline.every_step if isinstance(step, Deflicker)]
    if not steps:
        return "end the steps with 'deflicker: {local: true}'"
    if not all(step.local for step in steps):
        return "set deflicker.local=true"
    return "make deflicker the last step, at full strength, or raise deflicker.window"


def _at_cut(part: Imagery, first: int, cut: int, step: float, automatic: bool) -> Concern | None:
    """What is wrong with a cut within one scene, across which the output has this ``step``.

    ``part`` has the input's frames around it, from ``first``. If the run found the cut for itself,
    an earlier release may have taken flicker or a bump of the camera for one.
    """
    copies, at = list(part.reduced(2 * _POINTS)), cut - 1 - first
    steps = flicker.changes([flicker.Picture.of(_points(own, _POINTS)) for own in copies]).terms
    thumbnails = [shots.thumbnail(_points(own, shots.POINTS)) for own in copies]
    if jump := flicker.jump_left(steps[:, 0], at, step - steps[at, 0]):
        said = f"flicker remains at a cut: the light jumps by {np.expm1(jump):.0%}"
    elif automatic and at + 1 not in shots.find_cuts(thumbnails):
        said = "flicker may remain at a false cut: the run started a new shot"
    else:
        return None
    said += ", but the scene goes on. List only the true cuts in temporal.cuts"
    return Concern(cut - 1, cut, cut, max(jump / (2 * flicker.VISIBLE), 1), (said,))


def _pairs(part: Imagery) -> tuple[Floats, Floats, Array]:
    """The terms and the evidence of each pair of neighbours, and whether it shows one scene."""
    pictures = [flicker.Picture.of(_points(own, _POINTS)) for own in part.reduced(2 * _POINTS)]
    changes, details = flicker.changes(pictures), [picture.detail for picture in pictures]
    one_scene = np.array([shots.same_scene(*pair) for pair in pairwise(details)])
    return changes.terms, changes.evidence, one_scene


def _points(values: Floats, count: int) -> Floats:
    rows, columns = (spread(length, count) for length in values.shape[1:])
    return values[:, rows][:, :, columns]
