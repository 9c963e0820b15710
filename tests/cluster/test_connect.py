"""Local workers, and schedulers that run as separate processes."""

import gc
import multiprocessing
import os
import signal
import socket
import subprocess
import sys

import psutil
import pytest
from clusters import certificate, members, running_scheduler, scheduler, until  # noqa: F401
from distributed import Client
from numpy.testing import assert_array_equal
from running import LOOPBACK, pixels, slowly

import bigenhance
from bigenhance import BigenhanceError, InputError
from bigenhance._cluster.capacity import Workers
from bigenhance._cluster.checked_workers import CheckedWorkers
from bigenhance._cluster.connect import connect, planned_workers
from bigenhance._config.cluster import Config
from bigenhance._config.load import load_config
from bigenhance._engine.planning.stages import Stage

PIPELINE = {"steps": ["color_balance"], "output": {"tile": 64}}
DRIVER = """
import time
from bigenhance._cluster.connect import connect
from bigenhance._cluster.capacity import Workers
from bigenhance._config.cluster import Config
try:
    with connect(Config(), Workers(2, 1, None)):
        print("ready", flush=True)
        time.sleep(90)
except KeyboardInterrupt:
    print("stopped")
"""


def joined(config):
    return connect(load_config(config), None)


@pytest.fixture(scope="module")
def empty(tmp_path_factory):
    with running_scheduler(tmp_path_factory.mktemp("empty"), workers=0) as running:
        yield running


@pytest.fixture(scope="module")
def encrypted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("encrypted")
    with running_scheduler(folder, tls=certificate(folder)) as running:
        yield running


@pytest.mark.parametrize("name", ["scheduler", "encrypted"])
@pytest.mark.slow
def test_a_run_on_a_scheduler_gives_the_apis_result(name, request, scan, tmp_path):
    running = request.getfixturevalue(name)
    record = bigenhance.run(PIPELINE, scan[0], tmp_path / "out.zarr", config=running.config())
    assert_array_equal(pixels(tmp_path / "out.zarr"), bigenhance.color_balance(scan[1], tile=64))
    assert running.address in str(record)
    assert ".pem" not in str(record)


def test_a_callers_client_wins_and_stays_open(scan, tmp_path):
    config = {"cluster": {"kind": "slurm"}}
    with Client(processes=False, n_workers=1, set_as_default=False, **LOOPBACK) as client:
        bigenhance.run(PIPELINE, scan[0], tmp_path / "out.zarr", config=config, client=client)
        assert client.submit(abs, -1).result() == 1
    assert_array_equal(pixels(tmp_path / "out.zarr"), bigenhance.color_balance(scan[1], tile=64))
    with pytest.raises(InputError, match="must be open"), connect(load_config(None), None, client):
        pass


def test_wrong_certificates_are_named(encrypted, tmp_path):
    ours, other = encrypted.tls, certificate(tmp_path)
    for keys, message in [
        ({"tls": other}, "signed its certificate and ours"),
        ({"tls": other | {"ca_file": ours["ca_file"]}}, "signed its certificate and ours"),
        ({"tls": ours | {"key": other["key"]}}, "cannot use cluster.tls.cert and key"),
        ({"tls": ours | {"ca_file": "absent.pem"}}, "absent.pem: No such file"),
        ({"tls": None}, "needs a tls:// address and cluster.tls"),
        ({"tls": None, "address": encrypted.address.replace("tls", "tcp")}, "needs a tls://"),
    ]:
        with (
            pytest.raises(BigenhanceError, match=message),
            joined(encrypted.config(wait=1, **keys)),
        ):
            pass


def test_a_port_that_never_answers_is_given_up():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        keys = {"kind": "scheduler", "address": f"127.0.0.1:{silent.getsockname()[1]}", "wait": 0.5}
        with pytest.raises(BigenhanceError, match="cannot connect"), joined({"cluster": keys}):
            pass


def test_waiting_for_workers_ends(empty):
    with pytest.raises(BigenhanceError, match=r"no worker for 0\.2 s"):  # noqa: SIM117
        with joined(empty.config(wait=0.2)):
            pass


def test_waiting_for_local_workers_ends():
    config = load_config({"cluster": {"workers": 1, "wait": 0.05}})
    workers = planned_workers(config, [Stage("", 1, 0)])
    with pytest.raises(BigenhanceError, match=r"raise cluster\.wait"), connect(config, workers):
        pass
    until(lambda: not multiprocessing.active_children(), 30)


def test_other_software_on_a_worker_is_named(empty, tmp_path):
    (tmp_path / "bigenhance.py").write_text("raise ImportError('not installed')")
    (tmp_path / "numba-0.1.dist-info").mkdir()
    (tmp_path / "numba-0.1.dist-info/METADATA").write_text("Name: numba\nVersion: 0.1\n")
    with empty.worker(PYTHONPATH=str(tmp_path)), joined(empty.config()) as connection:
        client = connection.client
        checked = CheckedWorkers(client, wait=0.1)
        with pytest.raises(BigenhanceError, match=r"worker tcp:.* cannot import bigenhance"):
            checked.require({}, {})
        (tmp_path / "bigenhance.py").write_text("__version__ = '0.0'")
        with pytest.raises(BigenhanceError, match=r"worker tcp:.* has bigenhance 0\.0, not"):
            checked.require({}, {})
        client.run(exec, f"import bigenhance; bigenhance.__version__ = {bigenhance.__version__!r}")
        checked.require({}, {})
        assert "numba 0.1" in checked.notices[-1]

        class Fatal:
            def __reduce__(self):
                return os._exit, (1,)

        with pytest.raises(BigenhanceError, match=r"no worker for 0\.1 s \(cluster.wait\)$"):
            checked.require({"the input": Fatal()}, {})


def test_batches_get_a_process_for_each_cpu(monkeypatch):
    monkeypatch.setattr("dask.system.CPU_COUNT", 3)
    monkeypatch.setattr("bigenhance._cluster.capacity.memory_limit", lambda: 2**34)
    workers = planned_workers(load_config(None), [Stage("", 1, 0)], processes=True)
    assert (workers.count, workers.threads, workers.in_process) == (3, 1, False)


@pytest.mark.parametrize("moment", ["starting", *slowly("ready")])
def test_ctrl_c_to_the_group_is_quiet_and_leaves_nothing(moment):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", DRIVER], start_new_session=True, **pipes) as run:
        if moment == "ready":
            run.stdout.readline()
        until(lambda: len(psutil.Process(run.pid).children()) >= 3)
        os.killpg(run.pid, signal.SIGINT)
        assert run.communicate(timeout=90) == ("stopped\n", "")
    until(lambda: not members({run.pid}))


class Argument:
    pass


def test_the_driver_keeps_nothing_of_ended_tasks():
    def kept():
        gc.collect()
        return sum(type(each) is Argument for each in gc.get_objects())

    with connect(Config(), Workers(1, 1, None, in_process=True)) as connection:
        for _ in range(20):
            connection.client.submit(id, Argument(), pure=False).result()
        assert until(lambda: kept() < 5, seconds=10)
