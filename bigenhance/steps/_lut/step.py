"""Applies a look-up table or a colour decision list, through OpenColorIO."""

from functools import lru_cache
from typing import Any, ClassVar, Literal

import numpy as np

from bigenhance._errors import InputError
from bigenhance._numerics.jit import Array
from bigenhance._numerics.tiles import Tile, fill_in_bands
from bigenhance._numerics.windows import Window
from bigenhance.steps._lut import files
from bigenhance.steps._shared.base import NamedFile, Step
from bigenhance.steps._shared.recipe import Image

_BAND = 2**18  # pixels at a time


class Lut(NamedFile, Step):
    """Applies a `.cube`, a CDL, or any other LUT that OpenColorIO reads.

    Examples
    --------
    >>> import numpy as np, bigenhance, pathlib
    >>> _ = pathlib.Path("invert.cube").write_text("LUT_1D_SIZE 2\\n1 1 1\\n0 0 0\\n")
    >>> bigenhance.lut(np.uint8([[[0, 55, 255]]]), file="invert.cube").tolist()
    [[[255, 200, 0]]]
    """

    name: ClassVar[str] = "lut"

    id: str | None = None
    """Which correction to take from a `.ccc` or `.cdl`. It is needed if there are several."""
    interpolation: Literal["tetrahedral", "linear"] = "tetrahedral"
    """Between the points of a 3D table."""
    clamp: bool = True
    """Whether a CDL clamps to 0..1, as ASC CDL 1.2 says. Turn it off for scene-linear floats."""

    def recipe(self, image: Image) -> Image:
        if image.channels not in (1, 3):
            raise InputError(f"lut needs grey or RGB, but the image has {image.channels} channels")
        files.read(self.file, self.sha256)
        pointwise = image.channels == 1 or not _processor(self).hasChannelCrosstalk()
        return image.map(self._apply, planes=2, cost=10, pointwise=pointwise)

    def _apply(self, tile: Tile, window: Window) -> Tile:
        processor = _processor(self)

        def samples(band: Window) -> Array:
            values = tile.span.values(tile.crop(band).samples)
            colours = np.empty((*band.shape, 3), np.float32)
            colours[...] = np.nan_to_num(values).transpose(1, 2, 0)
            processor.applyRGB(colours)
            planes = colours.transpose(2, 0, 1)
            planes = planes if len(values) == 3 else planes.mean(axis=0, keepdims=True)
            # A pixel that lacks a channel has no colour to look up, and stays as it is.
            missing = np.isnan(values).any(axis=0)
            return np.where(missing, values, planes)

        return fill_in_bands(tile.blank(window), _BAND, samples)


@lru_cache(maxsize=16)
def _processor(step: Lut) -> Any:
    return files.processor(step.file, step.sha256, step.id, step.interpolation, step.clamp)
