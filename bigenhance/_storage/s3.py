"""Requests to an object store. Keys are taken literally, and every failure is an ``OSError``.

s3fs's own file system calls expand wildcards, create buckets, and report a denied or failed
request as an absent file. So only its client, its retries and its multipart uploads are used.

obstore 0.12 is faster for small objects, but less safe. It reports a missing bucket as a missing
key, which zarr reads as the fill value. It has no copy in parts, which publishing needs above
5 GiB. And one key with a control character in it fails a whole listing.

Keys are literal, but ``?``, ``::`` and a ``..`` part are refused, as is a URL with a user or a
password. Parts of an upload grow to stay within S3's 10,000. A store that refuses bulk deletes gets
a request for each object.
"""

import errno
import os
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from bigenhance._storage import parallel, versions
from bigenhance._storage.faults import as_os_error, denied_unsigned, misconfigured

PART = 16 * 2**20  # the least bytes in a part of an upload; two parts are in flight
_COPIED_PART = 128 * 2**20  # the least bytes in a part of a copy within the store
_COPIES_AT_ONCE = 8  # parts of one object
_RIVAL_WAIT = 1.0  # seconds to wait for a competing write that also found the name free
_MOST_PARTS, _MOST_DELETIONS = 10_000, 1000
_connecting = threading.Lock()


def get(place: Path, span: str | None = None) -> tuple[bytes, int, str]:
    """An object or an HTTP range of it, with its whole size and its ETag."""
    from fsspec.asyn import sync

    try:
        reply = _call(place, "get_object", **({"Range": f"bytes={span}"} if span else {}))
    except FileNotFoundError:
        versions.report(place, lambda: None)
        raise
    except OSError as error:
        if error.errno != errno.ERANGE:
            raise
        return b"", *(head(place) or (0, ""))  # an empty object has no range at all

    async def body() -> bytes:
        try:
            return await reply["Body"].read()
        finally:
            reply["Body"].close()

    with _client(place) as client:
        data = sync(client.loop, body)
    version = int(reply.get("ContentRange", "").rpartition("/")[2] or len(data)), reply["ETag"]
    versions.report(place, lambda: version)
    return data, *version


def head(place: Path) -> tuple[int, str] | None:
    """An object's size and ETag, or None if there is none."""
    if not _address(place)[1]:
        return None
    try:
        reply = _call(place, "head_object")
        version = reply["ContentLength"], reply["ETag"]
    except FileNotFoundError:
        version = None
    versions.report(place, lambda: version)
    return version


def under(
    place: Path, start: str = "", **options: Any
) -> Iterator[tuple[str, tuple[int, str] | None]]:
    """Relative keys below a place with size and ETag, and None for a common prefix.

    Only those that begin with ``start`` are listed.
    """
    bucket, prefix = _prefix(place)
    while True:
        with _client(place) as client:
            page = client.call_s3(
                "list_objects_v2", Bucket=bucket, Prefix=prefix + start, **options
            )
        yield from _entries(page, prefix)
        if not page.get("IsTruncated"):
            return
        options["ContinuationToken"] = page["NextContinuationToken"]


def beside(place: Path) -> dict[str, tuple[int, str] | None] | None:
    """As ``under``, the names in a place's folder that start with its own; None if too many."""
    bucket, key = _address(place)
    with _client(place) as client:
        page = client.call_s3("list_objects_v2", Bucket=bucket, Prefix=key, Delimiter="/")
    return None if page.get("IsTruncated") else dict(_entries(page, key[: key.rfind("/") + 1]))


def _entries(page: dict[str, Any], prefix: str) -> Iterator[tuple[str, tuple[int, str] | None]]:
    for entry in page.get("Contents", ()):
        yield entry["Key"][len(prefix) :], (entry["Size"], entry["ETag"])
    for entry in page.get("CommonPrefixes", ()):
        yield entry["Prefix"][len(prefix) :], None


def put(place: Path, data: bytes, **conditions: str) -> None:
    """Write an object. With ``IfNoneMatch="*"``, raise ``FileExistsError`` if it exists."""
    try:
        _call(place, "put_object", Body=data, **conditions)
    except OSError as error:
        if error.errno != errno.EINVAL or conditions != {"IfNoneMatch": "*"}:
            raise
        _put_if_absent(place, data)


def _put_if_absent(place: Path, data: bytes) -> None:
    """Create an object without conditional writes. Of several racing writers, the last wins."""
    if head(place) is None:
        put(place, data)
        time.sleep(_RIVAL_WAIT)
        if get(place)[0] == data:
            return
    raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(place))


def part_size(size: int) -> int:
    """Bytes in each part of an object, so that it has no more parts than S3 allows."""
    return max(PART, -(-size // _MOST_PARTS))


def upload(file: Path, place: Path) -> None:
    part = part_size(file.stat().st_size)
    with _client(place) as client:
        client.put_file(str(file), "/".join(_address(place)), chunksize=part, max_concurrency=2)


def upload_new(file: Path, place: Path) -> None:
    """As ``upload``, but raise ``FileExistsError`` if the store says that the name is taken."""
    if file.stat().st_size >= 2 * PART:
        return upload(file, place)
    data = file.read_bytes()
    try:
        _call(place, "put_object", Body=data, IfNoneMatch="*")
    except FileExistsError:
        if get(place)[0] != data:  # a request that was retried finds its own object
            raise
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        put(place, data)


def copy(source: Path, target: Path, size: int) -> None:
    origin = dict(zip(("Bucket", "Key"), _address(source), strict=True))
    part = max(_COPIED_PART, part_size(size))
    if size <= part:
        _call(target, "copy_object", CopySource=origin)
        return
    started = {"UploadId": _call(target, "create_multipart_upload")["UploadId"]}

    def copy_part(start: int) -> dict[str, Any]:
        number, span = start // part + 1, f"bytes={start}-{min(start + part, size) - 1}"
        which = {"PartNumber": number, "CopySource": origin, "CopySourceRange": span}
        reply = _call(target, "upload_part_copy", **started, **which)
        return {"PartNumber": number, "ETag": reply["CopyPartResult"]["ETag"]}

    try:
        with ThreadPoolExecutor(_COPIES_AT_ONCE) as pool:
            parts = list(pool.map(copy_part, range(0, size, part)))
        _call(target, "complete_multipart_upload", **started, MultipartUpload={"Parts": parts})
    except BaseException:
        with suppress(OSError):  # abandoned parts are charged for, though no listing shows them
            _call(target, "abort_multipart_upload", **started)
        raise


def remove(folder: Path, names: list[str]) -> None:
    """Delete the objects with these keys below a folder."""
    for start in range(0, len(names), _MOST_DELETIONS):
        _remove_below(folder, names[start : start + _MOST_DELETIONS])


def _remove_below(place: Path, names: list[str]) -> None:
    bucket, prefix = _prefix(place)

    def remove_one(name: str) -> None:
        with suppress(FileNotFoundError), _client(place) as client:
            client.call_s3("delete_object", Bucket=bucket, Key=prefix + name)

    if len(names) == 1:
        return remove_one(names[0])
    batch = {"Objects": [{"Key": prefix + name} for name in names], "Quiet": True}
    try:
        with _client(place) as client:
            reply = client.call_s3("delete_objects", Bucket=bucket, Delete=batch)
        left = [failure["Key"].removeprefix(prefix) for failure in reply.get("Errors", ())]
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        left = names  # some stores have no bulk delete, or want a Content-MD5 that is not sent
    parallel.thread_map(remove_one, left)


def url(place: Path) -> str:
    """The one spelling of a place, with no slash at its end."""
    return f"s3://{'/'.join(_address(place))}".removesuffix("/")


def _address(place: Path) -> tuple[str, str]:
    # Unlike pathlib, UPath keeps a "." that is joined to it.
    bucket, *key = (part for part in str(place).split("/")[2:] if part not in ("", "."))
    return bucket, "/".join(key)


def _prefix(place: Path) -> tuple[str, str]:
    bucket, key = _address(place)
    return bucket, f"{key}/" if key else ""


def _call(place: Path, method: str, **arguments: Any) -> Any:
    bucket, key = _address(place)
    with _client(place) as client:
        return client.call_s3(method, Bucket=bucket, Key=key, **arguments)


@contextmanager
def _client(place: Path) -> Iterator[Any]:
    settings = tuple((name, os.environ[name]) for name in os.environ if name.startswith("AWS_"))
    client = None
    try:
        with _connecting:
            client = _connect(os.getpid(), settings)
        yield client
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        fault = as_os_error(error) or misconfigured(error)
        if fault.errno == errno.EACCES and client is not None and client.anon:
            fault = denied_unsigned()
        number = fault.errno or errno.ETIMEDOUT
        raise OSError(number, fault.strerror or os.strerror(number), str(place)) from None


@lru_cache(maxsize=1)
def _connect(process: int, settings: tuple[tuple[str, str], ...]) -> Any:
    """One client for all threads, and a new one after a fork or a change of credentials."""
    from fsspec.asyn import sync

    client = _new_client(unsigned=False)
    found = sync(client.loop, client.session.get_credentials)
    return client if found else _new_client(unsigned=True)  # public buckets need no signature


def _new_client(*, unsigned: bool) -> Any:
    from s3fs import S3FileSystem

    client = S3FileSystem(
        anon=unsigned,
        use_listings_cache=False,
        skip_instance_cache=True,
        config_kwargs={"max_pool_connections": 64},
    )
    client.connect()
    return client
