"""Few requests and few bytes on SeaweedFS, with the workers that a run starts by itself."""

import shutil
from contextlib import contextmanager

import pytest
from request_counts import check_counts
from slurm import Unavailable, or_skip

import bigenhance
from benchmarks.object_storage import CASES, write_inputs
from benchmarks.s3_servers import WEED, seaweedfs

COUNT = 120  # enough for a reel to get worker processes


@pytest.fixture(scope="module")
def endpoint(tmp_path_factory):
    @contextmanager
    def server():
        if not shutil.which(WEED):
            raise Unavailable(f"needs {WEED}")
        with seaweedfs(tmp_path_factory.mktemp("store")) as started:
            yield started

    with or_skip(server()) as started:
        yield started


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    write_inputs(folder := tmp_path_factory.mktemp("inputs"), COUNT, 256)
    return folder


@pytest.mark.parametrize("name", CASES)
def test_requests_and_fetches(endpoint, inputs, tmp_path, name):
    check_counts(endpoint, CASES[name], inputs, COUNT, tmp_path, bigenhance.run)
