"""What to do about an output that is already there."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bigenhance._config.hashing import pipeline_hash, pixel_keys
from bigenhance._config.load import earlier_version, load_pipeline
from bigenhance._config.pipeline import Pipeline
from bigenhance._config.shipped import shipped
from bigenhance._engine.digests import Listing
from bigenhance._errors import InputError
from bigenhance._formats.record import ALGORITHMS, companions, is_ours, manifest, read_record
from bigenhance._formats.sequence.names import frame_names, is_pattern
from bigenhance._formats.zarr import metadata as zarr_metadata
from bigenhance._outputs import pools
from bigenhance._outputs.guards import check_auxiliary, counted_files, inventory
from bigenhance._outputs.manifests import algorithms, lists_only, lists_record
from bigenhance._outputs.record import Record, changes, recorded_pipeline, revision_in
from bigenhance._storage import parallel, storage
from bigenhance._storage.digests import file_digest


@dataclass(frozen=True)
class Existing:
    """The checked files that already exist under an output's names."""

    files: dict[str, dict[str, tuple[int, str]]]  # the listing of each name that is taken
    record: Record | None  # set if they are the result asked for; otherwise they may be replaced


@dataclass(frozen=True)
class Wanted:
    """What an output must have been made from to be up to date."""

    pipeline: Pipeline
    read: Listing
    pooled: dict[str, Any]  # over its batch, as JSON


def check_existing(
    output: Path, wanted: Wanted, overwrite: bool, known: Existing | None = None
) -> Existing:
    """Check the files at an output's names, unless they are unchanged since ``known``."""
    # Files may change while they are read, so list them again afterwards.
    while (files := _occupants(output)) != (known and known.files):
        known = Existing(files, _judge(output, wanted, overwrite) if files else None)
    assert known
    return known


def _occupants(output: Path) -> dict[str, dict[str, tuple[int, str]]]:
    frames = frame_names(output) if is_pattern(output) else []
    names = [*frames, *(p.name for p in (output, *companions(output)) if storage.exists(p))]
    listings = parallel.thread_map(lambda name: storage.listing(output.parent / name), names)
    return dict(zip(names, listings, strict=True))


def _judge(output: Path, wanted: Wanted, overwrite: bool) -> Record | None:
    """The record if the output is up to date, or None if it may be written. Otherwise raises."""
    record = read_record(output)
    frames = frame_names(output) if is_pattern(output) else []
    if record is None or not is_ours(record):
        if frames and is_ours(read_record(first := output.parent / frames[0])):
            raise _foreign(first, "was made as an image of its own, not as part of a reel")
        if frames or storage.exists(output):
            raise _foreign(output, "has no bigenhance record")
        for path in filter(storage.exists, companions(output)):
            raise InputError(f"{path} is in the way, and is not ours; move it")
        return None
    try:
        _check_manifests(output, record)
        if overwrite or not storage.exists(output):
            check_auxiliary(output, record["output"]["file_sha256"].values())
        if not (frames or storage.exists(output)):
            return None
        damage = _check_ours(output, record, overwrite)
        difference = None if overwrite else damage or _difference(record, wanted)
    except (LookupError, TypeError, AttributeError):
        raise _foreign(output, "has a damaged record") from None
    if difference:
        raise InputError(
            f"{output} exists, and {difference}. Choose another name, or use --overwrite"
        )
    return None if overwrite else record


def _foreign(output: Path, reason: str) -> InputError:
    return InputError(
        f"{output} exists and {reason}, so not even --overwrite replaces it. "
        "Move it, or choose another name"
    )


def _check_manifests(output: Path, record: Record) -> None:
    ours = algorithms(record["pipeline"]["output"]["md5"])
    for algorithm in ALGORITHMS if companions(output) else ():
        if storage.exists(path := manifest(output, algorithm)):
            names, written = record["output"]["file_sha256"], algorithm in ours
            if not (written and storage.is_file(path) and lists_only(output, algorithm, names)):
                raise _foreign(path, "is not the manifest that bigenhance wrote")


def _check_ours(output: Path, record: Record, thorough: bool) -> str | None:
    """Refuse an output that holds someone else's work. Returns a description of any damage."""
    written, found = record["output"], Listing.of_output(output)
    if storage.is_link(output):
        raise _foreign(output, "is a link")
    now = inventory(output, found)
    if storage.is_folder(output):
        nodes = [name for name in found.files if name.endswith(f"/{zarr_metadata.ROOT}")]
        # An array of fill values has no chunk. Release 1 did not list its own nodes.
        own = written.get("metadata_sha256", nodes)
        empty = [name for name in nodes if name not in own]
        added = sorted({*now["entries"], *empty} - {*written["entries"]})
        if added := added or zarr_metadata.foreign_files([*counted_files(found), *nodes]):
            raise _foreign(output, f"holds '{added[0]}', which bigenhance did not write")
        for name in zarr_metadata.edited(output, written.get("metadata_sha256", {})):
            if zarr_metadata.ROOT in name:
                raise _foreign(output, f"its metadata, '{name}', has been edited")
        if thorough and storage.is_local(output) and not _is_writable(output):
            raise _foreign(output, "is write-protected")
    else:
        # A reel is read in full only before it is replaced. A file may have been renamed.
        files = written["file_sha256"] if is_pattern(output) else {output.name: written["sha256"]}

        def check(name: str) -> None:
            unread, path = is_pattern(output) and not thorough, output.parent / name
            if name not in files or not (unread or file_digest(path) == files[name]):
                raise _foreign(path, "is not the file that its record describes")

        parallel.thread_map(check, found.names)
        if not lists_record(output):
            return "its manifest is lost, or no longer has its record"
    if any(now[key] != written[key] for key in ("data_files", "data_bytes")):
        return "files in it were changed or lost"
    return next(iter(changes(record)), None)


def _is_writable(folder: Path) -> bool:
    """root may write anywhere, but a protection still shows what its owner meant."""
    return os.access(folder, os.W_OK) and bool(folder.stat().st_mode & 0o222)


def _difference(record: Record, asked: Wanted) -> str | None:
    pipeline, read = asked.pipeline, asked.read
    if not _is_earlier_version(record, pipeline) and (
        found := _pipeline_difference(record, pipeline)
    ):
        return found
    if pools.recorded(record) != asked.pooled and not corrected_since(record, pipeline):
        return "its statistics were pooled over other images"
    if pipeline.output.md5 and not record["pipeline"]["output"]["md5"]:
        return "has no MD5 manifest"
    used = record["input"]
    if read.fingerprint == used["fingerprint"]:
        return None
    if read.size == used["bytes"] and read.digest() == used["sha256"]:
        return None
    return "was made from another input"


def corrected_since(record: Record, pipeline: Pipeline) -> str | None:
    """A notice, if a run of the same command would now give another result."""
    steps = (step for step in pipeline.every_step if revision_in(record, step.name) < step.revision)
    if step := next(steps, None):
        what = step.name
    elif _is_earlier_version(record, pipeline):
        what = "its pipeline"
    else:
        return None
    return (
        f"it was made before {what} was corrected, and is left as it is; --overwrite makes it again"
    )


def _is_earlier_version(record: Record, pipeline: Pipeline) -> bool:
    """Whether the two are one shipped pipeline, before and after it was corrected."""
    if pipeline_hash(pipeline) == record["pipeline_hash"] or record.get("script_steps"):
        return False
    with suppress(InputError):
        was, now = _flat(pixel_keys(recorded_pipeline(record))), _flat(pixel_keys(pipeline))
        for name in (name for name in shipped("pipeline") if name.endswith("@2")):
            old, new = (_flat(pixel_keys(load_pipeline(own))) for own in (name, name[:-2]))
            # Keys that the user set may be anything, if they are the same.
            changed = {key for key in old | new if old.get(key) != new.get(key)}
            if was["steps"] == old["steps"] and all(
                (was.get(key), now.get(key)) == (old.get(key), new.get(key))
                if key in changed
                else was.get(key) == now.get(key)
                for key in was | now
            ):
                return True
    return False


def _flat(keys: dict[str, Any]) -> dict[str, Any]:
    """The steps' names, and every other value by its path."""
    found = {"steps": [[*step] for step in keys["steps"]]}
    sections = {f"steps.{n}": own for n, step in enumerate(keys["steps"]) for own in step.values()}
    for name, section in ({k: v for k, v in keys.items() if k != "steps"} | sections).items():
        inner = section if isinstance(section, dict) else {"": section}
        found |= {f"{name}.{key}": value for key, value in inner.items()}
    return found


def _pipeline_difference(record: Record, pipeline: Pipeline) -> str | None:
    if scripted := record.get("script_steps"):
        for name, digest in pipeline.script_steps.items():
            if scripted.get(name, digest) != digest:
                return f"the code of its step {name}, or a value that the code uses, has changed"
        return (
            None if pipeline_hash(pipeline) == record["pipeline_hash"] else "its pipeline differs"
        )
    try:
        before, wanted = pixel_keys(recorded := recorded_pipeline(record)), pixel_keys(pipeline)
    except InputError:
        return "another version of bigenhance made it"
    if not (changed := [key for key in wanted | before if before.get(key) != wanted.get(key)]):
        return None
    if called := earlier_version(recorded):
        return f"was made by an earlier release's pipeline, which is now called {called}"
    return f"its pipeline differs in '{changed[0]}'"
