"""Few requests and few bytes, with input and output in a bucket."""

from functools import partial

import pytest
from object_store import object_store  # noqa: F401
from request_counts import check_counts
from running import slowly

import bigenhance
from benchmarks.object_storage import CASES, write_inputs
from bigenhance._storage import cache

COUNT = 16


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    write_inputs(folder := tmp_path_factory.mktemp("inputs"), COUNT, 64)
    return folder


@pytest.mark.parametrize(
    "name", ["pooled batch", "reel of DPX frames", *slowly("batch", "FFV1 video")]
)
def test_requests_and_fetches(object_store, inputs, tmp_path, client, name):  # noqa: F811
    run = partial(bigenhance.run, client=client)
    check_counts(object_store, CASES[name], inputs, COUNT, tmp_path, run)


@pytest.mark.slow
def test_a_reel_that_outgrows_the_cache(object_store, tmp_path, client, monkeypatch):  # noqa: F811
    """A long one, since a share of its frames is also read for their borders and for the pool."""
    write_inputs(inputs := tmp_path / "in", 300, 64)
    monkeypatch.setattr(cache, "MOST_BYTES", 20 * (inputs / "frames/000000.dpx").stat().st_size)
    run = partial(bigenhance.run, client=client)
    check_counts(object_store, CASES["reel of DPX frames"], inputs, 300, tmp_path, run)
