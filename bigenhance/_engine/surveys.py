"""Surveys: single passes over stored samples, as for missing samples, borders and shot cuts."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np

from bigenhance._engine.builder import Access, Builder
from bigenhance._engine.graph import Graph
from bigenhance._engine.planning.program import TILES_A_MERGE, Pass, Program, Route, Solve
from bigenhance._engine.samples import Decoder
from bigenhance._engine.tasks import merge_present
from bigenhance._formats.base import Level, Samples
from bigenhance._numerics import borders, shots
from bigenhance._numerics.cells import Patch, paste
from bigenhance._numerics.jit import Array
from bigenhance._numerics.profiles import Space, as_srgb
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Shape, Window, spread

_BORDER_FRAMES = 9
_PIECE = 2**22  # samples that one task of a walk takes, unless a block is larger
_ROWS = 256  # a piece's height is a multiple of this, if it is more and the blocks allow it

Survey = Sequence[Pass | Solve]  # a pass over the stored samples, and any conclusion from it


def add_survey(
    graph: Graph,
    survey: Survey,
    access: Access,
    decoder: Decoder,
    image: Shape,
    tile: Shape,
    **options: Any,
) -> Any:
    """Add a survey's tasks, and return the one with its result. ``options`` go to ``Builder``."""
    program = Program(
        decoder, image, Window.whole(image), tile, (*survey,), Route(None, ()), decoder.span
    )
    return Builder(program, graph, access, wanted=survey, **options).argument(survey[-1])


@dataclass(frozen=True)
class Walk:
    """A survey of an area of any level, in pieces of whole blocks: none is decoded twice."""

    level: Level
    area: Window
    decoder: Decoder

    @property
    def piece(self) -> Shape:
        level, pixels = self.level, self._pixels
        tall, wide = (1, level.image[1]) if level.stream else level.block
        across = min(pixels // (max(tall, _ROWS) * wide), -(-self.area.right // wide))
        width = wide * max(across, 1)
        rows = pixels // width
        rows -= rows % _ROWS if rows > _ROWS else 0
        return min(tall * max(rows // tall, 1), level.image[0]), min(width, level.image[1])

    @property
    def tasks(self) -> int:
        return 1 if self.level.stream else len([*self.area.split(self.piece)])

    def add(
        self, graph: Graph, name: str, summarise: Callable[[Tile], Any], merge: Any, counted: bool
    ) -> Any:
        """Add the tasks, and return the one with the merged summaries."""
        level, each = self.level, partial(self._in_bands, summarise, merge)
        if level.stream:  # it decodes only from the top down, so one task takes all of it
            return graph.group(name, name if counted else None)(
                partial(self._streamed, each, merge)
            )
        survey = [Pass(name, Route(None, ()), each, merge, where=[self.area])]
        given = self.decoder, level.image, self.piece
        return add_survey(graph, survey, lambda *_: self, *given, runs=True, counted=counted)

    def read(self, frame: int, window: Window) -> Samples:
        return self.level.read(window)

    @property
    def _pixels(self) -> int:
        return max(_PIECE // self.decoder.header.axes.channels, 1)

    def _in_bands(self, summarise: Any, merge: Any, tile: Tile, window: Window) -> Any:
        bands = window.bands(-(-prod(window.shape) // self._pixels))
        return _folded(merge, (summarise(tile.crop(band)) for band in bands))

    def _streamed(self, summarise: Any, merge: Any) -> Any:
        assert self.level.stream
        windows = list(self.area.split(self.piece))
        tiles = map(Tile, windows, self.level.stream(windows))
        return _folded(merge, (summarise(tile, tile.window) for tile in tiles))


def _folded(merge: Any, summaries: Iterable[Any]) -> Any:
    """Merge summaries in order, holding only a few at a time."""
    held: list[Any] = []
    for summary in summaries:
        held = (
            [merge_present(merge, held), summary]
            if len(held) >= TILES_A_MERGE
            else [*held, summary]
        )
    return merge_present(merge, held)


def gaps(decoder: Decoder) -> Survey:
    """A survey of whether any sample is missing."""
    return _survey("gaps", partial(_has_gaps, decoder), any, bool)


def picture(decoder: Decoder, image: Shape, space: Space | None) -> Survey:
    """A survey for what a frame says of its surround, as ``borders.evidence``, in sRGB values."""
    some = [spread(length, borders.POINTS) for length in image]
    grids = (image[0], some[1]), (some[0], image[1])
    return _survey(
        "borders", partial(_points, grids, decoder), _paste_each, partial(_picture, space)
    )


def border_frames(frames: int) -> list[int]:
    """The indices of the frames in which ``region: auto`` looks for borders."""
    return [int(frame) for frame in spread(frames, min(frames, _BORDER_FRAMES))]


def border_notice(
    found: borders.Picture, whole: Window, copied: bool, exact: bool = True
) -> str | None:
    """What ``region: auto`` found. Say nothing of no border, unless borders are ``copied``."""
    place = f"{'at' if exact else 'near'} input.region: {list(found.window)}"
    if found.unsure:
        return (
            f"the picture was taken to be {place}, but its edge is unsure at the "
            f"{' and '.join(found.unsure)}. If that is wrong, set input.region or input.mask"
        )
    if found.window == whole:
        return "no plain border was found" if copied else None
    return f"the picture was found {place}"


def thumbnail(decoder: Decoder, area: Window) -> Survey:
    rows, columns = (spread(length, shots.POINTS) for length in area.shape)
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


def _picture(space: Space | None, found: list[Patch]) -> list[borders.Side] | None:
    rows, columns = (as_srgb(space, patch.values).mean(axis=0) for patch in found)
    return borders.evidence(rows, columns.T)


def _thumbnail(found: list[Patch]) -> shots.Thumbnail:
    return shots.thumbnail(found[0].values)
