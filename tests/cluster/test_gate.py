"""A scheduler that cannot hold new workers back, or that goes away, gives a plain error."""

import os
import subprocess

import psutil
import pytest
import zarr
from clusters import dask_process, running_scheduler, until
from distributed import Client
from pictures import textured
from running import COMMAND, LOOPBACK

import bigenhance
from bigenhance._cluster import gate

MESSAGE = "worker-status-change"


@pytest.fixture
def own():
    with Client(processes=False, n_workers=1, set_as_default=False, **LOOPBACK) as client:
        yield client, client.cluster.scheduler


def test_the_scheduler_is_left_as_it_was(own, scan, tmp_path):
    client, scheduler = own
    before = dict(scheduler.stream_handlers), set(scheduler.plugins)
    bigenhance.run("copy", scan[0], tmp_path / "out.zarr", client=client)
    assert (scheduler.stream_handlers, set(scheduler.plugins)) == before


@pytest.mark.parametrize("handler", [None, lambda state, address: None], ids=["gone", "changed"])
def test_an_unknown_handler_is_refused_before_any_work(own, scan, tmp_path, handler):
    client, scheduler = own
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(scheduler.stream_handlers, MESSAGE, handler)
        with pytest.raises(bigenhance.BigenhanceError, match=r"distributed 20.* no way to check"):
            bigenhance.run("copy", scan[0], tmp_path / "out.zarr", client=client)
    assert list(tmp_path.iterdir()) == [scan[0]]


def test_a_worker_that_gets_past_the_handler_is_noticed(own):
    client, scheduler = own
    run, handler = (client.id, "token"), scheduler.stream_handlers[MESSAGE]
    client.run_on_scheduler(gate.hold_new_workers, run)
    scheduler.stream_handlers[MESSAGE] = handler
    client.cluster.scale(2)
    until(lambda: len(scheduler.running) == 2)
    with pytest.raises(bigenhance.BigenhanceError, match="no way to check"):
        client.run_on_scheduler(gate.exchange, run, {})


@pytest.mark.slow
def test_a_scheduler_that_is_restarted_gives_the_error_alone(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", data=textured((2000, 2000)), chunks=(64, 64))
    with (
        running_scheduler(tmp_path) as cluster,
        Client(cluster.address, set_as_default=False) as client,
    ):
        stop = psutil.Process(client.run_on_scheduler(os.getpid)).kill
        changes = "output.tile=64", "cluster.kind=scheduler", f"cluster.address={cluster.address}"
        line = [*COMMAND, "run", "retinex", "-i", "in.zarr", "-o", "out.zarr"]
        line += [f"--set={change}" for change in changes]
        with subprocess.Popen(line, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as run:
            until(lambda: any(tmp_path.glob("out.zarr.partial/scratch/*/frame*/*/*.done")))
            stop()
            with dask_process(
                tmp_path, "scheduler", f"--port={cluster.address.rpartition(':')[2]}"
            ):
                said = run.communicate()[1]
    assert run.returncode == 1
    assert said.splitlines()[-1].startswith("error: the scheduler went away")
    assert "Traceback" not in said
