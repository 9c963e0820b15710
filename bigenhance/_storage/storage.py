"""Files and folders, on a file system or in an object store.

A place is a ``Path``, a ``UPath`` for ``s3://bucket/key``, or, for reading, one inside a zip
archive. Use its own methods only to build names: an object store has no folders, and
``UPath.exists`` is False if its request fails.
"""

import errno
import os
import re
import shutil
import stat
import tempfile
import time
import uuid
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from importlib.util import find_spec
from io import BytesIO, RawIOBase
from itertools import islice, takewhile
from pathlib import Path
from typing import BinaryIO, TypeAlias, cast

from bigenhance._errors import InputError
from bigenhance._storage import archives, objects, parallel, receipts, s3, snapshots, versions
from bigenhance._storage.faults import is_storage_fault as is_storage_fault
from bigenhance._storage.faults import retried
from bigenhance._storage.snapshots import snapshot as snapshot

Place: TypeAlias = Path
_ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)
_REMOVAL_PAUSES = (0.01, 0.03, 0.1, 0.3, 1, 3)  # seconds between tries to remove a folder
_TICK = 2 * 10**9  # nanoseconds: the coarsest timestamps of a file system


def locate(text: str) -> Place:
    """The place that a user's path or URL names. No message repeats a URL: it may hold a secret."""
    url = re.match(r"(?s)([A-Za-z][\w+.:-]+)://([^/]*)(.*)", text)
    if url is None:
        return Path(os.path.expanduser(text)).absolute()
    scheme, bucket, key = url.groups()
    if scheme.lower() != "s3":
        raise InputError(f"{scheme}:// is not supported; give a path or s3://bucket/key")
    if "?" in key or not re.fullmatch(r"[\w.-]+", bucket):
        raise InputError(
            "an S3 URL must be s3://bucket/key, with no user, password, port or query; "
            "credentials and the endpoint come from the AWS_* environment variables"
        )
    parts = [part for part in key.split("/") if part not in ("", ".")]
    if "::" in key or ".." in parts:  # fsspec takes "::" for a chain of file systems
        raise InputError("an S3 key with '::' or '..' in it cannot be used; rename it")
    if not (find_spec("s3fs") and find_spec("upath")):
        raise InputError('s3:// needs the s3 extra; install it with pip install ".[s3]"')
    from upath import UPath

    url_text = f"s3://{bucket}/{'/'.join(parts)}"
    return cast(Path, UPath(url_text, use_listings_cache=False, default_cache_type="none"))


def is_local(place: Place) -> bool:
    return getattr(place, "protocol", "") != "s3" and not _zipped(place)


def _zipped(place: object) -> "archives.Zipped | None":
    return place if isinstance(place, archives.Zipped) else None


def real(place: Place) -> str:
    """The path with every symbolic link resolved."""
    return os.path.realpath(place) if is_local(place) else str(place)


def below(place: Place, name: str) -> Place:
    """The full path of a name from ``listing(place)``, where ``""`` is the place itself."""
    return place if name in ("", ".") else place / name


def is_file(place: Place) -> bool:
    if zipped := _zipped(place):
        return zipped.member() is not None
    return stat.S_ISREG(_mode(place)) if is_local(place) else objects.version(place) is not None


def is_link(place: Place) -> bool:
    return is_local(place) and place.is_symlink()


def is_folder(place: Place) -> bool:
    """Whether a place is a folder. In an object store, whether any key lies below it."""
    if zipped := _zipped(place):
        return bool(zipped.entries())
    if is_local(place):
        return stat.S_ISDIR(_mode(place))
    return snapshots.is_folder(place)


def exists(place: Place) -> bool:
    """Whether anything has this name, even a broken symbolic link."""
    if is_local(place):
        return os.path.lexists(place)
    with snapshot():
        return is_file(place) or is_folder(place)


def entries(place: Place) -> dict[str, bool]:
    """The names directly in a folder, in order, and whether each is a folder."""
    if zipped := _zipped(place):
        return zipped.entries()
    if is_local(place):
        with os.scandir(place) as scan:
            found = {e.name: os.path.isdir(e) if e.is_symlink() else e.is_dir() for e in scan}
        return {name: found[name] for name in sorted(found)}
    keys = ((name.rstrip("/"), not file) for name, file in snapshots.entries(place).items())
    return dict(sorted(entry for entry in keys if entry[0]))


def names(folder: Place) -> list[str]:
    """The names directly in a folder, in no set order."""
    return os.listdir(folder) if is_local(folder) else list(entries(folder))


def names_if_any(folder: Place) -> list[str]:
    """As ``names``, in order; none if there is no such folder."""
    if is_local(folder):
        with suppress(FileNotFoundError):
            return sorted(os.listdir(folder)) if is_folder(folder) else []
        return []
    found = entries(folder)
    # Some stores go on listing a folder after its last key has gone.
    return [] if found and all(found.values()) and not is_folder(folder) else list(found)


def files_starting(folder: Place, start: str) -> list[str]:
    """The files in a folder whose names start so; on a disk, in any case, if it may be listed."""
    if not is_local(folder):
        return [name for name, file in snapshots.entries(folder, start).items() if file]
    try:
        changed = folder.stat().st_mtime_ns
        # A batch asks once for each file. But a folder may change twice within its clock's tick.
        settled = time.time_ns() - changed > _TICK
        ordered = (_names if settled else _names.__wrapped__)(folder, changed)
    except PermissionError:
        return []
    start = start.casefold()
    after = islice(ordered, bisect_left(ordered, start, key=str.casefold), None)
    found = takewhile(lambda name: name.casefold().startswith(start), after)
    return [name for name in found if is_file(folder / name)]


@lru_cache(maxsize=2)
def _names(folder: Path, changed: int) -> list[str]:
    return sorted(os.listdir(folder), key=str.casefold)


def listing(place: Place) -> dict[str, tuple[int, str]]:
    """Each file's size, and a stamp that changes when it does, by relative path in no set order.

    The place itself is ``""`` if it is a file.
    """
    if zipped := _zipped(place):
        return zipped.listing()
    if is_local(place):
        return _walk(os.fspath(place), "", (), {})
    with snapshot():
        inside = s3.under(place) if snapshots.may_be_folder(place) else ()
        # Consoles mark a folder with an empty object whose key ends in a slash.
        files = {name: file for name, file in inside if file and name[-1:] not in ("", "/")}
        return {"": itself} if not files and (itself := objects.version(place)) else files


def look_up(folder: Place, names: Collection[str]) -> None:
    """Within a ``snapshot``, find what has these names in a folder, all in one listing."""
    tops = {name.partition("/")[0] for name in names} - {"", "."}
    if len(tops) > 1 and not (is_local(folder) or _zipped(folder)):
        snapshots.entries(folder, os.path.commonprefix([*tops]))  # noqa: RUF071


@snapshot()
def listing_of(folder: Place, parts: Collection[str]) -> dict[str, tuple[int, str]]:
    """The ``listing`` of some of a folder's files and subfolders, by path below the folder."""
    found: dict[str, tuple[int, str]] = {}
    local, start = is_local(folder), f"{folder}{os.sep}"
    if not local:
        look_up(folder, parts)
    for part in parts:
        own = "" if part == "." else part
        if local and own:  # a reel may have millions, and a Path for each would double the time
            _walk(start + own, own, (), found)
        else:
            inside = listing(below(folder, own)).items()
            found.update(("/".join(filter(None, (own, name))), file) for name, file in inside)
    return found


def read_bytes(place: Place, span: slice | None = None) -> bytes:
    """Read a file, or a slice of it, which needs a start. A negative start reads the last bytes."""
    if zipped := _zipped(place):
        return zipped.open().read()[span or slice(None)]
    if is_local(place):
        with _open_local(place, buffering=-1) as file:
            if span is None:
                return file.read()
            start, stop, _ = span.indices(file.seek(0, os.SEEK_END))
            file.seek(start)
            return file.read(max(stop - start, 0))
    if span and span.stop is not None and span.stop <= span.start:
        return b""
    return objects.read(place, span)[0]


def open_file(place: Place, first: int = objects.READ_BLOCK) -> BinaryIO:
    """Open for unbuffered reading. The ``first`` bytes, or the last if it is negative, come with
    the request that opens an object."""
    if zipped := _zipped(place):
        return zipped.open()
    if is_local(place):
        return _open_local(place, buffering=0)
    if copy := versions.planned_copy(place):
        with suppress(FileNotFoundError):
            return open(copy, "rb", buffering=0)
    return cast(BinaryIO, objects.S3File(place, first))


def download(place: Place, size: int, target: Path) -> None:
    """Copy an object to a disk, several ranges at a time."""

    def fetch(start: int) -> None:
        data = retried(partial(read_bytes, place, slice(start, start + objects.RUN)))
        with target.open("r+b") as file:
            file.seek(start)
            file.write(data)

    target.touch()
    parallel.thread_map(fetch, range(0, size, objects.RUN))


def prefetch(place: Place) -> None:
    """Announce that a task will read all of an input's file, so that few requests fetch it."""
    if not is_local(place) and versions.are_enforced():
        with suppress(FileNotFoundError):  # which the reader puts into words
            open_file(place, objects.RUN).close()


def expect(file: BinaryIO, spans: Iterable[tuple[int, int]]) -> None:
    """Announce the byte ranges of coming reads, so that nearby ones share an S3 request."""
    if isinstance(file, objects.S3File):
        file.expect(spans)


def read_into(file: BinaryIO, offset: int, buffer: memoryview) -> None:
    file.seek(offset)
    rest = buffer.cast("B")
    while rest:
        count = cast(RawIOBase, file).readinto(rest)
        if not count:
            raise ValueError("the file is cut short")
        rest = rest[count:]


def version(file: BinaryIO) -> tuple[int | str, ...]:
    """A value that changes when the open file is replaced or rewritten."""
    if isinstance(file, objects.S3File):
        return file.version
    found = os.fstat(file.fileno())
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def read_overhead(place: Place) -> int:
    """Bytes of memory that an open file may use for buffers."""
    return 0 if is_local(place) else objects.READ_MEMORY


def write_overhead(place: Place, size: int) -> int:
    """Bytes of memory that ``replacing`` may use for a file of this size."""
    return 0 if is_local(place) else min(size, 4 * s3.part_size(size))


def make_folder(place: Place) -> None:
    if is_local(place):
        place.mkdir(parents=True, exist_ok=True)


def write_bytes(place: Place, data: bytes) -> None:
    """Write a file atomically: readers see the old content or the new, never a part."""
    if not is_local(place):
        receipts.note(place, BytesIO(data))
        return s3.put(place, data)
    make_folder(place.parent)
    with replacing(place) as unfinished:
        unfinished.write_bytes(data)


def create_exclusive(place: Place, data: bytes) -> bool:
    """Write a file unless there is one. Of several callers at once, one gets True."""
    make_folder(place.parent)
    try:
        if is_local(place):
            _create_local(place, data)
        else:
            s3.put(place, data, IfNoneMatch="*")
    except FileExistsError:
        return False
    return True


@contextmanager
def replacing(place: Place) -> Iterator[Path]:
    """Yield a temporary local path that then replaces ``place``. Safe if a task runs twice."""
    with _temporary(place) as unfinished:
        yield unfinished
        with unfinished.open("rb", buffering=0) as file:
            receipts.note(place, file)
        if is_local(place):
            unfinished.replace(place)
        else:
            s3.upload(unfinished, place)


def receipt_of(
    place: Place, piece: range | None = None, hashed: bool = False
) -> receipts.Receipt | None:
    """The size and checksum of a file or a piece as it is now, or None if there is no file."""
    if not is_file(place):
        return None
    with open_file(place) as file:
        expect(file, [(0, file.seek(0, os.SEEK_END))])
        return receipts.Receipt.of(file, piece, hashed)


def flush(place: Place) -> None:
    """Force a file, or the names in a folder, to disk. An object is safe once it is written."""
    if not is_local(place):
        return
    try:
        descriptor = os.open(place, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    except PermissionError:
        if place.is_dir():  # Windows cannot open a folder
            return
        raise
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):  # fsync is unsupported
            raise OSError(error.errno, error.strerror, str(place)) from None
    finally:
        os.close(descriptor)


def move(source: Place, target: Place, root: str) -> None:
    """Rename a file or a tree.

    An object store can only copy and then delete. The file ``root`` is copied last and deleted
    first, so a tree that has it is whole. An interrupted move may be repeated, or reversed.
    """
    if is_local(source):
        make_folder(target.parent)
        source.replace(target)
        return
    copy_objects(source, target, files := listing(source), last=[root])
    remove_objects(source, files.keys() & {root})
    remove(source)


def copy_objects(
    source: Place, target: Place, files: Mapping[str, versions.Version], last: Iterable[str]
) -> None:
    """Copy the files of a listing to an object store, those that are named in ``last`` at the end.

    From a disk, ``FileExistsError`` is raised if the store says that a name is taken.
    """

    def copy(name: str) -> None:
        if is_local(source):
            s3.upload_new(below(source, name), below(target, name))
        else:
            s3.copy(below(source, name), below(target, name), files[name][0])

    later = files.keys() & last
    for names in (files.keys() - later, later):
        parallel.thread_map(lambda name: retried(partial(copy, name)), names)


def remove_objects(folder: Place, names: Iterable[str]) -> None:
    """Delete objects, given by their paths below a folder, a thousand to a request."""
    s3.remove(folder, [*names])


def remove(place: Place) -> None:
    """Delete a file or a tree, if there is one. Links are not followed."""
    if not is_local(place):
        with snapshot():
            if snapshots.may_be_folder(place):
                s3.remove(place, [name for name, _ in s3.under(place)])
            if snapshots.version(place):
                s3.remove(place.parent, [place.name])
        return
    while os.path.lexists(place):  # another process may be deleting the same tree
        with suppress(FileNotFoundError):
            if stat.S_ISDIR(place.lstat().st_mode):
                _remove_with_retries(shutil.rmtree, place)
            else:
                place.unlink()


def remove_if_empty(folder: Place) -> None:
    if is_local(folder):
        with suppress(OSError):
            if all(map(is_deleted, os.listdir(folder))):
                _remove_with_retries(os.rmdir, folder)


def is_deleted(name: str) -> bool:
    """Whether a name is one under which NFS or FUSE keeps a deleted file that is still open."""
    return name.startswith((".nfs", ".fuse_hidden"))


def _remove_with_retries(remove: Callable[[Path], None], folder: Path) -> None:
    """Remove a folder, retrying while files that were deleted when open still linger in it."""
    for pause in _REMOVAL_PAUSES:
        try:
            return remove(folder)
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EBUSY):
                raise
        time.sleep(pause)
    remove(folder)


def _open_local(path: Path, buffering: int) -> BinaryIO:
    versions.report(path, lambda: (found := _stat(path)) and _version(found))
    return open(path, "rb", buffering=buffering)


def _version(found: os.stat_result) -> versions.Version:
    return found.st_size, f"{found.st_mtime_ns} {found.st_ctime_ns}"


def _create_local(path: Path, data: bytes) -> None:
    with _temporary(path) as unfinished:
        unfinished.write_bytes(data)
        try:
            os.link(unfinished, path)  # so that nobody sees the file empty
        except OSError:  # not every file system has links; any other fault recurs below
            with path.open("xb") as file:
                file.write(data)


@contextmanager
def _temporary(place: Place) -> Iterator[Path]:
    name = f"{uuid.uuid4().hex}.partial"
    path = place.with_name(name) if is_local(place) else Path(tempfile.gettempdir(), name)
    try:
        if not is_local(place):
            path.touch(0o600)  # the folder is shared with other users
        yield path
    finally:
        path.unlink(missing_ok=True)


def _stat(path: str | Path) -> os.stat_result | None:
    try:
        return os.stat(path)
    except OSError as error:
        if error.errno in _ABSENT:
            return None
        raise


def _mode(path: Path) -> int:
    return found.st_mode if (found := _stat(path)) else 0


def _walk(
    path: str, name: str, above: tuple[tuple[int, int], ...], files: dict[str, tuple[int, str]]
) -> dict[str, tuple[int, str]]:
    """Add the listing of a path to ``files``."""
    if (found := _stat(path)) is None:
        return files
    if stat.S_ISREG(found.st_mode):
        if not is_deleted(path.rpartition(os.sep)[2]):
            files[name] = _version(found)
    elif stat.S_ISDIR(found.st_mode) and (folder := (found.st_dev, found.st_ino)) not in above:
        start, above = f"{name}/" if name else "", (*above, folder)
        with suppress(FileNotFoundError):
            for entry in os.listdir(path):
                _walk(path + os.sep + entry, start + entry, above, files)
    return files
