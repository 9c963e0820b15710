"""Where an output keeps its provenance record and its checksums."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

from bigenhance._storage import storage

# An allowance for the record, which does not exist yet when an output's size is planned.
RECORD_BYTES = 2**16
FORMAT = "bigenhance-provenance"
_MOST_INDENTED = 500  # items of a list or a mapping
_BULKY = re.compile(rb' *"(parts|tile_sha256|file_sha256|statistics)": (?=\[["{]|\{")')
ALGORITHMS = ("sha256", "md5")  # of manifests
WITH_AUXILIARY = (".jpg", ".jpeg", ".png")


def sidecar(path: Path) -> Path:
    """The record's file, for an output that is not a zarr store."""
    return path.parent / f"{path.name}.provenance.json"


def is_ours(record: Mapping[str, Any] | None) -> bool:
    return record is not None and record.get("format") == FORMAT


@storage.snapshot()
def read_record(path: Path, skim: bool = False) -> dict[str, Any] | None:
    """The record of an output, or None if there is none that is a JSON object.

    To ``skim`` a long record is to leave out its lists of files and digests, and to put 0 for the
    statistics of each frame but the first.
    """
    try:
        if storage.is_file(path) or not storage.is_folder(path):
            record = _load(sidecar(path), skim)
        elif storage.is_file(path / "zarr.json"):
            record = _load(path / "zarr.json", skim)["attributes"]["provenance"]
        else:
            record = _load(path / ".zattrs", skim)["provenance"]
    except (FileNotFoundError, ValueError, LookupError, TypeError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def write_sidecar(path: Path, record: Mapping[str, Any]) -> None:
    write_json(sidecar(path), dict(record))


def write_json(path: Path, value: Any) -> None:
    """Write indented JSON in pieces, with each long list or mapping on one line.

    Indenting those would triple the size of a reel's record, and a line is easy to skip.
    """
    storage.make_folder(path.parent)
    with storage.replacing(path) as unfinished, unfinished.open("w", newline="\n") as file:
        file.writelines(chain(_pieces(value, ""), "\n"))


def _pieces(value: Any, margin: str) -> Iterator[str]:
    if not (isinstance(value, dict | list | tuple) and 0 < len(value) <= _MOST_INDENTED):
        yield from json.JSONEncoder().iterencode(value)
        return
    named = isinstance(value, dict)
    for n, item in enumerate(value):
        yield ("," if n else "{" if named else "[") + f"\n{margin}  "
        yield f"{json.dumps(str(item))}: " if named else ""
        yield from _pieces(value[item] if named else item, f"{margin}  ")
    yield f"\n{margin}" + ("}" if named else "]")


def _load(path: Path, skim: bool) -> Any:
    if not storage.is_file(path):  # opening a named pipe would wait for ever
        return None
    text = storage.read_bytes(path)
    if skim:
        with suppress(ValueError):  # another program may have broken the lines otherwise
            return json.loads(b"".join(_skimmed(text)))
    return json.loads(text)


def _skimmed(text: bytes) -> Iterator[bytes]:
    start = 0
    while start < len(text):
        stop = text.find(b"\n", start) + 1 or len(text)
        if (bulky := _BULKY.match(text, start)) is None:
            yield text[start:stop]
        elif bulky[1] == b"statistics":
            first = text.find(b', {"input_range"', start, stop)
            others = text.count(b', {"input_range"', start, stop)
            yield text[start:first] + b",0" * others + b"]," if others else text[start:stop]
        else:
            yield bulky[0] + b"null,"
        start = stop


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
