"""The header of a DPX or Cineon file: a generic part, then parts that may be left out."""

from dataclasses import dataclass
from io import SEEK_END
from typing import IO

from bigenhance._formats.dpx.tags import HEADER
from bigenhance._formats.faults import cut_short


@dataclass(frozen=True)
class FilmHeader:
    format: str
    generic: int  # bytes in the generic part, which every file has

    def read(self, file: IO[bytes]) -> tuple[bytes, int]:
        """The file's first ``HEADER`` bytes, and its size."""
        header, size = file.read(HEADER), file.seek(0, SEEK_END)
        if size < self.generic:
            raise cut_short(f"its {size:,} bytes end inside the {self.format} header")
        return header, size

    def fields(self, header: bytes, start: int) -> bytes:
        """The header, with every byte from ``start`` (the first pixel) on set to "undefined"."""
        if start < self.generic:
            raise ValueError(f"the pixels would start inside it, at byte {start}")
        return header[:start].ljust(HEADER, b"\xff")
