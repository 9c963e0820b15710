"""``replay``: makes an output again from its record, and compares the two."""

import logging
import os
from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import cache, partial
from pathlib import Path, PurePosixPath
from typing import Any

from bigenhance._cluster.hosts import Cluster, ThisThread
from bigenhance._config.named_files import content_digest, keys_at, places
from bigenhance._config.pipeline import Pipeline
from bigenhance._engine.digests import Listing
from bigenhance._errors import InputError
from bigenhance._formats.sequence.names import frame_names, is_pattern
from bigenhance._jobs.job import Job
from bigenhance._jobs.recorded import fixed_by
from bigenhance._outputs import record
from bigenhance._storage import storage

_log = logging.getLogger("bigenhance")


def replay(
    path: Path,
    source: Path | None,
    target: Path,
    host: Cluster | ThisThread,
    scratch: Path | None,
    overwrite: bool,
    notify: Callable[[str], None] = _log.warning,
) -> tuple[record.Record, list[str], bool]:
    """Run a record again. Gives the new one, lines that compare them, and if the pixels agree."""
    before = record.record_of(path)
    if before["input"]["format"] == "array":
        raise InputError(f"{path} was made from an array in Python; give that to bigenhance.run")
    if names := before.get("script_steps"):
        raise InputError(f"{path}: {record.script_notice(names)}. Run that script again")
    source = source or storage.locate(before["input"]["location"])
    if not Listing.of_output(source).files and not before["pipeline"]["input"]["sequence"]:
        raise InputError(f"the recorded input, {source}, is not there; give its new place with -i")
    moves = (before["output"]["location"], path), (before["input"]["location"], source)
    pipeline = record.recorded_pipeline(before | {"pipeline": _as_run(before["pipeline"], moves)})
    prepare = partial(Job.prepare, pipeline, source, target, scratch)
    job = prepare(fixed=fixed_by(before))
    if storage.real(job.output) == storage.real(path):
        raise InputError(f"{path} is the output to compare with; give -o a new name")
    if (digest := job.read.digest()) != before["input"]["sha256"]:
        recorded = before["input"]["sha256"]
        raise InputError(f"{source} has changed: its SHA-256 is {digest}, not {recorded}")
    if (fixed := fixed_by(before, job.plan)).estimates:
        job = prepare(fixed=fixed)
    after, computed = job.run(host, overwrite, notify)
    if not computed:
        raise InputError(
            f"{job.output} exists, so nothing was computed or compared. "
            "Choose another name, or use --overwrite"
        )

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
    return after, lines, same


def _as_run(recorded: dict[str, Any], moves: Sequence[tuple[str, Path]]) -> dict[str, Any]:
    """A record's keys, with each named file as it was used, and where it is now.

    A file may have moved along with another: ``moves`` has those files' old and new paths.
    """

    @cache
    def find(file: str, sha256: str | None) -> str:
        failures = []
        for guess in (file, *(_moved(file, old, new) for old, new in moves)):
            try:
                content_digest(guess, sha256)
                return guess
            except (InputError, OSError) as error:
                failures.append(error)
        raise InputError(
            f"{failures[0]}. Put the recorded file there, or where it lay relative to the "
            "output or the input"
        )

    keys = deepcopy(recorded)
    for place in list(places(Pipeline, keys)):
        named = keys_at(keys, place)
        named["file"] = find(named["file"], named.get("sha256"))
        if place[-1] == "lut" and "set" not in place:
            named.setdefault("clamp", False)  # release 2 had no such key, and did not clamp
    return keys


def moved_to(recorded: str, folder: Path) -> str:
    """The file under ``folder`` with the longest tail of the recorded path, or else that path."""
    parts = PurePosixPath(recorded).parts[1:]
    for start in range(len(parts)):
        path = folder.joinpath(*parts[start:])
        if storage.exists(path) or (is_pattern(path) and frame_names(path)):
            return str(path)
    return recorded


def _moved(file: str, old: str, new: Path) -> str:
    """Where ``file`` would be, had it moved as ``old`` did to ``new``."""
    for part in Path(os.path.relpath(file, old)).parts:
        new = new.parent if part == ".." else new / part
    return str(new)
