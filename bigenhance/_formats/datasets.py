"""What zarr and NetCDF share: named variables, of which some are images and some describe them.

Stacked bands must have the same dimensions and type, and integers the same nodata. They keep the
attributes on which all agree. Booleans are 1-bit samples; complex numbers, text and dates are
refused. Chunks that are several frames deep are read in slabs of up to 256 MiB, but frames of over
64 MiB by tile.
"""

import threading
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from pathlib import PurePosixPath
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats import cf
from bigenhance._formats.axes import find_alpha
from bigenhance._formats.base import (
    ArrayIndex,
    Axes,
    Coordinate,
    Details,
    Header,
    Reader,
    Samples,
    Selection,
    Source,
    no_levels,
)
from bigenhance._formats.tags import PRIMARIES
from bigenhance._numerics.windows import Window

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
        f"it holds {len(images)} images. Set input.variable to one of {_listing(names)}, "
        f"or to a list of bands to stack as channels, such as [{', '.join(names[:3])}]"
    )


def not_found(variable: str, images: Sequence[PurePosixPath]) -> InputError:
    choices = _listing([str(place) for place in images]) or "nothing"
    return InputError(f"input.variable names '{variable}', but the input holds {choices}")


def _listing(names: Sequence[str], most: int = 20) -> str:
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
        notices.append(f"other variables are not carried: {_listing(list(others))}")
    return dict(sorted(coords.items())), notices


def _channel_labels(axes: Axes, coords: Mapping[str, Coordinate]) -> list[str] | None:
    coordinate = None if axes.c is None else coords.get(axes.names[axes.c])
    if not coordinate or coordinate.values.ndim != 1 or coordinate.values.dtype.kind not in "OSTU":
        return None
    values = coordinate.values.tolist()
    return [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values]


def labelled_alpha(
    axes: Axes, coords: Mapping[str, Coordinate], declared: bool | None
) -> tuple[int | None, bool]:
    """The alpha channel, from the channel coordinate's labels if any, and whether it is a guess."""
    labels = _channel_labels(axes, coords)
    alpha = find_alpha(axes, labels, declared)
    return alpha, alpha is not None and labels is None and declared is None


# --- Stacking variables, one for each band, as the channels of one image ---

# Opens one variable. The collection lists all the bands, so that none is reported as left out.
Opener = Callable[[PurePosixPath, Selection, Collection[PurePosixPath]], Source]
Finder = Callable[[str | None], list[PurePosixPath]]


@dataclass(frozen=True)
class _BandsReader:
    readers: tuple[Reader, ...]
    dtype: np.dtype[Any]
    to_nan: tuple[float | None, ...]  # each band's nodata, read as NaN, if the bands' differ

    def read(self, frame: int, window: Window) -> Samples:
        out = np.empty((len(self.readers), *window.shape), self.dtype)
        for plane, reader, nodata in zip(out, self.readers, self.to_nan, strict=True):
            plane[...] = reader.read(frame, window)[0]
            if nodata is not None:
                plane[plane == nodata] = np.nan
        return out


def open_variables(find: Finder, open_one: Opener, selection: Selection) -> Source:
    """Open the variables that ``input.variable`` selects. ``find`` resolves each name to paths."""
    asked = selection.variable
    if asked is not None and not isinstance(asked, str) and not asked:
        raise InputError("input.variable is an empty list; name a variable, or remove the key")
    names = [asked] if asked is None or isinstance(asked, str) else asked
    places = [place for name in names for place in find(name)]
    if len(places) == 1:
        return open_one(places[0], selection, places)
    bands = [open_one(place, replace(selection, alpha_channel=False), places) for place in places]
    source = _stacked(bands, [place.name for place in places], selection.alpha_channel)
    if len(places) == len(names):
        return source
    notice = f"the variables {source.variable} are stacked as channels; input.variable picks others"
    return replace(source, notices=(notice, *source.notices))


def with_labels(details: Details, axes: Axes) -> Details:
    """The details with a coordinate of band names turned into the tag ``channels``."""
    labels = _channel_labels(axes, details.coords)
    if labels is None or axes.c is None or "channels" in details.tags:
        return details
    colours = PRIMARIES | {name[0]: colour for name, colour in PRIMARIES.items()}
    channels = [
        {"label": label} | ({"color": colour} if (colour := colours.get(label.casefold())) else {})
        for label in labels
    ]
    coords = {name: c for name, c in details.coords.items() if name != axes.names[axes.c]}
    return replace(details, coords=coords, tags={**details.tags, "channels": channels})


def says_rgb(header: Header, tags: Mapping[str, Any]) -> bool | None:
    """Whether the first colours are red, green and blue. None if the tags do not give them."""
    listed = tags.get("channels", ())
    named = [listed[c].get("color") for c in header.colours[:3] if c < len(listed)]
    return [str(name).upper() for name in named] == [*PRIMARIES.values()] if any(named) else None


def _stacked(bands: Sequence[Source], labels: list[str], declared: bool | None) -> Source:
    _check_bands_alike(bands)
    first = bands[0]
    coords = {name: c for band in reversed(bands) for name, c in band.details.coords.items()}
    axes = _with_channels(first.header.axes, len(bands), coords)
    assert axes.c is not None
    coords[axes.names[axes.c]] = Coordinate((axes.names[axes.c],), np.array(labels), {})

    notices = list(dict.fromkeys(notice for band in bands for notice in band.notices))
    every = [band.details.attrs for band in bands]
    attrs = {k: v for k, v in every[0].items() if all(repr(a.get(k)) == repr(v) for a in every)}
    if unlike := sorted({key for own in every for key in own} - set(attrs)):
        notices.append(f"attributes that differ between bands are not carried: {_listing(unlike)}")

    marks = tuple(band.header.nodata for band in bands)
    nodata, to_nan = (marks[0], (None,) * len(bands)) if len(set(marks)) == 1 else (None, marks)
    alpha = find_alpha(axes, labels, declared)
    memory, slabs = [band.read_memory for band in bands], any(band.run_starts for band in bands)
    return replace(
        first,
        header=replace(first.header, axes=axes, alpha=alpha, nodata=nodata),
        reader=_BandsReader(tuple(band.reader for band in bands), first.header.dtype, to_nan),
        block=(max(band.block[0] for band in bands), max(band.block[1] for band in bands)),
        read_memory=sum(memory) if slabs else max(memory),
        details=replace(first.details, attrs=attrs, coords=dict(sorted(coords.items()))),
        variable=", ".join(str(band.variable) for band in bands),
        parts=tuple(sorted({part for band in bands for part in band.parts})),
        notices=tuple(notices),
        absent_chunks=partial(_summed, [band.absent_chunks for band in bands]),
        levels=no_levels,
    )


def _check_bands_alike(bands: Sequence[Source]) -> None:
    def kind(band: Source) -> str:
        header = band.header
        sizes = ", ".join(map("{}: {}".format, header.axes.names, header.axes.shape))
        marked = header.nodata is not None and header.dtype.kind != "f"
        samples = f"{header.bits}-bit" if header.bits else header.dtype
        return f"{samples} ({sizes})" + (f" with nodata {header.nodata}" if marked else "")

    for band in bands:
        if band.header.axes.channels > 1:
            raise InputError(
                f"'{band.variable}' has {band.header.axes.channels} channels, so it is not one "
                "band; set input.variable to it alone, or correct input.dims"
            )
        if kind(band) != kind(bands[0]):
            raise InputError(
                f"bands must be alike, but '{bands[0].variable}' is {kind(bands[0])} and "
                f"'{band.variable}' is {kind(band)}; list others in input.variable, or convert them"
            )


def _with_channels(axes: Axes, count: int, coords: Collection[str]) -> Axes:
    if axes.c is not None:
        return replace(axes, shape=(*axes.shape[: axes.c], count, *axes.shape[axes.c + 1 :]))
    name = "band"
    while name in axes.names or name in coords:
        name += "_"
    return replace(axes, names=(*axes.names, name), shape=(*axes.shape, count), c=len(axes.shape))


def _summed(counters: Sequence[Callable[[], tuple[int, int]]]) -> tuple[int, int]:
    absent, total = zip(*(count() for count in counters), strict=True)
    return sum(absent), sum(total)


# --- Reading chunks that are several frames deep, a slab of consecutive frames at a time ---

SLAB_BYTES = 2**28  # bytes in a slab. Deeper chunks are cut into several, and decoded once for each
_FEWEST_IN_A_SLAB = (
    4  # frames that must fit in one. Larger frames gain more from a task for each tile
)
_MOST_FRAMES = 2**22  # a run refuses more, and listing their slabs would only delay that
_thread = threading.local()


@dataclass(frozen=True, eq=False)
class Slabs:
    """Keeps each thread's last slab of an array, for as long as this object lives."""

    name: str  # of the array
    axes: Axes
    axis: int  # a slab has ``depth`` entries of it, and all of the leading axes after it
    chunk: int
    depth: int
    size: int  # bytes

    @classmethod
    def of(cls, name: str, axes: Axes, chunks: Sequence[int], itemsize: int) -> "Slabs | None":
        """The slabs for chunks of this shape, if they hold several frames that are small enough."""
        frame = prod(axes.image) * axes.channels * itemsize
        if frame * _FEWEST_IN_A_SLAB > SLAB_BYTES or axes.frames > _MOST_FRAMES:
            return None
        for axis in axes.leading:
            entry = frame * prod(axes.shape[inner] for inner in axes.leading if inner > axis)
            if (depth := min(chunks[axis], axes.shape[axis], SLAB_BYTES // entry)) > 1:
                return cls(name, axes, axis, chunks[axis], depth, depth * entry)
        return None

    def read(self, fetch: Callable[[ArrayIndex], Samples], index: ArrayIndex) -> Samples:
        """What ``fetch`` would give for an index from ``Axes.index``."""
        places = {axis: at for axis, at in enumerate(index) if isinstance(at, int)}
        at = places[self.axis]
        first = at - at % self.chunk % self.depth
        stop = min(first + self.depth, at - at % self.chunk + self.chunk)
        wanted = list(index)
        within: list[int | slice] = [slice(None)] * len(index)
        for axis, place in places.items():
            outer = axis < self.axis
            wanted[axis], within[axis] = (
                (slice(place, place + 1), 0) if outer else (slice(None), place)
            )
        wanted[self.axis], within[self.axis] = slice(first, stop), at - first

        kept = vars(_thread).setdefault("slabs", WeakKeyDictionary())
        if self not in kept or kept[self][0] != wanted:
            for other in [other for other in kept if other.name == self.name]:
                del kept[other]
            kept[self] = wanted, fetch(tuple(wanted))
        return kept[self][1][tuple(within)].copy()


def in_slabs(source: Source, slabs: Slabs | None) -> Source:
    """The source, with a run of frames for each slab that its reader keeps."""
    if slabs is None:
        return source
    axes = slabs.axes
    length = axes.shape[slabs.axis]
    inner = prod(axes.shape[axis] for axis in axes.leading if axis > slabs.axis)
    firsts = [at for at in range(length) if at % slabs.chunk % slabs.depth == 0]
    starts = [top + at * inner for top in range(0, axes.frames, length * inner) for at in firsts]
    return replace(source, run_starts=starts, read_memory=source.read_memory + slabs.size)
