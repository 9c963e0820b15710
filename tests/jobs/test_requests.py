"""Few requests and few bytes, with input and output in a bucket."""

from functools import partial

import pytest
from object_store import object_store  # noqa: F401
from request_counts import check_counts
from running import slowly

import bigenhance
from benchmarks.object_storage import CASES, Case, write_inputs
from bigenhance._storage import cache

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
def test_a_reel_that_outgrows_the_cache(check, monkeypatch):
    """A long one, since some of its frames are also read for their borders and for the pool."""
    monkeypatch.setattr(cache, "MOST_BYTES", 2**18)
    check(CASES["reel of DPX frames"], 128)
