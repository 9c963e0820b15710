"""Where a report may be written, and the signature that identifies an earlier one."""

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path

from bigenhance._errors import InputError
from bigenhance._storage import storage
from bigenhance._views.replacing import Marked, State, check_place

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
        check_place(path)

    def check_outside(self, source: Path) -> None:
        check_place(self.path, source)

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
