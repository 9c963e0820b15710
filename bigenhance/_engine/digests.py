"""Listings of stored files, and the tasks that hash them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from dask.task_spec import List

from bigenhance._engine.graph import Graph
from bigenhance._formats import open_source
from bigenhance._formats.base import Selection, Source
from bigenhance._formats.sequence.names import frame_names, is_pattern
from bigenhance._storage import parallel, storage
from bigenhance._storage.digests import digest_of_lines, file_digest, whole_digest
from bigenhance._storage.versions import Version, Versions, observed

_BATCH_BYTES, _BATCH_FILES = 2**27, 1000  # that one task hashes
_MOST_BATCHES = 512  # of a larger input, whose tasks take more bytes


@dataclass(frozen=True)
class Listing:
    """A file, or files of a folder, with each one's size and a stamp that changes when it does."""

    root: Path
    files: dict[str, tuple[int, str]]  # by relative path, in byte order; "" is the root

    @classmethod
    def of(cls, root: Path, parts: Sequence[str] = ()) -> "Listing":
        found = storage.listing_of(root, parts or [""])
        return cls(root, {name: found[name] for name in sorted(found, key=os.fsencode)})

    @classmethod
    def of_source(cls, source: Source) -> "Listing":
        return cls.of(source.folder or source.path, source.parts)

    @classmethod
    def of_output(cls, output: Path) -> "Listing":
        """The listing of a file, a store, or the frames that a pattern names."""
        if not is_pattern(output):
            return cls.of(output)
        names = frame_names(output)
        return cls.of(output.parent, names) if names else cls(output.parent, {})

    @property
    def names(self) -> list[str]:
        return [name or self.root.name for name in self.files]

    @property
    def size(self) -> int:
        return sum(size for size, _ in self.files.values())

    @property
    def fingerprint(self) -> str:
        """A hash of paths, sizes and stamps. It changes when a file does, and maybe otherwise."""
        lines = (f"{name} {size} {stamp}" for name, (size, stamp) in self.files.items())
        # Two files can have the same size and times, so their real paths are hashed too.
        names, start = self.files if storage.is_local(self.root) else (), f"{self.root}{os.sep}"
        links = filter(os.path.islink, (start + name if name else self.root for name in names))
        places = storage.real(self.root), *map(os.path.realpath, links)
        return digest_of_lines(chain(places, lines))

    def versions(self, source: Source | None = None) -> Versions:
        """The files' versions. Other files may lie in a source's folder, but not in a store."""
        return Versions.of(self.root, self.files, complete=bool(source and not source.folder))

    def check_against(self, planned: Versions) -> None:
        for name, version in self.files.items():
            planned.check(f"{self.root}/{name}" if name else str(self.root), version)

    def digest(self) -> str:
        """A file's SHA-256, or that of the ``sha256sum`` lines of a folder's files."""
        return combine([hash_files(self.root, batch) for batch in self.batches()])

    def add_hashes(self, graph: Graph, label: str, batches: Sequence[list[str]]) -> Graph:
        """Add tasks to a graph, whose result is the digest of each of these files by name."""
        add = graph.group(label, label, checkpointed=True, few_readers=True)
        parts = [add(hash_files, self.root, batch) for batch in batches]
        graph.conclude(f"{label}-merge", None, _together, List(*parts))
        return graph

    def batches(self) -> list[list[str]]:
        sizes = {name: size for name, (size, _) in self.files.items()}
        return parallel.batches(sizes, max(_BATCH_BYTES, self.size // _MOST_BATCHES), _BATCH_FILES)


@storage.snapshot()
def open_listed(path: Path, selection: Selection) -> tuple[Source, Listing]:
    """Open an input and list its files, making sure that its headers came from those versions."""
    opened: set[tuple[str, Version | None]] = set()
    if not storage.is_local(path) and path.suffix:
        storage.files_starting(path.parent, path.stem)  # one listing finds it and its sidecars
    with observed(lambda file, version: opened.add((file, version))):
        source = open_source(path, selection)
    listing = Listing.of_source(source)
    planned = listing.versions()
    for file, version in opened:
        planned.check(file, version)
    return source, listing


def hash_files(root: Path, names: list[str], algorithm: str = "sha256") -> dict[str, str]:
    return {name: file_digest(storage.below(root, name), algorithm) for name in names}


def _together(parts: list[dict[str, str]]) -> dict[str, str]:
    return {name: digest for part in parts for name, digest in part.items()}


def combine(parts: list[dict[str, str]]) -> str:
    return whole_digest(_together(parts))
