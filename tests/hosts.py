"""Separate hosts on one machine, and a real S3 server on one of them. It needs root.

Each host has its own network, name, processes and working disk. They meet on a bridge inside a
private network, which the calling thread joins as the driver's host, and which has no way out.
"""

import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from slurm import command, private_network, require, wait_for

_WEED = os.environ.get("WEED", "weed")
_BRIDGE, _NETWORK = "bridge0", "10.11.14"
_NAMESPACES = "--net", "--uts", "--pid", "--mount-proc", "--fork", "--kill-child"
# Waits until it has been given its network interface.
_BOOT = """
set -e
name=$1 address=$2 disk=$3 && shift 3
echo && read plugged_in && exec >&2
hostname $name
ip link set lo up && ip address add $address/24 dev eth0 && ip link set eth0 up
mount -t tmpfs none "$disk" && cd "$disk"
TMPDIR=$disk exec "$@"
"""


@dataclass(frozen=True)
class Host:
    name: str
    address: str

    def plug(self, connected):
        command("ip", "link", "set", self.name, "up" if connected else "down")

    def listens(self, port):
        with socket.socket() as probe:
            probe.settimeout(1)
            return probe.connect_ex((self.address, port)) == 0


class Network(ExitStack):
    """``folder`` is the driver's disk, and holds the logs. Each host has an empty one there."""

    def __init__(self, folder: Path):
        super().__init__()
        self.folder, self._numbers = folder, iter(range(2, 255))

    def start(self, name, words, **environment):
        """A new host that runs one command, in which ``{}`` stands for its address."""
        host = Host(name, f"{_NETWORK}.{next(self._numbers)}")
        boot = "sh", "-c", _BOOT, "boot", name, host.address, self.folder
        process = subprocess.Popen(
            ["unshare", *_NAMESPACES, *boot, *(word.format(host.address) for word in words)],
            env=os.environ | environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.enter_context((self.folder / f"{name}.log").open("w")),
        )
        self.enter_context(process)
        self.callback(process.kill)
        process.stdout.readline()
        peer = "peer", "name", "eth0", "netns", str(process.pid)
        command("ip", "link", "add", name, "master", _BRIDGE, "up", "type", "veth", *peer)
        process.stdin.write(b"\n")
        process.stdin.flush()
        return host

    def start_s3(self, key, secret):
        """SeaweedFS. Returns its endpoint."""
        user = {"name": "test", "actions": ["Admin", "Read", "List", "Write"]}
        user["credentials"] = [{"accessKey": key, "secretKey": secret}]
        serve = (
            'printf %s "$USERS" > users.json && exec "$WEED" server -dir=. -ip={0} -ip.bind={0} '
            "-s3 -s3.config=users.json -master.telemetry=false -master.volumeSizeLimitMB=256 "
            "-volume.max=32"
        )
        users = json.dumps({"identities": [user]})
        host = self.start("store", ["sh", "-c", serve], USERS=users, WEED=_WEED)
        wait_for(lambda: host.listens(8333), "SeaweedFS did not start", self.folder / "store.log")
        return f"http://{host.address}:8333"

    def start_dask(self, name, *words):
        """It is started again when it ends, as a worker does once its scheduler has dropped it."""
        own = "--host={}", "--no-dashboard", "--dashboard-address=127.0.0.1:0"
        again = "sh", "-c", 'for _ in $(seq 20); do "$@"; done', "again"
        return self.start(name, [*again, sys.executable, "-m", "dask", *words, *own])


@contextmanager
def separate_hosts(folder):
    require("ip", "unshare", _WEED)
    with private_network(), Network(folder) as network:
        command("ip", "link", "add", _BRIDGE, "up", "type", "bridge")
        command("ip", "address", "add", f"{_NETWORK}.1/24", "dev", _BRIDGE)
        yield network
