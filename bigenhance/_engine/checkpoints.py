"""Checkpoints. Each holds a finished task's result and receipts for the files that it wrote,
so that the task need not run again."""

import hashlib
import io
import pickle
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, is_dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import cloudpickle

from bigenhance._engine.workspace import Files, Workspace, Written
from bigenhance._errors import BigenhanceError
from bigenhance._storage import parallel, storage
from bigenhance._storage.faults import retried
from bigenhance._storage.receipts import Receipt
from bigenhance._storage.versions import Versions
from bigenhance.steps._registry import is_from_a_steps_package

_SUFFIX = ".done"
_NUMPY_PARTS = {"_frombuffer", "_reconstruct", "dtype", "ndarray", "scalar"}
_RECORDS = {
    "Frame",
    "SharedValue",
    "Receipt",
    "Side",
    "Written",
}  # what a checkpoint may hold, besides steps' classes
_BATCH_BYTES, _BATCH_FILES = 2**28, 256  # the most that one task checks
_CARRIED_VERSIONS = 2**10  # bytes
_script_classes: ContextVar[tuple[type, ...]] = ContextVar("classes", default=())

# Runs picklable jobs, and yields their results as they end.
RunEach = Callable[[str, list[Callable[[], Any]]], Iterator[tuple[int, Any]]]


@contextmanager
def holding(classes: tuple[type, ...]) -> Iterator[None]:
    """Checkpoints that are planned within this may also hold these data classes of a script.

    No worker could import them, so they travel with the task, and the file has only their places.
    """
    token = _script_classes.set(classes)
    try:
        yield
    finally:
        _script_classes.reset(token)


class Damaged(BigenhanceError):
    """A checkpoint fails its checksum, or cannot be unpickled."""


@dataclass(frozen=True)
class Checkpoint:
    workspace: Workspace
    name: str
    suffix: str = _SUFFIX  # another is for what the driver writes, which is no finished work
    classes: tuple[type, ...] = field(default_factory=_script_classes.get)

    @property
    def path(self) -> Path:
        return self.workspace.scratch / f"{self.name}{self.suffix}"

    def write(self, written: Written) -> None:
        body = _dumps(written, self.classes)
        retried(lambda: storage.write_bytes(self.path, self._checksum(body) + body))

    def read(self) -> Written:
        data = memoryview(retried(lambda: storage.read_bytes(self.path)))
        with suppress(Exception):
            if data[:4] == self._checksum(data[4:]):
                return _DataOnly(data[4:], self.classes).load()
        raise Damaged(f"{self.path} was damaged during the run")

    def _checksum(self, body: bytes | memoryview) -> bytes:
        return zlib.crc32(body, zlib.crc32(self.name.encode())).to_bytes(4)


def result_checkpoint(scope: str) -> str:
    return f"results/{scope}"


def recall(checkpoint: Checkpoint) -> Any:
    return checkpoint.read().value


@dataclass(frozen=True)
class Pinned:
    """The input's planned versions as tasks carry them. A long table stays in scratch space."""

    versions: Versions
    checkpoint: Checkpoint | None = None

    @classmethod
    def of(cls, versions: Versions, workspace: Workspace) -> "Pinned":
        if len(versions.table) <= _CARRIED_VERSIONS:
            return cls(versions)
        checkpoint = Checkpoint(
            workspace, hashlib.sha256(versions.table).hexdigest()[:16], ".versions"
        )
        checkpoint.write(Written(versions.table, {}))
        return cls(replace(versions, table=b""), checkpoint)

    def enforced(self) -> AbstractContextManager[None]:
        table = recall_cached(self.checkpoint) if self.checkpoint else self.versions.table
        return replace(self.versions, table=table).enforced()


@lru_cache(maxsize=4)
def recall_cached(checkpoint: Checkpoint, token: str = "") -> Any:
    """For a large value that many tasks take. Its name or ``token`` must identify it."""
    return recall(checkpoint)


@dataclass(frozen=True)
class Attempt:
    """A task as a worker runs it: on the planned input, with retries, and then a checkpoint.

    A task that returns ``Written`` supplies the receipts for its own checkpoint.
    """

    function: Callable[..., Any]
    checkpoint: Checkpoint | None = None
    pinned: Pinned | None = None

    def __call__(self, *arguments: Any) -> Any:
        with self.pinned.enforced() if self.pinned else nullcontext():
            return self._result(partial(self.function, *arguments))

    def _result(self, work: Callable[[], Any]) -> Any:
        if self.checkpoint is None:
            return retried(work)
        workspace = self.checkpoint.workspace
        # dask runs a task again if the worker that held its result is lost.
        with suppress(FileNotFoundError, Damaged):
            if not damaged_files(workspace, (before := self.checkpoint.read()).files):
                return before.value
        done = retried(partial(workspace.writing, work))
        files = done.value.files if isinstance(done.value, Written) else done.files
        self.checkpoint.write(Written(done.value, files))
        return done.value


class Journal:
    """The checkpoints that a run can resume from, each checked once along with its files."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.done: set[str] = set()
        self._sound: Files = {}
        self._taken = 0
        self._slots: dict[str, set[str]] = {}  # the checkpoints' names, by slot

    @property
    def checked(self) -> int:
        """How many checkpoints and files have been found intact."""
        return self._taken + len(self._sound)

    def checkpoint(self, name: str) -> Checkpoint:
        return Checkpoint(self.workspace, name)

    def scope(self, slot: str, key: str) -> tuple[str, bool]:
        """The scope for a slot's work, and whether earlier work in that slot had to be deleted.

        ``key`` is a hash of what the work takes that may change without changing the workspace.
        """
        scope = f"{slot}@{key}"
        stale = [name for name in self._slots.pop(slot, ()) if scope not in name]
        for name in stale:
            self.done.discard(name)
            retried(partial(storage.remove, self.checkpoint(name).path))
        return scope, bool(stale)

    def unchecked(self) -> dict[str, int]:
        """The size of each unchecked checkpoint. Any that has vanished leaves ``done``."""
        found = retried(lambda: storage.listing(self.workspace.scratch))
        sizes = {n.removesuffix(_SUFFIX): s for n, (s, _) in found.items() if n.endswith(_SUFFIX)}
        self.done &= sizes.keys()
        return {name: size for name, size in sizes.items() if name not in self.done}

    def check(self, checkpoints: Mapping[str, int], run_each: RunEach) -> int:
        """Accept the sound checkpoints and delete the rest. Returns how many files are damaged."""
        workspace, claims, damaged = self.workspace, dict[str, Files](), set[str]()
        batches = ([*map(self.checkpoint, names)] for names in _batches(checkpoints))
        jobs: list[Any] = [partial(_claims, batch) for batch in batches]
        for _, found in run_each("check-checkpoints", jobs):
            claims |= found
        files = {
            name: receipt
            for claim in claims.values()
            for name, receipt in claim.items()
            if self._sound.get(name) != receipt
        }
        groups = [
            {name: files[name] for name in names}
            for names in _batches({name: file.size for name, file in files.items()})
        ]
        jobs = [partial(damaged_files, workspace, group) for group in groups]
        for index, found in run_each("check-files", jobs):
            damaged.update(found)
            self._sound |= {name: file for name, file in groups[index].items() if name not in found}
        for name in checkpoints:
            if name in claims and claims[name].items() <= self._sound.items():
                self.done.add(name)
                self._taken += 1
                slot = name.partition("@")[0].rpartition("/")[2]
                self._slots.setdefault(slot, set()).add(name)
            else:
                retried(partial(storage.remove, self.checkpoint(name).path))
        return len(damaged) + len(checkpoints) - len(claims)


def holds_work(workspace: Workspace) -> bool:
    """Whether this run, or one with another identity or scratch folder, has finished any task."""
    if any(name.endswith(_SUFFIX) for name in storage.listing(workspace.all_scratch)):
        return True
    return workspace.earlier_scratch() is not None


def _batches(sizes: Mapping[str, int]) -> list[list[str]]:
    return parallel.batches(sizes, _BATCH_BYTES, _BATCH_FILES) if sizes else []


def _claims(checkpoints: list[Checkpoint]) -> dict[str, Files]:
    """The receipts in each checkpoint that can be read."""
    found = {}
    for checkpoint in checkpoints:
        with suppress(FileNotFoundError, Damaged):
            found[checkpoint.name] = checkpoint.read().files
    return found


def damaged_files(workspace: Workspace, files: Mapping[str, Receipt]) -> list[str]:
    def found(name: str, own: Receipt) -> Receipt | None:
        return retried(lambda: storage.receipt_of(own.file(workspace.place(name)), own.piece))

    return [name for name, receipt in files.items() if found(name, receipt) != receipt]


def _dumps(written: Written, classes: tuple[type, ...]) -> bytes:
    if not classes:
        with suppress(pickle.PicklingError, AttributeError):  # as for any other class of a script
            return pickle.dumps(written, protocol=5)
    places = {id(kind): place for place, kind in enumerate(classes)}

    class ByPlace(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, value: Any) -> int | None:
            return places.get(id(value))

    ByPlace(body := io.BytesIO(), protocol=5).dump(written)
    return body.getvalue()


class _DataOnly(pickle.Unpickler):
    """Unpickles only arrays and our data classes, never code: scratch space is often shared."""

    def __init__(self, body: memoryview, classes: tuple[type, ...]) -> None:
        super().__init__(io.BytesIO(body))
        self._classes = classes

    def persistent_load(self, place: int) -> type:
        return self._classes[place]

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "numpy" and name in _NUMPY_PARTS:
            return super().find_class(module, name)
        ours = module.startswith(("bigenhance._numerics.", "bigenhance.steps.")) or (
            module.startswith("bigenhance.") and name in _RECORDS
        )
        if "." not in name and (ours or is_from_a_steps_package(module)):
            found = super().find_class(module, name)
            if isinstance(found, type) and (is_dataclass(found) or issubclass(found, tuple)):
                return found
        raise pickle.UnpicklingError(f"it names {module}.{name}")
