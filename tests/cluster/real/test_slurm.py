"""Runs whose workers are jobs of a real Slurm."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import dask.config
import psutil
import pytest
from clusters import listening, submitted, until
from numpy.testing import assert_array_equal
from running import pixels
from slurm import ADDRESS, INTERFACE, command, queued

import bigenhance
from bigenhance import BigenhanceError

pytestmark = pytest.mark.usefixtures("slurm", "news")


def outcomes(connection):
    return [job["outcome"] for job in connection.queue.jobs()]


def test_a_run_in_an_awkward_folder_gives_the_apis_result(slurm, scan, monkeypatch, news):
    folder = slurm / """Jo's "100%j" $(scans) \\ #1"""
    folder.mkdir()
    monkeypatch.chdir(folder)
    pipeline = {"steps": ["color_balance"], "output": {"tile": 64}}
    config = {"cluster": {"kind": "slurm", "tls": True, "wait": 90}}
    bigenhance.run(pipeline, scan[0], "out.zarr", config=config)
    assert_array_equal(pixels("out.zarr"), bigenhance.color_balance(scan[1], tile=64))
    assert re.search(r"job (\d+): submitted\n.*job \1.*: started", news(), re.DOTALL)
    until(lambda: not queued())
    assert [path.name for path in (*slurm.iterdir(), *folder.iterdir())] == [
        folder.name,
        "out.zarr",
    ]


def test_a_job_with_a_private_output_folder_is_replaced(slurm, scan, tmp_path):
    """The first job's Python starts with an empty file system on that folder."""
    (out := slurm / "out").mkdir()
    hidden = f'mount -t tmpfs none {out} && exec {sys.executable} "$@"'
    (python := tmp_path / "python").write_text(
        f"#!/bin/sh\nmkdir {tmp_path}/first && exec unshare --mount sh -c '{hidden}' sh \"$@\"\n"
        f'exec {sys.executable} "$@"\n'
    )
    python.chmod(0o755)
    with dask.config.set({"jobqueue.slurm.python": str(python)}):
        config = {"cluster": {"kind": "slurm", "wait": 90}}
        record = bigenhance.run("equalize", scan[0], out / "a.zarr", config=config)
    first, second = record["cluster"]["jobs"]
    assert f"of job {first['id']} gets no task: it cannot see the output" in record["notices"][0]
    assert second["started"]
    assert_array_equal(pixels(out / "a.zarr"), bigenhance.equalize(scan[1]))


def test_a_failing_prologue_stops_the_run_with_its_log(slurm):
    prologue = ["echo 'no module named python/9' >&2 && false && true", "touch went-on"]
    with pytest.raises(BigenhanceError) as caught, submitted(workers=3, prologue=prologue):
        pass
    [logs] = slurm.iterdir()
    [job] = re.findall(r"job (\d+) on \S+, was lost \(FAILED\)", str(caught.value))
    assert str(caught.value).endswith(
        f"{logs}/{job}.log, ends:\n  no module named python/9\n  cluster.prologue[0] failed"
    )
    until(lambda: not queued())


def test_too_long_a_wall_time_is_named(slurm):
    message = r"job \d+ can never start \(PartitionTimeLimit\)\. Change cluster\.walltime"
    with pytest.raises(BigenhanceError, match=message), submitted(queue="short", wait=30):
        pass
    assert not queued()
    assert not list(slurm.iterdir())


def test_a_refusal_is_shown():
    with pytest.raises(BigenhanceError, match="invalid partition"), submitted(queue="absent"):
        pass


def test_a_cancelled_pending_job_is_replaced(news, monkeypatch):
    monkeypatch.setenv("SQUEUE_PARTITION", "short")  # a user's habit, which must hide nothing
    with submitted(workers=2, threads_per_worker=5) as connection:
        monkeypatch.delenv("SQUEUE_PARTITION")
        [job] = queued("--states=PENDING")
        until(lambda: f"job {job}: pending (Resources)" in news())
        command("scancel", job)
        until(lambda: set(queued("--states=PENDING")) - {job})
        until(lambda: outcomes(connection) == [None, "lost (CANCELLED)", None])
    assert f"job {job}: lost (CANCELLED)" in news()
    assert news().count(f"job {job}: pending (Resources)") == 1


def test_cancelled_running_jobs_are_replaced(slurm):
    with submitted(workers=2) as connection:
        client = connection.client
        until(lambda: len(client.nthreads()) == 2)
        first = list(queued())
        command("scancel", *first)
        until(lambda: len(outcomes(connection)) == 4)
        assert client.submit(abs, -1).result(90) == 1
        connection.queue.check()
        jobs = json.loads(json.dumps(connection.queue.jobs()))
    assert {job["id"] for job in jobs[:2]} == set(first)
    for job in jobs[:2]:
        assert (job["outcome"], bool(job["node"])) == ("lost (CANCELLED)", True)
        assert job["submitted"] <= job["started"] <= job["ended"]
    [logs] = slurm.iterdir()
    assert "CANCELLED" in (logs / f"{first[0]}.log").read_text()


def test_a_lone_worker_with_results_retires_and_is_replaced_at_once(slurm):
    with submitted(lifetime=3) as connection:
        client = connection.client
        assert listening([psutil.Process()]) == {"127.0.0.1"}
        held = client.submit(os.getenv, "SLURM_JOB_ID")
        first = held.result(90)
        until(lambda: len(outcomes(connection)) > 1, seconds=6)
        until(lambda: first not in queued(), seconds=20)
        assert queued("--states=all")[first] == "COMPLETED"
        assert held.result(90) != first
        assert set(outcomes(connection)) <= {"retired", None}
    assert not list(slurm.iterdir())


def test_unfit_workers_are_replaced_until_that_is_pointless():
    dismissed = set()

    def dismiss_all(connection):
        for worker in connection.client.scheduler_info()["workers"].values():
            dismissed.add(connection.queue.dismiss(worker["name"], "it cannot see the input"))
        connection.queue.check()

    with submitted() as connection:
        with pytest.raises(BigenhanceError, match=r"was lost \(it cannot see the input\)"):
            until(lambda: dismiss_all(connection))
        until(lambda: not queued())
        assert dismissed == {job["id"] for job in connection.queue.jobs()}
    assert len(dismissed) == 3


def test_an_interface_brings_tls_and_work_brings_workers(slurm, monkeypatch, news):
    monkeypatch.setattr(
        "bigenhance._cluster.connect.find_spec", lambda name: True
    )  # as if with bokeh
    with submitted(interface=INTERFACE, max_workers=2) as connection:
        client = connection.client
        assert (connection.workers.count, len(queued())) == (2, 1)
        [key] = slurm.glob(".*/*.pem")
        assert not (key.stat().st_mode | key.parent.stat().st_mode) & 0o077
        work = client.map(time.sleep, [0.5] * 200, pure=False)
        until(lambda: len(client.nthreads()) == 2)
        assert all(address.startswith(f"tls://{ADDRESS}:") for address in client.nthreads())
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        processes = [psutil.Process(), *workers, *(worker.parent() for worker in workers)]
        assert listening(processes) == {ADDRESS, "127.0.0.1"}
        [dashboard] = re.findall(r"dashboard: (http://127\.0\.0\.1:\d+)/status", news())
        assert build_opener(ProxyHandler({})).open(f"{dashboard}/health").read() == b"ok"
        client.cancel(work)
    assert not list(slurm.iterdir())
    until(lambda: not queued())


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGHUP], ids=lambda stop: stop.name)
def test_a_signal_leaves_no_job_and_no_key(slurm, scan, stop):
    keys = {"kind": "slurm", "workers": 2, "threads_per_worker": 5, "tls": True}
    Path("c.yaml").write_text(json.dumps({"cluster": keys | {"prologue": ["sleep 90"]}}))
    arguments = "run", "ace", "-i", scan[0], "-o", "out.zarr", "-c", "c.yaml"
    with subprocess.Popen([sys.executable, "-m", "bigenhance", *arguments]) as process:
        try:
            until(lambda: sorted(queued().values()) == ["PENDING", "RUNNING"])
            assert list(slurm.rglob("*.pem"))
        finally:
            process.send_signal(stop)
    assert process.returncode == 128 + stop
    until(lambda: not queued(), seconds=20)
    assert not list(slurm.rglob("*.pem"))


def test_the_manuals_run_is_submitted_with_sbatch(slurm, scan, monkeypatch):
    manual = (Path(__file__).parents[3] / "docs/guides/cluster.md").read_text()
    for name in ("restore.sh", "site.yaml"):
        [text] = re.findall(rf"(?s)`{name}`:\n\n```\w+\n(.*?)```", manual)
        Path(name).write_text(text.replace("ib0", INTERFACE))
    scan[0].rename("scan.tif")
    Path("venv/bin").mkdir(parents=True)
    # What the manual takes from the site. It also notes what each job has inherited.
    Path("venv/bin/activate").write_text(
        f"bigenhance() {{ '{sys.executable}' -m bigenhance \"$@\"; }}\n"
        "module() { env > env-$SLURM_JOB_ID; }; export -f module\n"
    )
    monkeypatch.setenv("HOME", str(slurm))
    monkeypatch.setenv("BASH_FUNC_module%%", "() { :; }")
    [job] = re.findall(r"\d+", command("sbatch", "restore.sh"))
    until(lambda: job not in queued(), seconds=180)
    assert queued("--states=all")[job] == "COMPLETED", Path(f"restore-{job}.log").read_text()
    assert_array_equal(pixels("scan.zarr"), bigenhance.ace(scan[1]))
    until(lambda: not queued())
    inherited = Path(f"env-{int(job) + 1}").read_text()
    assert "SLURM_CPUS_PER_TASK=4\n" in inherited
    assert "SLURM_MEM_PER_CPU" not in inherited
