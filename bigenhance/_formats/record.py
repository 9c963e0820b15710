"""Where an output keeps its provenance record and its checksums."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bigenhance._storage import storage

# An allowance for the record, which does not exist yet when an output's size is planned.
RECORD_BYTES = 2**16
_MOST_INDENTED = 500  # frames
ALGORITHMS = ("sha256", "md5")  # of manifests
WITH_AUXILIARY = (".jpg", ".jpeg", ".png")


def sidecar(path: Path) -> Path:
    """The record's file, for an output that is not a zarr store."""
    return path.parent / f"{path.name}.provenance.json"


def read_record(path: Path) -> dict[str, Any] | None:
    """The record of an output, or None if there is none that is a JSON object."""
    try:
        if storage.is_file(path) or not storage.is_folder(path):
            record = _load(sidecar(path))
        elif storage.is_file(path / "zarr.json"):
            record = _load(path / "zarr.json")["attributes"]["provenance"]
        else:
            record = _load(path / ".zattrs")["provenance"]
    except (FileNotFoundError, ValueError, LookupError, TypeError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def write_sidecar(path: Path, record: Mapping[str, Any]) -> None:
    """Write a record. A long reel's is not indented, which would triple its size."""
    indent = 2 if len(record.get("statistics", ())) <= _MOST_INDENTED else None
    storage.write_bytes(sidecar(path), json.dumps(dict(record), indent=indent).encode() + b"\n")


def _load(path: Path) -> Any:
    # Opening a named pipe would wait for ever.
    return json.loads(storage.read_bytes(path)) if storage.is_file(path) else None


def manifest(output: Path, algorithm: str) -> Path:
    return output.with_name(f"{output.name}.{algorithm}")


def auxiliary(output: Path) -> Path:
    """GDAL's sidecar, which georeferences an output whose suffix is in ``WITH_AUXILIARY``."""
    return output.with_name(f"{output.name}.aux.xml")


def companions(output: Path) -> list[Path]:
    """The paths of the record, manifests and sidecar that an output may have. Empty for zarr."""
    if output.suffix.lower() == ".zarr":
        return []
    own = [sidecar(output), *(manifest(output, algorithm) for algorithm in ALGORITHMS)]
    return own + [auxiliary(output)] * (output.suffix.lower() in WITH_AUXILIARY)
