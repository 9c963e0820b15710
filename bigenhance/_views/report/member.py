"""One output of a batch, in a form small enough to keep for each of very many."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath

from bigenhance._cluster.hosts import Cluster
from bigenhance._config.cluster import Config
from bigenhance._formats.sequence.names import frame_names, is_pattern
from bigenhance._outputs.verify import Running
from bigenhance._storage import storage
from bigenhance._storage.faults import message_of
from bigenhance._views.report import channels, pictures
from bigenhance._views.report.concerns import changes, concerns
from bigenhance._views.report.findings import Side, examine
from bigenhance._views.report.pictures import Picture, Size
from bigenhance._views.report.provenance import Provenance
from bigenhance._views.report.run import FinishedRun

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


def size_of(path: Path) -> int:
    """The bytes that examining an output decodes, if its record says."""
    try:
        return FinishedRun.of(path).size
    except Exception:  # examining it will say what is wrong
        return 0


def examined(path: Path, moved: Path | None, running: Running = _IN_THREAD) -> Row:
    """Examine one output. Any error becomes its row's fault, so that the batch goes on."""
    try:
        run = FinishedRun.of(path)
        source = _moved_to(run.source, moved) if moved else run.source
        found = examine(run, source, running)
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
        channels.worst(found.before),
        channels.worst(found.after),
        _changed(found.before, found.after) if found.before and found.after else (),
    )


def _changed(before: Side, after: Side) -> tuple[float, ...]:
    changed = changes(before.census, after.census)
    worst = next((concern.worst for concern in concerns(changed, ())), len(changed) // 2)
    return tuple(changed[worst].tolist())


def thumbnails(path: Path, source: str | None) -> list[Picture] | str:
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


def _moved_to(recorded: str, folder: Path) -> str:
    """The file under ``folder`` with the longest tail of the recorded path, or else that path."""
    parts = PurePosixPath(recorded).parts[1:]
    for start in range(len(parts)):
        path = folder.joinpath(*parts[start:])
        if storage.exists(path) or (is_pattern(path) and frame_names(path)):
            return str(path)
    return recorded
