"""What the page of one output holds, be it a still or a reel."""

import json
import logging
from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path
from string import ascii_uppercase
from typing import Any

from bigenhance._cluster.hosts import Cluster
from bigenhance._engine.digests import Listing
from bigenhance._formats.sequence.names import is_pattern
from bigenhance._numerics.windows import Window
from bigenhance._outputs.verify import Running, unchecked
from bigenhance._storage import storage
from bigenhance._views.report import charts, pictures
from bigenhance._views.report.casts import casts_left
from bigenhance._views.report.charts import describe_reel
from bigenhance._views.report.findings import (
    Side,
    changes,
    concerns,
    examine,
    is_unreadable,
    results_of,
)
from bigenhance._views.report.flicker import flicker_left
from bigenhance._views.report.page import Target
from bigenhance._views.report.pictures import Picture, Size
from bigenhance._views.report.places import CELL, choose_crops, seam
from bigenhance._views.report.run import FinishedRun

_OVERVIEW, _FRAME, _CROP = Size(1800, 1_500_000), Size(480, 100_000), 280
_CONCERNS = 12  # that get pictures
_DRAWING = 2**28  # bytes, besides what a read holds
_KINDS = {
    "detail": "most detail",
    "darkest": "darkest",
    "brightest": "brightest",
    "seam": "where tiles meet",
}
_log = logging.getLogger("bigenhance")


@dataclass(frozen=True)
class Crop:
    letter: str
    title: str
    window: Window
    box: tuple[float, float, float, float]  # on the overview
    seam: tuple[int | None, int | None] | None  # the row and column where tiles start
    after: Picture
    before: Picture | None = None


def contents(output: Path, moved: Path | None, cluster: Cluster, target: Target) -> dict[str, Any]:
    run = FinishedRun.of(output)
    source = str(moved or run.source)
    places = {"the output": Listing.of_output(output)}
    if found_input := _present(source):
        places["the input"] = found_input
        target.check_outside(storage.locate(source))
    running = partial(cluster.reading, run.size, places)

    middle = len(run.spans) // 2
    found = examine(run, source, running, middle)
    before, after, faults = found.before, found.after, found.faults
    if faults:
        _log.warning("%s is not sound: %s found missing or damaged", output, f"{len(faults):,}")
    if found.no_before:
        _log.warning("there is no before: %s", found.no_before)
    page = {
        "name": "/".join(output.parts[-2:]) if is_pattern(output) else output.name,
        "run": run,
        "source": source,
        "found": found,
        "unchecked": "" if faults else unchecked(run.record),
        "record": json.dumps(run.record, indent=1),
    }
    if after is None:
        return page
    reel = describe_reel(before, after, run.cuts) if len(run.spans) > 1 else None
    starts = reel.starts if reel else []
    to_look_at = concerns(changes(before.census, after.census), starts) if before else []
    for look in casts_left, flicker_left:
        to_look_at += look(run, before, after, running)
    to_look_at.sort(key=lambda concern: -concern.score)
    shown = {*reel.shown, *(each.worst for each in to_look_at[:_CONCERNS])} if reel else set()
    page |= _figures(run, before, after) | {"reel": reel, "middle": middle, "concerns": to_look_at}
    return page | _pictures(run, before, after, middle, sorted(shown), running)


def _present(location: str) -> Listing | None:
    """The input's files, if its place can be reached."""
    try:
        return Listing.of_output(storage.locate(location))
    except Exception as error:
        if not is_unreadable(error):
            raise
        return None


def _figures(run: FinishedRun, before: Side | None, after: Side) -> dict[str, Any]:
    axes = after.imagery.source.header.axes
    samples = axes.frames * prod(run.region.shape) * len(after.imagery.decoder.colours)
    return {
        "axes": axes,
        "region": None if run.region == Window.whole(axes.image) else run.region,
        "channels": charts.channel_charts(before, after),
        "worst": {"before": charts.worst_clipping(before), "after": charts.worst_clipping(after)},
        "exact": {"before": charts.exact_counts(before), "after": charts.exact_counts(after)},
        "missing": samples - int(after.census.tones.samples.sum()),
        "spans": sorted({(span.black, span.white) for span in run.spans}),
    }


def _pictures(
    run: FinishedRun,
    before: Side | None,
    after: Side,
    middle: int,
    frames: list[int],
    running: Running,
) -> dict[str, Any]:
    imageries = [each.imagery for each in (after, before) if each]
    axes, tile = after.imagery.source.header.axes, run.pipeline.output.tile
    orientation = pictures.orientation_of(after.imagery)
    side = min(_CROP, max(CELL, min(run.region.shape) // 3))  # crops must not fill a small image
    crops = choose_crops(after.census.places, run.region, side, tile)
    wanted = [(middle, _OVERVIEW, list(crops)), *((frame, _FRAME, []) for frame in frames)]
    jobs = [
        partial(pictures.draw, imagery, frame, orientation, size, windows)
        for frame, size, windows in wanted
        for imagery in imageries
    ]
    memory = _DRAWING + max(imagery.source.read_memory for imagery in imageries)
    drawn = iter(results_of(running, "pictures", memory, jobs))
    # Each pair is the output's picture, then the input's if the input is available.
    overview, *pairs = (
        pair for _ in wanted for pair in zip(*(next(drawn) for _ in imageries), strict=True)
    )
    return {
        "turned": orientation != 1,
        "overview": overview,
        "region_box": pictures.upright(run.region, axes.image, orientation),
        "crops": [
            Crop(
                letter,
                ", ".join(_KINDS[kind] for kind in kinds).capitalize(),
                window,
                pictures.upright(window, axes.image, orientation),
                seam(run.region, tile) if "seam" in kinds else None,
                *pair,
            )
            for letter, (window, kinds), pair in zip(
                ascii_uppercase, crops.items(), pairs, strict=False
            )
        ],
        "frames": dict(zip(frames, pairs[len(crops) :], strict=True)),
    }
