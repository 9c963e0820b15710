"""The speed-up from one single-threaded worker to two, and the costs that larger clusters scale by.

python benchmarks/scaling.py FOLDER [SIDE]
"""

import shutil
import sys
import time
from pathlib import Path

from distributed import Client
from on_disk import command, make_scan

import bigenhance
from bigenhance._formats import read_record


def scheduler_seconds(folder: Path) -> float:
    """What a tile costs the driver and scheduler, from a run in very small tiles."""
    make_scan(folder / "tiny.zarr", (1024, 1024))
    ports = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", **ports) as client:
        start = time.process_time()
        settings = ["output.tile=32"]
        bigenhance.run("ace", folder / "tiny.zarr", folder / "t.zarr", client=client, set=settings)
        spent = time.process_time() - start
    shutil.rmtree(folder / "tiny.zarr")
    shutil.rmtree(folder / "t.zarr")
    return spent / 32**2


def main(folder: str, side: str = "16384") -> None:
    source, target = Path(folder, f"scan-{side}.zarr"), Path(folder, "result.zarr")
    if made := not source.exists():
        make_scan(source, (int(side), int(side)))
    whole, working = {}, {}
    for workers in (1, 2):
        sizes = f"--set=cluster.workers={workers}", "--set=cluster.threads_per_worker=1"
        whole[workers], _ = command("run", "ace", "-i", source, "-o", target, *sizes)
        record = read_record(target)
        working[workers] = sum(stage["seconds"] for stage in record["stages"])
        print(f"{workers}: {whole[workers]:.1f} s, of which {working[workers]:.1f} s in stages")
        for stage in record["stages"] * (workers == 1):
            print(f"  {stage['name']:14} {stage['tasks']:5} tasks {stage['seconds']:6.2f} s")
        shutil.rmtree(target)
    print(f"speed-up: {whole[1] / whole[2]:.2f} whole, {working[1] / working[2]:.2f} in stages")
    print(f"bytes: {record['input']['bytes']:,} in, {record['output']['data_bytes']:,} out")
    print(f"driver and scheduler: {1e3 * scheduler_seconds(Path(folder)):.1f} ms a tile")
    if made:
        shutil.rmtree(source)


if __name__ == "__main__":
    main(*sys.argv[1:])
