"""What a NetCDF file holds, in the same terms for versions 3 and 4."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import PurePosixPath
from typing import Any, Protocol

import numpy as np

from bigenhance._formats.base import Samples
from bigenhance._formats.datasets import Variable
from bigenhance._formats.tags import as_text

Index = tuple[int | slice, ...]


class Array(Protocol):
    """A variable's values. Pickles to a path and a few numbers."""

    @property
    def chunks(self) -> tuple[int, ...] | None: ...

    def read(self, index: Index) -> Samples: ...

    def absent_chunks(self) -> tuple[int, int]: ...

    def check(self) -> None:
        """Raise ``InputError`` if the variable is stored in a way that ``read`` cannot read."""


@dataclass
class Contents:
    groups: dict[PurePosixPath, dict[str, Any]]  # each group's attributes
    variables: dict[PurePosixPath, Variable] = field(default_factory=dict)
    arrays: dict[PurePosixPath, Array] = field(default_factory=dict)

    def add(self, place: PurePosixPath, variable: Variable, array: Array) -> None:
        if variable.dtype.kind in "SO":
            # Version 3 has no strings, only a last dimension of letters.
            spelt = variable.dtype == "S1" and bool(variable.shape)
            kept = slice(-1 if spelt else None)
            attrs = {
                k: v for k, v in variable.attrs.items() if k not in ("_Encoding", "_FillValue")
            }
            dtype = np.dtype(f"S{variable.shape[-1]}") if spelt else variable.dtype
            load = partial(_texts, variable, dtype)
            variable = Variable(
                (variable.dims or ())[kept], variable.shape[kept], dtype, attrs, load
            )
        self.variables[place], self.arrays[place] = variable, array

    def members(self, group: PurePosixPath) -> dict[str, Variable]:
        return {
            place.name: v for place, v in sorted(self.variables.items()) if place.parent == group
        }


def plain_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Attributes as zarr would hold them: text, numbers and lists."""
    plain = {}
    for name, value in attrs.items():
        items = [value] if isinstance(value, bytes | str) else np.ravel(value).tolist()
        items = [as_text(item) if isinstance(item, bytes) else item for item in items]
        if all(isinstance(item, str | int | float) for item in items):
            plain[name] = items[0] if len(items) == 1 else items
    if isinstance(fill := plain.get("_FillValue"), float) and np.isnan(fill):
        del plain["_FillValue"]
    return plain


def _texts(variable: Variable, dtype: np.dtype[Any]) -> Samples:
    values = variable.load()
    if dtype != values.dtype or (dtype == "S1" and values.ndim):
        values = np.ascontiguousarray(values).view(dtype)[..., 0]
    return np.array([as_text(text) for text in values.flat], str).reshape(values.shape)
