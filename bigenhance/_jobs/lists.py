"""A batch's inputs from a CSV file, as a person or a spreadsheet saved it."""

import csv
import io
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from bigenhance._config.text import decode
from bigenhance._errors import InputError
from bigenhance._formats import SUFFIXES
from bigenhance._storage import storage

_INPUT_COLUMNS = ("input", "path", "file", "filename", "source")
_LIST_BYTES = 64_000_000


@dataclass(frozen=True)
class Member:
    """One input, with whatever is known of its output."""

    source: Path
    fields: Mapping[str, str]  # for the template, besides the parts of its name
    target: Path | None = None


def read_list(path: Path) -> list[Member]:
    """One path a line, or a table with an ``input`` column and perhaps an ``output``."""
    text = decode(storage.read_bytes(path, slice(0, _LIST_BYTES + 1)), path, "list", _LIST_BYTES)
    declared = re.match(r"sep=(.)\n", text)
    tables = [_rows(path, text, mark) for mark in (declared[1] if declared else ",;\t|")]
    for rows in tables:
        for at, (_, header) in enumerate(rows[:10]):
            names = [cell.casefold() for cell in header]
            if column := next((name for name in _INPUT_COLUMNS if name in names), None):
                return [_row(path, line, names, cells, column) for line, cells in rows[at + 1 :]]
    found = [
        _row(path, line, ["input"], cells, "input")
        for line, cells in _rows(path, text, "\t")[bool(declared) :]
    ]
    if (
        found
        and not storage.exists(found[0].source)
        and found[0].source.suffix.lower() not in SUFFIXES
    ):
        raise InputError(
            f"{path}: there is no column 'input', and the first line is not an image's path"
        )
    return found


def _rows(path: Path, text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path}:{reader.line_num}: {error}; look for an unclosed quote") from None
    return [(line, cells) for line, cells in rows if any(cells)]


def _row(path: Path, line: int, names: list[str], cells: list[str], column: str) -> Member:
    if any(cells[len(names) :]):
        raise InputError(
            f"{path}:{line}: more cells than columns; quote a path that holds the separator"
        )
    fields = dict(zip(names, cells, strict=False))
    if not fields.get(column):
        raise InputError(f"{path}:{line}: the column '{column}' is empty")

    def beside(cell: str) -> Path:
        absolute = "://" in cell or cell.startswith("~") or Path(cell).is_absolute()
        return storage.locate(cell if absolute else f"{path.parent}/{cell}")

    source = beside(fields[column])
    if "\\" in fields[column] and not storage.exists(source):  # the list was written on Windows
        source = beside(fields[column].replace("\\", "/"))
    output = fields.get("output")
    return Member(source, fields, beside(output.replace("\\", "/")) if output else None)
