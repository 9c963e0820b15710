"""dask-jobqueue's real clusters, with stand-ins for the queues' commands."""

import os
import subprocess
import sys
import time

import dask.config
import psutil
import pytest
from clusters import listening, slurm, until  # noqa: F401
from numpy.testing import assert_array_equal
from running import pixels

import bigenhance
from bigenhance import BigenhanceError
from bigenhance._connect import connect, planned_workers
from bigenhance._engine.plan import Stage
from bigenhance._pipeline.load import load_config


@pytest.fixture
def queue(slurm):  # noqa: F811
    return slurm


def submitted(kind="slurm", scratch=None, **keys):
    keys = {"kind": kind, "threads_per_worker": 1, "wait": 90, **keys}
    config = load_config({"cluster": keys, "scratch": scratch})
    return connect(config, planned_workers(config, [Stage("", 1, 0)]))


def test_a_run_on_slurm_gives_the_apis_result(queue, scan, tmp_path):
    pipeline = {"steps": ["color_balance"], "output": {"tile": 64}}
    config = {"cluster": {"kind": "slurm", "wait": 90}}
    bigenhance.run(pipeline, scan[0], tmp_path / "out.zarr", config=config)
    assert_array_equal(pixels(tmp_path / "out.zarr"), bigenhance.color_balance(scan[1], tile=64))
    assert len(queue.jobs()) == 1
    until(lambda: not queue.processes())


def test_a_fixed_count_stays_on_loopback_and_replaces_retired_workers(queue):
    site = {"distributed.deploy.lost-worker-timeout": "0.1s", "jobqueue.slurm.interface": "absent"}
    with dask.config.set(site), submitted(lifetime=4) as connection:
        first = set(connection.client.nthreads())
        assert listening([psutil.Process(), *queue.processes()]) == {"127.0.0.1"}
        assert not connection.description["tls"]
        until(lambda: set(connection.client.nthreads()) - first)
    assert len(queue.jobs()) >= 2
    assert "worker-lifetime-reached" in (queue.folder / "log").read_text()
    until(lambda: not queue.processes())


def test_an_interface_brings_tls_and_work_brings_workers(queue, tmp_path):
    scratch = tmp_path / "Jo's scans"
    with submitted(interface="lo", max_workers=2, scratch=str(scratch)) as connection:
        client = connection.client
        assert (connection.workers.count, len(queue.jobs())) == (2, 1)
        assert connection.description["tls"]
        [key] = scratch.glob("*/*")
        assert not (key.stat().st_mode | key.parent.stat().st_mode) & 0o077
        work = client.map(time.sleep, [0.5] * 200, pure=False)
        until(lambda: len(client.nthreads()) == 2)
        assert all(address.startswith("tls://") for address in client.nthreads())
        assert listening([psutil.Process(), *queue.processes()]) == {"127.0.0.1"}
        client.cancel(work)
    assert not list(scratch.iterdir())
    until(lambda: not queue.processes())


def test_jobs_that_never_start_are_cancelled(queue):
    queue.install("sbatch", f"#!/bin/sh\necho $$ | tee -a {queue.folder}/queued\n")
    queue.install("scancel", f"#!/bin/sh\necho $1 >> {queue.folder}/cancelled\n")
    with pytest.raises(BigenhanceError, match="no worker for 1 s"), submitted(workers=3, wait=1):
        pass
    queued, cancelled = [(queue.folder / n).read_text().split() for n in ("queued", "cancelled")]
    assert len(queued) == 3
    assert sorted(queued) == sorted(cancelled)


def test_ctrl_c_during_a_submission_cancels_its_job(queue, tmp_path):
    queue.install("sbatch", f"#!/bin/sh\nkill -INT {os.getpid()}\nsleep 0.5\necho 7\n")
    queue.install("scancel", f"#!/bin/sh\necho $1 >> {queue.folder}/cancelled\n")
    with pytest.raises(KeyboardInterrupt), submitted(tls=True, scratch=str(tmp_path)):
        pass
    assert (queue.folder / "cancelled").read_text() == "7\n"
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:.*memory_per_core_property_name")
@pytest.mark.parametrize(
    ("kind", "commands", "expected"),
    [
        ("slurm", "sbatch scancel", ["#SBATCH -p q", "-A lab", "-t 26:30:00", "--mem=1G"]),
        ("pbs", "qsub qdel", ["#PBS -q q", "-A lab", "walltime=26:30:00", "#PBS -x y"]),
        ("moab", "msub canceljob", ["#PBS -q q", "-A lab", "ncpus=1:mem=1024MB"]),
        ("sge", "qsub qdel", ["#$ -q q", "-P lab", "h_rt=26:30:00"]),
        ("lsf", "bsub bkill", ["#BSUB -q q", '-P "lab"', "-W 26:30\n"]),
        ("oar", "oarsub oardel", ["-q q", "--project lab", "walltime=26:30:00", "--stderr="]),
        ("htcondor", "condor_submit condor_rm", ["accounting_group = lab", "\nx = y\n"]),
    ],
)
def test_each_queue_gets_its_script_and_its_refusal_is_shown(queue, kind, commands, expected):
    script = queue.folder / "script"
    read = {"lsf": "cat", "oar": 'echo "$@"'}.get(kind, 'cat "$1"')
    for name in commands.split():
        queue.install(name, f"#!/bin/sh\n{read} > {script}\necho no such account >&2\nexit 1\n")
    keys = {"directives": ["x=y"]} if kind == "htcondor" else {"directives": ["-x y"], "queue": "q"}
    keys |= {"account": "lab", "walltime": "26:30:00", "log_directory": str(queue.folder)}
    refusal = f"^{commands.split()[0]} refused the job: no such account$"
    with pytest.raises(BigenhanceError, match=refusal), submitted(kind, **keys):
        pass
    for text in [*expected, "--host 127.0.0.1", "--lifetime 81567.000s"]:
        assert text in script.read_text()


def test_missing_tools_are_named(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(BigenhanceError, match="sbatch was not found"), submitted():
        pass
    monkeypatch.setitem(sys.modules, "dask_jobqueue", None)
    with pytest.raises(BigenhanceError, match=r'pip install "\.\[jobqueue\]"'), submitted():
        pass


def test_imports_are_late_and_leave_dasks_folder_alone(tmp_path):
    code = """
import sys, types, bigenhance._connect
assert not {"distributed", "dask_jobqueue"} & sys.modules.keys()
from bigenhance._engine import jobqueue
jobqueue._cluster_class(types.SimpleNamespace(kind="slurm", tls=False))
"""
    environment = {**os.environ, "DASK_CONFIG": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    assert not list(tmp_path.iterdir())
