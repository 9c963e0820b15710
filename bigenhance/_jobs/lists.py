"""A batch's inputs from a CSV file, as a person or a spreadsheet saved it.

Title rows and headings such as ``Output file`` are accepted, and differences of Unicode
normalisation are ignored, each with a notice. The ``output`` column wins over ``-o``.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

from bigenhance._config.text import decode
from bigenhance._errors import InputError
from bigenhance._formats import SUFFIXES
from bigenhance._storage import storage

TEMPLATE_FIELD = re.compile(r"\{([^{}/]+)\}")
_INPUT_COLUMNS = ("input", "path", "file", "filename", "source")
# Headings as people write them: "Input file", "output_path", "File name".
_NOUN = r"([ _-]?(file|path|image|name))"
_OTHER_INPUT = re.compile(rf"(input|source|file|image){_NOUN}+")
_OTHER_OUTPUT = re.compile(rf"output{_NOUN}+|(destination|target){_NOUN}*")
# Those that Excel saves in, the likeliest first. The last is for UTF-8 with a stray byte.
_CODE_PAGES = {"cp1252": "Windows-1252", "mac_roman": "Mac Roman", "cp1250": "Windows-1250"}
_CODE_PAGES |= {"cp1251": "Windows-1251", "cp932": "Shift JIS", "gbk": "GBK", "cp950": "Big5"}
_CODE_PAGES |= {"cp949": "Windows-949", "utf-8": "UTF-8 all the same"}
_LIST_BYTES = 64_000_000
_TITLE_ROWS = 10
_FENCE = "```"  # around a list that was copied from Markdown

_Rows = list[tuple[int, list[str]]]  # each with its line's number


@dataclass(frozen=True)
class Table:
    """What the rows of a list share."""

    path: Path
    line: int  # of the headings
    headings: list[str]
    paths: set[int]  # the columns of the input and the output
    separator: str
    find: Callable[[Path], Path]

    def beside(self, cell: str) -> str:
        absolute = "://" in cell or cell.startswith(("~", "/")) or Path(cell).is_absolute()
        return cell if absolute else f"{self.path.parent}/{cell}"

    def file(self, cell: str) -> Path:
        """The file that a cell names."""
        found = self.find(storage.locate(self.beside(cell)))
        if "\\" in cell and not storage.exists(found):  # the list was written on Windows
            return self.file(cell.replace("\\", "/"))
        return found


class Row(NamedTuple):
    table: Table
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Member:
    """One input, with whatever is known of its output."""

    source: Path
    fields: Mapping[str, str]  # for the template, besides the parts of its name
    target: Path | None = None
    template: str | None = None  # its own, in place of the batch's
    row: Row | None = None


def read_list(path: Path) -> tuple[list[Member], list[str]]:
    """One path a line, or a table with an ``input`` column and perhaps an ``output``; notices."""
    data = storage.read_bytes(path, slice(0, _LIST_BYTES + 1))
    try:
        text = decode(data, path, "list", _LIST_BYTES)
    except InputError:
        if b"\0" in data or len(data) > _LIST_BYTES or data.startswith(b"\xef\xbb\xbf"):
            raise
    else:
        return _members(path, text)

    # The code page that finds the most files is the right one.
    tried = []
    for code_page, name in _CODE_PAGES.items():
        recoded = data.decode(code_page, "replace").encode()
        members, notices = _members(path, decode(recoded, path, "list", 3 * _LIST_BYTES))
        lost = sum(not (str(one.source).isascii() or storage.exists(one.source)) for one in members)
        tried.append((lost, members, [f"{path} is not UTF-8, and is read as {name}", *notices]))
        if not lost:
            break
    return min(tried, key=lambda reading: reading[0])[1:]


def _members(path: Path, text: str) -> tuple[list[Member], list[str]]:
    declared = re.match(r"sep=(.)\n", text)
    marks = declared[1] if declared else ",;\t|"
    tables = {mark: _rows(path, text, mark)[bool(declared) :] for mark in marks}
    starts = [
        (rows, at, column, mark)
        for mark, rows in tables.items()
        for at, (_, header) in enumerate(rows[:_TITLE_ROWS])
        if (column := _input_column([cell.casefold() for cell in header]))
    ]
    notices: list[str] = []
    if starts:
        rows, at, column, mark = max(starts, key=lambda start: _heading_score(*start[:3]))
        (line, header), rows = rows[at], rows[at + 1 :]
        names = [cell.casefold() for cell in header]
        output = "output" if "output" in names else next(filter(_OTHER_OUTPUT.fullmatch, names), "")
        if at:
            notices.append(
                f"{path}: line {line} is taken as the heading, and those above as a title"
            )
        for name, role, usual in (
            (column, "input", _INPUT_COLUMNS),
            (output, "output", ("output", "")),
        ):
            if name not in usual:
                notices.append(
                    f"{path}: the column '{header[names.index(name)]}' is taken as the {role}"
                )
    else:
        rows = _rows(path, text, "\t")[bool(declared) :]
        line, header, mark = 0, ["input"], "\t"
        names, column, output = header, "input", ""

    respelt: list[Path] = []
    paths = {at for at, name in enumerate(names) if name in (column, output)}
    table = Table(path, line, header, paths, mark, _finder(respelt))
    found = [_member(Row(table, *row), names, column, output) for row in rows]
    if found and not (starts or _is_image(str(found[0].source)) or storage.exists(found[0].source)):
        raise InputError(
            f"{path}: there is no column 'input', and the first line is not an image's path"
        )
    if respelt:
        notices.append(
            f"{path}: {len(respelt):,} of its names, such as {respelt[0].name}, match a file only "
            "with their accents or spaces encoded another way, and are taken as that file"
        )
    return found, notices


def _rows(path: Path, text: str, delimiter: str) -> _Rows:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path}:{reader.line_num}: {error}; look for an unclosed quote") from None
    return [(line, cells) for line, cells in rows if any(cells) and cells[0][:3] != _FENCE]


def _input_column(names: list[str]) -> str | None:
    usual = (name for name in _INPUT_COLUMNS if name in names)
    return next(usual, None) or next(filter(_OTHER_INPUT.fullmatch, names), None)


def _heading_score(rows: _Rows, at: int, column: str) -> tuple[bool, bool]:
    """How much a row is like the heading: a title such as "Source,Museum" has no image below it."""
    place = [cell.casefold() for cell in rows[at][1]].index(column)
    below = [cell for _, cells in rows[at + 1 : at + 2] for cell in cells[place : place + 1]]
    return any(map(_is_image, below)), column == "input"


def _is_image(name: str) -> bool:
    return name.lower().rstrip("/").endswith(tuple(SUFFIXES))


def _normalised(name: str) -> str:
    return unicodedata.normalize("NFC", name).replace("\N{NO-BREAK SPACE}", " ")


def _finder(respelt: list[Path]) -> Callable[[Path], Path]:
    """Finds a file whose accents are composed where the list's are not, or the other way round."""

    @cache
    def names(folder: Path) -> dict[str, str]:
        found = storage.entries(folder) if storage.is_folder(folder) else {}
        return {_normalised(name): name for name in found}

    def spelt(place: Path) -> Path:
        if str(place).isascii() or storage.exists(place):
            return place
        folder = spelt(place.parent)
        return folder / names(folder).get(_normalised(place.name), place.name)

    def find(place: Path) -> Path:
        if (found := spelt(place)) == place or not storage.exists(found):
            return place
        respelt.append(found)
        return found

    return find


def _member(row: Row, names: list[str], column: str, output: str) -> Member:
    table, line, cells = row
    path = table.path
    if any(cells[len(names) :]):
        raise InputError(
            f"{path}:{line}: more cells than columns; quote a path that holds the separator"
        )
    fields = dict(zip(names, cells, strict=False))
    if not fields.get(column):
        raise InputError(f"{path}:{line}: the column '{column}' is empty")
    source = table.file(fields[column])
    if not (cell := fields.get(output, "").replace("\\", "/") if output else ""):
        return Member(source, fields, row=row)
    known = {"stem", "name", "suffix", *fields}
    if any(name.casefold() in known for name in TEMPLATE_FIELD.findall(cell)):
        return Member(source, fields, template=table.beside(cell), row=row)
    return Member(source, fields, storage.locate(table.beside(cell)), row=row)
