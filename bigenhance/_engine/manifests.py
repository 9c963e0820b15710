"""Checksum files beside an output, as ``sha256sum -c`` and ``md5sum -c`` read them."""

import os
from collections.abc import Mapping
from pathlib import Path

from bigenhance._engine.digests import file_digest
from bigenhance._formats import sidecar, storage

_ALGORITHMS = ("sha256", "md5")


def manifest(output: Path, algorithm: str) -> Path:
    return output.with_name(f"{output.name}.{algorithm}")


def companions(output: Path) -> list[Path]:
    """The files that may stand beside an output that is not a store."""
    if output.suffix.lower() == ".zarr":
        return []
    return [sidecar(output), *(manifest(output, algorithm) for algorithm in _ALGORITHMS)]


def algorithms(md5: bool) -> tuple[str, ...]:
    return _ALGORITHMS[: 1 + md5]


def write_manifests(output: Path, digests: Mapping[str, Mapping[str, str]]) -> None:
    """List the output's files, given by algorithm and name, and its record."""
    record = sidecar(output)
    for algorithm, files in digests.items():
        listed = {**files, record.name: file_digest(record, algorithm)}
        lines = (_line(digest, name) for name, digest in listed.items())
        storage.write_bytes(manifest(output, algorithm), b"".join(lines))


def lists_record(output: Path) -> bool:
    """Whether there is a manifest, and it has the record as it is now."""
    try:
        text = storage.read_bytes(manifest(output, "sha256"))
    except FileNotFoundError:
        return False
    return file_digest(sidecar(output)).encode() in text


def _line(digest: str, name: str) -> bytes:
    escaped = name.replace("\\", "\\\\").replace("\n", "\\n").replace("\r", "\\r")
    return os.fsencode("\\" * (escaped != name) + f"{digest}  {escaped}\n")
