"""Looks for what ``unfade`` left undone or overdid, in some frames of its input and output."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby

import numpy as np

from bigenhance._engine.planning.frame_groups import sample_of
from bigenhance._numerics import borders, light
from bigenhance._numerics.jit import Floats
from bigenhance._outputs.verify import Running
from bigenhance._views.report.census import Imagery
from bigenhance._views.report.findings import Concern, Side, results_of
from bigenhance._views.report.run import FinishedRun
from bigenhance.steps._shared.lattice import thumbnail_of
from bigenhance.steps._unfade import fit, stocks
from bigenhance.steps._unfade.step import Unfade

_FRAMES, _SIDE = 32, 512
_MEMORY = 2**27  # bytes, besides what a read holds
_FEWEST = 3  # sampled frames in a row: one odd picture is no cast
_SCORE = 2.0  # which puts these ahead of slight changes
_REGRADED = (
    "black-and-white or tinted film was graded as if it had faded. List its frames in shots with "
    "no steps, or set unfade.strength to 0"
)


def casts_left(
    run: FinishedRun, before: Side | None, after: Side, running: Running
) -> list[Concern]:
    step = next((step for step in run.pipeline.every_step if isinstance(step, Unfade)), None)
    if step is None or len(after.imagery.decoder.colours) != 3:
        return []
    some = sample_of(range(len(run.spans)), _FRAMES)
    results = _densities(after.imagery, some, running)
    found: list[Concern] = []
    if before:
        given = _densities(before.imagery, some, running)
        if not run.pipeline.input.mask and fit.has_surround(given, step.negative):
            found += _passages(some, [True] * len(some), fit.SURROUND_COUNTED, 1)
        # Black bars would hide a cast from this check, as they did from the run.
        inside = fit.picture_in(given).slices
        given, results = given[..., *inside], results[..., *inside]
        if not step.negative:
            found += _passages(some, [*map(stocks.was_regraded, given, results)], _REGRADED, 1)
    cast = [fit.has_cast(own[np.newaxis]) for own in results]
    if fit.has_cast(results) and len(results) > 1:
        cast = [True] * len(results)
    return [*found, *_passages(some, cast, fit.CAST_REMAINS, min(_FEWEST, len(some)))]


def _passages(
    frames: Sequence[int], flags: list[bool], reason: str, fewest: int
) -> Iterator[Concern]:
    for flagged, run in groupby(zip(frames, flags, strict=True), lambda pair: pair[1]):
        own = [frame for frame, _ in run]
        if flagged and len(own) >= fewest:
            yield Concern(own[0], own[-1], own[len(own) // 2], _SCORE, (reason,))


def _densities(imagery: Imagery, frames: Sequence[int], running: Running) -> Floats:
    jobs = [partial(_of_frame, imagery.part([n])) for n in frames]
    return np.array(results_of(running, "casts", _MEMORY + imagery.source.read_memory, jobs))


def _of_frame(imagery: Imagery) -> Floats:
    [values] = imagery.reduced(_SIDE)
    return light.density(thumbnail_of(values, borders.POINTS))
