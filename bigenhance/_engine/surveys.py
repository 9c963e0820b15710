"""Surveys: preliminary passes that find the input's missing samples, borders and shot cuts."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from bigenhance._engine.builder import Builder
from bigenhance._engine.graph import Graph
from bigenhance._engine.planning.program import Pass, Program, Route, Solve
from bigenhance._engine.samples import Decoder
from bigenhance._numerics import borders, shots
from bigenhance._numerics.cells import Patch, paste
from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Shape, Window

_BORDER_FRAMES = 9

Survey = tuple[Pass, Solve]  # a pass over the stored samples, and what is concluded from it


def add_survey(
    graph: Graph, survey: Survey, access: Any, decoder: Decoder, image: Shape, tile: Shape
) -> Any:
    """Add a survey's tasks, and return the one with its result. ``access`` is as in ``Builder``."""
    program = Program(
        decoder, image, Window.whole(image), tile, survey, Route(None, ()), decoder.span
    )
    return Builder(program, graph, access, wanted=survey).argument(survey[-1])


def gaps(decoder: Decoder) -> Survey:
    """A survey of whether any sample is missing."""
    return _survey("gaps", partial(_has_gaps, decoder), any, bool)


def picture(decoder: Decoder, image: Shape) -> Survey:
    """A survey that finds the window inside plain borders, or None for a blank frame."""
    some = [borders.spread(length, borders.POINTS) for length in image]
    grids = (image[0], some[1]), (some[0], image[1])
    return _survey("borders", partial(_points, grids, decoder), _paste_each, _picture)


def border_frames(frames: int) -> list[int]:
    """The indices of the frames in which ``region: auto`` looks for borders."""
    return [int(frame) for frame in borders.spread(frames, min(frames, _BORDER_FRAMES))]


def common_picture(pictures: Iterable[Window | None]) -> Window | None:
    """The median window: in a dark frame, a border may be missed or seem too wide."""
    seen = [window for window in pictures if window]
    return Window(*np.sort(seen, axis=0)[len(seen) // 2].tolist()) if seen else None


def border_notice(region: Window, whole: Window, copied: bool, exact: bool = True) -> str | None:
    """What ``region: auto`` found. If borders are not to be ``copied``, none is no news."""
    if region == whole:
        return "no plain border was found" if copied else None
    return f"the picture was found {'at' if exact else 'near'} input.region: {list(region)}"


def thumbnail(decoder: Decoder, area: Window) -> Survey:
    rows, columns = (borders.spread(length, shots.POINTS) for length in area.shape)
    look = partial(_points, [(area.top + rows, area.left + columns)], decoder)
    return _survey("points", look, _paste_each, _thumbnail)


def _survey(name: str, look: Any, merge: Any, conclude: Callable[[Any], Any]) -> Survey:
    seen = Pass(f"input-{name}", Route(None, ()), look, merge)
    return seen, Solve(f"input-{name}-found", conclude, (seen,))


def _has_gaps(decoder: Decoder, stored: Tile, window: Window) -> bool:
    return bool(decoder.unmeasured(stored.samples[decoder.colours]).any())


def _points(grids: Any, decoder: Decoder, stored: Tile, window: Window) -> list[Patch]:
    """This tile's values on each grid: a pair of row and column indices, or counts for all."""
    patches = []
    for grid in grids:
        lines = [np.arange(axis) if isinstance(axis, int) else axis for axis in grid]
        (top, bottom), (left, right) = (
            np.searchsorted(axis, [part.start, part.stop]).tolist()
            for axis, part in zip(lines, stored.window.slices, strict=True)
        )
        rows: Array = lines[0][top:bottom, np.newaxis] - stored.window.top
        chosen = stored.samples[:, rows, lines[1][left:right] - stored.window.left]
        place = Window(top, left, bottom, right)
        tile = decoder.decode(Tile(place, np.ascontiguousarray(chosen)), place, decoder.span)
        patches.append(Patch(place, tile.span.values(tile.samples)))
    return patches


def _paste_each(parts: list[list[Patch]]) -> list[Patch]:
    return [paste(same) for same in zip(*parts, strict=True)]


def _picture(found: list[Patch]) -> Window | None:
    rows, columns = (patch.values.mean(axis=0) for patch in found)
    return borders.find_picture(rows, columns.T)


def _thumbnail(found: list[Patch]) -> Floats:
    return shots.thumbnail(found[0].values)
