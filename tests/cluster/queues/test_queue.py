"""Job scripts and the queues' commands, with stand-ins. tests/cluster has a real Slurm."""

import asyncio
import os
import re
import signal
import subprocess
import sys

import dask.config
import pytest
from clusters import news, queue_config, submitted  # noqa: F401

from bigenhance import BigenhanceError, InputError
from bigenhance._cluster import start as cluster
from bigenhance._cluster.connect import job_script
from bigenhance._cluster.queues import commands as jobcommands
from bigenhance._cluster.queues import watch as jobwatch
from bigenhance._config.load import load_config

pytestmark = pytest.mark.filterwarnings("ignore:.*memory_per_core_property_name")


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Puts shell scripts on PATH as commands. They run in the test's folder."""
    folder = tmp_path / "bin"
    folder.mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(jobwatch, "_SOON", 0.1)

    def write(**scripts):
        for name, script in scripts.items():
            (folder / name).write_text(f"#!/bin/sh\n{script}\n")
            (folder / name).chmod(0o755)

    return write


@pytest.mark.parametrize("status", ["echo down >&2; exit 1", "sleep 60", "echo nonsense"])
@pytest.mark.slow
def test_a_broken_status_command_loses_no_job(install, tmp_path, monkeypatch, news, status):  # noqa: F811
    monkeypatch.setattr(jobcommands, "_SECONDS", 1)
    install(qsub="echo $$ | tee -a queued", qdel="echo $@ >> cancelled", qstat=status)
    with (
        pytest.raises(BigenhanceError, match="no worker for 2 s"),
        submitted("pbs", workers=3, wait=2),
    ):
        pass
    queued, cancelled = [(tmp_path / name).read_text().split() for name in ("queued", "cancelled")]
    assert len(queued) == 3
    assert queued == cancelled
    assert news().count("cannot ask pbs") == ("nonsense" not in status)


def test_logs_show_dying_jobs_on_a_queue_with_no_status_command(install):
    install(oarsub='for last; do :; done; sh -c "$last"; echo OAR_JOB_ID=$$', oardel="")
    message = r"(?s)job \d+, was lost \(its script ended\).*ends:\n  oh no\n  cluster.prologue"
    with (
        pytest.raises(BigenhanceError, match=message),
        submitted("oar", prologue=["echo oh no; false"]),
    ):
        pass


def test_a_held_job_is_named_and_replaced_until_the_run_stops(install, monkeypatch, news):  # noqa: F811
    monkeypatch.setattr(jobwatch, "_LONGEST_PAUSE", 0)
    install(
        condor_submit='echo $$.0 5 Out of disk >> jobs; echo "1 job(s) submitted to cluster $$."',
        condor_q="cat jobs",
        condor_rm="",
    )
    with (
        pytest.raises(BigenhanceError, match=r"was lost \(held: Out of disk\)"),
        submitted("htcondor", wait=20),
    ):
        pass
    assert "lost (held: Out of disk)" in news()


def test_the_config_overrules_sbatch_variables(install, tmp_path, monkeypatch):
    """sbatch takes its command line first, then its variables, and last the script's options."""
    monkeypatch.setenv("SBATCH_RESERVATION", "site")
    install(sbatch='printf "%s|" "$SBATCH_RESERVATION" "$@" > seen; exit 1', scancel="")
    directives = ["--qos=long  # a remark", "--comment='a b'"]
    with (
        pytest.raises(BigenhanceError, match=r"^sbatch refused"),
        submitted(account="lab", queue="q", directives=directives),
    ):
        pass
    seen = (tmp_path / "seen").read_text()
    assert seen.startswith("site|-J|bigenhance|-p|q|-A|lab|-n|1|--cpus-per-task=1|--mem=1G|")
    assert re.search(r"\|-t\|01:00:00\|-o\|.*\|--qos=long\|--comment=a b\|[^|]+\.sh\|$", seen)


def test_ctrl_c_during_a_submission_cancels_its_job(install, tmp_path):
    install(qsub=f"kill -INT {os.getpid()}; sleep 0.5; echo 7", qdel="echo $@ >> cancelled")
    with pytest.raises(KeyboardInterrupt), submitted("pbs", tls=True, scratch="scratch"):
        pass
    assert (tmp_path / "cancelled").read_text() == "7\n"
    assert not list((tmp_path / "scratch").iterdir())


def test_a_hangup_is_put_off():
    events = []
    before = signal.signal(signal.SIGHUP, lambda *_: events.append("hangup"))
    try:
        with cluster.uninterrupted():
            signal.raise_signal(signal.SIGHUP)
            events.append("closed")
    finally:
        signal.signal(signal.SIGHUP, before)
    assert events == ["closed", "hangup"]


@pytest.mark.parametrize(
    ("kind", "commands", "expected"),
    [
        ("pbs", "qsub qdel", ["#PBS -q q", "-A lab", "walltime=26:30:00", "#PBS -V\n#PBS -x y"]),
        ("moab", "msub canceljob", ["#PBS -q q", "-A lab", "ncpus=1:mem=1024MB", "#PBS -V"]),
        ("sge", "qsub qdel", ["#$ -q q", "-P lab", "h_rt=26:30:00", "#$ -V"]),
        ("lsf", "bsub bkill", ["#BSUB -q q", '-P "lab"', "-W 26:30\n"]),
        ("oar", "oarsub oardel", ["-q q", "--project lab", "walltime=26:30:00", "--stderr="]),
        (
            "htcondor",
            "condor_submit condor_rm",
            ["accounting_group = lab", "\nx = y\n", "\ngetenv = true\n"],
        ),
    ],
)
def test_each_queue_gets_its_script_and_its_refusal_is_shown(
    install, tmp_path, kind, commands, expected
):
    read = {"lsf": "cat", "oar": 'echo "$@"'}.get(kind, 'cat "$1"')
    install(**dict.fromkeys(commands.split(), f"{read} > script; echo no such account >&2; exit 1"))
    keys = {"directives": ["x=y"]} if kind == "htcondor" else {"directives": ["-x y"], "queue": "q"}
    keys |= {"account": "lab", "walltime": "26:30:00", "log_directory": "logs"}
    refusal = f"^{commands.split()[0]} refused the job: no such account$"
    with pytest.raises(BigenhanceError, match=refusal), submitted(kind, **keys):
        pass
    for text in [*expected, "--host 127.0.0.1", f"exec >>{tmp_path}/logs/worker-"]:
        assert text in (tmp_path / "script").read_text()
    assert (tmp_path / "logs").is_dir()


@pytest.mark.parametrize(
    ("kind", "listing", "phases"),
    [
        (
            "slurm",
            "1|PENDING||a|ReqNodeNotAvail, UnavailableNodes:n1\n2|COMPLETING|n1|a|None\n"
            "3|OUT_OF_MEMORY|n1|a|OutOfMemory\n4|PENDING||a|launch failed requeued held",
            "pending ending failed stuck",
        ),
        (
            "pbs",
            "Job id  Name  User  Time Use S Queue\n------ ---- ---- -------- - -----\n"
            "1.head  bigenhance  jo  0 Q workq \n2.head.exa*  bigenhance  jo  00:00:07 R workq",
            "pending running",
        ),
        (
            "sge",
            "job-ID prior name user state submit/start at queue slots\n-----\n"
            "  1 0.0 bigenhance jo hqw 01/02/2026 10:00:00  1\n"
            "  2 0.5 bigenhance jo r   01/02/2026 10:00:00 all.q@n1 1\n"
            "  3 0.5 bigenhance jo Eqw 01/02/2026 10:00:00  1",
            "pending running stuck",
        ),
        ("lsf", "1 PEND\n2 RUN\n3 EXIT\n4 UNKWN", "pending running ended pending"),
        (
            "htcondor",
            "1.0 5 Out of disk\n2.0 2 undefined\n3.0 3 undefined\n4.0 5 Spooling input data files",
            "stuck running ended pending",
        ),
    ],
)
def test_listings_are_read(install, kind, listing, phases):
    install(**{jobcommands.LISTINGS[kind].command.split()[0]: f"echo '{listing}'"})
    found = asyncio.run(jobcommands.statuses(kind))
    assert {float(job): s.phase for job, s in found.items()} == dict(enumerate(phases.split(), 1))


@pytest.mark.parametrize(
    ("ending", "key"),
    [
        ("a|QOSMaxWallDurationPerJobLimit", "walltime"),
        ("a|AssocMaxCpuPerJobLimit", "threads_per_worker"),
        ("a|QOSMaxMemoryPerJob", "memory_per_worker"),
        ("a|QOSMaxJobsPerUserLimit", None),
        ("a|QOSMaxCpuPerUserLimit", None),
        ("a|AssocGrpCPUMinutesLimit", None),
        ("a,b|PartitionTimeLimit", None),
    ],
)
def test_only_limits_on_a_single_job_name_a_key(install, ending, key):
    install(squeue=f"echo '1|PENDING||{ending}'")
    assert asyncio.run(jobcommands.statuses("slurm"))["1"].key == key


def test_a_script_is_shown_without_a_queue_or_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", "")
    with dask.config.set({"jobqueue.slurm.log-directory": "logs"}):
        script = job_script(*queue_config(interface="ib9", walltime="26:30:00", account="lab"))
    for text in ("-t 26:30:00", "-A lab", "tls://SCHEDULER_ADDRESS", "--tls-key KEY_FILE"):
        assert text in script
    assert f"#SBATCH -o {tmp_path}/logs/%j.log" in script
    assert not list(tmp_path.iterdir())
    assert job_script(load_config(None), None) is None


def test_the_prologue_follows_dasks_and_keeps_its_meaning(tmp_path):
    site = {
        "jobqueue.slurm.job-script-prologue": ["A=site"],
        "jobqueue.slurm.python": "printenv B #",
    }
    prologue = ["#SBATCH --hold", """export B="$A's $(echo 100%)" # a remark"""]
    with dask.config.set(site):
        script = job_script(*queue_config(prologue=prologue, log_directory=str(tmp_path)))
    subprocess.run(["sh", "-c", script], env={**os.environ, "SLURM_JOB_ID": "7"}, check=True)
    assert (tmp_path / "7.log").read_text().startswith("site's 100%\n")
    assert "\n#SBATCH --hold" not in script
    with pytest.raises(InputError, match=r"cluster.prologue\[0\] must be one line"):
        queue_config(prologue=["a\nb"])


@pytest.mark.parametrize(("walltime", "seconds"), [("00:01:00", 40), ("01:00:00", 3240)])
def test_the_default_lifetime_leaves_time_to_start(walltime, seconds):
    assert queue_config(walltime=walltime)[0].cluster.lifetime_seconds == seconds


def test_missing_tools_are_named(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(BigenhanceError, match="sbatch was not found"), submitted():
        pass
    monkeypatch.setitem(sys.modules, "dask_jobqueue", None)
    with pytest.raises(BigenhanceError, match=r'pip install "\.\[jobqueue\]"'), submitted():
        pass
    with pytest.raises(BigenhanceError, match="needs the jobqueue extra"):
        job_script(*queue_config())


def test_imports_are_late_and_leave_dasks_folder_alone(tmp_path):
    code = """
import sys, bigenhance._cluster.connect
assert not {"distributed", "dask_jobqueue"} & sys.modules.keys()
from bigenhance._cluster.queues import script
script.job_class("slurm")
"""
    environment = {**os.environ, "DASK_CONFIG": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    assert not list(tmp_path.iterdir())
