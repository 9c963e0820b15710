"""What a preview, a report or an export may replace. Each is signed with its own digest."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from bigenhance._errors import InputError
from bigenhance._formats.zarr.metadata import is_store
from bigenhance._outputs.guards import check_writable, holds
from bigenhance._storage import storage
from bigenhance._storage.faults import retried

State = Literal["untouched", "edited", "foreign"]


@dataclass(frozen=True)
class SignedFile:
    """A kind of file that is replaced freely if untouched, and by ``--overwrite`` if edited."""

    name: str
    read_signature: Callable[[Path], State]  # of a plain file

    def state(self, path: Path) -> State:
        linked = storage.is_link(path)
        return "foreign" if linked or not storage.is_file(path) else self.read_signature(path)

    def check_free(self, path: Path, overwrite: bool) -> None:
        if not storage.exists(path):
            return
        state = self.state(path)
        if state == "foreign":
            raise InputError(
                f"{path} exists and is not a {self.name} of bigenhance, so not even --overwrite "
                "replaces it. Move it, or choose another name"
            )
        if state == "edited" and not overwrite:
            raise InputError(
                f"{path} is a {self.name} that has been edited since it was written. "
                "Choose another name, or use --overwrite to lose the edits"
            )

    def write(self, path: Path, data: bytes, overwrite: bool) -> None:
        self.check_free(path, overwrite)  # the name may have been taken while the image was read
        retried(lambda: storage.write_bytes(path, data))


def check_place(path: Path, source: Path | None = None) -> None:
    """Refuse to write into a store, unfinished work, or an input that is a folder of frames."""
    if source and holds(source, path):
        raise InputError(
            f"{path} is inside the input, which is never written to; give -o a place outside it"
        )
    real = Path(os.path.realpath(path.parent)) if storage.is_local(path) else path.parent
    for folder in (real, *real.parents):
        # In a bucket, what lies above the user's own prefix may be closed.
        with suppress(PermissionError):
            if not (is_store(folder) or folder.suffix == ".partial"):
                continue
            raise InputError(
                f"{path} is inside {folder}, which is a store or a run's unfinished work; "
                "give -o a place outside it"
            )
    check_writable(path)
