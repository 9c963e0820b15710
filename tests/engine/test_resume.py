"""Runs that are cut short give the same bits as one that is not."""

import errno
import os
import random
import signal
import subprocess
import time
from collections import Counter
from functools import partial
from pathlib import Path

import psutil
import pytest
import zarr
from distributed import Client, Status, WorkerPlugin
from forked import forked_workers
from pictures import textured
from running import COMMAND, LOOPBACK, command, contents, prepare, slowly
from tornado.ioloop import PeriodicCallback

import bigenhance
from bigenhance._cluster.hosts import ThisThread
from bigenhance._engine import checkpoints, execute
from bigenhance._engine.planning import program
from bigenhance._engine.workspace import Workspace, Written
from bigenhance._formats.record import read_record
from bigenhance._formats.zarr.chunks import Chunks
from bigenhance._formats.zarr.sink import ZarrWriter
from bigenhance._formats.zarr.source import ZarrReader
from bigenhance._storage import faults, storage

PIPELINE = {"steps": ["ace", "retinex"], "output": {"tile": 200}}
TILES = 20


def shards(store):
    return {p.relative_to(store): p.read_bytes() for p in store.glob("**/c/**/*") if p.is_file()}


def tasks(record):
    return {stage["name"]: stage["tasks"] for stage in record["stages"] if stage["tasks"]}


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    zarr.create_array(folder / "in.zarr", data=textured((790, 930, 3)), chunks=(128, 128, 3))
    (folder / "steps.yaml").write_text(str(PIPELINE))
    record = bigenhance.run(PIPELINE, folder / "in.zarr", folder / "out.zarr")
    assert tasks(record)["write"] == TILES
    return folder


def assert_same(output, undisturbed):
    expected, record = read_record(undisturbed / "out.zarr"), read_record(output)
    assert shards(output) == shards(undisturbed / "out.zarr")
    assert record["statistics"] == expected["statistics"]
    assert record["output"]["sha256"] == expected["output"]["sha256"]
    assert not Path(f"{output}.partial").exists()


@pytest.mark.parametrize("workers", [2, *slowly(1, 4)])
def test_any_number_of_workers(undisturbed, tmp_path, workers):
    config = {"cluster": {"workers": workers}}
    with forked_workers():
        bigenhance.run(PIPELINE, undisturbed / "in.zarr", tmp_path / "out.zarr", config=config)
    assert_same(tmp_path / "out.zarr", undisturbed)


@pytest.mark.slow
def test_a_worker_killed_in_each_stage(undisturbed, tmp_path):
    stages = ["input_digest", "ace_histogram", "ace_convolve", "ace_extremes", "retinex_moments"]
    stages += ["retinex_pool", "retinex_convolve", "retinex_extremes", "write", "pyramid_s1"]
    marks = str(tmp_path)

    def wait_for_the_nanny():
        """It gives up on a worker that dies while starting."""
        while not os.path.exists(f"{marks}/{os.getpid()}.started"):
            time.sleep(0.01)

    def announce(nannies):
        for nanny in nannies:
            if (worker := nanny.process) and worker.status == Status.running:
                (tmp_path / f"{worker.pid}.started").touch()

    class Killer(WorkerPlugin):
        def setup(self, worker):
            worker.executors["default"].submit(wait_for_the_nanny)

        def transition(self, key, start, finish, **_):
            if finish == "memory" and (stage := key[0].split("-")[0]) in stages:
                try:
                    open(f"{marks}/{stage}.killed", "x").close()
                except FileExistsError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

    patient = {"scheduler_kwargs": {"allowed_failures": 20, "dashboard": False}}
    keys = {"n_workers": 2, "threads_per_worker": 1, "set_as_default": False}
    with forked_workers(), Client(**keys, **LOOPBACK, **patient) as client:
        watch = PeriodicCallback(partial(announce, client.cluster.workers.values()), 50)
        client.loop.add_callback(watch.start)
        client.register_plugin(Killer())
        bigenhance.run(PIPELINE, undisturbed / "in.zarr", tmp_path / "out.zarr", client=client)
    assert {path.stem for path in tmp_path.glob("*.killed")} == set(stages)
    assert_same(tmp_path / "out.zarr", undisturbed)


def started(undisturbed, output, marks, *more):
    """A run in its own process group, once it has left this many more completion marks."""
    line = [
        *COMMAND,
        "run",
        undisturbed / "steps.yaml",
        "-i",
        undisturbed / "in.zarr",
        "-o",
        output,
    ]

    def count():
        found = os.walk(f"{output}.partial")
        return sum(name.endswith(".done") for _, _, names in found for name in names)

    wanted = count() + marks
    process = psutil.Popen(
        [*line, *more], stderr=subprocess.PIPE, text=True, start_new_session=True
    )
    while process.poll() is None and count() < wanted:
        time.sleep(0.002)
    return process


@pytest.mark.slow
def test_the_whole_run_killed_at_random_moments(undisturbed, tmp_path):
    output, rng = tmp_path / "out.zarr", random.Random(0)
    for _ in range(4):
        process = started(undisturbed, output, rng.randint(5, 28))
        os.killpg(process.pid, signal.SIGKILL)
        process.communicate()
        assert not output.exists()
    for asking in ("verify", "info"):
        assert "unfinished" in command(asking, output, status=1).stderr
    record = bigenhance.run(PIPELINE, undisturbed / "in.zarr", output)
    assert "ace-histogram" not in tasks(record)
    assert_same(output, undisturbed)


@pytest.mark.parametrize("stop", [signal.SIGINT, *slowly(signal.SIGTERM, signal.SIGHUP)])
def test_signals_stop_cleanly_and_leave_no_workers(undisturbed, tmp_path, stop):
    process = started(undisturbed, tmp_path / "out.zarr", 10, "--set", "cluster.workers=2")
    children = process.children(recursive=True)
    assert len(children) >= 2
    # A terminal sends Ctrl-C and its hanging up to the whole group.
    (os.kill if stop == signal.SIGTERM else os.killpg)(process.pid, stop)
    _, said = process.communicate(timeout=60)
    assert said.endswith("stopped: run the same command to go on\n")
    assert "Traceback" not in said
    assert process.returncode == 128 + stop
    assert all(child.status() == "zombie" for child in psutil.wait_procs(children, 10)[1])
    bigenhance.run(PIPELINE, undisturbed / "in.zarr", tmp_path / "out.zarr")
    assert_same(tmp_path / "out.zarr", undisturbed)


def fill_the_disk(source, output, after, pipeline=PIPELINE, **keys):
    """Run until a number of tiles are written."""
    write, tickets = ZarrWriter.write, iter(range(after))

    def until_full(*arguments):
        if next(tickets, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device", "shard")
        write(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ZarrWriter, "write", until_full)
        with pytest.raises(bigenhance.BigenhanceError, match=r"disk .* full.*run the same command"):
            bigenhance.run(pipeline, source, output, **keys)


def test_a_run_stopped_near_its_end_repeats_only_the_unfinished_tiles(undisturbed, tmp_path):
    source, output = undisturbed / "in.zarr", tmp_path / "out.zarr"
    fill_the_disk(source, output, TILES - 3)
    [metadata] = tmp_path.glob("out.zarr.partial/new/*/out.zarr/image/zarr.json")
    metadata.with_name("half-written.partial").write_bytes(b"as a killed task leaves it")
    with Client(processes=False, set_as_default=False, **LOOPBACK) as client:
        log = client.cluster.scheduler.get_task_stream
        log()
        record = bigenhance.run(PIPELINE, source, output, client=client)
        ran = Counter(task["key"][0].split("-")[0] for task in log())
    assert {n: c for n, c in tasks(record).items() if "grain" not in n} == {
        "write": 3,
        "pyramid s1": 1,
    }
    assert ran["write"] == 3
    rest = sum(count for name, count in ran.items() if "grain" not in name)
    assert rest < TILES  # by the scheduler's own count, with marks read back and merges
    assert_same(output, undisturbed)
    assert not list(output.rglob("*.partial"))


def test_changed_parameters_or_input_start_afresh(undisturbed, tmp_path, client, caplog):
    source, output = tmp_path / "in.zarr", tmp_path / "out.zarr"
    image = zarr.open_array(undisturbed / "in.zarr", mode="r")[:]
    array = zarr.create_array(source, data=image, chunks=(128, 128, 3))
    fill_the_disk(source, output, 5, set=["ace.alpha=2"])
    array[:9] = 0
    fill_the_disk(source, output, 10, client=client)
    array[:9] = image[:9]
    record = bigenhance.run(PIPELINE, source, output, client=client)
    assert tasks(record)["write"] == TILES
    assert_same(output, undisturbed)
    first, second = (line for line in caplog.messages if "is discarded" in line)
    assert first.endswith("the input and the pipeline changed")
    assert second.endswith("discarded: the input changed")
    assert record["notices"] == [second]


def test_a_run_that_cannot_start_keeps_all_work(undisturbed, tmp_path):
    source, output = undisturbed / "in.zarr", tmp_path / "out.zarr"
    bigenhance.run({"steps": []}, source, output)
    fill_the_disk(source, output, TILES - 1, overwrite=True)
    before = contents(tmp_path)
    tls = {"ca_file": "mistyped.pem", "cert": "mistyped.pem"}
    scheduler = {"cluster": {"kind": "scheduler", "address": "tls://127.0.0.1:1", "tls": tls}}
    with Client(processes=False, memory_limit="310MiB", set_as_default=False, **LOOPBACK) as small:
        for message, keys in [
            ("mistyped.pem", {"config": scheduler, "overwrite": True}),
            ("mistyped.pem", {"config": scheduler, "overwrite": True, "set": ["ace.alpha=2"]}),
            ("does not fit", {"set": ["cluster.memory_per_worker=310MiB"], "overwrite": True}),
            ("does not fit", {"client": small, "overwrite": True}),
            ("use --overwrite", {}),
        ]:
            with pytest.raises(bigenhance.InputError, match=message):
                bigenhance.run(PIPELINE, source, output, **keys)
            assert contents(tmp_path) == before
    assert tasks(bigenhance.run(PIPELINE, source, output, overwrite=True))["write"] == 1


def test_work_in_another_scratch_folder_is_named(undisturbed, tmp_path):
    source, output = undisturbed / "in.zarr", tmp_path / "out.zarr"
    fill_the_disk(source, output, 1, config={"scratch": str(tmp_path / "fast")})
    [notice] = bigenhance.run(PIPELINE, source, output)["notices"]
    assert f"kept its work in {tmp_path}/fast/" in notice


def test_losing_all_workers_repeats_no_finished_task(undisturbed, tmp_path):
    moments = {"ace_histogram": 12, "retinex_pool": 12, "write": 8}
    log = str(tmp_path / "ended")

    class Killer(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "memory" and start == "executing":
                with open(log, "a+") as file:
                    stage = key[0].split("-")[0]
                    file.write(f"{stage} {key[2]}\n")
                    file.seek(0)
                    count = [line.split()[0] for line in file].count(stage)
                if moments.get(stage) == count:
                    os.kill(os.getpid(), signal.SIGKILL)

    keys = {"n_workers": 1, "threads_per_worker": 1, "set_as_default": False}
    with forked_workers(), Client(**keys, **LOOPBACK) as client:
        client.register_plugin(Killer())
        bigenhance.run(PIPELINE, undisturbed / "in.zarr", tmp_path / "out.zarr", client=client)
        assert not any("bigenhance" in name for name in client.cluster.scheduler.plugins)
    ended = Counter(Path(log).read_text().splitlines())
    for stage in ("ace_convolve", *moments):
        assert {n for task, n in ended.items() if task.startswith(f"{stage} ")} <= {
            3 if stage == "ace_convolve" else 1  # one for each channel
        }
    assert sum(task.startswith("write ") for task in ended) >= TILES - 1
    assert_same(tmp_path / "out.zarr", undisturbed)


def test_a_task_whose_result_was_lost_is_read_from_its_mark(tmp_path):
    workspace, calls = Workspace(tmp_path / "out.zarr", "identity"), []

    def work():
        calls.append(storage.write_bytes(workspace.scratch / "tile", b"pixels"))
        return 7

    task = checkpoints.Attempt(work, checkpoints.Checkpoint(workspace, "0"))
    assert (task(), task(), len(calls)) == (7, 7, 1)
    (workspace.scratch / "tile").write_bytes(b"pixelz")
    assert (task(), len(calls)) == (7, 2)


def test_a_task_that_kills_every_worker_ends_the_run(undisturbed, tmp_path, monkeypatch):
    class Killer(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and key[0].startswith("input_digest"):
                os.kill(os.getpid(), signal.SIGKILL)

    monkeypatch.setattr(execute, "_MOST_FUTILE_LOSSES", 1)
    keys = {"n_workers": 1, "threads_per_worker": 1, "set_as_default": False}
    with forked_workers(), Client(**keys, **LOOPBACK) as client:
        client.register_plugin(Killer())
        with pytest.raises(bigenhance.BigenhanceError, match=r"lost 2 times.*memory_per_worker"):
            bigenhance.run(PIPELINE, undisturbed / "in.zarr", tmp_path / "o.zarr", client=client)


@pytest.mark.slow
def test_work_whose_scratch_was_purged_is_done_again(undisturbed, tmp_path):
    source, output, scratch = undisturbed / "in.zarr", tmp_path / "out.zarr", tmp_path / "scratch"
    fill_the_disk(source, output, 5, config={"scratch": str(scratch)})
    subprocess.run(["rm", "-r", scratch], check=True)
    bigenhance.run(PIPELINE, source, output, config={"scratch": str(scratch)})
    assert_same(output, undisturbed)


def test_finished_frames_are_kept(tmp_path):
    frames = textured((40, 50, 6)).transpose(2, 0, 1)
    zarr.create_array(tmp_path / "in.zarr", data=frames, chunks=(1, 40, 50), dimension_names="tyx")
    fill_the_disk(tmp_path / "in.zarr", tmp_path / "out.zarr", 4, "ace")
    assert tasks(bigenhance.run("ace", tmp_path / "in.zarr", tmp_path / "out.zarr"))["enhance"] == 2


def test_transient_errors_are_retried(undisturbed, tmp_path, monkeypatch):
    read, seen = ZarrReader.read, set()

    def flaky(self, frame, window):
        if window not in seen:
            seen.add(window)
            raise OSError(errno.ESTALE, "Stale file handle")
        return read(self, frame, window)

    monkeypatch.setattr(ZarrReader, "read", flaky)
    monkeypatch.setattr(faults, "_PAUSES", (0,) * 5)
    bigenhance.run(PIPELINE, undisturbed / "in.zarr", tmp_path / "out.zarr")
    assert_same(tmp_path / "out.zarr", undisturbed)


def test_a_mark_cannot_run_code(tmp_path):
    class Call:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    mark = checkpoints.Checkpoint(Workspace(tmp_path / "out.zarr", "identity"), "0")
    mark.write(Written(Call(), {}))
    with pytest.raises(bigenhance.BigenhanceError, match="damaged"):
        mark.read()
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    "step", ["equalize", "screened_poisson", "hue_contrast", {"ace": {"method": "levels"}}], ids=str
)
@pytest.mark.slow
def test_every_steps_checkpoints_read_back(undisturbed, tmp_path, step):
    pipeline = PIPELINE | {"steps": ["color_balance", step]}
    fill_the_disk(undisturbed / "in.zarr", tmp_path / "out.zarr", 1, pipeline)
    [scratch] = tmp_path.glob("out.zarr.partial/scratch/*")
    kept = checkpoints.Journal(Workspace(tmp_path / "out.zarr", scratch.name))
    marks = kept.unchecked()
    assert len(marks) > 3 * TILES
    for name in marks:
        assert isinstance(kept.checkpoint(name).read(), Written)


def test_absent_chunks_are_counted_or_refused(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", data=textured((70, 90)), chunks=(32, 32))
    (tmp_path / "in.zarr/c/1/1").unlink()
    arguments = "ace", tmp_path / "in.zarr", tmp_path / "out.zarr"
    with pytest.raises(bigenhance.InputError, match="1 of the input's 9 chunks"):
        bigenhance.run(*arguments, set=["input.absent_chunks=error"])
    assert [path.name for path in tmp_path.iterdir()] == ["in.zarr"]
    assert "1 of the input's 9 chunks" in bigenhance.run(*arguments)["notices"][0]


def test_losing_every_worker_has_a_time_limit(undisturbed, tmp_path):
    class Quitter(WorkerPlugin):
        def setup(self, worker):
            self.worker = worker

        def transition(self, key, start, finish, **_):
            if finish == "memory":
                self.worker.loop.add_callback(self.worker.close)

    with Client(processes=False, n_workers=1, set_as_default=False, **LOOPBACK) as client:
        client.register_plugin(Quitter())
        with pytest.raises(bigenhance.BigenhanceError, match="no worker for 1 s"):
            bigenhance.run(
                PIPELINE,
                undisturbed / "in.zarr",
                tmp_path / "o.zarr",
                client=client,
                set=["cluster.wait=1"],
            )


def test_runs_of_tiles_give_the_same_bits_and_resume(undisturbed, tmp_path, client, monkeypatch):
    monkeypatch.setattr(program, "_MANY", 2)
    source, output = undisturbed / "in.zarr", tmp_path / "out.zarr"
    fill_the_disk(source, output, TILES - 1, client=client)
    record = bigenhance.run(PIPELINE, source, output, client=client)
    [written] = (stage for stage in record["stages"] if stage["name"] == "write")
    assert {written["tasks"], written["resumed"]} == {16, TILES - 16}
    assert_same(output, undisturbed)


def test_a_disk_that_fills_during_pooling_keeps_the_frames_that_were_read(tmp_path, monkeypatch):
    frames = textured((100, 9, 9))
    zarr.create_array(tmp_path / "in.zarr", data=frames, chunks=(1, 9, 9), dimension_names="tyx")
    job = prepare("equalize", tmp_path / "in.zarr", tmp_path / "out.zarr", ["equalize.scope=all"])
    written, write = [], checkpoints.Checkpoint.write

    def filling(mark, result):
        written.extend([mark] * mark.name.startswith("pool"))
        if len(written) > 32:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(mark, result)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints.Checkpoint, "write", filling)
        with pytest.raises(bigenhance.BigenhanceError, match=r"is full.*finished work is kept"):
            job.run(ThisThread({}), False)
    [pool] = [s for s in job.run(ThisThread({}), False)[0]["stages"] if s["name"] == "pool 1"]
    assert pool["resumed"] >= 32
    assert pool["resumed"] + pool["tasks"] == 100


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_task_that_ends_after_publishing_is_in_nobodys_way(
    scan, tmp_path, monkeypatch, overwrite
):
    """As when its worker was frozen, or cut off from the network."""
    late = []

    def noting(write):
        def call(*arguments):
            late.append(partial(write, *arguments))
            return write(*arguments)

        return call

    given = {"steps": [], "output": {"tile": 128}}, scan[0], tmp_path / "out.zarr"
    with monkeypatch.context() as patch:
        for kind in (Chunks, checkpoints.Checkpoint):
            patch.setattr(kind, "write", noting(kind.write))
        first = bigenhance.run(*given)
    for task in late:
        task()
    assert {path.name for path in tmp_path.glob("out.zarr.partial/*")} == {"new", "scratch"}
    assert (bigenhance.run(*given, overwrite=overwrite)["run_id"] != first["run_id"]) == overwrite
    assert not (tmp_path / "out.zarr.partial").exists()
