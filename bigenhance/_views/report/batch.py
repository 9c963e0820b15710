"""The contents of a batch's page. Every list has a limit, which bounds the page's size."""

import json
import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from bigenhance._cluster.hosts import Cluster
from bigenhance._config.cluster import Config
from bigenhance._engine.digests import Listing
from bigenhance._errors import InputError
from bigenhance._jobs.replay import moved_to
from bigenhance._outputs.verify import Running
from bigenhance._storage import parallel, storage
from bigenhance._storage.faults import message_of
from bigenhance._views.report import charts, pictures
from bigenhance._views.report.casts import casts_left
from bigenhance._views.report.charts import spread
from bigenhance._views.report.findings import Side, changes, concerns, examine, results_of
from bigenhance._views.report.flicker import flicker_left
from bigenhance._views.report.outputs import Outputs
from bigenhance._views.report.pictures import Picture, Size
from bigenhance._views.report.provenance import Provenance, StageTime
from bigenhance._views.report.run import FinishedRun

# --- One output, in a form small enough to keep for each of very many ---

THUMBNAIL = Size(256, 18_000)
_IN_THREAD = partial(Cluster(Config()).reading, 0, {})  # a size of 0 never starts a cluster

Pair = tuple[float, float]


@dataclass(frozen=True)
class Row:
    path: Path
    fault: str = ""  # what is wrong with the output
    no_before: str = ""
    provenance: Provenance | None = None
    source: str | None = None  # the input, if it is still the recorded one
    shape: tuple[int, ...] = ()  # frames, rows and columns; none if it cannot be read
    before: Pair | None = None  # the worst channel's shares at black and at white
    after: Pair | None = None
    changed: tuple[float, ...] = ()  # as ``concerns.changes`` gives them, for its worst frame
    undone: tuple[str, ...] = ()  # the worst cast that remains, and the worst flicker


def _size_of(path: Path) -> int:
    """The bytes that examining an output decodes, if its record says."""
    try:
        return FinishedRun.of(path).size
    except Exception:  # examining it will say what is wrong
        return 0


def examine_member(path: Path, moved: Path | None, running: Running = _IN_THREAD) -> Row:
    """Examine one output. Any error becomes its row's fault, so that the batch goes on."""
    try:
        run = FinishedRun.of(path)
        source = moved_to(run.source, moved) if moved else run.source
        found = examine(run, source, running)
        undone: list[str] = []
        for look in casts_left, flicker_left:
            if found.after and (left := look(run, found.before, found.after, running)):
                undone += max(left, key=lambda concern: concern.score).reasons
    except Exception as error:
        return Row(path, message_of(error))
    axes = found.after.imagery.source.header.axes if found.after else None
    more = f", and {len(found.faults) - 1:,} more" if found.faults[1:] else ""
    return Row(
        path,
        "".join(found.faults[:1]) + more,
        found.no_before,
        replace(run.provenance, groups={}),
        source if found.before else None,
        (axes.frames, *axes.image) if axes else (),
        charts.worst_clipping(found.before),
        charts.worst_clipping(found.after),
        _changed(found.before, found.after) if found.before and found.after else (),
        tuple(undone),
    )


def _changed(before: Side, after: Side) -> tuple[float, ...]:
    changed = changes(before.census, after.census)
    worst = next((concern.worst for concern in concerns(changed, ())), len(changed) // 2)
    return tuple(changed[worst].tolist())


def _thumbnails(path: Path, source: str | None) -> list[Picture] | str:
    """Thumbnails of the output and then the input, or the reason why they cannot be drawn."""
    try:
        run = FinishedRun.of(path)
        before = run.before(source) if source else None
        after = run.after(before)
        frame, orientation = len(after.frames) // 2, pictures.orientation_of(after)
        sides = filter(None, (after, before))
        return [pictures.draw(side, frame, orientation, THUMBNAIL)[0] for side in sides]
    except Exception as error:
        return message_of(error)


_ROWS, _THUMBNAILS, _PROBLEMS, _OTHERS = 10_000, 200, 1000, 40
_PICTURED = 12  # of those that need a look
_RECORD = 100_000  # characters
_LARGE = 2**30  # bytes of samples; a member with more is shared between workers
_OPENING = 2**20  # the cost of opening a member, as bytes counted in the same time
_MEMORY = 2**28
_log = logging.getLogger("bigenhance")


def contents(outputs: Outputs, moved: Path | None, cluster: Cluster) -> dict[str, Any]:
    if moved and not storage.is_folder(moved):
        raise InputError(f"{moved} is no folder; for a batch, -i is the folder of its inputs")
    paths = outputs.paths
    sizes = dict(zip(paths, parallel.thread_map(_size_of, paths), strict=True))
    places = {"the first output": Listing.of_output(paths[0])} if paths else {}
    alone = partial(cluster.reading, sum(sizes.values()) + _OPENING * len(paths), places)
    together = partial(alone, batch=True)

    small = [path for path in paths if sizes[path] <= _LARGE]
    results = results_of(
        together, "images", _MEMORY, [partial(examine_member, path, moved) for path in small]
    )
    found = {
        path: result if isinstance(result, Row) else Row(path, str(result))
        for path, result in zip(small, results, strict=True)
    }
    members = [found.get(path) or examine_member(path, moved, alone) for path in paths]
    chosen = _chosen(members)
    jobs = [partial(_thumbnails, each.path, each.source) for each in chosen]
    drawn = results_of(together, "thumbnails", _MEMORY, jobs)
    pictures = [result if isinstance(result, list) else str(result) for result in drawn]
    if damaged := sum(bool(each.fault) for each in members):
        _log.warning("%s of %s outputs are not sound", f"{damaged:,}", f"{len(members):,}")
    return summary(outputs, members, list(zip(chosen, pictures, strict=True)))


def summary(outputs: Outputs, members: list[Row], gallery: list[tuple[Row, Any]]) -> dict[str, Any]:
    known = [each.provenance for each in members if each.provenance]
    notices = Counter(notice for run in known for notice in dict.fromkeys(run.notices))
    listed = {each.path for each in _worst_first(members)[:_ROWS]}
    sound = next((each.path for each in members if not each.fault), None)
    example = FinishedRun.of(sound) if sound else None
    record = json.dumps(example.record, indent=1) if example else ""
    return {
        "name": outputs.asked.name,
        "outputs": outputs,
        "members": members,
        "name_of": lambda path: "/".join(path.parts[len(outputs.root.parts) :]),
        "limits": {"problems": _PROBLEMS, "others": _OTHERS, "pictured": _PICTURED},
        "concerns": _to_look_at(members),
        "drawn": {each.path: drawn for each, drawn in gallery if isinstance(drawn, list)},
        "damaged": [each for each in members if each.fault],
        "orphans": [each for each in members if each.no_before],
        "rows": [each for each in members if each.path in listed],
        "gallery": gallery,
        "pixels": sum(prod(each.shape) for each in members if each.shape),
        "worst": max((each for each in members if each.after), key=_clipped, default=None),
        "started": min((run.started for run in known), default=None),
        "finished": max((run.finished for run in known), default=None),
        "pipelines": Counter((run.steps, run.pipeline_hash) for run in known).most_common(),
        "stages": _summed(known)[:_OTHERS],
        "notices": notices.most_common(),
        "example": example,
        "record": record if len(record) <= _RECORD else "",
    }


def _clipped(each: Row) -> float:
    return float(np.nansum(each.after or ()))


def _to_look_at(members: Sequence[Row]) -> list[tuple[Row, tuple[str, ...]]]:
    known = [each for each in members if each.changed]
    changed = np.array([each.changed for each in known])
    found = concerns(changed, range(len(known))) if known else []
    reasons = {known[concern.worst].path: concern.reasons for concern in found}
    for each in members:
        if each.undone:
            reasons[each.path] = reasons.get(each.path, ()) + each.undone
    rows = {each.path: each for each in members}
    return [(rows[path], said) for path, said in reasons.items()]


def _worst_first(members: Sequence[Row]) -> list[Row]:
    """Damaged outputs, then those that need a look, then the rest by their new clipping."""
    ranks = {each.path: rank for rank, (each, _) in enumerate(_to_look_at(members))}

    def key(each: Row) -> tuple[bool, int, float]:
        newly = _clipped(each) - float(np.nansum(each.before or ()))
        return not each.fault, ranks.get(each.path, len(ranks)), -newly

    return sorted(members, key=key)


def _chosen(members: Sequence[Row]) -> list[Row]:
    """The rows that get thumbnails: half the worst, and the rest evenly spaced."""
    readable = [each for each in members if each.shape]
    paths = {each.path for each in _worst_first(readable)[: _THUMBNAILS // 2]}
    rest = [each.path for each in readable if each.path not in paths]
    paths |= {rest[index] for index in spread(len(rest), _THUMBNAILS - len(paths))}
    return [each for each in readable if each.path in paths]


def _summed(runs: Sequence[Provenance]) -> list[StageTime]:
    named = defaultdict(list)
    for run in runs:
        for stage in run.stages:
            named[stage.name].append((stage.tasks, stage.resumed, stage.seconds))
    return [StageTime(name, *map(sum, zip(*rows, strict=True))) for name, rows in named.items()]
