"""Where a report may be written, and the signature that identifies an earlier one."""

import hashlib
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from bigenhance._errors import InputError
from bigenhance._formats.zarr.recognise import is_store
from bigenhance._outputs.guards import check_writable, holds
from bigenhance._storage import storage
from bigenhance._views.replacing import Marked, State

# The signature holds the SHA-256 of all that follows it.
_MARK = b"<!DOCTYPE html>\n<!-- bigenhance-report %s -->\n"
_MARKED = re.compile(_MARK % rb"([0-9a-f]{64})")


@dataclass(frozen=True)
class Target:
    path: Path
    overwrite: bool = False

    def check(self) -> None:
        """Refuse a name that is not free, unless a report of ours has it."""
        self._check_place()
        _REPORT.check_free(self.path, self.overwrite)

    def _check_place(self) -> None:
        path = self.path
        # No frame, record or manifest ends in .html, so a report never takes a lost one's name.
        if path.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{path}: a report's name must end in .html; change -o")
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

    def check_outside(self, source: Path) -> None:
        """Refuse to write into an input that is a folder of frames."""
        if holds(source, self.path):
            raise InputError(
                f"{self.path} is inside the input, which is never written to; "
                "give -o a place outside it"
            )

    def write(self, html: str) -> None:
        body = html.encode()
        self._check_place()  # counting may have taken hours
        _REPORT.write(self.path, _MARK % _digest(body) + body, self.overwrite)


def _read_mark(path: Path) -> State:
    if not (mark := _MARKED.match(storage.read_bytes(path, slice(0, 256)))):
        return "foreign"
    return "untouched" if _digest(storage.read_bytes(path)[mark.end() :]) == mark[1] else "edited"


_REPORT = Marked("report", _read_mark)


def _digest(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()
