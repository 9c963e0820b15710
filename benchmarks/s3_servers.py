"""SeaweedFS on loopback, and a proxy that counts and delays the requests to any S3 server."""

import http.client
import json
import os
import socket
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qs, unquote, urlsplit

WEED = os.environ.get("WEED", "weed")
KEY, SECRET = "dummy-key", "dummy-secret-that-must-never-leak"
_LOOPBACK = "127.0.0.1"
_SERVICES = "master", "volume", "filer", "s3"
_SETTLING = 15  # seconds for which a new server holds writes up, so that clients repeat them


def settings_for(endpoint: str, secret: str = SECRET) -> dict[str, str]:
    """An environment in which clients reach this endpoint and nothing else."""
    return {
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": secret,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "BOTO_CONFIG": os.devnull,
        "no_proxy": "*",
    }


@contextmanager
def seaweedfs(folder: Path) -> Iterator[str]:
    """The endpoint of a server that keeps its data and its log in ``folder``."""
    user = {"name": "test", "actions": ["Admin", "Read", "List", "Write"]}
    user["credentials"] = [{"accessKey": KEY, "secretKey": SECRET}]
    (folder / "users.json").write_text(json.dumps({"identities": [user]}))
    ports = _free_ports([f"{name}.port{kind}" for name in _SERVICES for kind in ("", ".grpc")])
    options = ports | {
        "dir": ".",
        "ip": _LOOPBACK,
        "ip.bind": _LOOPBACK,
        "master.telemetry": "false",
        "master.volumeSizeLimitMB": 1024,
        "volume.max": 64,
        "s3.config": "users.json",
        "s3.port.iceberg": 0,
    }
    line = [WEED, "server", "-s3", *(f"-{name}={value}" for name, value in options.items())]
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(line, cwd=folder, stdout=log, stderr=log) as server,
    ):
        try:
            await_port(server, ports["s3.port"])
            time.sleep(_SETTLING)
            yield f"http://{_LOOPBACK}:{ports['s3.port']}"
        finally:
            server.kill()


def _free_ports(names: list[str]) -> dict[str, int]:
    with ExitStack() as stack:
        held = {name: stack.enter_context(socket.create_server((_LOOPBACK, 0))) for name in names}
        return {name: probe.getsockname()[1] for name, probe in held.items()}


def await_port(server: subprocess.Popen, port: int) -> None:
    deadline = time.monotonic() + 60
    while server.poll() is None and time.monotonic() < deadline:
        with socket.socket() as client:
            if client.connect_ex((_LOOPBACK, port)) == 0:
                return
        time.sleep(0.05)
    raise RuntimeError(f"{server.args[0]} did not start to listen on port {port}")


class Request(NamedTuple):
    kind: str  # the HTTP method, or LIST or COPY
    key: str  # without the bucket; of a listing, its prefix
    size: int  # of the reply's body


class Proxy(ThreadingHTTPServer):
    """Passes requests on unchanged, so their signatures hold, after ``delay`` seconds."""

    request_queue_size = 128

    def __init__(self, endpoint: str) -> None:
        super().__init__((_LOOPBACK, 0), _Relay)
        self.upstream = urlsplit(endpoint).netloc
        self.endpoint = f"http://{_LOOPBACK}:{self.server_port}"
        self.delay = 0.0
        self.requests: list[Request] = []

    def fetched(self, start: str) -> int:
        """Bytes that were read from the objects whose keys start so."""
        return sum(r.size for r in self.requests if r.kind == "GET" and r.key.startswith(start))


@contextmanager
def proxy_to(endpoint: str) -> Iterator[Proxy]:
    with Proxy(endpoint) as proxy:
        threading.Thread(target=proxy.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()


class _Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Proxy

    def handle(self) -> None:
        self.upstream = http.client.HTTPConnection(self.server.upstream)
        with closing(self.upstream), suppress(ConnectionError):  # a client may be killed
            super().handle()

    def relay(self) -> None:
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        time.sleep(self.server.delay)
        self.upstream.request(self.command, self.path, sent or None, dict(self.headers))
        reply = self.upstream.getresponse()
        body = reply.read()
        self.server.requests.append(Request(*self._named(), len(body)))
        self.send_response_only(reply.status)
        for name, value in reply.getheaders():
            if name.lower() not in ("connection", "transfer-encoding"):
                self.send_header(name, value)
        if reply.getheader("Content-Length") is None:
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_DELETE = do_GET = do_HEAD = do_POST = do_PUT = relay

    def _named(self) -> tuple[str, str]:
        url = urlsplit(self.path)
        if "list-type" in (query := parse_qs(url.query)):
            return "LIST", query.get("prefix", [""])[0]
        kind = "COPY" if "x-amz-copy-source" in self.headers else self.command
        return kind, unquote(url.path)[1:].partition("/")[2]
