"""Read-only places inside a zip archive, which is itself on disk or on S3."""

import errno
import io
import struct
import zipfile
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, cast

from bigenhance._storage import storage


@dataclass(frozen=True)
class Zipped:
    """A place in an archive. It has the part of ``Path`` that builds names."""

    archive: Path
    version: tuple[int | str, ...]
    inner: PurePosixPath

    def __truediv__(self, name: Any) -> "Zipped":
        return replace(self, inner=self.inner / name)

    def __str__(self) -> str:
        return f"{self.archive}/{self.inner}".removesuffix("/.")

    @property
    def name(self) -> str:
        return self.inner.name

    def absolute(self) -> "Zipped":
        return self

    def entries(self) -> dict[str, bool]:
        """As ``storage.entries``; empty for what is no folder."""
        return _index(self.archive, self.version)[1].get(self.inner, {})

    def listing(self) -> dict[str, tuple[int, str]]:
        return {
            "/".join(name.relative_to(self.inner).parts): (member.file_size, str(member.CRC))
            for name, member in _index(self.archive, self.version)[0].items()
            if name.is_relative_to(self.inner)
        }

    def member(self) -> zipfile.ZipInfo | None:
        return _index(self.archive, self.version)[0].get(self.inner)

    def open(self) -> BinaryIO:
        """The member's content, checked against its CRC. zipfile would parse the index again."""
        if (member := self.member()) is None:
            raise FileNotFoundError(errno.ENOENT, "No such file in the archive", str(self))
        if member.flag_bits & 1:
            raise NotImplementedError("the archive is encrypted")
        with storage.open_file(self.archive, 1) as file:
            file.seek(member.header_offset + 26)
            start = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
            storage.expect(file, [(start, start + member.compress_size)])
            file.seek(start)
            return io.BytesIO(zipfile.ZipExtFile(cast(Any, file), "r", member).read())


def inside(archive: Path) -> Path:
    """The top of an archive, or the one folder that is all it holds."""
    with storage.open_file(archive, 1) as file:
        top = Zipped(archive.absolute(), storage.version(file), PurePosixPath())
    names = {name: folder for name, folder in top.entries().items() if name != "__MACOSX"}
    return cast(Path, top / next(iter(names)) if [*names.values()] == [True] else top)


@lru_cache(maxsize=2)
def _index(
    archive: Path, version: tuple[int | str, ...]
) -> tuple[dict[PurePosixPath, zipfile.ZipInfo], dict[PurePosixPath, dict[str, bool]]]:
    """An archive's files, of which the last with a name counts, and each folder's entries."""
    with storage.open_file(archive) as file, zipfile.ZipFile(file) as opened:
        files = {PurePosixPath(m.filename): m for m in opened.infolist() if not m.is_dir()}
    folders: dict[PurePosixPath, dict[str, bool]] = {}
    for name in sorted(files):
        for place in (name, *name.parents[:-1]):
            folders.setdefault(place.parent, {})[place.name] = place != name
    return files, folders
