"""TIFF's image file directories, field by field, as TIFF, Exif and GeoJP2 all use them.

tifffile and Pillow parse the fields that they know, which changes their types and bytes. Nor can
they write a directory ahead of all pixels, or an Exif directory into a tiled file.
"""

import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, BinaryIO, TypeAlias

import numpy as np

BYTE, ASCII, SHORT, LONG, RATIONAL, UNDEFINED, DOUBLE, LONG8 = 1, 2, 3, 4, 5, 7, 12, 16
EXIF, GPS, INTEROPERABILITY, _MAKER_NOTE = 34665, 34853, 40965, 37500
_NUMBERS = {1: "u1", 2: "u1", 3: "u2", 4: "u4", 5: "u4", 6: "i1", 7: "u1", 8: "i2", 9: "i4"}
_NUMBERS |= {10: "i4", 11: "f4", 12: "f8", 13: "u4", 16: "u8", 17: "i8", 18: "u8", 129: "u1"}
_FRACTIONS = (RATIONAL, 10)
_LARGEST = 2**28  # bytes in a field
_FARTHEST_NOTE = 2**15


@dataclass(frozen=True)
class Field:
    kind: int
    data: bytes  # little-endian
    offset: int = 0  # where it was read

    @classmethod
    def of(cls, kind: int, values: Any) -> "Field":
        if kind == ASCII:
            return cls(kind, values.encode() + b"\0")
        return cls(kind, np.asarray(values, f"<{_NUMBERS[kind]}").tobytes())

    @property
    def values(self) -> list[Any]:
        numbers = np.frombuffer(self.data, f"<{_NUMBERS[self.kind]}").tolist()
        if self.kind not in _FRACTIONS:
            return numbers
        return [n / d if d else 0.0 for n, d in zip(numbers[::2], numbers[1::2], strict=True)]


Directory: TypeAlias = "dict[int, Field | Directory]"
Loader: TypeAlias = Callable[[], Any]  # gives a ``Field`` or a ``Directory``


@dataclass(frozen=True)
class Flavour:
    """A file's byte order, and whether it is BigTIFF."""

    order: str = "<"
    big: bool = False

    @classmethod
    def of(cls, start: bytes) -> tuple["Flavour", int]:
        """The flavour of a file that starts so, and the offset of its first directory."""
        flavour = cls({b"II": "<", b"MM": ">"}[start[:2]], b"+" in start[2:4])
        return flavour, struct.unpack_from(flavour._offset, start, flavour._word)[0]

    @property
    def _word(self) -> int:
        return 8 if self.big else 4

    @property
    def _offset(self) -> str:
        return self.order + ("Q" if self.big else "I")

    @property
    def _count(self) -> struct.Struct:
        return struct.Struct(self.order + ("Q" if self.big else "H"))

    @property
    def _entry(self) -> struct.Struct:
        return struct.Struct(self.order + ("HHQ8s" if self.big else "HHI4s"))

    def start(self, first: int | None = None) -> bytes:
        """A file's first bytes. By default its first directory follows them."""
        magic = struct.pack(f"{self.order}3H", 43 if self.big else 42, 8, 0)[: self._word - 2]
        link = struct.pack(self._offset, first or 2 * self._word)
        return (b"II" if self.order == "<" else b"MM") + magic + link

    def entries(
        self, file: BinaryIO, at: int, depth: int = 0
    ) -> tuple[list[tuple[int, Loader]], int]:
        """The code and a loader of each field in a directory, and the offset of the next one."""
        (count,) = self._count.unpack(_read(file, at, self._count.size))
        table = _read(file, at + self._count.size, count * self._entry.size)
        link = file.read(self._word).ljust(self._word, b"\0")
        fields: list[tuple[int, Loader]] = [
            (entry[0], partial(self._load, file, depth, *entry))
            for entry in self._entry.iter_unpack(table)
        ]
        return fields, struct.unpack(self._offset, link)[0]

    def _load(
        self, file: BinaryIO, depth: int, code: int, kind: int, count: int, inline: bytes
    ) -> "Field | Directory":
        if kind not in _NUMBERS:
            raise ValueError(f"field {code} has the unknown type {kind}")
        size = count * _size(kind)
        offset = struct.unpack(self._offset, inline)[0] if size > self._word else 0
        data = _read(file, offset, size) if offset else inline[:size]
        field = Field(kind, self._swapped(kind, data), offset)
        if code not in (EXIF, GPS, INTEROPERABILITY):
            return field
        if depth > 1 or not any(field.values):
            return {}
        return {code: load() for code, load in self.entries(file, field.values[0], depth + 1)[0]}

    def encode(
        self, fields: Mapping[int, Any], at: int, following: int = 0, kept: int = 0
    ) -> bytes:
        """A directory and its values, to be stored at ``at``. Its length depends on neither offset.

        ``kept`` is the offset of a maker note that the caller has stored already.
        """
        table = [self._count.pack(len(fields))]
        start = at + self._count.size + len(fields) * self._entry.size + self._word
        values = bytearray()
        for code, field in sorted(fields.items()):
            place = start + len(values)
            if not isinstance(field, Field):
                values += self.encode(field, place, kept=kept)
                field = Field.of(LONG8 if self.big else LONG, [place])
            data = self.stored(field)
            if code == _MAKER_NOTE and kept:
                data = struct.pack(self._offset, kept)
            elif len(data) > self._word:
                values += data + bytes(len(data) % 2)
                data = struct.pack(self._offset, place)
            count = len(field.data) // _size(field.kind)
            table.append(self._entry.pack(code, field.kind, count, data))
        return b"".join([*table, struct.pack(self._offset, following), values])

    def block(self, fields: Mapping[int, Any]) -> bytes:
        """A TIFF structure of one directory. A maker note stays where it was, as many of them
        hold offsets from the start of the block."""
        note, first = fields.get(EXIF, {}).get(_MAKER_NOTE), 2 * self._word
        if note is None or not first <= note.offset <= _FARTHEST_NOTE:
            return self.start() + self.encode(fields, first)
        body = bytes(note.offset - first) + self.stored(note)
        first += len(body := body + bytes(len(body) % 2))
        return self.start(first) + body + self.encode(fields, first, kept=note.offset)

    def stored(self, field: Field) -> bytes:
        """A field's bytes in this byte order."""
        return self._swapped(field.kind, field.data)

    def _swapped(self, kind: int, data: bytes) -> bytes:
        if self.order == "<":
            return data
        return np.frombuffer(data, _NUMBERS[kind]).byteswap().tobytes()


def _size(kind: int) -> int:
    return int(_NUMBERS[kind][1]) * (2 if kind in _FRACTIONS else 1)


def _read(file: BinaryIO, at: int, size: int) -> bytes:
    file.seek(min(at, 2**62))
    if size > _LARGEST or len(data := file.read(size)) < size:
        raise ValueError("a field lies beyond the end")
    return data
