"""What zarr and NetCDF share: named variables, of which some are images and some describe them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats import cf
from bigenhance._formats.axes import find_alpha
from bigenhance._formats.base import Axes, Coordinate, Samples

LARGEST_COORDINATE = 64 * 2**20  # bytes


@dataclass(frozen=True)
class Variable:
    dims: Sequence[str | None] | None
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attrs: Mapping[str, Any]
    load: Callable[[], Samples]


def image_names(variables: Mapping[str, Variable], group_attrs: Mapping[str, Any]) -> list[str]:
    """The names of the variables in a group that could be the image."""
    owners = (group_attrs, *(variable.attrs for variable in variables.values()))
    describing = {name for attrs in owners for name in cf.referenced(attrs)}
    planes = [name for name, v in variables.items() if len(v.shape) > 1 and name not in describing]
    # If none is numeric, offer the others: opening one gives an error that says what is wrong.
    return [name for name in planes if variables[name].dtype.kind in "buif"] or planes


def choose(images: Sequence[PurePosixPath]) -> list[PurePosixPath]:
    """Pick the only image, or the only set of red, green and blue bands. Otherwise raise."""
    if not images:
        raise InputError("it holds no array of two or more dimensions")
    if len(images) == 1:
        return list(images)
    for colours in (("red", "green", "blue"), ("r", "g", "b")):
        bands = [place for name in colours for place in images if place.name.casefold() == name]
        named = tuple(place.name.casefold() for place in bands)
        if named == colours and len({place.parent for place in bands}) == 1:
            return bands
    names = [str(place) for place in images]
    raise InputError(
        f"it holds {len(images)} images. Set input.variable to one of {listing(names)}, "
        f"or to a list of bands to stack as channels, such as [{', '.join(names[:3])}]"
    )


def not_found(variable: str, images: Sequence[PurePosixPath]) -> InputError:
    choices = listing([str(place) for place in images]) or "nothing"
    return InputError(f"input.variable names '{variable}', but the input holds {choices}")


def listing(names: Sequence[str], most: int = 20) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(f"'{name}'" for name in names[:most]) + more


def coordinates(
    beside: Mapping[str, Variable | None], axes: Axes, *owners: Mapping[str, Any]
) -> tuple[dict[str, Coordinate], list[str]]:
    """Load the variables that the axes and the ``owners`` attributes refer to, recursively.
    Notices name the rest. A None in ``beside`` is a group or an unreadable array."""
    others, sizes = dict(beside), dict(zip(axes.names, axes.shape, strict=True))
    coords, notices = {}, []
    queue = [*axes.names, *(name for attrs in owners for name in cf.referenced(attrs))]
    while queue:
        name = queue.pop(0)
        if (variable := others.get(name)) is None:
            continue
        dims = tuple(dim for dim in variable.dims or () if dim)
        if len(dims) != len(variable.shape) or any(
            sizes.get(dim, size) != size for dim, size in zip(dims, variable.shape, strict=True)
        ):
            continue
        del others[name]
        size = prod(variable.shape) * variable.dtype.itemsize
        if size > LARGEST_COORDINATE:
            notices.append(f"coordinate '{name}' is too big to carry ({size / 2**20:,.0f} MiB)")
            continue
        coords[name] = Coordinate(dims, variable.load(), variable.attrs)
        queue += cf.referenced(variable.attrs)
    if others:
        notices.append(f"other variables are not carried: {listing(list(others))}")
    return dict(sorted(coords.items())), notices


def channel_labels(axes: Axes, coords: Mapping[str, Coordinate]) -> list[str] | None:
    coordinate = None if axes.c is None else coords.get(axes.names[axes.c])
    if not coordinate or coordinate.values.ndim != 1 or coordinate.values.dtype.kind not in "OSTU":
        return None
    values = coordinate.values.tolist()
    return [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values]


def labelled_alpha(
    axes: Axes, coords: Mapping[str, Coordinate], declared: bool | None
) -> tuple[int | None, bool]:
    """The alpha channel, from the channel coordinate's labels if any, and whether it is a guess."""
    labels = channel_labels(axes, coords)
    alpha = find_alpha(axes, labels, declared)
    return alpha, alpha is not None and labels is None and declared is None
