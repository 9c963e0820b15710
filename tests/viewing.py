"""The viewer as a command, and a client of its routes."""

import http.client
import io
import json
import os
import signal
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
from clusters import until
from forked import start_forked
from PIL import Image


@dataclass
class Viewer:
    address: str
    process: object
    errors: Path

    def ask(self, path, method="GET", body=None, headers=()):
        """The status, headers and body of the answer. A path with no "/" follows the token."""
        parts = urlsplit(self.address)
        connection = http.client.HTTPConnection(parts.hostname, parts.port, timeout=120)
        try:
            whole = path if path.startswith("/") else parts.path + path
            connection.request(method, whole, body, dict(headers))
            answer = connection.getresponse()
            return answer.status, answer.headers, answer.read()
        finally:
            connection.close()

    def get(self, path):
        status, _, body = self.ask(path)
        assert status == 200, body
        return json.loads(body)

    def put(self, path, value, status=200):
        found = self.ask(path, "PUT", json.dumps(value), {"Content-Type": "application/json"})
        assert found[0] == status, found[2]
        return json.loads(found[2]) if status == 200 else found[2].decode()

    def picture(self, side="after", region="full", size="max", query=""):
        status, _, body = self.ask(f"iiif/{side}/{region}/{size}/0/default.png{query}")
        assert status == 200, body
        return np.asarray(Image.open(io.BytesIO(body)))

    def draft(self):
        return self.get("opening")["pipeline"]["draft"]

    def solved(self):
        until(lambda: not self.get("status")["progress"])
        return self.get("status")

    def stop(self):
        os.kill(self.process.pid, signal.SIGINT)
        self.process.join(60)
        return self.process.exitcode, self.errors.read_text()


def step(name, **keys):
    return {"name": name, "keys": keys, "on": True, "origin": None}


@contextmanager
def viewing(*arguments, cwd=None, flags=("--no-browser",)):
    with tempfile.TemporaryDirectory() as folder:
        printed, errors = Path(folder, "out"), Path(folder, "err")
        printed.touch()
        process = start_forked(["view", *map(str, arguments), *flags], (printed, errors), cwd)
        try:
            until(lambda: printed.read_text().endswith("\n") or not process.is_alive())
            assert process.is_alive(), errors.read_text()
            yield Viewer(printed.read_text().strip(), process, errors)
            assert "Traceback" not in errors.read_text()
        finally:
            print(errors.read_text())
            if process.is_alive():
                os.kill(process.pid, signal.SIGINT)
            process.join(30)
            process.kill()
