"""NetCDF 4, which is HDF5 with dimension scales for the names of dimensions."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats.base import Samples
from bigenhance._formats.datasets import Variable
from bigenhance._formats.faults import cut_short, reading_header
from bigenhance._formats.netcdf.contents import Contents, Index, plain_attrs
from bigenhance._storage import storage

_BOOKKEEPING = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "DIMENSION_LABELS")
_HIDDEN = ("_Netcdf4", "_NCProperties", "_nc3_strict")
_ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_NAMED_LIKE_A_DIMENSION = "_nc4_non_coord_"


@dataclass(frozen=True)
class Stored:
    path: Path
    name: str
    chunks: tuple[int, ...] | None

    def read(self, index: Index) -> Samples:
        with _open(self.path) as file:
            return file[self.name][index]

    def absent_chunks(self) -> tuple[int, int]:
        with reading_header(self.path), _open(self.path) as file:
            dataset = file[self.name]
            if self.chunks is None:
                return int(not dataset.id.get_storage_size()), 1
            total = prod(-(-n // side) for n, side in zip(dataset.shape, self.chunks, strict=True))
            return total - dataset.id.get_num_chunks(), total

    def check(self) -> None:
        with _open(self.path) as file:
            dataset = file[self.name]
            if dataset.is_virtual or dataset.external:
                raise InputError(f"'{self.name}' lies in other files; gather it with h5repack")
            if dataset.size and not dataset.id.get_storage_size():
                raise InputError(f"'{self.name}' has no pixel data; was its writing interrupted?")
            settings = dataset.id.get_create_plist()
            for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
                if not _h5py().h5z.filter_avail(code):
                    raise InputError(
                        f"its compression, HDF5 filter {code}, cannot be read; "
                        "rewrite the file with nccopy -F none, or set HDF5_PLUGIN_PATH"
                    )


@contextmanager
def contents(path: Path) -> Iterator[Contents]:
    def visit(name: str, node: Any) -> None:
        place = PurePosixPath(name)
        if isinstance(node, _h5py().Group):
            found.groups[place] = _attrs(node)
        elif isinstance(node, _h5py().Dataset) and node.shape is not None:
            label = plain_attrs({"NAME": node.attrs.get("NAME", "")}).get("NAME")
            if not str(label).startswith(_ONLY_A_DIMENSION):
                variable = Variable(
                    _dims(node), node.shape, node.dtype, _attrs(node), partial(_load, node)
                )
                place = place.with_name(place.name.removeprefix(_NAMED_LIKE_A_DIMENSION))
                found.add(place, variable, Stored(path, name, node.chunks))

    with _open(path) as file:
        found = Contents({PurePosixPath(): _attrs(file)})
        file.visititems(visit)  # follows no links, so it cannot leave the file or loop
        yield found


def _h5py() -> Any:
    try:
        import h5py
    except ImportError:
        raise InputError(
            'NetCDF 4 needs the netcdf extra; install it with pip install ".[netcdf]"'
        ) from None
    return h5py


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    with storage.open_file(path) as stream:
        try:
            # A read takes each chunk once, so a cache would only cost memory.
            file = _h5py().File(stream, "r", rdcc_nbytes=0)
        except OSError as error:
            if "truncated file" in str(error):
                raise cut_short("it is shorter than its header says") from None
            raise
        with file:
            yield file


def _load(dataset: Any) -> Samples:
    return np.asarray(dataset[...])


def _attrs(node: Any) -> dict[str, Any]:
    names = [n for n in node.attrs if n not in _BOOKKEEPING and not n.startswith(_HIDDEN)]
    values = {name: node.attrs[name] for name in names}
    return plain_attrs({k: "" if isinstance(v, _h5py().Empty) else v for k, v in values.items()})


def _dims(dataset: Any) -> list[str | None]:
    if dataset.is_scale:
        return [PurePosixPath(dataset.name).name, *[None] * dataset.ndim][: dataset.ndim]
    return [
        PurePosixPath(dim[0].name).name if len(dim) else dim.label or None for dim in dataset.dims
    ]
