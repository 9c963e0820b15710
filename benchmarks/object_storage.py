"""Requests and bytes with input and output in a bucket, and what a slow network costs."""

import os
import subprocess
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated
from unittest.mock import patch

import imagecodecs
import numpy as np
import typer

import bigenhance
from benchmarks.bench import Bench
from benchmarks.commands import BIGENHANCE
from benchmarks.s3_servers import Proxy, proxy_to, seaweedfs, settings_for
from benchmarks.scans import rgb_scan
from benchmarks.tables import Table, duration
from bigenhance._formats.record import companions
from bigenhance._storage import parallel, storage

_DELAY = 0.03  # seconds


@dataclass(frozen=True)
class Case:
    pipeline: str
    source: str  # below ``in/``
    output: str
    settings: tuple[str, ...] = ()

    def arguments(self, bucket: str, folder: str) -> list[str]:
        places = "-i", f"{bucket}/in/{self.source}", "-o", f"{bucket}/{folder}/{self.output}"
        return ["run", self.pipeline, *places, *(f"--set={each}" for each in self.settings)]

    def upload(self, inputs: Path, bucket: str) -> int:
        """Copy the input from what ``write_inputs`` made, and return its size."""
        source, target = inputs / self.source, storage.locate(f"{bucket}/in/{self.source}")

        def copy(name: str) -> int:
            data = storage.below(source, name).read_bytes()
            storage.write_bytes(storage.below(target, name), data)
            return len(data)

        return sum(parallel.thread_map(copy, storage.listing(source)))


CASES = {
    "batch": Case("faded-slide", "stills", "{stem}.tif"),
    "pooled batch": Case("faded-slide", "stills", "{stem}.tif", ("unfade.scope=all",)),
    "reel of DPX frames": Case("faded-print-reel", "frames", "%06d.dpx"),
    "FFV1 video": Case("faded-print-reel", "reel.mkv", "reel.mkv"),
}


def write_inputs(folder: Path, count: int, width: int) -> None:
    """A slow pan, as TIFF files, DPX frames and a video."""
    (folder / "stills").mkdir(parents=True)
    wide = rgb_scan((width * 3 // 4, width + count))
    for n in range(count):
        picture = np.ascontiguousarray(wide[:, n : n + width])
        imagecodecs.imwrite(folder / f"stills/{n:06}.tif", picture)
    for name in ("frames/%06d.dpx", "reel.mkv"):
        bigenhance.run("copy", folder / "stills/%06d.tif", folder / name)
    for path in companions(folder / "frames/%06d.dpx"):
        path.unlink(missing_ok=True)


@contextmanager
def counted_bucket(endpoint: str) -> Iterator[tuple[Proxy, str]]:
    """A new bucket's URL, and the proxy through which this process and its children reach it."""
    from s3fs import S3FileSystem

    kept = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    name = f"counted-{uuid.uuid4().hex}"
    with (
        proxy_to(endpoint) as proxy,
        patch.dict(os.environ, kept | settings_for(proxy.endpoint), clear=True),
    ):
        S3FileSystem(skip_instance_cache=True).call_s3("create_bucket", Bucket=name)
        yield proxy, f"s3://{name}"


def object_storage(
    context: typer.Context,
    count: Annotated[int, typer.Option(min=2, help="Images or frames.")] = 500,
    width: Annotated[int, typer.Option(min=64, help="In pixels.")] = 1024,
) -> None:
    """Batches, a reel and a video on SeaweedFS, whose program WEED names."""
    bench: Bench = context.obj
    rows = []
    with (
        bench.scratch() as inputs,
        bench.scratch() as store,
        seaweedfs(store) as endpoint,
        counted_bucket(endpoint) as (proxy, bucket),
    ):
        write_inputs(inputs, count, width)
        for name, case in CASES.items():
            size = case.upload(inputs, bucket)
            proxy.requests.clear()
            _run(case, proxy, bucket)  # which also caches the kernels
            counts = f"{len(proxy.requests) / count:.1f}", f"{proxy.fetched('in/') / size:.2f}"
            near, far = (_seconds(case, proxy, bucket, delay) for delay in (0, _DELAY))
            rows.append([name, *counts, duration(near), f"{far / near:.2f}"])
            storage.remove(storage.locate(bucket) / "out")
    slower = f"With {1000 * _DELAY:g} ms a request, times as long"
    headings = "Run", "Requests an image or frame", "Fetches of the input", "Time", slower
    title = f"Object storage: {count:,} pictures of {width} x {width * 3 // 4}"
    note = "The server and the proxy that counts and delays its requests share the workers' cores."
    bench.add(Table(title, headings, rows, [note]))


def _seconds(case: Case, proxy: Proxy, bucket: str, delay: float) -> float:
    storage.remove(storage.locate(bucket) / "out")
    with patch.object(proxy, "delay", delay):
        start = time.perf_counter()
        _run(case, proxy, bucket)
        return time.perf_counter() - start


def _run(case: Case, proxy: Proxy, bucket: str) -> None:
    # Not ``commands.command``: its environment is that of start-up, which has no endpoint.
    environment = os.environ | settings_for(proxy.endpoint) | {"PYTHONDONTWRITEBYTECODE": ""}
    line = [*BIGENHANCE, *case.arguments(bucket, "out")]
    done = subprocess.run(line, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
