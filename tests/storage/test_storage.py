import errno
import os
import pickle
import sys
import time

import pytest
from object_store import SECRET, bucket, object_store  # noqa: F401

from bigenhance._errors import InputError
from bigenhance._storage import faults, parallel, storage

AWKWARD = "é [1] #a%20*+"


@pytest.fixture(params=["local", "s3"])
def root(request, tmp_path):
    base = request.getfixturevalue("bucket") if request.param == "s3" else tmp_path
    return storage.locate(f"{base}/{AWKWARD}")


def test_files_and_folders(root):
    assert storage.listing(root) == {}
    assert not storage.is_folder(root)
    storage.make_folder(root)
    for name in ("a/[x]", "a/x", "a.partial/b", "empty"):
        storage.write_bytes(root / name, b"" if name == "empty" else b"one")
    before = storage.listing(root / "a")
    assert {name: size for name, (size, _) in before.items()} == {"[x]": 3, "x": 3}
    assert storage.entries(root) == {"a": True, "a.partial": True, "empty": False}
    assert storage.is_file(root / "empty")
    assert not storage.is_file(root / "a")
    with storage.open_file(root / "empty") as file:
        assert file.read() == b""

    with storage.replacing(root / "a/x") as unfinished:
        unfinished.write_bytes(b"two")
        os.utime(unfinished, (1, 1))
    assert not unfinished.exists()
    assert storage.listing(root / "a/x")[""] != before["x"]
    storage.move(root / "a/[x]", root / "b/[y]", "root")
    assert storage.read_bytes(root / "b/[y]") == b"one"
    assert list(storage.listing(root / "a")) == ["x"]
    for _ in range(2):
        storage.remove(root / "a")
    assert sorted(storage.listing(root)) == ["a.partial/b", "b/[y]", "empty"]
    assert SECRET.encode() not in pickle.dumps(root)


def test_only_the_first_creation_wins(root):
    assert storage.create_exclusive(root / "lock", b"first")
    assert not storage.create_exclusive(root / "lock", b"second")
    assert storage.read_bytes(root / "lock") == b"first"
    assert list(storage.listing(root)) == ["lock"]


def test_a_failed_write_leaves_the_old_file(root):
    storage.write_bytes(root / "a", b"old")
    with pytest.raises(ZeroDivisionError), storage.replacing(root / "a") as unfinished:
        unfinished.write_bytes(b"new" * (1 // 0))
    assert storage.read_bytes(root / "a") == b"old"


def test_links_are_followed_but_not_round_a_loop(tmp_path):
    storage.write_bytes(tmp_path / "a/b", b"1")
    for name, target in {"a/up": tmp_path, "c": tmp_path / "a", "dead": tmp_path / "no"}.items():
        (tmp_path / name).symlink_to(target)
    assert sorted(storage.listing(tmp_path)) == ["a/b", "c/b"]
    storage.remove(tmp_path / "c")
    assert list(storage.listing(tmp_path)) == ["a/b"]


@pytest.mark.usefixtures("bucket")
@pytest.mark.parametrize(
    "url", ["s3://me:{}@b/k", "s3://me:a/{}@b/k", "s3://b/k?x={}", "ftp://{}@b/k", "s3://b/a::{}"]
)
def test_refused_urls_are_not_repeated(url):
    with pytest.raises(InputError) as refusal:
        storage.locate(url.format(SECRET))
    assert SECRET not in str(refusal.value)


def test_a_missing_extra(request, monkeypatch):
    url = request.getfixturevalue("bucket")
    monkeypatch.setitem(sys.modules, "s3fs", None)
    with pytest.raises(InputError, match=r'pip install "\.\[s3\]"'):
        storage.locate(url)


def test_faults_of_the_machine():
    for number in (errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.ECONNRESET):
        assert faults.is_transient(OSError(number, "fault"))
    for number in (errno.ENOSPC, errno.EDQUOT, errno.EACCES, errno.ENOENT):
        assert not faults.is_transient(OSError(number, "fault"))
        assert storage.is_storage_fault(OSError(number, "fault"))
    assert not any(map(storage.is_storage_fault, [OSError("not a gzip file"), ValueError()]))


def test_faults_of_the_network():
    s3fs = pytest.importorskip("s3fs")
    from aiohttp import ClientPayloadError, ServerDisconnectedError
    from botocore import exceptions

    def reply(status, code):
        fields = {"Error": {"Code": code}, "ResponseMetadata": {"HTTPStatusCode": status}}
        return s3fs.errors.translate_boto_error(exceptions.ClientError(fields, "GetObject"))

    passing = [reply(503, "SlowDown"), reply(502, "502"), reply(400, "RequestTimeout")]
    passing += [ClientPayloadError(), ServerDisconnectedError(), TimeoutError()]
    passing += [exceptions.EndpointConnectionError(endpoint_url="")]
    lasting = [reply(403, "Novel"), reply(404, "NoSuchKey"), exceptions.NoCredentialsError()]
    assert all(map(faults.is_transient, passing))
    assert not any(map(faults.is_transient, lasting))
    assert all(map(storage.is_storage_fault, passing + lasting))


@pytest.mark.parametrize("count", [0, 1, 255, 256, 257, 260, 261, 516, 1500])
@pytest.mark.parametrize("slow", [0, 300])
def test_side_by_side_keeps_the_order_whether_or_not_work_waits(count, slow):
    def work(n):
        if n < slow:
            time.sleep(0.001)
        return -n

    assert parallel.thread_map(work, iter(range(count))) == [-n for n in range(count)]
