"""Checksum files beside an output, as ``sha256sum -c`` and ``md5sum -c`` read them."""

import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path

from bigenhance._formats.record import ALGORITHMS, manifest, sidecar
from bigenhance._storage import storage
from bigenhance._storage.digests import file_digest


def algorithms(md5: bool) -> tuple[str, ...]:
    return ALGORITHMS[: 1 + md5]


def write_manifests(output: Path, digests: Mapping[str, Mapping[str, str]]) -> None:
    """Write manifests of the record and the files, whose digests are by algorithm and name."""
    record = sidecar(output)
    for algorithm, files in digests.items():
        listed = {**files, record.name: file_digest(record, algorithm)}
        lines = (_line(digest, name) for name, digest in listed.items())
        storage.write_bytes(manifest(output, algorithm), b"".join(lines))


def lists_record(output: Path) -> bool:
    """Whether the SHA-256 manifest exists and has the record's current digest."""
    try:
        text = storage.read_bytes(manifest(output, "sha256"))
    except FileNotFoundError:
        return False
    return file_digest(sidecar(output)).encode() in text


def lists_only(output: Path, algorithm: str, names: Collection[str]) -> bool:
    """Whether a manifest has our lines for these files and their record, whatever the digests."""
    lines = storage.read_bytes(manifest(output, algorithm)).splitlines(keepends=True)
    listed = [re.sub(rb"[0-9a-f]+", b"", line, count=1) for line in lines]
    wanted = {_line("", name) for name in names}
    others = [line for line in listed if line not in wanted]
    records = [line for line in others if line.endswith(b".provenance.json\n")]
    return len(listed) == len(wanted) + 1 and len(others) == len(records) == 1


def _line(digest: str, name: str) -> bytes:
    escaped = name.replace("\\", "\\\\").replace("\n", "\\n").replace("\r", "\\r")
    return os.fsencode("\\" * (escaped != name) + f"{digest}  {escaped}\n")
