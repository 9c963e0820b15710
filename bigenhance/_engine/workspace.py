"""Where a run builds its output, so that an unfinished one never stands under the final name."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from bigenhance._errors import InputError
from bigenhance._formats import sidecar

_LOCK = "bigenhance.lock"


@dataclass(frozen=True)
class Workspace:
    """The folder ``OUT.partial`` beside the output, and scratch space in it or elsewhere."""

    output: Path
    elsewhere: Path | None = None

    @property
    def folder(self) -> Path:
        return self.output.with_name(f"{self.output.name}.partial")

    @property
    def staged(self) -> Path:
        return self.folder / "new" / self.output.name

    @property
    def scratch(self) -> Path:
        return self.elsewhere or self.folder / "scratch"

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the output against other runs. The system frees the lock of a run that dies."""
        folder = self.folder
        occupied = any(folder.iterdir()) if folder.is_dir() else os.path.lexists(folder)
        if occupied and not (folder / _LOCK).exists():
            raise InputError(f"{folder} is in the way, and is not ours; move it")
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / _LOCK, blocking=False)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(f"another run is writing {self.output}; wait for it to end") from None
        try:
            self._move_into_place()
            self._clear()
            self.staged.parent.mkdir()
            yield
        finally:
            if not (folder / "ready").exists():
                self._clear()
                shutil.rmtree(folder, ignore_errors=True)
            lock.release()

    def publish(self) -> None:
        """Give the finished output its name, in place of any old one."""
        self.staged.parent.rename(self.folder / "ready")
        self._move_into_place()

    def _move_into_place(self) -> None:
        # This takes several renames. If they are interrupted, the next run completes them.
        ready = self.folder / "ready"
        if not ready.exists():
            return
        for final in (self.output, sidecar(self.output)):
            if (new := ready / final.name).exists():
                if final.is_dir():
                    final.rename(self.folder / "old")
                new.replace(final)
        ready.rmdir()

    def _clear(self) -> None:
        for part in (self.scratch, self.folder / "new", self.folder / "old"):
            shutil.rmtree(part, ignore_errors=True)
