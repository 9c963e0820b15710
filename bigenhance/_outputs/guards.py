"""Checks that keep a run from destroying anything."""

import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

from bigenhance._engine.digests import Listing
from bigenhance._engine.workspace import Workspace
from bigenhance._errors import InputError
from bigenhance._formats.base import Source
from bigenhance._formats.record import auxiliary, companions
from bigenhance._formats.sequence.names import frame_names, is_pattern
from bigenhance._formats.zarr.metadata import ROOT, has_metadata, root_attributes
from bigenhance._storage import storage
from bigenhance._storage.digests import file_digest

_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")  # that file browsers leave


def check_apart(opened: Source, workspace: Workspace) -> None:
    """Refuse to write over, into or around the input, under any of its names."""
    source = opened.path
    names = opened.parts if opened.folder else [source.name]
    _check_not_among(opened.folder or source.parent, names, workspace.output, "the input")
    _check_outside(source, workspace, "the input")


def check_named(files: Iterable[Listing], workspace: Workspace) -> None:
    """Guard the files that a pipeline names, as ``check_apart`` and ``check_unlinked`` do."""
    for named in (files := list(files)):
        what = f"the pipeline's file {named.root.name}"
        _check_not_among(named.root.parent, [named.root.name], workspace.output, what)
        _check_outside(named.root, workspace, what)
    _check_unlinked(files, workspace)


def _check_not_among(folder: Path, names: Iterable[str], output: Path, what: str) -> None:
    if holds(folder, output.parent) and holds(output.parent, folder):
        frames = frame_names(output) if is_pattern(output) else []
        if {output.name, *frames} & {*names}:
            raise InputError(
                f"{output} is {what}, which is never written to; choose another output"
            )


def _check_outside(source: Path, workspace: Workspace, what: str) -> None:
    store = Path(os.path.realpath(source)) if storage.is_local(source) else source
    if storage.is_folder(store):
        for parent in store.parents:
            if not has_metadata(parent):
                break
            store = parent
    output = workspace.output
    for path, key in (
        (output, "output"),
        *((path, "output") for path in companions(output)),
        (workspace.folder, "output"),
        (workspace.all_scratch, "scratch folder"),
    ):
        if holds(store, path):
            where = f"is {what}" if holds(path, source) else f"is inside {what}"
            raise InputError(f"{path} {where}, which is never written to; choose another {key}")
        if holds(path, source):
            raise InputError(f"{path} holds {what}, which would be lost; choose another {key}")


def check_unlinked(read: Listing, workspace: Workspace) -> None:
    """Refuse an input with any file that is also, through a link, one that this run deletes."""
    _check_unlinked([read], workspace)


def _check_unlinked(inputs: list[Listing], workspace: Workspace) -> None:
    inputs = [read for read in inputs if storage.is_local(read.root)]
    if not (inputs and storage.is_local(workspace.output)):
        return
    output = workspace.output
    doomed = [Listing.of_output(output)]
    doomed += map(Listing.of, {*companions(output), workspace.folder, workspace.all_scratch})
    if not (places := {node: place for files in doomed for node, place in _nodes(files)}):
        return
    for node, place in chain.from_iterable(map(_nodes, inputs)):
        if node in places:
            raise InputError(
                f"{places[node]} is the input {place} under another name, and an input is never "
                "written to; choose another output"
            )


def _nodes(files: Listing) -> Iterator[tuple[tuple[int, int], Path]]:
    for name in files.files if storage.is_local(files.root) else ():
        with suppress(FileNotFoundError):
            found = (place := storage.below(files.root, name)).stat()
            yield (found.st_dev, found.st_ino), place


def check_auxiliary(output: Path, digests: Collection[str]) -> None:
    """Refuse to delete an output's ``.aux.xml`` unless it has one of our recorded ``digests``."""
    path = auxiliary(output)
    if path in companions(output) and storage.exists(path) and file_digest(path) not in digests:
        raise InputError(f"{path} is in the way, and is not as bigenhance wrote it; move it")


def check_writable(output: Path) -> None:
    if not storage.is_local(output):
        return
    folder = next(parent for parent in output.parents if os.path.lexists(parent))
    if not folder.is_dir():
        raise InputError(f"{output} cannot be made: {folder} is not a folder")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{output} cannot be made: there is no permission to write in {folder}")


def counted_files(found: Listing) -> dict[str, int]:
    """The size of each of an output's files, except zarr metadata and file browsers' own."""
    last = {name: name.rpartition("/")[2] for name in found.files}
    return {
        name: size
        for name, (size, _) in found.files.items()
        if last[name] not in (ROOT, *_LITTER) and not last[name].startswith("._")
    }


def inventory(output: Path, found: Listing) -> dict[str, Any]:
    """An output's file count, size and top-level entries, which are checked without its pixels."""
    sizes, entries = counted_files(found), []
    if storage.is_folder(output):  # other outputs' files are listed with their digests
        entries = sorted({name.partition("/")[0] for name in sizes})
        entries += sorted(f"the attribute {key}" for key in root_attributes(output))
    return {"data_files": len(sizes), "data_bytes": sum(sizes.values()), "entries": entries}


def holds(outer: Path, inner: Path) -> bool:
    """Whether ``inner`` is ``outer`` or lies in it, through links and in any letter case."""
    if not (storage.is_local(outer) and storage.is_local(inner)):
        return f"{inner}/".startswith(f"{str(outer).rstrip('/')}/")
    inner = Path(os.path.realpath(inner))
    places = (place for place in (inner, *inner.parents) if place.exists())
    return outer.exists() and any(place.samefile(outer) for place in places)
