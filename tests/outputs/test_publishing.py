"""Wherever publishing stops, the next run leaves the old output or the new, and harms nothing."""

import errno
import os
import random
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count, cycle
from pathlib import Path

import pytest
import zarr
from object_store import bucket, intercept, memory_bucket, object_store  # noqa: F401
from pictures import textured
from running import slowly

from bigenhance import BigenhanceError, InputError
from bigenhance._cluster.hosts import ThisThread
from bigenhance._config.load import load_pipeline
from bigenhance._jobs import job as jobs
from bigenhance._jobs.job import Job
from bigenhance._outputs import publishing
from bigenhance._storage import locks, parallel, s3, storage

OPERATIONS = [
    *((os, name) for name in ("replace", "unlink", "rmdir", "mkdir", "fsync")),
    *((s3, name) for name in ("put", "upload", "upload_new", "copy", "remove")),
]
NEIGHBOUR, OWN = {"neighbour.txt": b"the user's"}, b"the user's own"


@dataclass
class Scene:
    """An output's folder. The old reel is longer than the new, and shares its first frame."""

    inputs: Path
    root: Path
    name: str

    def run(self, which, overwrite=False):
        pipeline = load_pipeline({"steps": [], "output": {"md5": which == "old"}})
        job = Job.prepare(pipeline, self.inputs / f"{which}.zarr", self.root / self.name, None)
        return job.run(ThisThread({}), overwrite)[0]

    def files(self):
        names = list(storage.listing(self.root))
        data = parallel.thread_map(lambda name: storage.read_bytes(self.root / name), names)
        return dict(zip(names, data, strict=True))

    def restore(self, files):
        storage.remove(self.root)
        parallel.thread_map(lambda name: storage.write_bytes(self.root / name, files[name]), files)

    def published(self):
        return {name: data for name, data in self.files().items() if ".partial" not in name}


def without_record(files):
    """Each run has its own id, which the record and the manifest hold."""
    own = ".provenance.json", ".sha256", "out.zarr/zarr.json"
    return {name: b"" if name.endswith(own) else data for name, data in files.items()}


@pytest.fixture
def scene(request, tmp_path, monkeypatch):
    place, name = request.param.split()
    frames = textured((6, 7, 4)).transpose(2, 0, 1)
    chosen = {"old": [0, 1, 2], "new": [0, 3]} if "%" in name else {"old": [1], "new": [3]}
    for which, numbers in chosen.items():
        zarr.create_array(tmp_path / f"{which}.zarr", data=frames[numbers], dimension_names="tyx")
    monkeypatch.setattr(locks, "_alive", lambda lease: False)  # its holder is this very process
    store, _, staged = place.partition("-")
    if staged:  # as a large output is: in the bucket, and not on a disk
        monkeypatch.setattr(jobs, "_MOST_BUILT_APART", 0)
    fixtures = {"disk": "tmp_path", "moto": "bucket", "memory": "memory_bucket"}
    base = request.getfixturevalue(fixtures[store])
    return Scene(tmp_path, storage.locate(f"{base}/out"), name)


@contextmanager
def before_each_operation(action, during="publish"):
    """Call ``action`` before every change to storage, in and after a function of publishing."""
    begun, turn, inside = threading.Event(), threading.RLock(), []

    def watched(function):
        def operation(*arguments, **keys):
            with turn:
                if begun.is_set() and not inside:
                    inside.append(None)
                    try:
                        action()
                    finally:
                        inside.clear()
                return function(*arguments, **keys)

        return operation

    with pytest.MonkeyPatch.context() as patch:
        start = getattr(publishing, during)
        patch.setattr(publishing, during, lambda *given: begun.set() or start(*given))
        for module, name in OPERATIONS:
            patch.setattr(module, name, watched(getattr(module, name)))
        yield


def states_of(scene, run, during="publish"):
    """What a kill at each operation would leave."""
    states = []

    def keep():
        if (files := scene.files()) not in states:
            states.append(files)

    with before_each_operation(keep, during), suppress(InputError):
        run()
    return states


def check_next_run(scene, how, old, new):
    """One of the things that a user may do next. ``old`` and ``new`` are the whole outputs."""
    if how == "own":
        own = scene.name.replace("%d", "1") + "/0" * scene.name.endswith(".zarr")
        storage.remove(scene.root / own.partition("/")[0])
        storage.write_bytes(scene.root / own, OWN)
        with pytest.raises(InputError, match=r"[Mm]ove it"):
            scene.run("new", overwrite=True)
        assert scene.published().items() >= ({own: OWN} | NEIGHBOUR).items()
    elif how == "again":
        scene.run("new", overwrite=True)
        assert without_record(scene.files()) == new
    else:
        with suppress(InputError):  # the other one is there
            scene.run(how)
        found = scene.published()
        assert found == old or without_record(found) == new or (how == "old" and old == NEIGHBOUR)
        assert how == "new" or found.keys() > NEIGHBOUR.keys()


def started(scene, has_old):
    """The files of the old output and of the new, with the old in place."""
    scene.restore(NEIGHBOUR)
    scene.run("new")
    new = without_record(scene.files())
    scene.restore(NEIGHBOUR)
    if has_old:
        scene.run("old")
    return scene.files(), new


ON_DISK = ["disk out.zarr", "disk out.tif", "disk %d.png"]
IN_BUCKETS = [
    *("memory out.zarr", "memory %d.png", "memory-staged out.tif"),
    *("moto-staged out.zarr", "moto %d.png"),
]
NEXT = ["again", "new", "old", "own"]


@pytest.mark.parametrize("has_old", [False, True])
@pytest.mark.parametrize(
    ("scene", "tries"),
    [
        *((scene, 1) for scene in (*ON_DISK, "memory out.tif")),
        *(pytest.param(scene, len(NEXT), marks=pytest.mark.slow) for scene in ON_DISK),
        *(pytest.param(scene, 1, marks=pytest.mark.slow) for scene in IN_BUCKETS),
    ],
    indirect=["scene"],
)
def test_a_kill_at_every_operation(scene, tries, has_old):
    old, new = started(scene, has_old)
    states = states_of(scene, lambda: scene.run("new", overwrite=True))
    assert len(states) >= 8 or (len(states) == 7 and not has_old)  # built on a disk, for a bucket
    hows = cycle(random.Random(len(states)).sample(NEXT, len(NEXT)))
    for state in states:
        for _ in range(tries):
            scene.restore(state)
            check_next_run(scene, next(hows), old, new)


@pytest.mark.parametrize("scene", [*ON_DISK, "memory out.tif"], indirect=True)
@pytest.mark.slow
def test_a_second_kill_while_the_first_is_mended(scene):
    old, new = started(scene, has_old=True)
    rng = random.Random(0)
    for first in states_of(scene, lambda: scene.run("new", overwrite=True)):
        scene.restore(first)
        states = states_of(scene, lambda: scene.run("old"), during="_recover")
        for second in rng.sample(states, min(len(states), 2)):
            scene.restore(second)
            check_next_run(scene, rng.choice(NEXT), old, new)


@pytest.mark.parametrize("scene", ["disk out.zarr"], indirect=True)
@pytest.mark.parametrize("has_old", [False, True])
def test_a_damaged_note_leaves_a_store_whole(scene, has_old):
    _, new = started(scene, has_old)
    note = "out.zarr.partial/placing"
    states = [s for s in states_of(scene, lambda: scene.run("new", overwrite=True)) if note in s]
    assert len(states) > 2
    for state in states:
        scene.restore(state | {note: bytes(9)})
        scene.run("new", overwrite="out.zarr/zarr.json" not in state)
        assert without_record(scene.files()) == new


@pytest.mark.parametrize(
    "scene", [ON_DISK[1], *slowly(*ON_DISK[::2], "memory out.tif")], indirect=True
)
def test_an_error_at_any_operation_leaves_one_whole_output_at_once(scene):
    old, new = started(scene, has_old=True)
    for failing in count():
        scene.restore(old)
        calls = count()

        def refuse(calls=calls, failing=failing):
            if next(calls) == failing:
                raise PermissionError(errno.EACCES, "Permission denied")

        with before_each_operation(refuse), suppress(BigenhanceError, PermissionError):
            scene.run("new", overwrite=True)
        assert scene.published() == old or without_record(scene.published()) == new
        if next(calls) <= failing:
            break
    assert failing > 8


@pytest.mark.parametrize("scene", ["disk out.zarr"], indirect=True)
def test_a_failed_overwrite_is_no_licence_for_a_later_run(scene):
    started(scene, has_old=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(storage, "move", lambda *_: os.read(-1, 1))
        with pytest.raises(BigenhanceError, match="work is kept"):
            scene.run("new", overwrite=True)
    with pytest.raises(InputError, match="use --overwrite"):
        scene.run("new")
    check_next_run(scene, "own", None, None)


@pytest.mark.parametrize("scene", ON_DISK, indirect=True)
def test_the_new_output_is_on_disk_before_the_old_one_moves(scene, monkeypatch):
    started(scene, has_old=True)
    flushed, at_first_move = set(), []
    fsync, move = os.fsync, storage.move
    monkeypatch.setattr(os, "fsync", lambda file: flushed.add(os.fstat(file).st_ino) or fsync(file))
    monkeypatch.setattr(storage, "move", lambda *a: at_first_move.append({*flushed}) or move(*a))
    scene.run("new", overwrite=True)
    made = [path for path in scene.root.rglob("*") if path.name not in NEIGHBOUR]
    assert {path.stat().st_ino for path in made} <= at_first_move[0]
    assert scene.root.stat().st_ino in flushed


def at_each_request(scene, monkeypatch, start, intrude):
    """Run again and again, and ``intrude`` one request later each time. Yields any error."""
    due = []

    def handle(method, keys, send):
        if due and due.pop():
            intrude()
        return send()

    intercept(monkeypatch, handle)
    for number in count():
        scene.restore(start)
        due[:], failure = [True] + [False] * number, None
        try:
            scene.run("new")
        except BigenhanceError as error:
            failure = error
        if due:
            return
        yield failure


@pytest.mark.parametrize("scene", ["memory out.tif"], indirect=True)
@pytest.mark.parametrize("name", ["out.tif", "out.tif.provenance.json"])
def test_a_file_that_appears_at_any_moment_in_a_bucket_is_kept(scene, monkeypatch, name):
    made = []

    def create():
        made.append(storage.create_exclusive(scene.root / name, OWN))

    for failure in at_each_request(scene, monkeypatch, NEIGHBOUR, create):
        assert bool(failure) == made[-1]
        assert not failure or scene.files() == NEIGHBOUR | {name: OWN}
    assert set(made) == {True, False}


@pytest.mark.parametrize("scene", ["memory out.tif"], indirect=True)
def test_of_two_runs_in_a_bucket_one_leaves_its_whole_output(scene, monkeypatch):
    old, new = started(scene, has_old=True)
    monkeypatch.setattr(locks, "_alive", lambda lease: True)
    won = []

    def rival():
        try:
            won.append(bool(scene.run("old")))
        except InputError:
            won.append(False)

    for failure in at_each_request(scene, monkeypatch, NEIGHBOUR, rival):
        assert bool(failure) == won[-1]
        found = {name: data for name, data in scene.files().items() if not name.endswith(".md5")}
        assert found["out.tif"] == (old if failure else new)["out.tif"]
        assert found.keys() == new.keys()
        scene.run("old" if failure else "new")  # which finds it up to date
    assert set(won) == {True, False}


@pytest.mark.parametrize("number", [errno.ENOSYS, 524])
def test_a_disk_without_locks_gets_a_lease(tmp_path, monkeypatch, number):
    def unsupported(*_):
        raise OSError(number, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    monkeypatch.setattr(locks, "_RENEWAL_SECONDS", 0.1)
    with locks.held(tmp_path / "work"), pytest.raises(locks.Busy), locks.held(tmp_path / "work"):
        pass
    assert not list(tmp_path.iterdir())
