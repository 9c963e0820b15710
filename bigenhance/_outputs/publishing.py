"""Moves a finished output to its final name. The files in ``OUT.partial`` tell the state:

    built    The new output is in ``new/``, forced to disk. The old one stands, untouched.
    leaving  The old output, which this run has just checked, moves to ``previous/``.
    placing  A note lists the new files with their checksums, and they move to free names.
    placed   A second note says so, and all of ``OUT.partial`` is deleted.

A record leaves first and arrives last, so a mix of files never passes for an output. An attempt
that fails, or that the next run finds, is finished if every new file has arrived. Otherwise it is
undone, back to "built", and whatever stands there then must be checked again. Undoing moves only
files that have the listed checksums, and never moves one onto another.

A small output for an object store is built on a disk instead, and is placed from there.
"""

import json
import logging
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from bigenhance._engine.checkpoints import holds_work
from bigenhance._engine.workspace import NOTE, Workspace
from bigenhance._errors import InputError
from bigenhance._formats.record import companions, read_record, sidecar
from bigenhance._storage import locks, parallel, storage
from bigenhance._storage.digests import file_digest
from bigenhance._storage.faults import retried
from bigenhance._storage.receipts import Receipt

_PREVIOUS, _PLACING, _PLACED = "previous", "placing", "placed"
_OF_RELEASE_1 = "old", "cleared", "ready"
_OUR_NAMES = {
    *locks.NAMES,
    NOTE,
    _PLACING,
    _PLACED,
    "ready",
}  # names that show that a folder is ours
_STORE_ROOT = "zarr.json"  # holds a store's record
_CHECKED_AT_ONCE = 256  # names in an object store that one listing finds free, just before use
_log = logging.getLogger("bigenhance")

# The files of one file or store, by path below it: size, checksum if known, and stamp.
_Content = Mapping[str, tuple[int, int | None, str]]


@storage.snapshot(fresh=True)
def check_ours(workspace: Workspace) -> None:
    folder = workspace.folder
    names = [name for name in _names(folder) if not _is_temporary(name)]
    # A worker that was frozen or cut off ends its task when it returns, maybe after publishing.
    ours = not _OUR_NAMES.isdisjoint(names) or all(map(workspace.written_by_tasks, names))
    if storage.is_file(folder) or not ours:
        raise InputError(f"{folder} is in the way, and is not ours; move it")


def is_interrupted(workspace: Workspace) -> bool:
    return not {_PREVIOUS, _PLACING, _PLACED}.isdisjoint(_names(workspace.folder))


@contextmanager
def claimed(workspace: Workspace, unused: bool = False) -> Iterator[Callable[[], None]]:
    """Lock the output and settle any interrupted publishing. Yields a check of the lock.

    ``unused`` is for an object store that the caller has found to hold no workspace, and where it
    will only ``publish`` what it has built elsewhere.
    """
    if not unused:
        retried(partial(check_ours, workspace))
    with locks.held(workspace.folder, unused) as check_held:
        if not unused:
            retried(partial(_recover, workspace))
        try:
            yield check_held
        except Exception:
            with suppress(Exception):
                check_held()
                _clear_if_empty(workspace)
            raise
        if not unused:
            retried(partial(_clear_if_empty, workspace))


def publish(
    workspace: Workspace,
    files: Mapping[str, Receipt],
    old: Collection[str],
    built: Path | None = None,
) -> None:
    """Put the new ``files`` in place of the ``old`` names, which the caller has just checked.

    They are in the workspace or, for an object store, in the local folder ``built``.
    """
    folder, final = workspace.folder, workspace.output.parent
    retried(partial(_flush, workspace.new, files))
    # Only an object's stamp is a checksum.
    new = built or workspace.new
    found = {} if storage.is_local(new) else retried(lambda: storage.listing(new))
    listed = {n: (own.size, own.crc32, found[n][1] if found else "") for n, own in files.items()}
    note = json.dumps({"identity": workspace.identity, "files": listed}).encode()
    try:
        _move(workspace, old, final, folder / _PREVIOUS)
        retried(lambda: _write_note(folder / _PLACING, note))
        _move(workspace, _by_entry(listed), new, final, checked=bool(built and not old))
    except BaseException:
        with suppress(Exception):  # the first error says more, and the next run tries again
            _recover(workspace)
        raise
    try:
        if built and not old:
            retried(lambda: storage.remove_objects(folder, [_PLACING]))
        else:
            retried(partial(_finish, workspace))
    except OSError as error:
        _log.warning("the output is whole, but %s could not be removed: %s", folder, error)


def _flush(new: Path, files: Mapping[str, Receipt]) -> None:
    """Force the folders to disk, and the files that were not as they were written."""
    if storage.is_local(new):
        folders = {Path(folder) for folder in {name.rpartition("/")[0] for name in files}}
        above = {str(up) for folder in folders for up in (folder, *folder.parents)}
        waiting = [name for name, receipt in files.items() if receipt.unflushed]
        parallel.thread_map(lambda name: storage.flush(new / name), [*waiting, *above])


def _recover(workspace: Workspace) -> None:
    """Finish or undo an interrupted attempt, if there was one."""
    folder, final = workspace.folder, workspace.output.parent
    found = _names(folder)
    if _PLACED in found:
        return _finish(workspace)
    if _PLACING in found:
        maker, new = _read_note(workspace)
        arrived = _contents(final, new)
        ours = [name for name in new if _is_subset(final / name, arrived[name], new[name])]
        whole = len(ours) == len(new) and all(len(arrived[n]) == len(new[n]) for n in new)
        # Without a sound note, the only sign that all has arrived is that nothing is left to go.
        if whole and (new or not storage.listing(maker.new.parent)):
            return _finish(workspace)
        _move(workspace, [name for name in ours if arrived[name]], final, maker.new)
        storage.remove(folder / _PLACING)
        storage.flush(folder)
    if _PREVIOUS in found:
        _restore(workspace)
    if "cleared" in found:
        _undo_release_1(workspace)


def _undo_release_1(workspace: Workspace) -> None:
    """Undo release 1's interrupted publishing: delete moved files whose record is still staged."""
    output = workspace.output
    for identity in _names(workspace.new.parent):
        waiting = read_record(replace(workspace, identity=identity).staged) or {}
        for name, digest in waiting.get("output", {}).get("file_sha256", {}).items():
            place = output.with_name(name)
            if storage.is_file(place) and file_digest(place) == digest and not read_record(output):
                storage.remove(place)


def _restore(workspace: Workspace) -> None:
    """Move the old output back. In an object store, parts of it may be in both places."""
    aside, final = workspace.folder / _PREVIOUS, workspace.output.parent
    old = _contents(aside, _names(aside))
    there, back = _contents(final, old), []
    for name in old:
        if _is_subset(final / name, there[name], old[name], aside / name):
            back.append(name)
        elif not _is_subset(aside / name, old[name], there[name], final / name):
            raise InputError(
                f"{final / name} is in the way of the earlier output, which an interrupted run "
                f"left in {aside}; move it"
            )
    _move(workspace, back, aside, final, checked=True)
    storage.remove(aside)


def _finish(workspace: Workspace) -> None:
    folder = workspace.folder
    with storage.snapshot(fresh=True):
        if _PREVIOUS in _names(folder):
            _write_note(folder / _PLACED, b"")  # a half-deleted output must never be restored
            storage.remove(folder / _PREVIOUS)
        for name in _OF_RELEASE_1:
            storage.remove(folder / name)
        _clear(workspace)
        storage.remove(folder / _PLACING)
    storage.remove(folder / _PLACED)


@storage.snapshot(fresh=True)
def _clear_if_empty(workspace: Workspace) -> None:
    """Empty the workspace, unless it holds an interrupted publishing, or a run's finished tasks."""
    begun = not {NOTE, *_OF_RELEASE_1}.isdisjoint(_names(workspace.folder))
    if not is_interrupted(workspace) and not (begun and holds_work(workspace)):
        _clear(workspace)


def _clear(workspace: Workspace) -> None:
    for name in filter(_is_temporary, _names(workspace.folder)):
        storage.remove(workspace.folder / name)
    workspace.discard()


def _move(
    workspace: Workspace,
    names: Collection[str],
    source: Path,
    target: Path,
    checked: bool = False,
) -> None:
    """Move files and stores to or from the output's folder.

    There they take only free names, unless the caller has ``checked`` what has those names.
    """
    arriving = target == workspace.output.parent
    records = [path.name for path in companions(workspace.output) if path.name in names]
    groups = [[name] for name in records] + [sorted(name for name in names if name not in records)]
    groups = groups[::-1] if arriving else groups

    def check(some: list[str]) -> None:
        if arriving and not checked:
            retried(partial(_check_free, target, some))

    def rename(name: str) -> None:
        check([name])
        retried(lambda: storage.move(source / name, target / name, _STORE_ROOT))

    if storage.is_local(target):
        for group in groups:
            parallel.thread_map(rename, group)
    else:
        ordered = [name for group in groups for name in group]
        for start in range(0, len(ordered), _CHECKED_AT_ONCE):
            check(some := ordered[start : start + _CHECKED_AT_ONCE])
            # What arrives is deleted with the rest of the workspace.
            _move_objects(some, source, target, sidecar(workspace.output).name, keep=arriving)
    if names:
        storage.flush(target)


@storage.snapshot(fresh=True)
def _check_free(folder: Path, names: list[str]) -> None:
    storage.look_up(folder, names)
    for place in filter(storage.exists, (folder / name for name in names)):
        raise _appeared(place)


def _appeared(place: Path | str) -> InputError:
    return InputError(f"{place} has just appeared, and is not ours; move it")


def _move_objects(names: list[str], source: Path, target: Path, record: str, keep: bool) -> None:
    """As ``storage.move`` for each name, in few requests. ``record`` is treated as a root is."""
    files = retried(lambda: storage.listing_of(source, names))
    stores = [name for name in names if name not in files]
    roots = files.keys() & {record, *(f"{name}/{_STORE_ROOT}" for name in stores)}
    try:
        storage.copy_objects(source, target, files, last=roots)
    except FileExistsError as error:
        raise _appeared(error.filename) from None
    if not keep:
        for some in (roots, (files.keys() & names) - roots):
            retried(partial(storage.remove_objects, source, some))
        for name in stores:
            retried(partial(storage.remove, source / name))


def _write_note(place: Path, text: bytes) -> None:
    storage.write_bytes(place, text)
    storage.flush(place)
    storage.flush(place.parent)


def _read_note(workspace: Workspace) -> tuple[Workspace, dict[str, _Content]]:
    """The workspace and files that the ``placing`` note lists. A damaged note lists no files."""
    with suppress(ValueError, LookupError, TypeError, AttributeError):
        note = json.loads(storage.read_bytes(workspace.folder / _PLACING))
        if note["identity"].isalnum():
            return replace(workspace, identity=note["identity"]), _by_entry(note["files"])
    return workspace, {}


def _by_entry(files: _Content) -> dict[str, _Content]:
    entries: dict[str, dict[str, tuple[int, int | None, str]]] = {}
    for path, (size, crc, stamp) in files.items():
        entry, _, below = path.partition("/")
        entries.setdefault(entry, {})[below] = size, crc, stamp
    return {**entries}


@storage.snapshot(fresh=True)
def _contents(folder: Path, names: Collection[str]) -> dict[str, _Content]:
    storage.look_up(folder, names)
    found = parallel.thread_map(lambda name: storage.listing(folder / name), names)
    return {
        name: {path: (size, None, stamp) for path, (size, stamp) in files.items()}
        for name, files in zip(names, found, strict=True)
    }


def _is_subset(place: Path, part: _Content, whole: _Content, other: Path | None = None) -> bool:
    """Whether each file of ``part``, at ``place``, has an identical one in ``whole``.

    The checksums of ``whole`` are read from ``other`` if that is given.
    """

    def same(path: str) -> bool:
        if path not in whole or part[path][0] != whole[path][0]:
            return False
        size, crc, stamp = whole[path]
        if not storage.is_local(place) and part[path][2] == stamp:  # an ETag is a checksum
            return True
        known = storage.receipt_of(storage.below(other, path)) if other else Receipt(size, crc or 0)
        return storage.receipt_of(storage.below(place, path)) == known

    return all(parallel.thread_map(same, part))


def _names(folder: Path) -> list[str]:
    return storage.names_if_any(folder)


def _is_temporary(name: str) -> bool:
    """Whether a name is a temporary file, such as a killed run leaves."""
    return name.endswith(".partial") or name.startswith(".bigenhance-") or storage.is_deleted(name)
