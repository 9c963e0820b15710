"""A worker that does not see the run's files gets no task, however late it joins.

Paths lead through /proc/self/cwd, so that each process has its own files under the same names.
"""

import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
import tifffile
from clusters import forked_worker, running_scheduler, until
from distributed import Client, WorkerPlugin
from numpy.testing import assert_array_equal
from pictures import textured

import bigenhance
from bigenhance._engine.workspace import Workspace
from bigenhance._storage.receipts import Receipt

HERE = Path("/proc/self/cwd")
NAMES = [f"{n}.tif" for n in range(6)]
pytestmark = pytest.mark.skipif(not HERE.exists(), reason="needs Linux's /proc")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A client, the folder of its one good worker, and that of a worker that comes and goes."""
    ours, theirs = tmp_path_factory.mktemp("ours"), tmp_path_factory.mktemp("theirs")
    with (
        running_scheduler(ours, workers=0) as running,
        forked_worker(ours, running.address),
        Client(running.address, set_as_default=False) as client,
    ):
        client.wait_for_workers(1)
        yield client, ours, theirs


@pytest.fixture
def folders(cluster, monkeypatch):
    """Both workers' folders, which at first share the input and the outputs."""
    client, ours, theirs = cluster
    monkeypatch.chdir(ours)
    for name in ("in", "out"):
        for place in (ours / name, theirs / name):
            place.unlink() if place.is_symlink() else shutil.rmtree(place, ignore_errors=True)
        (ours / name).mkdir()
        (theirs / name).symlink_to(ours / name)
    for seed, name in enumerate(NAMES):
        tifffile.imwrite(ours / "in" / name, textured((40, 50), seed=seed))
    return client, ours, theirs


def private(ours, theirs, name):
    (theirs / name).unlink()
    return shutil.copytree(ours / name, theirs / name)


def run_with_a_late_worker(client, theirs, joined, *arguments, **keys):
    """The first worker is kept busy until ``joined`` holds. Gives the tasks of the late one."""

    class Counter(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing":
                Path("tasks").touch()

    def occupy(dask_worker):
        dask_worker.free = threading.Event()
        dask_worker.executors["default"].submit(dask_worker.free.wait, 90)

    (theirs / "tasks").unlink(missing_ok=True)
    client.register_plugin(Counter(), name="counter")
    [first] = client.run(occupy)
    with ExitStack() as stack:
        run = stack.enter_context(ThreadPoolExecutor(1)).submit(
            bigenhance.run, *arguments, client=client, **keys
        )
        stack.callback(client.run, lambda dask_worker: dask_worker.free.set(), workers=[first])
        until(lambda: run.done() or any(client.processing().values()))
        stack.enter_context(forked_worker(theirs, client.scheduler.address, "--name=late"))
        until(lambda: run.done() or joined())
        client.run(lambda dask_worker: dask_worker.free.set(), workers=[first])
        result, had_tasks = run.result(), (theirs / "tasks").exists()
        # Once the run is over, the worker is free for others.
        assert client.submit(os.getcwd, workers=["late"], pure=False).result(60) == str(theirs)
    until(lambda: len(client.nthreads()) == 1)
    return result, had_tasks


def assert_all_right(ours):
    for seed, name in enumerate(NAMES):
        expected = bigenhance.equalize(textured((40, 50), seed=seed))
        assert_array_equal(tifffile.imread(ours / "out" / name), expected)
    assert len(list((ours / "out").iterdir())) == 3 * len(NAMES)


@pytest.mark.slow
def test_a_private_output_folder(folders, caplog):
    client, ours, theirs = folders
    private(ours, theirs, "out")
    arguments = "equalize", HERE / "in", f"{HERE}/out/"
    summary, had_tasks = run_with_a_late_worker(client, theirs, lambda: caplog.messages, *arguments)
    assert (summary["written"], had_tasks) == (len(NAMES), False)
    assert "(late) gets no task: it cannot see the outputs' folder" in caplog.messages[0]
    assert_all_right(ours)


def test_an_input_that_differs_in_one_pixel(folders, caplog):
    client, ours, theirs = folders
    image = textured((300, 400))
    tifffile.imwrite(ours / "in/large.tif", image)
    other = private(ours, theirs, "in") / "large.tif"
    tifffile.memmap(other)[40, 7] ^= 1
    shutil.copystat(ours / "in/large.tif", other)
    arguments = "equalize", HERE / "in/large.tif", HERE / "out/a.tif"
    record, had_tasks = run_with_a_late_worker(
        client, theirs, lambda: caplog.messages, *arguments, set=["output.tile=64"]
    )
    assert not had_tasks
    assert "cannot see the input" in record["notices"][0]
    assert "another file is there" in record["notices"][0]
    assert_array_equal(tifffile.imread(ours / "out/a.tif"), bigenhance.equalize(image))


def test_a_named_file_that_differs(folders, caplog):
    client, ours, theirs = folders
    (ours / "in/look.cube").write_text("LUT_1D_SIZE 2\n1 1 1\n0 0 0\n")
    (private(ours, theirs, "in") / "look.cube").write_text("LUT_1D_SIZE 2\n0 0 0\n1 1 1\n")
    tifffile.imwrite(ours / "large.tif", image := textured((300, 400)))
    pipeline = {"steps": [{"lut": HERE / "in/look.cube"}], "output": {"tile": 64}}
    record, had_tasks = run_with_a_late_worker(
        client, theirs, lambda: caplog.messages, pipeline, ours / "large.tif", HERE / "out/a.tif"
    )
    assert not had_tasks
    assert "cannot see the pipeline's file" in record["notices"][0]
    assert_array_equal(tifffile.imread(ours / "out/a.tif"), 255 - image)


def test_a_true_copy_is_admitted_and_each_image_of_a_batch_is_checked(folders, caplog):
    client, ours, theirs = folders
    copy = private(ours, theirs, "in")
    for name in NAMES[1:]:
        tifffile.imwrite(copy / name, textured((40, 50), seed=99))
    arguments = "equalize", HERE / "in", f"{HERE}/out/"
    _, had_tasks = run_with_a_late_worker(client, theirs, (theirs / "tasks").exists, *arguments)
    assert had_tasks
    assert "(late) gets no task: it cannot see the input" in caplog.text
    assert_all_right(ours)


def test_the_driver_confirms_each_image_of_a_batch(folders, caplog):
    """The late worker shares the batch's folder, but not those below it."""
    client, ours, theirs = folders
    (theirs / "elsewhere").mkdir(exist_ok=True)
    (ours / "elsewhere").mkdir(exist_ok=True)
    for name in NAMES:
        (ours / "out" / name[0]).symlink_to(HERE / "elsewhere")
    arguments = "equalize", HERE / "in", HERE / "out/{stem}/{name}"
    wrote = lambda: list((theirs / "elsewhere").glob("*.sha256"))  # noqa: E731
    summary, _ = run_with_a_late_worker(client, theirs, wrote, *arguments)
    assert summary["written"] == len(list((ours / "elsewhere").glob("*.tif"))) == len(NAMES)
    assert "(late) gets no task" in caplog.text


def test_the_driver_confirms_each_file_of_an_image(tmp_path):
    workspace = Workspace(tmp_path / "out.zarr", "identity")
    workspace.new.mkdir(parents=True)
    for name in ("whole", "cut", "stray"):
        (workspace.new / name).write_bytes(b"123")
    whole = Receipt(3, 0)
    assert workspace.confirm({"new/whole": whole, "new/cut": whole}) == {
        "whole": whole,
        "cut": whole,
    }
    assert not (workspace.new / "stray").exists()
    with pytest.raises(bigenhance.BigenhanceError, match="2 of the files that workers wrote"):
        workspace.confirm({"new/whole": whole, "new/cut": Receipt(4, 0), "new/lost": whole})
