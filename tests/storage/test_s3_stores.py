"""Stores unlike moto's default: with S3's limits, without conditional writes, and public."""

import errno
import io
import json
import os
from itertools import pairwise
from types import SimpleNamespace

import pytest
import tifffile
from formats.pictures import noise
from numpy.testing import assert_array_equal
from object_store import bucket, intercept, object_store, refusal  # noqa: F401
from running import pixels

import bigenhance
from bigenhance._storage import s3, storage

MIB, GIB, TIB = 2**20, 2**30, 2**40


@pytest.fixture
def root(request):
    return storage.locate(request.getfixturevalue("bucket"))


@pytest.mark.parametrize("size", [5 * GIB + 1, 600 * GIB, 5 * TIB])
def test_a_huge_object_is_copied_within_the_limits_of_s3(monkeypatch, size):
    pytest.importorskip("upath")
    spans, completed = {}, []

    def answer(place, method, **given):
        if method == "upload_part_copy":
            first, last = map(int, given["CopySourceRange"].removeprefix("bytes=").split("-"))
            spans[given["PartNumber"]] = range(first, last + 1)
        completed.extend(given.get("MultipartUpload", {}).get("Parts", ()))
        tag = {"ETag": given.get("PartNumber")}
        return {"UploadId": "id", "CopyPartResult": tag}

    monkeypatch.setattr(s3, "_call", answer)
    s3.copy(storage.locate("s3://b/from"), storage.locate("s3://b/to"), size)
    assert completed == [{"PartNumber": n + 1, "ETag": n + 1} for n in range(len(spans))]
    parts = [spans[part["PartNumber"]] for part in completed]
    assert len(parts) <= 10_000
    assert (parts[0].start, parts[-1].stop) == (0, size)
    assert all(a.stop == b.start and 5 * MIB <= len(a) <= 5 * GIB for a, b in pairwise(parts))


def test_a_huge_file_is_uploaded_within_the_limits_of_s3(root, tmp_path, monkeypatch):
    size, sent = 5 * TIB, []

    class Huge(io.RawIOBase):
        left = size

        def read(self, count):
            count = min(count, self.left)
            self.left -= count
            return range(count)  # as long as the bytes would be

    async def answer(client, method, **given):
        sent.extend([len(given["Body"])] if "Body" in given else [])
        return {"UploadId": "id", "ETag": "tag"}

    file = tmp_path / "huge"
    file.touch()
    found, real = os.stat_result((*file.stat()[:6], size, 0, 0, 0)), os.stat
    monkeypatch.setattr(os, "stat", lambda p, **k: found if str(p) == str(file) else real(p, **k))
    monkeypatch.setattr("s3fs.core.open", lambda *_: Huge(), raising=False)
    monkeypatch.setattr("s3fs.S3FileSystem._call_s3", answer)
    s3.upload(file, root / "huge")
    assert sum(sent) == size
    assert len(sent) <= 10_000
    assert max(sent) <= 5 * GIB


def test_a_copy_in_parts_has_the_same_bytes_and_a_failed_one_leaves_none(root, monkeypatch):
    for name in ("PART", "_COPIED_PART"):
        monkeypatch.setattr(s3, name, 5 * MIB)
    data, call = os.urandom(11 * MIB), s3._call
    s3.put(root / "é [1] #a", data)
    s3.copy(root / "é [1] #a", root / "to", len(data))
    assert s3.get(root / "to")[0] == data

    def failing(place, method, **given):
        if given.get("PartNumber") == 2:
            raise OSError(errno.EIO, "fault")
        return call(place, method, **given)

    monkeypatch.setattr(s3, "_call", failing)
    with pytest.raises(OSError, match="fault"):
        s3.copy(root / "to", root / "again", len(data))
    with s3._client(root) as client:
        assert "Uploads" not in client.call_s3("list_multipart_uploads", Bucket=root.drive)


@pytest.fixture(params=[(501, "NotImplemented"), (400, "InvalidArgument")], ids=str)
def unconditional(request, root, monkeypatch):
    """A bucket whose store refuses every conditional write."""
    from botocore.exceptions import ClientError
    from fsspec.asyn import sync_wrapper
    from s3fs import S3FileSystem
    from s3fs.errors import translate_boto_error

    (status, code), call = request.param, S3FileSystem._call_s3
    reply = {"Error": {"Code": code}, "ResponseMetadata": {"HTTPStatusCode": status}}

    async def refusing(client, method, **given):
        if "IfNoneMatch" in given:
            raise translate_boto_error(ClientError(reply, method))
        return await call(client, method, **given)

    monkeypatch.setattr(s3, "_RIVAL_WAIT", 0)
    with s3._client(root) as client:
        monkeypatch.setattr(client, "call_s3", sync_wrapper(refusing.__get__(client), client))
    return root


def test_a_store_without_conditional_writes_gives_a_name_to_one_writer(unconditional, monkeypatch):
    place, contested = unconditional / "lock", unconditional / "contested"
    assert [storage.create_exclusive(place, data) for data in (b"a", b"b")] == [True, False]
    assert storage.read_bytes(place) == b"a"
    monkeypatch.setattr(s3, "time", SimpleNamespace(sleep=lambda _: s3.put(contested, b"rival")))
    assert not storage.create_exclusive(contested, b"ours")


@pytest.mark.parametrize("unconditional", [(501, "NotImplemented")], indirect=True, ids=str)
def test_a_store_without_conditional_writes_takes_an_output(unconditional, scan):
    bigenhance.run({"steps": []}, scan[0], str(unconditional / "out.tif"))
    written = storage.read_bytes(unconditional / "out.tif")
    assert_array_equal(tifffile.imread(io.BytesIO(written)), scan[1])


def test_a_public_bucket_is_read_with_no_credentials(root, tmp_path, monkeypatch):
    image = noise((20, 30, 3))
    tifffile.imwrite(tmp_path / "in.tif", image)
    s3.upload(tmp_path / "in.tif", root / "in.tif")
    rule = {
        "Effect": "Allow",
        "Principal": "*",
        "Action": ["s3:GetObject", "s3:HeadObject", "s3:ListBucket"],  # moto tells HEAD from GET
        "Resource": [f"arn:aws:s3:::{root.drive}{keys}" for keys in ("", "/*")],
    }
    with s3._client(root) as client:
        policy = json.dumps({"Version": "2012-10-17", "Statement": [rule]})
        client.call_s3("put_bucket_policy", Bucket=root.drive, Policy=policy)
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    bigenhance.run({"steps": []}, str(root / "in.tif"), tmp_path / "out.zarr")
    assert_array_equal(pixels(tmp_path / "out.zarr"), image)


def test_a_store_that_refuses_bulk_deletes_takes_an_output(root, scan, monkeypatch):
    def handle(method, keys, send):
        if method == "delete_objects":
            raise refusal("MissingContentMD5", 400)
        return send()

    intercept(monkeypatch, handle)
    bigenhance.run({"steps": []}, scan[0], str(root / "out.zarr"))
    assert list(storage.entries(root)) == ["out.zarr"]
    assert_array_equal(pixels(str(root / "out.zarr")), scan[1])


@pytest.mark.parametrize("ghost", ["new/", "previous/"])
def test_an_empty_folder_that_is_still_listed_has_no_names(root, monkeypatch, ghost):
    def handle(method, keys, send):
        page = send()
        if keys.get("Delimiter") and keys["Prefix"].endswith(".partial/"):
            listed, entry = page.get("CommonPrefixes", []), {"Prefix": keys["Prefix"] + ghost}
            return page | {"CommonPrefixes": listed if entry in listed else [*listed, entry]}
        return page

    intercept(monkeypatch, handle)
    assert storage.names_if_any(root / "out.zarr.partial") == []
    storage.write_bytes(root / "out.zarr.partial" / ghost / "a", b"")
    assert storage.names_if_any(root / "out.zarr.partial") == [ghost[:-1]]
