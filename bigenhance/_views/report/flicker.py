"""Looks for flicker that remains in a reel's output: within its shots, and at false cuts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby, pairwise

import numpy as np

from bigenhance._engine.planning.plan import frame_numbers
from bigenhance._engine.reduced import read_reduced
from bigenhance._numerics import flicker
from bigenhance._numerics.borders import spread
from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.shots import same_scene
from bigenhance._numerics.tiles import Span
from bigenhance._outputs.verify import Running
from bigenhance._views.report.census import Imagery
from bigenhance._views.report.findings import Concern, Side, results_of
from bigenhance._views.report.run import FinishedRun
from bigenhance.steps._deflicker import Deflicker

_POINTS = 64  # on a side of a frame's small copy
_PAIRS = 64  # of neighbouring frames, in one task
_MEMORY = 2**27  # bytes, besides what a read holds
_HALF = 6  # frames each way that give the trend: slower changes may well be meant

_Pairs = tuple[Floats, Floats, Array]  # each pair's terms and evidence, and whether it is one scene


def flicker_left(
    run: FinishedRun, before: Side | None, after: Side, running: Running
) -> list[Concern]:
    """The passages that still flicker, and the cuts at which one scene's brightness jumps."""
    axes, count = after.imagery.source.header.axes, len(run.spans)
    if [axes.names[axis] for axis in axes.leading if axes.shape[axis] > 1] != ["t"]:
        return []
    stretches = [range(count)[n : n + _PAIRS + 1] for n in range(0, count - 1, _PAIRS)]
    found = _measured(after.imagery, stretches, running)
    terms, evidence, one_scene = map(np.concatenate, zip(*found, strict=True))

    numbers = frame_numbers((before or after).imagery.source)
    # Where the settings change, so may the brightness.
    meant = {end for shot in run.pipeline.shots for end in (shot.frames[0], shot.frames[1] + 1)}
    recorded = np.isin(numbers[1:], [*(run.cuts or ()), *meant])
    concerns = []
    for start, stop in pairwise([0, *np.flatnonzero(recorded | ~one_scene) + 1, count]):
        pairs = slice(start, stop - 1)
        steps = flicker.trust(evidence[pairs], _HALF) * terms[pairs]
        concerns += _passages(flicker.above_trend(steps, _HALF), int(start), _advice(run))

    doubtful = recorded & one_scene & ~np.isin(numbers[1:], [*meant])
    cuts = (np.flatnonzero(doubtful & (np.abs(terms[:, 0]) > flicker.VISIBLE)) + 1).tolist()
    return concerns + _jumps((before or after).imagery, cuts, terms[:, 0], running)


def _passages(left: Floats, first: int, advice: str) -> list[Concern]:
    """The runs of one shot's frames that flicker, given their terms."""
    whole, uneven = np.abs(left[:, 0]), np.linalg.norm(left[:, 1:], axis=1)
    scores = np.maximum(flicker.visibility(whole), flicker.visibility(uneven))
    sizes, found = np.hypot(whole, uneven), []
    for visible, run in groupby(range(len(left)), lambda n: scores[n] > 1):
        if visible:
            frames = list(run)
            worst = frames[int(sizes[frames].argmax())]
            kind = ", and varies across the frame" * bool(uneven[frames].mean() > flicker.VISIBLE)
            said = f"flicker of {sizes[worst]:.0%} of the light remains{kind}: {advice}"
            places = first + frames[0], first + frames[-1], first + worst
            found.append(Concern(*places, scores[frames].max(), (said,)))
    return found


def _advice(run: FinishedRun) -> str:
    steps = [step for step in run.pipeline.every_step if isinstance(step, Deflicker)]
    if not steps:
        return "end the steps with 'deflicker: {local: true}'"
    if not all(step.local for step in steps):
        return "set deflicker.local=true"
    return "make deflicker the last step, at full strength, or raise deflicker.window"


def _jumps(source: Imagery, cuts: list[int], steps: Floats, running: Running) -> list[Concern]:
    """Those of the cuts that kept the run from evening out a jump. ``steps`` are the output's."""
    every = range(len(source.frames))
    stretches = [every[max(cut - flicker.REACH, 0) : cut + flicker.REACH] for cut in cuts]
    found = []
    measured = _measured(source, stretches, running)
    for cut, stretch, (terms, *_) in zip(cuts, stretches, measured, strict=True):
        at = cut - 1 - stretch.start
        if jump := flicker.jump_left(terms[:, 0], at, steps[cut - 1] - terms[at, 0]):
            said = (
                f"flicker remains at a cut: the light jumps by {np.expm1(jump):.0%}, but the scene "
                "goes on. List only the true cuts in temporal.cuts"
            )
            found.append(Concern(cut - 1, cut, cut, jump / (2 * flicker.VISIBLE), (said,)))
    return found


def _measured(imagery: Imagery, stretches: Sequence[range], running: Running) -> list[_Pairs]:
    parts = (replace(imagery, frames=[imagery.frames[n] for n in own]) for own in stretches)
    jobs = [partial(_pairs, part) for part in parts]
    return results_of(running, "flicker", _MEMORY + imagery.source.read_memory, jobs)


def _pairs(imagery: Imagery) -> _Pairs:
    pictures = [_picture(imagery, *frame) for frame in imagery.frames]
    changes, details = flicker.changes(pictures), [picture.detail for picture in pictures]
    one_scene = np.array([same_scene(*pair) for pair in pairwise(details)])
    return changes.terms, changes.evidence, one_scene


def _picture(imagery: Imagery, frame: int, span: Span) -> flicker.Picture:
    decoder = imagery.decoder
    stored = read_reduced(imagery.source, frame, 2 * _POINTS, imagery.area, decoder)
    rows, columns = (spread(length, _POINTS) for length in stored.shape[1:])
    colour, missing = decoder.straight_colour(stored[:, rows][:, :, columns])
    values = span.values(colour)
    return flicker.Picture.of(values if missing is None else np.where(missing, np.nan, values))
