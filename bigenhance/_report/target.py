"""Where a report may be written, and the mark by which an earlier one is known."""

import hashlib
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from bigenhance._engine.guards import _holds, check_writable
from bigenhance._engine.journal import retried
from bigenhance._errors import InputError
from bigenhance._formats import storage
from bigenhance._pipeline.members import _is_store

# The mark holds the SHA-256 of all that follows it.
_MARK = b"<!DOCTYPE html>\n<!-- bigenhance-report %s -->\n"
_MARKED = re.compile(_MARK % rb"([0-9a-f]{64})")


@dataclass(frozen=True)
class Target:
    path: Path
    overwrite: bool = False

    def check(self) -> None:
        """Refuse a name that is not free, unless a report of ours has it."""
        path = self.path
        # No frame, record or manifest has such a name, so not even a lost one's can be taken.
        if path.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{path}: a report's name must end in .html; change -o")
        real = Path(os.path.realpath(path.parent)) if storage.is_local(path) else path.parent
        for folder in (real, *real.parents):
            # In a bucket, what lies above the user's own prefix may be closed.
            with suppress(PermissionError):
                if not (_is_store(folder) or folder.suffix == ".partial"):
                    continue
                raise InputError(
                    f"{path} is inside {folder}, which is a store or a run's unfinished work; "
                    "give -o a place outside it"
                )
        check_writable(path)
        if storage.exists(path):
            self._check_ours()

    def check_outside(self, source: Path) -> None:
        """Refuse to write into an input that is a folder of frames."""
        if _holds(source, self.path):
            raise InputError(
                f"{self.path} is inside the input, which is never written to; "
                "give -o a place outside it"
            )

    def write(self, html: str) -> None:
        body = html.encode()
        self.check()  # counting may have taken hours: the name must still be free, or ours
        retried(lambda: storage.write_bytes(self.path, _MARK % _digest(body) + body))

    def _check_ours(self) -> None:
        path, mark = self.path, None
        if storage.is_file(path) and not (storage.is_local(path) and path.is_symlink()):
            mark = _MARKED.match(storage.read_bytes(path, slice(0, 256)))
        if not mark:
            raise InputError(
                f"{path} exists and is not a report of bigenhance, so not even --overwrite "
                "replaces it. Move it, or choose another name"
            )
        if not self.overwrite and _digest(storage.read_bytes(path)[mark.end() :]) != mark[1]:
            raise InputError(
                f"{path} is a report that has been edited since it was written. "
                "Choose another name, or use --overwrite to lose the edits"
            )


def _digest(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()
