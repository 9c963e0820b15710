"""The check that every writer makes on a tile."""

from bigenhance._formats.base import Header, Samples
from bigenhance._numerics.windows import Window


def check_tile(header: Header, tile: int, frame: int, window: Window, samples: Samples) -> None:
    """Raise unless this is exactly one output tile. Writing would cast, broadcast or overlap."""
    axes = header.axes
    top, left = window.top - window.top % tile, window.left - window.left % tile
    owned = Window(top, left, top + tile, left + tile).overlap(Window.whole(axes.image))
    if window != owned or not 0 <= frame < axes.frames:
        raise ValueError(f"{window} of frame {frame} is not one of the output's tiles")
    expected = (axes.channels, *window.shape)
    if samples.dtype != header.dtype or samples.shape != expected:
        raise ValueError(
            f"a tile must be {header.dtype} {expected}, not {samples.dtype} {samples.shape}"
        )
