"""Reads NetCDF 3 and 4 by window."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path, PurePosixPath

from bigenhance._formats import cf, datasets
from bigenhance._formats.axes import guessed_alpha_notice, infer_axes
from bigenhance._formats.base import Axes, Details, Header, Samples, Selection, Source
from bigenhance._formats.datasets import Slabs, in_slabs, open_variables
from bigenhance._formats.faults import decoding
from bigenhance._formats.netcdf.contents import Array, Contents, classic_contents, hdf5_contents
from bigenhance._numerics.windows import Window
from bigenhance._storage import storage

_CHUNK_COPIES = 4  # encoded, inflated into a buffer that grows by doubling, and unshuffled


@dataclass(frozen=True)
class NetcdfReader:
    path: Path
    array: Array
    axes: Axes
    decoding: cf.Decoding
    slabs: Slabs | None

    def read(self, frame: int, window: Window) -> Samples:
        with decoding(self.path, frame, window):
            index, fetch = self.axes.index(frame, window), self.array.read
            values = self.slabs.read(fetch, index) if self.slabs else fetch(index)
            return self.decoding.apply(self.axes.planes(values))


def open_source(path: Path, selection: Selection) -> Source:
    classic = storage.read_bytes(path, slice(0, 3)) == b"CDF"
    with (classic_contents if classic else hdf5_contents)(path.absolute()) as found:
        return open_variables(partial(_find, found), partial(_open, path, found), selection)


def _find(found: Contents, variable: str | None) -> list[PurePosixPath]:
    start = PurePosixPath((variable or "").strip("/"))
    if start in found.variables:
        return [start]
    images = [
        group / name
        for group, attrs in found.groups.items()
        for name in datasets.image_names(found.members(group), attrs)
    ]
    if start not in found.groups:
        raise datasets.not_found(str(variable), images)
    return datasets.choose([place for place in images if place.is_relative_to(start)])


def _open(
    path: Path,
    found: Contents,
    place: PurePosixPath,
    selection: Selection,
    bands: Collection[PurePosixPath],
) -> Source:
    variable, array = found.variables[place], found.arrays[place]
    decode, attrs = cf.plan_decoding(variable.dtype, variable.attrs)
    attrs.pop("coordinates", None)
    axes = infer_axes(variable.shape, variable.dims, selection.dims)
    array.check()

    # A group sees the coordinates and attributes of the groups above it.
    groups = list(reversed(place.parents))
    dataset_attrs = {key: value for group in groups for key, value in found.groups[group].items()}
    beside = {
        name: member
        for group in groups
        for name, member in found.members(group).items()
        if group / name not in bands
    }
    coords, notices = datasets.coordinates(beside, axes, variable.attrs, dataset_attrs)
    alpha, guessed = datasets.labelled_alpha(axes, coords, selection.alpha_channel)
    if guessed:
        notices.append(guessed_alpha_notice(axes))

    block, memory, slabs = (1, 1), storage.read_overhead(path), None
    if chunks := array.chunks:
        block = axes.block(chunks)
        slabs = Slabs.of(f"{path}/{place}", axes, chunks, variable.dtype.itemsize)
        memory += _CHUNK_COPIES * prod(chunks) * variable.dtype.itemsize
    elif not storage.is_local(path):
        # Reading whole rows costs less than a request for a part of each.
        block = (1, axes.image[1]) if axes.y < axes.x else (axes.image[0], 1)
    source = Source(
        path=path,
        format="NetCDF",
        header=Header(axes, decode.dtype, decode.bits, alpha, nodata=decode.nodata),
        reader=NetcdfReader(path.absolute(), array, axes, decode, slabs),
        block=block,
        read_memory=memory,
        details=Details(attrs, dataset_attrs, coords),
        variable=str(place),
        notices=tuple(notices),
        absent_chunks=array.absent_chunks,
    )
    return in_slabs(source, slabs)
