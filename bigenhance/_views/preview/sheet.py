"""Lays out labelled panels under a title, with notes below."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, sqrt

from PIL import Image, ImageDraw

from bigenhance._views.preview.lettering import LINE, fitted, font, wrapped

Box = tuple[int, int, int, int]  # left, top, right, bottom, as Pillow crops

_MARGIN = 12
_NARROWEST = 200  # column, so that a label fits beside a thin picture
_NARROWEST_SHEET = 640
# Neutral, so that nothing around a picture sways the judgement of its colour.
_GROUND, _INK, _FAINT_INK = (48, 48, 48), (240, 240, 240), (190, 190, 190)


@dataclass(frozen=True)
class Panel:
    label: tuple[str, ...]  # a line each
    picture: Image.Image


def draw(
    title: str, panels: Sequence[Panel], places: Sequence[tuple[int, int]], notes: Sequence[str]
) -> tuple[Image.Image, list[Box]]:
    """The sheet, and where the pictures are on it. ``places`` has each one's row and column."""
    wide = max(_NARROWEST, *(panel.picture.width for panel in panels))
    caption = LINE * max(len(panel.label) for panel in panels)
    tall = caption + max(panel.picture.height for panel in panels)
    rows, columns = (max(along) + 1 for along in zip(*places, strict=True))
    width = max(_MARGIN + columns * (wide + _MARGIN), _NARROWEST_SHEET)
    lines = [line for note in notes for line in wrapped(f"Note: {note}.", width - 2 * _MARGIN)]
    start = 2 * _MARGIN + LINE
    end = start + rows * (tall + _MARGIN)

    sheet = Image.new("RGB", (width, end + LINE * len(lines) + _MARGIN * bool(lines)), _GROUND)
    pen, boxes = ImageDraw.Draw(sheet), []
    pen.text((_MARGIN, _MARGIN), fitted(title, width - 2 * _MARGIN), _FAINT_INK, font())
    for panel, (row, column) in zip(panels, places, strict=True):
        left, top = _MARGIN + column * (wide + _MARGIN), start + row * (tall + _MARGIN)
        for n, line in enumerate(panel.label):
            pen.text((left, top + n * LINE), fitted(line, wide), _INK, font())
        top += caption
        sheet.paste(panel.picture, (left, top))
        boxes.append((left, top, left + panel.picture.width, top + panel.picture.height))
    for n, line in enumerate(lines):
        pen.text((_MARGIN, end + n * LINE), line, _INK, font())
    return sheet, boxes


def in_pairs(count: int) -> list[tuple[int, int]]:
    """The places of ``count`` pairs of panels, each pair side by side."""
    across = 2 * ceil(sqrt(count / 3))
    return [divmod(n, across) for n in range(2 * count)]


def in_table(rows: int, columns: int) -> list[tuple[int, int]]:
    """Each panel's row and column. A table lies right of the first; a single row wraps."""
    if rows > 1:
        return [(0, 0), *((row, column + 1) for row in range(rows) for column in range(columns))]
    across = columns + 1 if columns < 3 else ceil(sqrt(columns + 1))
    return [divmod(n, across) for n in range(columns + 1)]
