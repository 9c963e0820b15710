"""An S3 server on loopback. Import both ``object_store`` and ``bucket`` into a test module."""

import os
import socket
import subprocess
import sys
import time
import urllib.request
import uuid

import pytest

from bigenhance._storage import storage

SECRET = "dummy-secret-that-must-never-leak"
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
            _await(server, port)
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
    settings = {
        "AWS_ACCESS_KEY_ID": "dummy-key",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": object_store,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "BOTO_CONFIG": os.devnull,
        "no_proxy": "127.0.0.1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    name = f"test-{uuid.uuid4().hex}"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    direct.open(urllib.request.Request(f"{object_store}/{name}", method="PUT")).close()
    S3FileSystem.clear_instance_cache()
    yield f"s3://{name}"
    S3FileSystem.clear_instance_cache()


def copy_files(pairs):
    for source, target in pairs:
        storage.write_bytes(target, storage.read_bytes(source))


def _await(server, port):
    deadline = time.monotonic() + 60
    while server.poll() is None and time.monotonic() < deadline:
        with socket.socket() as client:
            if client.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.05)
    pytest.fail("the moto server did not start")
