"""Looks for what ``unfade`` left undone or overdid, in some frames of its input and output."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby
from math import prod

import numpy as np

from bigenhance._engine.planning.frame_groups import sample_of
from bigenhance._formats.encoding import space_of
from bigenhance._numerics import borders, light
from bigenhance._numerics.jit import Floats
from bigenhance._numerics.profiles import as_srgb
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
_WIDE = 0.1  # a surround of this share of the scan is named, whatever it did to the grade
_BRIGHT, _GREEN, _HIGHLIGHTS = 200, 9, 0.1  # in levels of 255; and the least share of the picture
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
    given = None
    if before:
        given = _densities(before.imagery, some, running)
        picture = fit.picture_in(given)
        wide = prod(picture.shape) < (1 - _WIDE) * borders.POINTS**2
        if not run.pipeline.input.mask and (wide or fit.has_surround(given, step.negative)):
            found += _passages(some, [True] * len(some), fit.SURROUND_COUNTED, 1)
        # Black bars would hide a cast from these checks, as they did from the run.
        given, results = given[..., *picture.slices], results[..., *picture.slices]
    cast = np.array([fit.has_cast(own[np.newaxis]) for own in results]) | fit.has_cast(results)
    if given is not None and not step.negative:
        found += _passages(some, [*map(stocks.was_regraded, given, results)], _REGRADED, 1)
        cast |= [*map(_turned_green, given, results)]
    return [*found, *_passages(some, cast.tolist(), fit.CAST_REMAINS, min(_FEWEST, len(some)))]


def _turned_green(before: Floats, after: Floats) -> bool:
    """Whether the highlights have become green, as when magenta film is corrected too far."""
    old, new = (255 * light.from_density(own).reshape(3, -1) for own in (before, after))
    bright = new.mean(axis=0) > _BRIGHT
    if bright.mean() < _HIGHLIGHTS:
        return False
    was, now = (np.median(own[1, bright] - own[::2, bright].mean(axis=0)) for own in (old, new))
    return bool(was < 0 and now > _GREEN)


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
    space = space_of(imagery.source.details.tags, len(values))
    return light.density(as_srgb(space, thumbnail_of(values, borders.POINTS)))
