"""Applies a look-up table or a colour decision list, through OpenColorIO."""

import hashlib
import os
import re
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field, model_validator

from bigenhance._errors import InputError
from bigenhance._numerics.jit import Array
from bigenhance._numerics.tiles import Tile, fill_in_bands
from bigenhance._numerics.windows import Window
from bigenhance.steps._shared.base import Step
from bigenhance.steps._shared.recipe import Image

_MOST_BYTES = 2**28
# OpenColorIO would read these in a table without complaint, and 0,5 as 0.
_MISREAD = re.compile(rb"(?im)^[-+.\de \t]*(\d,\d|nan\b|inf\b)")
_BAND = 2**18  # pixels at a time


class Lut(Step):
    """Applies a `.cube`, a CDL, or any other LUT that OpenColorIO reads.

    Examples
    --------
    >>> import numpy as np, bigenhance, pathlib
    >>> _ = pathlib.Path("invert.cube").write_text("LUT_1D_SIZE 2\\n1 1 1\\n0 0 0\\n")
    >>> bigenhance.lut(np.uint8([[[0, 55, 255]]]), file="invert.cube").tolist()
    [[[255, 200, 0]]]
    """

    name: ClassVar[str] = "lut"

    file: str = Field(min_length=1)
    """The LUT, relative to the pipeline's file. Every worker must see it."""
    sha256: str | None = Field(default=None, pattern="^[0-9a-f]{64}$")
    """The file's digest, which is taken when the pipeline is read. If given, it must match."""
    id: str | None = None
    """Which correction to take from a `.ccc` or `.cdl` that has several."""
    interpolation: Literal["tetrahedral", "linear"] = "tetrahedral"
    """Between the points of a 3D table."""

    @model_validator(mode="before")
    @classmethod
    def _identified(cls, keys: Any) -> Any:
        return with_digest(keys) if isinstance(keys, dict) else keys

    def recipe(self, image: Image) -> Image:
        if image.channels not in (1, 3):
            raise InputError(f"lut needs grey or RGB, but the image has {image.channels} channels")
        _unchanged(self)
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


def with_digest(keys: dict[str, Any]) -> dict[str, Any]:
    """The step's keys with the file's absolute path and its digest, unless they have a digest."""
    file = keys.get("file")
    if keys.get("sha256") or not isinstance(file, str) or not file.strip() or "\0" in file:
        return keys
    file = file if "://" in file else os.path.abspath(os.path.expanduser(file))
    return keys | {"file": file, "sha256": hashlib.sha256(_read(file)).hexdigest()}


def _read(file: str) -> bytes:
    if "://" in file:
        raise InputError(f"the LUT {file} must be a file on disk; copy it there")
    try:
        if not Path(file).is_file() or Path(file).stat().st_size > _MOST_BYTES:
            raise InputError(f"the LUT {file} is not there, or is not a file of under 256 MiB")
        return Path(file).read_bytes()
    except OSError as error:
        raise InputError(f"the LUT {file} cannot be read: {error.strerror}") from None


def _unchanged(step: Lut) -> bytes:
    if (found := hashlib.sha256(data := _read(step.file)).hexdigest()) != step.sha256:
        raise InputError(
            f"the LUT {step.file} has changed: its SHA-256 is {found}, not {step.sha256}"
        )
    return data


@lru_cache(maxsize=16)
def _processor(step: Lut) -> Any:
    try:
        import PyOpenColorIO as ocio
    except ImportError:
        raise InputError(
            "lut needs OpenColorIO: install bigenhance with the extra 'film'"
        ) from None

    data, suffix = _unchanged(step), re.sub(r"[^.\w]", "", Path(step.file).suffix)
    if suffix.lower() == ".cube":
        if data.startswith((BOM_UTF16_LE, BOM_UTF16_BE)):
            data = data.decode("utf-16", "replace").encode()
        data = re.sub(rb"\r+\n?", b"\n", data)
        if bad := _MISREAD.search(data):
            line = data.count(b"\n", 0, bad.end()) + 1
            raise InputError(f"{step.file}:{line}: a value is not a number such as 0.5")
    way = ocio.INTERP_BEST if step.interpolation == "tetrahedral" else ocio.INTERP_LINEAR
    # From a copy of the checked bytes, since OpenColorIO caches by name and expands $ in names.
    with TemporaryDirectory() as folder:
        (copy := Path(folder, f"lut{suffix}")).write_bytes(data)
        try:
            transform = ocio.FileTransform(str(copy), step.id or "", way)
            processor = ocio.Config.CreateRaw().getProcessor(transform)
        except (ocio.Exception, ocio.ExceptionMissingFile, UnicodeError) as error:
            said = str(error).replace(f" ({copy})", "").replace(str(copy), step.file)
            cause = re.search(r"failed with: (.*?)(?: {4}'|$)", said, re.S)
            cause_text = " ".join((cause[1] if cause else said).split())[:300]
            raise InputError(f"the LUT {step.file} cannot be used: {cause_text}") from None
    return processor.getOptimizedCPUProcessor(ocio.OPTIMIZATION_LOSSLESS)
