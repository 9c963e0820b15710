"""Checksum files beside an output, as ``sha256sum -c`` and ``md5sum -c`` read them."""

import os
from pathlib import Path

from bigenhance._engine.digests import file_digest
from bigenhance._formats import sidecar, storage

_ALGORITHMS = ("sha256", "md5")


def manifest(output: Path, algorithm: str) -> Path:
    return output.with_name(f"{output.name}.{algorithm}")


def companions(output: Path) -> list[Path]:
    """The files that may stand beside an output that is one file."""
    if output.suffix.lower() == ".zarr":
        return []
    return [sidecar(output), *(manifest(output, algorithm) for algorithm in _ALGORITHMS)]


def write_manifests(output: Path, sha256: str, md5: bool) -> None:
    """List the output, whose SHA-256 is known, and its record."""
    for algorithm in _ALGORITHMS[: 1 + md5]:
        digest = sha256 if algorithm == "sha256" else file_digest(output, algorithm)
        record = _line(file_digest(sidecar(output), algorithm), sidecar(output).name)
        storage.write_bytes(manifest(output, algorithm), _line(digest, output.name) + record)


def lists_record(output: Path) -> bool | None:
    """Whether the manifest has the record as it is now; None if there is no manifest."""
    try:
        text = storage.read_bytes(manifest(output, "sha256"))
    except FileNotFoundError:
        return None
    return file_digest(sidecar(output)).encode() in text


def _line(digest: str, name: str) -> bytes:
    escaped = name.replace("\\", "\\\\").replace("\n", "\\n").replace("\r", "\\r")
    return os.fsencode("\\" * (escaped != name) + f"{digest}  {escaped}\n")
