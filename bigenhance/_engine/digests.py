"""SHA-256 of what is stored, in forms that ``sha256sum`` reproduces."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from dask.task_spec import List

from bigenhance._engine.graph import Graph

_BATCH_BYTES, _BATCH_FILES = 2**27, 1000  # that one task hashes


@dataclass(frozen=True)
class Listing:
    """A file, or files of a folder, with each one's size and times."""

    root: Path
    files: dict[str, tuple[int, int, int]]  # by relative path, in byte order; "" is the root

    @classmethod
    def of(cls, root: Path, parts: Sequence[str] = ()) -> "Listing":
        paths = {path for part in parts or [""] for path in _files_under(root / part)}
        names = {"" if path == root else path.relative_to(root).as_posix(): path for path in paths}
        stats = {name: names[name].stat() for name in sorted(names, key=os.fsencode)}
        return cls(root, {k: (s.st_size, s.st_mtime_ns, s.st_ctime_ns) for k, s in stats.items()})

    @property
    def size(self) -> int:
        return sum(size for size, _, _ in self.files.values())

    @property
    def fingerprint(self) -> str:
        """Changes whenever a file does, and costs no reading. It may change when none did."""
        return digest_of_lines(f"{name} {stat}" for name, stat in self.files.items())

    def digest(self) -> str:
        """A file's SHA-256, or that of the ``sha256sum`` lines of a folder's files."""
        return _combine([_hash_files(self.root, batch) for batch in self.batches()])

    def graph(self, token: str, label: str) -> Graph:
        """``digest`` as tasks."""
        graph = Graph(f"{token} {label}")
        add = graph.stage(label, label)
        parts = [add(_hash_files, self.root, batch) for batch in self.batches()]
        graph.stage(f"{label}-merge")(_combine, List(*parts))
        return graph

    def batches(self) -> list[list[str]]:
        batches: list[list[str]] = [[]]
        filled = 0
        for name, (size, _, _) in self.files.items():
            if filled >= _BATCH_BYTES or len(batches[-1]) >= _BATCH_FILES:
                batches.append([])
                filled = 0
            batches[-1].append(name)
            filled += size
        return batches


def digest_of_lines(lines: Iterable[str]) -> str:
    return hashlib.sha256(os.fsencode("".join(f"{line}\n" for line in lines))).hexdigest()


def _files_under(path: Path) -> Iterator[Path]:
    if path.is_file():
        yield path
    for folder, _, names in os.walk(path, followlinks=True):
        yield from (file for name in names if (file := Path(folder, name)).is_file())


def _hash_files(root: Path, names: list[str]) -> dict[str, str]:
    digests = {}
    for name in names:
        with (root / name).open("rb") as file:
            digests[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests


def _combine(parts: list[dict[str, str]]) -> str:
    digests = {name: digest for part in parts for name, digest in part.items()}
    if "" in digests:
        return digests[""]
    return digest_of_lines(f"{digest}  {name}" for name, digest in digests.items())
