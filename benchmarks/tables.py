"""Tables in Markdown, padded so that they also read well in a terminal."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from math import floor, log10


@dataclass(frozen=True)
class Table:
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def markdown(self) -> str:
        columns = zip(self.headings, *self.rows, strict=True)
        widths = [max(3, *map(len, column)) for column in columns]
        lines = [self.headings, ["-" * width for width in widths], *self.rows]
        grid = "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
        notes = (textwrap.fill(note, 100, break_on_hyphens=False) for note in self.notes)
        return "\n\n".join([f"## {self.title}", grid, *notes]) + "\n"


def figure(value: float) -> str:
    """Three significant digits, and no exponent."""
    return f"{value:,.{max(0, 2 - floor(log10(abs(value) or 1)))}f}"


def duration(seconds: float) -> str:
    return f"{figure(seconds)} s" if seconds >= 1 else f"{figure(1000 * seconds)} ms"


def mebibytes(count: int) -> str:
    return f"{count / 2**20:,.0f} MiB" if count else ""


def megapixels(height: int, width: int) -> str:
    return f"{figure(height * width / 1e6)} Mpx"
