"""A quick way for two machines to tell whether they have the same files at a path.

Up to 16 of the files must have the same size, times and sampled bytes. If only the times differ,
their SHA-256 decides.
"""

import hashlib
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

from bigenhance._engine.digests import Listing
from bigenhance._storage import storage
from bigenhance._storage.digests import file_digest
from bigenhance._storage.faults import retried

_FILES, _BLOCKS, _BLOCK = 16, 4, 4096

# "copy" is for files that look the same but have other times. Only their digests can tell.
Comparison = Literal["same", "copy", "other", "absent"]


@dataclass(frozen=True)
class FileFingerprint:
    """A sample of a listing: for a few files, the size, the stamp and a digest of a few blocks."""

    root: Path
    files: dict[str, tuple[int, str, str]]

    @classmethod
    def of(cls, listing: Listing) -> "FileFingerprint":
        names = list(listing.files)
        some = {names[n * (len(names) - 1) // (_FILES - 1)] for n in range(_FILES) if names}
        seen = {name: _sample_file(storage.below(listing.root, name)) for name in sorted(some)}
        return cls(listing.root, {name: look for name, look in seen.items() if look})

    @classmethod
    def at(cls, source: Path) -> "FileFingerprint":
        """Of an input. It is empty if that is unreadable: opening it will say why."""
        try:
            return retried(lambda: cls.of(Listing.of(source)))
        except OSError:
            return cls(source, {})

    def is_seen(self) -> bool:
        """Whether this process sees the same files."""
        try:
            return bool(self.files) and retried(self.compare) == "same"
        except OSError:
            return False

    def compare(self) -> Comparison:
        """Compare the sampled files with those at the same paths on this machine."""
        result: Comparison = "same"
        for name, (size, stamp, blocks) in self.files.items():
            if (here := _sample_file(storage.below(self.root, name))) is None:
                return "absent"
            if (here[0], here[2]) != (size, blocks):
                return "other"
            if here[1] != stamp:
                result = "copy"
        return result

    @cached_property
    def digests(self) -> list[str]:
        return [file_digest(storage.below(self.root, name)) for name in self.files]

    def __reduce__(self) -> tuple[object, ...]:
        return FileFingerprint, (self.root, self.files)  # each machine takes its own digests


def _sample_file(place: Path) -> tuple[int, str, str] | None:
    if (found := storage.listing(place).get("")) is None:
        return None
    digest = hashlib.sha256()
    if storage.is_local(place):  # an object's stamp is a checksum already
        with place.open("rb", buffering=0) as file:
            for n in range(_BLOCKS):
                file.seek(n * max(found[0] - _BLOCK, 0) // (_BLOCKS - 1), os.SEEK_SET)
                digest.update(file.read(_BLOCK))
    return *found, digest.hexdigest()
