"""Stacks a dataset's variables, one for each band, as the channels of one image."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats.axes import find_alpha
from bigenhance._formats.base import (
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
from bigenhance._formats.datasets import channel_labels, listing
from bigenhance._formats.tags import PRIMARIES
from bigenhance._numerics.windows import Window

# Opens one variable. The collection lists all the bands, so that none is reported as left out.
Opener = Callable[[PurePosixPath, Selection, Collection[PurePosixPath]], Source]
Finder = Callable[[str | None], list[PurePosixPath]]


@dataclass(frozen=True)
class BandsReader:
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
    labels = channel_labels(axes, details.coords)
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
    _check(bands)
    first = bands[0]
    coords = {name: c for band in reversed(bands) for name, c in band.details.coords.items()}
    axes = _with_channels(first.header.axes, len(bands), coords)
    assert axes.c is not None
    coords[axes.names[axes.c]] = Coordinate((axes.names[axes.c],), np.array(labels), {})

    notices = list(dict.fromkeys(notice for band in bands for notice in band.notices))
    every = [band.details.attrs for band in bands]
    attrs = {k: v for k, v in every[0].items() if all(repr(a.get(k)) == repr(v) for a in every)}
    if unlike := sorted({key for own in every for key in own} - set(attrs)):
        notices.append(f"attributes that differ between bands are not carried: {listing(unlike)}")

    marks = tuple(band.header.nodata for band in bands)
    nodata, to_nan = (marks[0], (None,) * len(bands)) if len(set(marks)) == 1 else (None, marks)
    alpha = find_alpha(axes, labels, declared)
    memory, slabs = [band.read_memory for band in bands], any(band.run_starts for band in bands)
    return replace(
        first,
        header=replace(first.header, axes=axes, alpha=alpha, nodata=nodata),
        reader=BandsReader(tuple(band.reader for band in bands), first.header.dtype, to_nan),
        block=(max(band.block[0] for band in bands), max(band.block[1] for band in bands)),
        read_memory=sum(memory) if slabs else max(memory),
        details=replace(first.details, attrs=attrs, coords=dict(sorted(coords.items()))),
        variable=", ".join(str(band.variable) for band in bands),
        parts=tuple(sorted({part for band in bands for part in band.parts})),
        notices=tuple(notices),
        absent_chunks=partial(_summed, [band.absent_chunks for band in bands]),
        levels=no_levels,
    )


def _check(bands: Sequence[Source]) -> None:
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
