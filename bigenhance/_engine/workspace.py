"""Where a run builds its output, so that an unfinished one never stands under the final name."""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from bigenhance._engine import locks
from bigenhance._engine.manifests import companions
from bigenhance._errors import BigenhanceError, InputError
from bigenhance._formats import storage
from bigenhance._formats.sequence import frame_names, is_pattern

_WORK = "work"  # holds the identity of the work that may be resumed
_READY = "ready"  # holds the identity of finished work, until it is all in place
_CLEARED = "cleared"  # holds it too, once what the new files do not replace is gone
_ROOT = "zarr.json"  # without it, a folder is no store


def work_folder(output: Path) -> Path:
    return output.with_name(f"{output.name}.partial")


def check_finished(output: Path) -> None:
    if storage.exists(work_folder(output)):
        raise BigenhanceError(f"{output} is unfinished; run the same command to finish it")


@dataclass(frozen=True)
class Workspace:
    """The folder ``OUT.partial`` beside the output, and scratch space in it or elsewhere.

    ``identity`` stands for all that decides the pixels. It is part of every path, so not even a
    stray task of a killed run can mix its work into that of another.
    """

    output: Path
    identity: str
    elsewhere: Path | None = None

    @property
    def folder(self) -> Path:
        return work_folder(self.output)

    @property
    def mark(self) -> Path:
        """A file that exists while the work does."""
        return self.folder / _WORK

    @property
    def staged(self) -> Path:
        return self.folder / "new" / self.identity / self.output.name

    @property
    def scratch(self) -> Path:
        return self.all_scratch / self.identity

    @property
    def all_scratch(self) -> Path:
        if self.elsewhere is None:
            return self.folder / "scratch"
        owner = hashlib.sha256(os.fsencode(str(self.output))).hexdigest()[:16]
        return self.elsewhere / f"bigenhance-{owner}"

    @contextmanager
    def claimed(self) -> Iterator[Callable[[], None]]:
        """Hold the output against other runs, and give the function that publishes it.

        Unfinished work stays for the next run, unless the input was at fault.
        """
        folder = self.folder
        entries = self._entries()
        if storage.is_file(folder) or (entries and entries.isdisjoint({locks.NAME, _WORK, _READY})):
            raise InputError(f"{folder} is in the way, and is not ours; move it")
        try:
            with locks.held(folder) as confirm:

                def publish() -> None:
                    confirm()
                    storage.write_bytes(folder / _READY, self.identity.encode())
                    self._finish_publishing()

                try:
                    self._finish_publishing()
                    if entries and self._marked(_WORK) is None:
                        self._discard()  # a run was killed while it cleared up
                    yield publish
                except InputError:
                    if self._marked(_WORK) == self.identity:
                        self._discard()
                    raise
                finally:
                    if storage.is_local(folder) and self._entries() <= {locks.NAME}:
                        storage.remove(folder)
        except locks.Busy:
            raise InputError(f"another run is writing {self.output}; wait for it to end") from None

    def begin(self) -> None:
        """Keep earlier work if it is this work, and otherwise start afresh."""
        if self._marked(_WORK) != self.identity:
            self._discard()
            storage.write_bytes(self.mark, self.identity.encode())
        storage.make_folder(self.staged.parent)

    def tidy(self) -> None:
        """Remove from the staged output what killed runs were writing, or had sealed it with."""
        stale = {path.name for path in companions(self.output)}
        for name in storage.listing(self.staged.parent):
            if name.endswith(".partial") or name in stale:
                storage.remove(self.staged.parent / name)

    def _entries(self) -> set[str]:
        names = storage.entries(self.folder) if storage.is_folder(self.folder) else {}
        return {name for name in names if not name.endswith(".partial")}

    def _marked(self, name: str) -> str | None:
        with suppress(FileNotFoundError):
            text = storage.read_bytes(self.folder / name).decode("ascii", "replace")
            return text if text.isalnum() else None
        return None

    def _discard(self) -> None:
        # The mark goes first: half-deleted work must never be resumed.
        parts = (
            self.mark,
            self.all_scratch,
            *(self.folder / name for name in ("new", "old", _CLEARED)),
        )
        for part in parts:
            storage.remove(part)

    def _finish_publishing(self) -> None:
        """Publishing takes several steps. If they are interrupted, the next run completes them."""
        identity = self._marked(_READY)
        if identity is None:
            return
        storage.remove(self.mark)
        ready = self.folder / "new" / identity
        staged = storage.entries(ready) if storage.is_folder(ready) else {}
        move = self._rename if storage.is_local(ready) else _copy_over
        beside = companions(self.output)
        if self._marked(_CLEARED) != identity:
            # The old record goes first, so that a mix of old and new frames has none.
            frames = frame_names(self.output) if is_pattern(self.output) else []
            for old in (
                *beside,
                *(self.output.parent / name for name in frames if name not in staged),
            ):
                storage.remove(old)
            storage.write_bytes(self.folder / _CLEARED, identity.encode())
        last = [path.name for path in reversed(beside) if path.name in staged]
        for name in (
            *(name for name in staged if name not in last),
            *last,
        ):
            move(ready / name, self.output.parent / name)
        storage.remove(self.folder / _READY)
        self._discard()

    def _rename(self, new: Path, final: Path) -> None:
        if final.is_dir():
            final.rename(self.folder / "old")
        new.replace(final)


def _copy_over(new: Path, final: Path) -> None:
    """A rename for object stores. A store's root goes first and comes back last."""
    names = set(storage.listing(new))
    if names == {""}:
        storage.copy_files([(new, final)])
        return
    storage.remove(final / _ROOT)
    storage.remove(final)
    storage.copy_files([(new / name, final / name) for name in names - {_ROOT}])
    storage.copy_files([(new / _ROOT, final / _ROOT)])
