"""The CF conventions: missing values, packing, and variables that describe other variables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats.base import Samples

# These say how samples are stored. On an output they would be applied a second time.
STORAGE_ATTRS = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
RANGE_ATTRS = ("valid_range", "valid_min", "valid_max", "actual_range")


@dataclass(frozen=True)
class Decoding:
    """How stored values become samples."""

    stored: np.dtype[Any]  # in native byte order, and unsigned if ``_Unsigned`` says so
    missing: tuple[float, ...] = ()
    packing: tuple[float, float] | None = None  # scale and offset
    bits: int | None = None

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float32) if self.packing else self.stored

    @property
    def nodata(self) -> float | None:
        return self.missing[0] if self.missing and not self.packing else None

    def apply(self, values: Samples) -> Samples:
        """Decode ``values``, which may be overwritten."""
        values = values.astype(self.stored, copy=False)
        if self.packing is None:
            for other in self.missing[1:]:
                values[values == other] = self.missing[0]
            return values
        scale, offset = self.packing
        out = np.empty(values.shape, np.float32)
        # One row at a time, so that the float64 temporaries stay small.
        for y in range(values.shape[1]):
            out[:, y] = values[:, y] * np.float64(scale) + offset
        for missing in self.missing:
            out[values == missing] = np.nan
        return out


def plan_decoding(
    dtype: np.dtype[Any], attrs: Mapping[str, Any]
) -> tuple[Decoding, dict[str, Any]]:
    """The decoding of an image variable, and the attributes that still hold after it."""
    if dtype.kind not in "buif" or dtype.itemsize > 8:
        raise InputError(
            f"samples of type {dtype} are not brightness values. Choose an array of integers "
            "or real numbers with input.variable, or convert this one"
        )
    kept = {key: value for key, value in attrs.items() if key not in STORAGE_ATTRS}
    if dtype.kind == "b" or attrs.get("dtype") == "bool":
        kept.pop("dtype", None)
        return Decoding(np.dtype(np.uint8), bits=1), kept

    stored = dtype.newbyteorder("=")
    marks = [*_numbers(attrs, "_FillValue"), *_numbers(attrs, "missing_value")]
    if dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
        stored = np.dtype(f"u{dtype.itemsize}")
        marks = [mark + 256**dtype.itemsize if mark < 0 else mark for mark in marks]
    held = (as_sample(mark, stored) for mark in marks)
    missing = tuple(dict.fromkeys(mark for mark in held if mark is not None))

    scale, offset = _numbers(attrs, "scale_factor") or [1], _numbers(attrs, "add_offset") or [0]
    if (scale[0], offset[0]) == (1, 0):
        return Decoding(stored, missing), kept
    kept = {key: value for key, value in kept.items() if key not in RANGE_ATTRS}
    return Decoding(stored, missing, (scale[0], offset[0])), kept


def as_sample(value: float, dtype: np.dtype[Any]) -> float | None:
    """``value`` as ``dtype`` stores it, or None if no finite sample can equal it."""
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            rounded = float(dtype.type(value))
        return rounded if np.isfinite(rounded) else None
    limits = np.iinfo(dtype)
    return int(value) if limits.min <= value <= limits.max and value == int(value) else None


def referenced(attrs: Mapping[str, Any], *keys: str) -> list[str]:
    """The variables that a variable names as its coordinates, bounds or grid mapping."""
    values = (attrs.get(key) for key in keys or ("coordinates", "grid_mapping", "bounds"))
    return [name.rstrip(":") for text in values if isinstance(text, str) for name in text.split()]


def _numbers(attrs: Mapping[str, Any], key: str) -> list[float]:
    value = attrs.get(key)
    listed = [] if value is None else value if isinstance(value, list) else [value]
    try:
        return [item if isinstance(item, int) else float(item) for item in listed]
    except (TypeError, ValueError):
        raise InputError(f"the attribute {key} is {value!r}; it must be a number") from None
