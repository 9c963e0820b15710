"""Finds what to report on: one output, or a batch's outputs and failures."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from bigenhance._errors import InputError
from bigenhance._formats import SUFFIXES, open_source
from bigenhance._formats.record import read_record
from bigenhance._formats.sequence.names import frame_names, is_pattern
from bigenhance._formats.zarr.metadata import has_metadata
from bigenhance._jobs.failure_lists import lists_in
from bigenhance._jobs.lists import TEMPLATE_FIELD
from bigenhance._jobs.members import glob_matches, natural_order, split_glob
from bigenhance._outputs.finding import locate_output, names_many
from bigenhance._storage import parallel, storage

# Suffixes of the files that show an output to be ours, even if it is lost or unfinished.
_COMPANION = re.compile(r"\.(provenance\.json|sha256|partial)$")


@dataclass(frozen=True)
class Failure:
    input: str
    output: str
    error: str


@dataclass(frozen=True)
class Outputs:
    asked: Path
    root: Path  # the folder that names are relative to
    paths: list[Path]
    failures: list[Failure]
    notices: list[str]
    unfinished: Sequence[Path] = ()  # those that are there, and have a workspace beside them too


def find_outputs(text: str) -> Path | Outputs:
    """Find the outputs that ``text`` names: one output, a folder tree, a glob or a template."""
    if not names_many(place := locate_output(text), text):
        return place
    return find_many(text)


def find_many(text: str) -> Outputs:
    if storage.is_folder(place := storage.locate(text)):
        return _batch(place, place, ["**"], "*")
    root, parts = split_glob(place)
    *folders, name = (
        "**" if part == "{folder}" else re.sub(r"\*?(\0\*?)+", "*", TEMPLATE_FIELD.sub("\0", part))
        for part in parts
    )
    return _batch(place, root, [*folders, name] if name == "**" else folders, name)


def _batch(asked: Path, root: Path, folders: list[str], name: str) -> Outputs:
    notices: list[str] = []
    entries = list(glob_matches(root, [*folders, "*"], notices))
    owners = (e.with_name(_COMPANION.sub("", e.name)) for e in entries if _COMPANION.search(e.name))
    images, recorded = (
        {p for p in found if p.suffix.lower() in SUFFIXES and fnmatchcase(p.name, name)}
        for found in (entries, owners)
    )
    stores = [path for path in images - recorded if path.suffix.lower() == ".zarr"]
    ours = parallel.thread_map(_may_be_ours, stores)
    recorded |= {store for store, found in zip(stores, ours, strict=True) if found}
    frames = {p.parent / n for p in recorded - images if is_pattern(p) for n in frame_names(p)}

    failures = _failures(root, entries, name, notices)
    failed = {failure.output for failure in failures}
    # What a failed member left half done is listed once, as a failure.
    paths = [path for path in recorded if path in images or str(path) not in failed]
    if not paths and not failures:
        raise InputError(
            f"{asked}: there are no outputs of bigenhance here; give what -o was in the run, "
            "in quotes, or the outputs' folder"
        )
    if others := sorted(images - recorded - frames, key=natural_order):
        some = ", ".join(path.name for path in others[:5])
        notices.append(f"images with no record are left out: {some} ({len(others):,} in all)")
    begun = {entry.with_suffix("") for entry in entries if entry.suffix == ".partial"}
    unfinished = sorted(begun & images, key=natural_order)
    return Outputs(asked, root, sorted(paths, key=natural_order), failures, notices, unfinished)


def _may_be_ours(store: Path) -> bool:
    """Whether a store has a record, or is so damaged that it may have lost one."""
    try:
        if read_record(store):
            return True
        open_source(store)
    except (InputError, OSError):
        return True
    return not has_metadata(store)


def _failures(root: Path, entries: Iterable[Path], name: str, notices: list[str]) -> list[Failure]:
    """Read the failure lists. One lies in its batch's common folder, maybe above ``root``."""
    folders = {root, *root.parents}
    for parent in {entry.parent for entry in entries}:
        folders |= {parent, *parent.parents}
    failures = []
    lists = (path for folder in sorted(folders, key=natural_order) for path in lists_in(folder))
    for path in lists:
        above = path.parent in root.parents
        try:
            listed = [
                Failure(str(item["input"]), str(item["output"]), str(item["error"]))
                for item in json.loads(storage.read_bytes(path))["failures"]
            ]
        except (ValueError, LookupError, TypeError, RecursionError, PermissionError):
            if not above:
                notices.append(f"{path} cannot be read, so failures may be missing here")
            continue
        start = f"{root}/" if above else ""
        failures += [
            failure
            for failure in listed
            if failure.output.startswith(start) and fnmatchcase(Path(failure.output).name, name)
        ]
    return failures
