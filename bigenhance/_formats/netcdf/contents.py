"""What a NetCDF file holds, in the same terms for versions 3 and 4."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from io import SEEK_END
from itertools import product
from math import prod
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, Protocol

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats.base import ArrayIndex, Samples
from bigenhance._formats.datasets import Variable
from bigenhance._formats.faults import cut_short, reading_header
from bigenhance._formats.tags import as_text
from bigenhance._storage import storage


class Array(Protocol):
    """A variable's values. Pickles to a path and a few numbers."""

    @property
    def chunks(self) -> tuple[int, ...] | None: ...

    def read(self, index: ArrayIndex) -> Samples: ...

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


def _plain_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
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


# --- NetCDF 3 (CDF-1, CDF-2 and CDF-5), whose values lie uncompressed where its header says ---
# SciPy's reader needs a memory map or the whole file, so it cannot take a window from an object.

_TYPES = dict(enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], 1))
_LARGEST_FIELD = 64 * 2**20


@dataclass(frozen=True)
class _ClassicArray:
    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    start: int
    strides: tuple[int, ...]
    chunks: None = None

    @property
    def end(self) -> int:
        last = sum((n - 1) * stride for n, stride in zip(self.shape, self.strides, strict=True))
        return 0 if 0 in self.shape else self.start + last + self.dtype.itemsize

    def read(self, index: ArrayIndex) -> Samples:
        box = [
            range(n)[at] if isinstance(at, slice) else range(at, at + 1)
            for at, n in zip(index, self.shape, strict=True)
        ]
        out = np.empty([len(span) for span in box], self.dtype)
        outer, run = len(box), self.dtype.itemsize
        while outer and self.strides[outer - 1] == run:
            outer -= 1
            run *= len(box[outer])

        def starts() -> Iterator[int]:
            for corner in product(*box[:outer], *(span[:1] for span in box[outer:])):
                yield self.start + sum(map(int.__mul__, corner, self.strides))

        data = out.reshape(-1).view(np.uint8).data
        with storage.open_file(self.path, 1) as file:
            storage.expect(file, ((start, start + run) for start in starts()))
            for number, start in enumerate(starts()):
                storage.read_into(file, start, data[number * run : (number + 1) * run])
        if not self.dtype.isnative:
            out = out.byteswap(inplace=True).view(self.dtype.newbyteorder("="))
        return out[(*(slice(None) if isinstance(at, slice) else 0 for at in index), ...)]

    def absent_chunks(self) -> tuple[int, int]:
        return 0, 0

    def check(self) -> None:
        pass


class _Fields:
    """Reads the fields of the header one after another."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.size = file, file.seek(0, SEEK_END)
        file.seek(0)
        version = self._take(4)[3]
        self.count_bytes, self.offset_bytes = (8 if version == 5 else 4), (4 if version == 1 else 8)

    def number(self, size: int | None = None) -> int:
        return int.from_bytes(self._take(size or self.count_bytes))

    def name(self) -> str:
        if not (name := self._take(self.number())):
            raise ValueError("an empty name")
        return name.decode()

    def dtype(self) -> np.dtype[Any]:
        return np.dtype(">" + _TYPES[self.number(4)])

    def items(self) -> range:
        self.number(4)  # skip the list's type tag: the lists come in a fixed order
        return range(self.number())

    def attrs(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for _ in self.items():
            name, dtype = self.name(), self.dtype()
            data = self._take(self.number() * dtype.itemsize)
            found[name] = data if dtype.kind == "S" else np.frombuffer(data, dtype)
        return _plain_attrs(found)

    def _take(self, count: int) -> bytes:
        padded = count + -count % 4
        if self._file.tell() + padded > self.size:
            raise cut_short(f"its {self.size:,} bytes end inside the header")
        if count > _LARGEST_FIELD:
            raise ValueError(f"a field of {count:,} bytes")
        return self._file.read(padded)[:count]


@contextmanager
def classic_contents(path: Path) -> Iterator[Contents]:
    found, growing = [], set()
    with storage.open_file(path) as file:
        fields = _Fields(file)
        records = fields.number()
        dims = [(fields.name(), fields.number()) for _ in fields.items()]
        attrs = fields.attrs()
        for _ in fields.items():
            name = fields.name()
            if (ndim := fields.number()) > 32:
                raise ValueError(f"'{name}' has {ndim:,} dimensions")
            own = [dims[fields.number()] for _ in range(ndim)]
            own_attrs, dtype = fields.attrs(), fields.dtype()
            fields.number()  # skip the stored size, which overflows for large variables
            shape = tuple(length or records for _, length in own)
            strides = tuple(dtype.itemsize * prod(shape[i + 1 :]) for i in range(ndim))
            stored = _ClassicArray(path, shape, dtype, fields.number(fields.offset_bytes), strides)
            found.append((name, [dim for dim, _ in own], own_attrs, stored))
            if own and not own[0][1]:
                growing.add(name)

    # Variables along the unlimited dimension are interleaved, each padded unless it is alone.
    slabs = [stored.strides[0] for name, _, _, stored in found if name in growing]
    record = sum(slab + -slab % 4 for slab in slabs) if len(slabs) > 1 else sum(slabs)
    result = Contents({PurePosixPath(): attrs})
    for name, names, own_attrs, stored in found:
        if name in growing:
            stored = replace(stored, strides=(record, *stored.strides[1:]))
        if stored.end > fields.size:
            raise cut_short(f"it has {fields.size:,} of at least {stored.end:,} bytes")
        load = partial(stored.read, (slice(None),) * len(names))
        variable = Variable(names, stored.shape, stored.dtype, own_attrs, load)
        result.add(PurePosixPath(name), variable, stored)
    yield result


# --- NetCDF 4, which is HDF5 with dimension scales for the names of dimensions ---

_BOOKKEEPING = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "DIMENSION_LABELS")
_HIDDEN = ("_Netcdf4", "_NCProperties", "_nc3_strict")
_ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_NAMED_LIKE_A_DIMENSION = "_nc4_non_coord_"


@dataclass(frozen=True)
class _Hdf5Array:
    path: Path
    name: str
    chunks: tuple[int, ...] | None

    def read(self, index: ArrayIndex) -> Samples:
        with _open_hdf5(self.path) as file:
            return file[self.name][index]

    def absent_chunks(self) -> tuple[int, int]:
        with reading_header(self.path), _open_hdf5(self.path) as file:
            dataset = file[self.name]
            if self.chunks is None:
                return int(not dataset.id.get_storage_size()), 1
            total = prod(-(-n // side) for n, side in zip(dataset.shape, self.chunks, strict=True))
            return total - dataset.id.get_num_chunks(), total

    def check(self) -> None:
        with _open_hdf5(self.path) as file:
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
def hdf5_contents(path: Path) -> Iterator[Contents]:
    def visit(name: str, node: Any) -> None:
        place = PurePosixPath(name)
        if isinstance(node, _h5py().Group):
            found.groups[place] = _attrs(node)
        elif isinstance(node, _h5py().Dataset) and node.shape is not None:
            label = _plain_attrs({"NAME": node.attrs.get("NAME", "")}).get("NAME")
            if not str(label).startswith(_ONLY_A_DIMENSION):
                variable = Variable(
                    _dims(node), node.shape, node.dtype, _attrs(node), partial(_load, node)
                )
                place = place.with_name(place.name.removeprefix(_NAMED_LIKE_A_DIMENSION))
                found.add(place, variable, _Hdf5Array(path, name, node.chunks))

    with _open_hdf5(path) as file:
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
def _open_hdf5(path: Path) -> Iterator[Any]:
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
    return _plain_attrs({k: "" if isinstance(v, _h5py().Empty) else v for k, v in values.items()})


def _dims(dataset: Any) -> list[str | None]:
    if dataset.is_scale:
        return [PurePosixPath(dataset.name).name, *[None] * dataset.ndim][: dataset.ndim]
    return [
        PurePosixPath(dim[0].name).name if len(dim) else dim.label or None for dim in dataset.dims
    ]
