"""Moves an input's coordinates onto the dimensions of a zarr output."""

from collections.abc import Mapping
from math import prod

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats.base import Axes, Coordinate
from bigenhance._formats.zarr.layout import output_dims

_MOST_BYTES = 2**31  # of a coordinate that is repeated for every frame, which the driver holds


def output_coords(axes: Axes, coords: Mapping[str, Coordinate]) -> dict[str, Coordinate]:
    """The output's coordinates. One that indexes a renamed dimension appears under both names."""
    made_of = {dim: [axes.names[i] for i in merged] for dim, merged in output_dims(axes).items()}
    renamed = {old: dim for dim, merged in made_of.items() for old in merged}
    sizes = dict(zip(axes.names, axes.shape, strict=True))
    stacked = {old: sizes[old] for old in made_of.get("t", ())}
    if len(stacked) > 1:
        # With a position for each flattened dimension, the stack can be undone.
        positions = {old: Coordinate((old,), np.arange(n), {}) for old, n in stacked.items()}
        coords = {**positions, **coords}

    reserved = {*made_of, "image", *(f"s{level}" for level in range(1, 33))}
    out = {}
    for name, coordinate in coords.items():
        if len(stacked) > 1 and stacked.keys() & coordinate.dims:
            coordinate = _flattened(name, coordinate, stacked)
        dims = tuple(
            renamed.get(dim, f"source_{dim}" if dim in reserved else dim) for dim in coordinate.dims
        )
        moved = Coordinate(dims, coordinate.values, coordinate.attrs)
        indexes = len(dims) == 1 and made_of.get(dims[0]) == [name]
        if indexes:
            out[dims[0]] = moved
        if not (indexes and name == dims[0]):
            out[f"source_{name}" if name in reserved else name.replace("/", "_")] = moved
    return out


def _flattened(name: str, coordinate: Coordinate, stacked: dict[str, int]) -> Coordinate:
    """Repeat the values over all the ``stacked`` dimensions, which become one leading one."""
    rest = [dim for dim in coordinate.dims if dim not in stacked]
    absent = [dim for dim in stacked if dim not in coordinate.dims]
    dims = [*absent, *coordinate.dims]
    shape = (*(stacked[dim] for dim in absent), *coordinate.values.shape)
    values = np.broadcast_to(coordinate.values, shape)
    if values.nbytes > _MOST_BYTES:
        raise InputError(
            f"coordinate '{name}' would take {values.nbytes / 2**30:,.1f} GiB when repeated for "
            f"each frame, past the limit of {_MOST_BYTES >> 30} GiB; drop it from the input, or "
            "enhance the frames in parts"
        )
    values = values.transpose([dims.index(dim) for dim in (*stacked, *rest)])
    values = values.reshape(prod(stacked.values()), *values.shape[len(stacked) :])
    return Coordinate((next(iter(stacked)), *rest), values, coordinate.attrs)
