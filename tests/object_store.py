"""An S3 server on loopback. Import both ``object_store`` and ``bucket`` into a test module."""

import asyncio
import hashlib
import os
import socket
import subprocess
import sys
import urllib.request
import uuid
from pathlib import Path
from types import SimpleNamespace

import pytest

from benchmarks.s3_servers import SECRET as SECRET
from benchmarks.s3_servers import await_port, settings_for
from bigenhance._storage import cache, s3, storage

_running = []  # pytest makes a fixture anew for each module that imports it


@pytest.fixture(scope="session")
def object_store():
    """The endpoint of a moto server in a process of its own."""
    if _running:
        yield _running[0]
        return
    for module in ("s3fs", "upath", "moto"):
        pytest.importorskip(module)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    environment = os.environ | {"AWS_EC2_METADATA_DISABLED": "true"}
    with subprocess.Popen(command, env=environment, **quiet) as server:
        try:
            await_port(server, port)
            _running.append(f"http://127.0.0.1:{port}")
            yield _running[0]
        finally:
            _running.clear()
            server.kill()


@pytest.fixture
def bucket(object_store, monkeypatch):
    """The URL of an empty bucket, which this process and its children can reach."""
    from s3fs import S3FileSystem

    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in settings_for(object_store).items():
        monkeypatch.setenv(name, value)
    name = f"test-{uuid.uuid4().hex}"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    direct.open(urllib.request.Request(f"{object_store}/{name}", method="PUT")).close()
    S3FileSystem.clear_instance_cache()
    yield f"s3://{name}"
    S3FileSystem.clear_instance_cache()


def refusal(code, status):
    from botocore.exceptions import ClientError

    reply = {"Error": {"Code": code}, "ResponseMetadata": {"HTTPStatusCode": status}}
    return ClientError(reply, "")


def intercept(monkeypatch, handle):
    """Pass each request of this process to ``handle(method, keys, send)``."""
    connect = s3._connect

    class Intercepted:
        def __init__(self, *given):
            self.client = connect(*given)
            self.loop, self.anon = self.client.loop, self.client.anon

        def call_s3(self, method, **keys):
            return handle(method, keys, lambda: self.client.call_s3(method, **keys))

        def put_file(self, file, url, **keys):
            return handle("upload", {"Key": url}, lambda: self.client.put_file(file, url, **keys))

    monkeypatch.setattr(s3, "_connect", Intercepted)


class _InMemory:
    """A client with one bucket in a dict: a hundred times as fast as moto, for many trials."""

    anon = False

    def __init__(self):
        from fsspec.asyn import get_loop

        self.loop, self.objects = get_loop(), {}

    def call_s3(self, method, Bucket, **keys):
        return getattr(self, method)(**keys)

    def put_file(self, file, url, **_):
        self.put_object(url.partition("/")[2], Path(file).read_bytes())

    def put_object(self, Key, Body, IfNoneMatch=None):
        if IfNoneMatch and Key in self.objects:
            raise refusal("PreconditionFailed", 412)
        self.objects[Key] = Body, f'"{hashlib.md5(Body).hexdigest()}"'

    def copy_object(self, Key, CopySource):
        self.objects[Key] = self._found(CopySource["Key"])

    def delete_object(self, Key):
        self.objects.pop(Key, None)

    def delete_objects(self, Delete):
        for each in Delete["Objects"]:
            self.delete_object(**each)
        return {}

    def head_object(self, Key):
        data, tag = self._found(Key)
        return {"ContentLength": len(data), "ETag": tag}

    def get_object(self, Key, Range="bytes=0-"):
        data, tag = self._found(Key)
        first, last = Range.removeprefix("bytes=").split("-")
        part = data[int(first) : int(last or len(data)) + 1] if first else data[-int(last) :]
        body = SimpleNamespace(read=lambda: asyncio.sleep(0, part), close=lambda: None)
        return {"Body": body, "ETag": tag, "ContentRange": f"/{len(data)}"}

    def list_objects_v2(self, Prefix, Delimiter=None, MaxKeys=None):
        files, folders = [], {}
        for key, (data, tag) in sorted(self.objects.copy().items()):
            name, below, _ = key.removeprefix(Prefix).partition("/")
            if key.startswith(Prefix) and Delimiter and below:
                folders[name] = {"Prefix": f"{Prefix}{name}/"}
            elif key.startswith(Prefix):
                files.append({"Key": key, "Size": len(data), "ETag": tag})
        return {"Contents": files, "CommonPrefixes": folders.values()}

    def _found(self, key):
        if key not in self.objects:
            raise refusal("NoSuchKey", 404)
        return self.objects[key]


@pytest.fixture
def memory_bucket(monkeypatch):
    """An empty bucket that only this process has."""
    pytest.importorskip("s3fs")
    client = _InMemory()
    cache.clear()  # of an earlier test's objects, which had the same URLs
    monkeypatch.setattr(s3, "_connect", lambda *_: client)
    return storage.locate("s3://memory")


def upload(folder, root):
    copy_files((folder / name, root / name) for name in storage.listing(folder))


def copy_files(pairs):
    for source, target in pairs:
        storage.write_bytes(target, storage.read_bytes(source))
