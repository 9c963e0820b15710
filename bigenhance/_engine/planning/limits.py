"""Limits on the size of an input. Each check needs only a header."""

from math import prod

from bigenhance._errors import InputError
from bigenhance._formats.base import Axes
from bigenhance._numerics.windows import count_pieces

_MOST_PIXELS = 2**40  # in one image
_MOST_CHANNELS = 2**16
_MOST_FRAMES = 2**22  # two days of film
_MOST_TILES = 2**18  # in one image: past this, the scheduler needs more memory than the workers
_MOST_TILES_A_RUN = 2**26  # in all frames: the driver and the record hold a digest of each
_DIMS = "If its axes are mistaken, set input.dims"


def check_image(axes: Axes) -> None:
    """Refuse an input of which even one frame is too large."""
    if prod(axes.image) > _MOST_PIXELS:
        raise InputError(
            f"{_size(axes)} is past the limit of {_MOST_PIXELS / 1e12:.1f} terapixels an image"
        )
    if axes.channels > _MOST_CHANNELS:
        raise InputError(
            f"the input has {axes.channels:,} channels, past the limit of {_MOST_CHANNELS:,}. "
            f"{_DIMS}"
        )


def check_tiles(axes: Axes, tile: int, most: int = _MOST_TILES_A_RUN) -> None:
    """Refuse an input that makes too many tasks. ``most`` is for the tiles of all frames."""
    if axes.frames > _MOST_FRAMES:
        raise InputError(
            f"the input has {axes.frames:,} frames, past the limit of {_MOST_FRAMES:,}; "
            f"enhance it in parts. {_DIMS}"
        )
    if (tiles := count_pieces(axes.image, (tile, tile))) > _MOST_TILES:
        raise InputError(
            f"{_size(axes)} makes {tiles:,} tiles of {tile}, past the limit of {_MOST_TILES:,}; "
            "raise output.tile"
        )
    if axes.frames * tiles > most:
        raise InputError(
            f"{axes.frames:,} frames of {_size(axes)} make {axes.frames * tiles:,} tiles of "
            f"{tile}, past the limit of {most:,}; raise output.tile, or enhance them in parts"
        )


def _size(axes: Axes) -> str:
    return "{:,} x {:,} pixels".format(*axes.image)
