"""What lies at an output's names, whether all of it is ours, and whether it is damaged."""

import hashlib
import json
import os
import stat
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from itertools import islice
from pathlib import Path

from bigenhance._engine.digests import Listing
from bigenhance._errors import InputError
from bigenhance._formats.record import (
    ALGORITHMS,
    companions,
    is_ours,
    manifest,
    read_record,
    sidecar,
)
from bigenhance._formats.sequence.names import frame_names, is_pattern
from bigenhance._formats.zarr import metadata as zarr_metadata
from bigenhance._outputs.guards import check_auxiliary, counted_files, inventory
from bigenhance._outputs.manifests import algorithms, lists_only, lists_record
from bigenhance._outputs.record import Record, changes
from bigenhance._storage import parallel, s3, storage
from bigenhance._storage.digests import file_digest
from bigenhance._storage.versions import Version

Occupants = dict[str, dict[str, Version]]  # the listing of each name that is taken
_PAGE = 1000  # keys in the reply to one request
_KEYS_A_NAME = 50


def listed(paths: Iterable[Path]) -> dict[Path, Occupants]:
    """For each folder in an object store, all that has a name with the stem of one of ``paths``."""
    starts = defaultdict(set)
    for path in paths:
        if not storage.is_local(path):
            starts[path.parent].add(path.stem)
    return {folder: _starting(folder, names) for folder, names in starts.items()}


def _starting(folder: Path, starts: set[str]) -> Occupants:
    """One listing serves all the names, unless far more lies among them."""
    most = _PAGE + _KEYS_A_NAME * len(starts) if len(starts) > 1 else None
    common = os.path.commonprefix([*starts])  # noqa: RUF071, since these are not paths
    keys = list(islice(s3.under(folder, common), most))
    if len(keys) == most:
        each = parallel.thread_map(lambda start: [*s3.under(folder, start)], starts)
        keys = [key for own in each for key in own]
    found: Occupants = {}
    for key, version in keys:
        name, _, below = key.partition("/")
        files = found.setdefault(name, {})
        if version and not key.endswith("/"):  # with which consoles mark a folder
            files[below] = version
    return found


def occupants(output: Path, folder: Occupants | None = None) -> Occupants:
    """What lies at an output's names. ``folder`` is from ``listed``, if the caller has that."""
    names = [output.name + end for end in _ends(output.suffix)]
    if is_pattern(output):
        frames = frame_names(output)
        if not storage.is_local(output):
            folder = _starting(output.parent, {output.name.partition("%")[0]})
        names += frames
    if storage.is_local(output):
        start = str(output).removesuffix(output.name)
        found: Occupants = {name: {} for name in names if os.path.lexists(start + name)}
        for path, version in storage.listing_of(output.parent, found).items():
            name, _, below = path.partition("/")
            found[name][below] = version
        return found
    if folder is None:
        folder = _starting(output.parent, {output.name})
    return {name: folder[name] for name in names if name in folder}


@cache
def _ends(suffix: str) -> list[str]:
    """What each of the names of an output with this suffix adds to its own."""
    output = Path(f"output{suffix}")
    return ["", *(path.name.removeprefix(output.name) for path in companions(output))]


def inspected(output: Path, files: Occupants, thorough: bool) -> tuple[Record | None, str | None]:
    """The output's record, or None if there is no output; and a description of any damage.

    Raises for whatever may not be replaced. Only a ``thorough`` check is sure to find all of that.
    """
    if not files:
        return None, None
    record = _untouched(output, files)
    if record and (not thorough or file_digest(output) == record["output"]["sha256"]):
        return record, None
    record = read_record(output)
    frames = frame_names(output) if is_pattern(output) else []
    if record is None or not is_ours(record):
        if frames and is_ours(read_record(first := output.parent / frames[0])):
            raise foreign(first, "was made as an image of its own, not as part of a reel")
        if frames or output.name in files:
            raise foreign(output, "has no bigenhance record")
        raise InputError(f"{output.parent / min(files)} is in the way, and is not ours; move it")
    _check_manifests(output, record, files)
    is_there = bool(frames) or output.name in files
    if thorough or not is_there:
        check_replaceable(output, record)
    return (record, _check_ours(output, record, thorough)) if is_there else (None, None)


def sound_record(output: Path, files: Occupants) -> Record | None:
    """The record of an output that is ours and undamaged."""
    with suppress(InputError, LookupError, TypeError, AttributeError):
        record, damage = inspected(output, files, thorough=False)
        return None if damage else record
    return None


def foreign(output: Path, reason: str) -> InputError:
    return InputError(
        f"{output} exists and {reason}, so not even --overwrite replaces it. "
        "Move it, or choose another name"
    )


def check_replaceable(output: Path, record: Record) -> None:
    """The checks that matter only if the output is to be replaced."""
    check_auxiliary(output, record["output"]["file_sha256"].values())
    if storage.is_local(output) and storage.is_folder(output) and not _is_writable(output):
        raise foreign(output, "is write-protected")


def _untouched(output: Path, files: Occupants) -> Record | None:
    """The record of an output of one file, if sizes, times and manifest show no sign of change."""
    name, noted = output.name, sidecar(output)
    if not all(own in files and "" in files[own] for own in (name, noted.name)):
        return None
    with suppress(FileNotFoundError, ValueError, LookupError, TypeError, RecursionError):
        text = storage.read_bytes(noted)
        record = json.loads(text)
        written = record["output"]
        digests = written["file_sha256"] | {noted.name: hashlib.sha256(text).hexdigest()}
        listing = manifest(output, "sha256")
        lines = os.fsencode("".join(f"{digest}  {own}\n" for own, digest in digests.items()))
        sizes = {name: written["data_bytes"], noted.name: len(text), listing.name: len(lines)}
        if record["pipeline"]["output"]["md5"]:  # whose digests have 32 digits fewer
            sizes[manifest(output, "md5").name] = len(lines) - 32 * len(digests)
        if (
            is_ours(record)
            and sizes == {own: found[""][0] for own, found in files.items()}
            and _predates(output, noted)
            and storage.read_bytes(listing) == lines
        ):
            return record
    return None


def _predates(output: Path, record: Path) -> bool:
    """Whether a file is unchanged since its record, which arrives last. Objects tell no time."""
    if not storage.is_local(output):
        return True
    own, last = os.lstat(output), os.lstat(record)
    is_older = own.st_mtime_ns <= last.st_mtime_ns and own.st_ctime_ns <= last.st_ctime_ns
    return is_older and stat.S_ISREG(own.st_mode)


def _check_manifests(output: Path, record: Record, files: Occupants) -> None:
    ours = algorithms(record["pipeline"]["output"]["md5"])
    for algorithm in ALGORITHMS:
        if (path := manifest(output, algorithm)).name in files:
            names, is_file = record["output"]["file_sha256"], "" in files[path.name]
            if not (algorithm in ours and is_file and lists_only(output, algorithm, names)):
                raise foreign(path, "is not the manifest that bigenhance wrote")


def _check_ours(output: Path, record: Record, thorough: bool) -> str | None:
    """Refuse an output that holds someone else's work. Returns a description of any damage."""
    written, found = record["output"], Listing.of_output(output)
    if storage.is_link(output):
        raise foreign(output, "is a link")
    now = inventory(output, found)
    if storage.is_folder(output):
        nodes = [name for name in found.files if name.endswith(f"/{zarr_metadata.ROOT}")]
        # An array of fill values has no chunk. Release 1 did not list its own nodes.
        own = written.get("metadata_sha256", nodes)
        empty = [name for name in nodes if name not in own]
        added = sorted({*now["entries"], *empty} - {*written["entries"]})
        if added := added or zarr_metadata.foreign_files([*counted_files(found), *nodes]):
            raise foreign(output, f"holds '{added[0]}', which bigenhance did not write")
        for name in zarr_metadata.edited(output, written.get("metadata_sha256", {})):
            if zarr_metadata.ROOT in name:
                raise foreign(output, f"its metadata, '{name}', has been edited")
    else:
        # A reel is read in full only before it is replaced. A file may have been renamed.
        is_reel = is_pattern(output)
        files = written["file_sha256"] if is_reel else {output.name: written["sha256"]}

        def check(name: str) -> None:
            unread, path = is_reel and not thorough, output.parent / name
            if name not in files or not (unread or file_digest(path) == files[name]):
                raise foreign(path, "is not the file that its record describes")

        parallel.thread_map(check, found.names)
        if not lists_record(output):
            return "its manifest is lost, or no longer has its record"
    if any(now[key] != written[key] for key in ("data_files", "data_bytes")):
        return "files in it were changed or lost"
    return next(iter(changes(record)), None)


def _is_writable(folder: Path) -> bool:
    """root may write anywhere, but a protection still shows what its owner meant."""
    return os.access(folder, os.W_OK) and bool(folder.stat().st_mode & 0o222)
