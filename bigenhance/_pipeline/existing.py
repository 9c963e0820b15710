"""What to do about an output that is already there."""

from pathlib import Path

from bigenhance._engine.digests import Listing, file_digest
from bigenhance._engine.guards import inventory
from bigenhance._engine.manifests import companions, lists_record
from bigenhance._errors import InputError
from bigenhance._formats import read_record, storage
from bigenhance._formats.sequence import frame_names, is_pattern
from bigenhance._pipeline.model import Pipeline
from bigenhance._pipeline.record import Record, is_ours, pixel_keys, recorded_pipeline


def finished_before(
    output: Path, pipeline: Pipeline, read: Listing, overwrite: bool
) -> Record | None:
    """The record of this very run if it is done, None if the way is clear, or else a refusal."""
    record = read_record(output)
    if not (storage.exists(output) or (is_pattern(output) and frame_names(output))):
        for path in companions(output):
            if storage.exists(path) and not is_ours(record):
                raise InputError(f"{path} is in the way, and is not ours; move it")
        return None
    try:
        if record is None and is_pattern(output):
            first = output.parent / frame_names(output)[0]
            if is_ours(read_record(first)):
                raise _foreign(first, "was made as an image of its own, not as part of a reel")
        if record is None or not is_ours(record):
            raise _foreign(output, "has no bigenhance record")
        difference = _check_ours(output, record, overwrite) or (
            None if overwrite else _difference(record, pipeline, read)
        )
    except (LookupError, TypeError):
        raise _foreign(output, "has a damaged record") from None
    if overwrite:
        return None
    if difference:
        raise InputError(
            f"{output} exists, and {difference}. Choose another name, or use --overwrite"
        )
    return record


def _foreign(output: Path, reason: str) -> InputError:
    return InputError(
        f"{output} exists and {reason}, so not even --overwrite replaces it. "
        "Move it, or choose another name"
    )


def _check_ours(output: Path, record: Record, thorough: bool) -> str | None:
    """Refuse what holds someone else's work, and name any damage."""
    written = record["output"]
    if storage.is_local(output) and output.is_symlink():
        raise _foreign(output, "is a link")
    if not storage.is_folder(output):
        # A reel is read in full only before it is replaced. A file may have been renamed.
        files = written["file_sha256"] if is_pattern(output) else {output.name: written["sha256"]}
        for name in Listing.of_output(output).names:
            unread = is_pattern(output) and not thorough
            if name not in files or not (
                unread or file_digest(output.parent / name) == files[name]
            ):
                raise _foreign(output.parent / name, "is not the file that its record describes")
    found = inventory(output)
    if added := sorted({*found["entries"]} - {*written["entries"]}):
        raise _foreign(output, f"holds '{added[0]}', which bigenhance did not write")
    if any(found[key] != written[key] for key in ("data_files", "data_bytes")):
        return "files in it were changed or lost"
    if companions(output) and not lists_record(output):
        return "its manifest is lost, or no longer has its record"
    return None


def _difference(record: Record, pipeline: Pipeline, read: Listing) -> str | None:
    try:
        before, wanted = pixel_keys(recorded_pipeline(record)), pixel_keys(pipeline)
    except InputError:
        return "another version of bigenhance made it"
    if changed := [key for key in wanted if before[key] != wanted[key]]:
        return f"its pipeline differs in '{changed[0]}'"
    if pipeline.output.md5 and not record["pipeline"]["output"]["md5"]:
        return "has no MD5 manifest"
    used = record["input"]
    if read.fingerprint == used["fingerprint"]:
        return None
    if read.size == used["bytes"] and read.digest() == used["sha256"]:
        return None
    return "was made from another input"
