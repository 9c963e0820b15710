"""Few requests and few bytes, with input and output in a bucket."""

from functools import partial
from hashlib import sha256

import pytest
from object_store import object_store  # noqa: F401
from request_counts import check_counts
from running import prepare, slowly

import bigenhance
from benchmarks.object_storage import CASES, Case, counted_bucket, write_inputs
from bigenhance._storage import cache, storage

POOLED, REEL, TILED = "equalize.scope=all", "input.sequence=true", "output.tile=48"
BATCHES = {"quick": Case("equalize", "stills", "{stem}.tif", (POOLED,))}
REELS = {
    "quick": Case("equalize", "frames", "%06d.dpx", (POOLED, REEL)),
    "several tiles": Case("equalize", "frames", "%06d.dpx", (POOLED, REEL, TILED)),
    "stored images": Case("retinex", "frames", "%06d.tif", (REEL, TILED)),
}


@pytest.fixture
def check(object_store, tmp_path, client):  # noqa: F811
    def check(case, count):
        write_inputs(tmp_path / "in", count, 64)
        run = partial(bigenhance.run, client=client)
        check_counts(object_store, case, tmp_path / "in", count, tmp_path, run)

    return check


@pytest.mark.parametrize("name", ["quick", *slowly("batch", "pooled batch")])
def test_a_batch(check, name):
    check((CASES | BATCHES)[name], 8)


@pytest.mark.parametrize("name", ["quick", *slowly("several tiles", "stored images", "FFV1 video")])
def test_a_reel(check, name):
    check((CASES | REELS)[name], 32)


@pytest.mark.slow
def test_a_video_is_fetched_once_to_a_scratch_folder(object_store, tmp_path, client, monkeypatch):  # noqa: F811
    write_inputs(tmp_path, 16, 64)
    case, config = CASES["FFV1 video"], {"scratch": str(tmp_path / "scratch")}
    monkeypatch.setattr(cache, "MOST_BYTES", 0)
    with counted_bucket(object_store) as (proxy, bucket):
        size, source = case.upload(tmp_path, bucket), storage.locate(f"{bucket}/in/reel.mkv")
        proxy.requests.clear()
        prepare("equalize", source, tmp_path / "out.mkv")
        planning = proxy.fetched("in/")
        proxy.requests.clear()
        record = bigenhance.run(
            "equalize", source, tmp_path / "out.mkv", config=config, client=client
        )
        assert proxy.fetched("in/") == planning + size
    assert record["input"]["sha256"] == sha256((tmp_path / "reel.mkv").read_bytes()).hexdigest()
    assert not storage.listing(tmp_path / "scratch")


@pytest.mark.slow
def test_a_reel_that_outgrows_the_cache(check, monkeypatch):
    """A long one, since some of its frames are also read for their borders and for the pool."""
    monkeypatch.setattr(cache, "MOST_BYTES", 2**18)
    check(CASES["reel of DPX frames"], 128)
