"""Checking an output against its record: ``verify`` reads it, ``replay`` makes it again."""

import json
import logging
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from itertools import islice, product
from pathlib import Path

from dask.task_spec import List

from bigenhance._engine.digests import Listing, digest_of_lines, file_digest
from bigenhance._engine.graph import Graph
from bigenhance._engine.manifests import companions, lists_record
from bigenhance._engine.plan import Stage
from bigenhance._engine.runner import InThread, Runner
from bigenhance._engine.tasks import samples_digest
from bigenhance._engine.workspace import check_finished
from bigenhance._errors import InputError
from bigenhance._formats import open_source, read_record, storage, stored_parts
from bigenhance._formats.base import Reader
from bigenhance._formats.sequence import frame_names, is_pattern
from bigenhance._job import Job
from bigenhance._numerics.windows import Window
from bigenhance._pipeline import record
from bigenhance._progress import tracking
from bigenhance._run import run_one
from bigenhance._site import Cluster

# Gives a runner for one stage, and counts its tasks under the stage's name.
Running = Callable[[Stage], AbstractContextManager[Runner]]
_Check = tuple[str, Callable[[], None]]
_CHECKS_A_GRAPH = 256
_WORTH_A_CLUSTER = 2**27  # bytes to be read
_log = logging.getLogger("bigenhance")


def record_of(path: Path) -> record.Record:
    """The record of an output, or a record kept as a JSON file."""
    found = read_record(path)
    if path.suffix == ".json" and storage.is_file(path):
        try:
            found = json.loads(storage.read_bytes(path))
        except ValueError:
            found = None
    if isinstance(found, dict) and record.is_ours(found):
        return found
    check_finished(path)
    if not storage.exists(path):
        raise InputError(f"{path}: no such file or folder")
    raise InputError(f"{path} has no bigenhance record: it is not ours, or its record is damaged")


@contextmanager
def reading(
    cluster: Cluster, size: int, places: Mapping[str, Path], stage: Stage, *, batch: bool = False
) -> Iterator[Runner]:
    """A runner for tasks that only read: this thread, unless ``size`` bytes repay a cluster.

    The tasks of a ``batch`` hold Python's lock, and one that kills its worker stops no other.
    """
    with tracking({stage.name: stage.tasks}, cluster.shown) as progress:
        if size <= _WORTH_A_CLUSTER:
            yield InThread(progress)
            return
        cluster.connected([stage], processes=batch)
        cluster.check(places)
        yield cluster.runner(progress, tolerant=batch)


def verify(path: Path, cluster: Cluster) -> list[str]:
    """What is missing or damaged."""
    known = record_of(path)
    size = known["output"]["data_bytes"]
    return find_faults(path, known, partial(reading, cluster, size, {"the output": path}))


def find_faults(path: Path, known: record.Record, running: Running) -> list[str]:
    """``verify``, for a caller that has the record and chooses where tasks run."""
    written = known["output"]
    if not storage.exists(path) and not is_pattern(path):
        return ["the file is missing"]
    faults = []
    if companions(path) and not lists_record(path):
        faults.append("the manifest is missing, or it or the record was changed")
    if companions(path) and not is_pattern(path):
        if file_digest(path) == written["sha256"]:
            return faults
        faults.append("the file's SHA-256 is not the recorded one")
    if digest_of_lines(written["tile_sha256"]) != written["pixels_sha256"]:
        faults.append("the record's tile digests were changed")
    try:
        checks = _checks(path, known)
    except InputError as error:
        return [*faults, str(error)]

    tile = min(known["pipeline"]["output"]["tile"], max(written["shape"]))
    with running(Stage("verify", len(checks), 64 * tile**2)) as run:
        found = {graph.frame: results for graph, results in run(_graphs(checks))}
    named: dict[str, str] = {}
    for (part, _), fault in zip(checks, (f for n in sorted(found) for f in found[n]), strict=True):
        if fault:
            named.setdefault(part, f"{part} {fault}")
    return [*faults, *sorted(named.values(), key=lambda line: not line.startswith("image"))]


def _checks(path: Path, known: record.Record) -> list[_Check]:
    """Every stored part against its checksum, and every tile against its digest."""
    written = known["output"]
    if is_pattern(path):
        files = dict.fromkeys(frame_names(path)) | written["file_sha256"]
        return [(name, partial(_check_file, path.parent / name, d)) for name, d in files.items()]
    source = open_source(path)
    axes, checks = source.header.axes, stored_parts(path)
    described = record.describe(source.header)
    if checks and any(described[key] != written[key] for key in ("shape", "dtype", "nodata")):
        raise InputError("its shape, dtype or nodata value is not the recorded one")
    side = known["pipeline"]["output"]["tile"]
    tiles = list(product(range(axes.frames), Window.whole(axes.image).split((side, side))))
    # In a PNG, damage anywhere spoils all that follows, so there are no tiles to name.
    if len(tiles) == len(written["tile_sha256"]) and (checks or source.block != axes.image):
        for (frame, window), digest in zip(tiles, written["tile_sha256"], strict=True):
            place = f"rows {window.top}:{window.bottom}, columns {window.left}:{window.right}"
            name = f"image: frame {frame}, {place}"
            checks.append((name, partial(_check_tile, source.reader, frame, window, digest)))
    return checks


def _check_file(path: Path, digest: str | None) -> None:
    if digest is None:
        raise InputError("is not in the record")
    if not storage.is_file(path):
        raise InputError("is missing")
    if file_digest(path) != digest:
        raise InputError("is damaged (its SHA-256 is not the recorded one)")


def _check_tile(reader: Reader, frame: int, window: Window, digest: str) -> None:
    try:
        same = samples_digest(reader.read(frame, window)) == digest
    except InputError:
        raise InputError("is damaged (it cannot be decoded)") from None
    if not same:
        raise InputError("is damaged (its pixels are not the recorded ones)")


def _graphs(checks: list[_Check]) -> Iterator[Graph]:
    token, waiting = uuid.uuid4().hex, iter(checks)
    for number, some in enumerate(iter(lambda: list(islice(waiting, _CHECKS_A_GRAPH)), [])):
        graph = Graph(token, number)
        add = graph.stage("verify", "verify")
        graph.stage("verified")(list, List(*[add(_fault, check) for _, check in some]))
        yield graph


def _fault(check: Callable[[], None]) -> str | None:
    try:
        check()
    except InputError as error:
        return str(error)
    return None


def replay(
    path: Path, source: Path | None, target: Path, cluster: Cluster, overwrite: bool
) -> tuple[list[str], bool]:
    """Run a record again. Returns lines that compare the runs, and whether the pixels agree."""
    before = record_of(path)
    source = source or storage.locate(before["input"]["location"])
    if not Listing.of_output(source).files and not before["pipeline"]["input"]["sequence"]:
        raise InputError(f"the recorded input, {source}, is not there; give its new place with -i")
    job = Job.prepare(record.recorded_pipeline(before), source, target, cluster.scratch)
    if job.output == path:
        raise InputError(f"{path} is the output to compare with; give -o a new name")
    if (digest := job.read.digest()) != before["input"]["sha256"]:
        recorded = before["input"]["sha256"]
        raise InputError(f"{source} has changed: its SHA-256 is {digest}, not {recorded}")
    after = run_one(job, cluster, overwrite)

    old, new = before["software"], after["software"]
    lines = [
        f"software differs: {name} was {old.get(name, 'absent')} and is {new.get(name, 'absent')}"
        for name in sorted(old.keys() | new.keys())
        if old.get(name) != new.get(name)
    ] or ["software is the same"]
    old, new = before["output"], after["output"]
    same = old["pixels_sha256"] == new["pixels_sha256"]
    if same:
        lines.append(f"pixels are the same: {new['pixels_sha256']}")
    else:
        changed = sum(a != b for a, b in zip(old["tile_sha256"], new["tile_sha256"], strict=False))
        digests = f"{old['pixels_sha256']} became {new['pixels_sha256']}"
        lines.append(
            f"pixels differ in {changed:,} of {len(new['tile_sha256']):,} tiles: {digests}"
        )
    if same and old["format"] == new["format"] and old["sha256"] != new["sha256"]:
        lines.append(f"the file's bytes differ: {old['sha256']} became {new['sha256']}")
    return lines, same
