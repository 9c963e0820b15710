"""A real one-node Slurm, and a mount that keeps open, deleted files as NFS does. Both need root."""

import ctypes
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest.mock import patch

import psutil
from running import absent

INTERFACE, ADDRESS = "cluster0", "10.11.12.13"  # exist only inside the private network
_NEW_NETWORK = 0x40000000  # CLONE_NEWNET
_CONFIG = """
ClusterName=bigenhance
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
MpiDefault=none
KillWait=2
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs={cpus} RealMemory=64000
PartitionName=normal Nodes={host} MaxTime=2-0 Default=YES
PartitionName=short Nodes={host} MaxTime=10
"""


class Unavailable(Exception):
    """This machine lacks a program or a right."""


@contextmanager
def or_skip(part):
    with ExitStack() as stack:
        try:
            entered = stack.enter_context(part)
        except Unavailable as reason:
            absent(str(reason))
        yield entered


def command(*words):
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True).stdout


def queued(*options):
    """The state of each job that has not ended, by id."""
    listing = command("squeue", "--noheader", "--format=%i %T", *options)
    return dict(line.split() for line in listing.splitlines())


def cancel_all():
    command("scancel", "--user=root")
    wait_for(lambda: not queued(), "the cancelled jobs did not end")


@contextmanager
def real_slurm(cpus=8):
    """Slurm, for this thread and the threads and processes that it starts within the block.

    Slurm listens on every address, so they all move to a network of their own, with no way out.
    CPUs are counted but not enforced. The partition `short` allows ten minutes.
    """
    require("ip", "munged", "mungekey", "slurmctld", "slurmd", "sbatch")
    with ExitStack() as stack:
        stack.enter_context(private_network())
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        folder.chmod(0o755)
        host = socket.gethostname().partition(".")[0]
        (folder / "slurm.conf").write_text(_CONFIG.format(host=host, folder=folder, cpus=cpus))
        (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")  # v2 needs systemd
        stack.enter_context(patch.dict(os.environ, SLURM_CONF=str(folder / "slurm.conf")))
        log = folder / "daemons.log"
        command("mungekey", "--create", f"--keyfile={folder}/munge.key-file")
        files = [
            f"--{n}={folder}/munge.{n}" for n in ("socket", "key-file", "pid-file", "seed-file")
        ]
        stack.enter_context(_daemon(log, "munged", "--foreground", *files))
        wait_for((folder / "munge.socket").exists, "munged did not start", log)
        stack.enter_context(_daemon(log, "slurmctld", "-D"))
        stack.enter_context(_daemon(log, "slurmd", "-D"))
        wait_for(lambda: "idle\n" in command("sinfo", "-ho%t"), "Slurm's node is not idle", log)
        stack.callback(cancel_all)
        yield


@contextmanager
def bindfs(folder, *options, name="mount"):
    """A mount inside `folder`. Its files stay in ``folder / "disk"``."""
    require("bindfs", "umount")
    if not os.access("/dev/fuse", os.W_OK):
        raise Unavailable("needs /dev/fuse")
    disk, mount = folder / "disk", folder / name
    disk.mkdir(exist_ok=True)
    mount.mkdir()
    log = folder / "bindfs.log"
    with _daemon(log, "bindfs", "-f", *options, disk, mount) as process:
        wait_for(lambda: mount.is_mount() or process.poll() is not None, "bindfs hangs", log)
        if not mount.is_mount():
            raise Unavailable(f"needs the right to mount: {log.read_text()}")
        try:
            yield mount
        finally:
            command("umount", "--lazy", mount)


def require(*programs):
    if not psutil.LINUX or os.geteuid():
        raise Unavailable("needs root on Linux")
    if missing := [program for program in programs if not shutil.which(program)]:
        raise Unavailable(f"needs {', '.join(missing)}")


def wait_for(condition, complaint, log=None):
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"{complaint}\n{log.read_text() if log else ''}")
        time.sleep(0.1)


@contextmanager
def private_network():
    """A namespace with no name, which goes with the last process in it."""
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as before:
        if libc.unshare(_NEW_NETWORK):
            raise Unavailable(f"needs a network namespace: {os.strerror(ctypes.get_errno())}")
        try:
            command("ip", "link", "set", "lo", "up")
            # Also for getaddrinfo, which finds nothing on a machine with only 127.0.0.1.
            command("ip", "address", "add", ADDRESS, "dev", "lo", "label", INTERFACE)
            yield
        finally:
            libc.setns(before.fileno(), _NEW_NETWORK)


@contextmanager
def _daemon(log, *words):
    with open(log, "a") as output:
        # Out of Ctrl-C's reach, so that it is still there to cancel the jobs.
        process = subprocess.Popen(words, stdout=output, stderr=output, start_new_session=True)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
