"""NetCDF 3 (CDF-1, CDF-2 and CDF-5), whose values lie uncompressed where its header says.

SciPy's reader needs a memory map or the whole file, so it cannot take a window from an object.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from io import SEEK_END
from itertools import product
from math import prod
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO

import numpy as np

from bigenhance._formats.base import Samples
from bigenhance._formats.datasets import Variable
from bigenhance._formats.faults import cut_short
from bigenhance._formats.netcdf.contents import Contents, Index, plain_attrs
from bigenhance._storage import storage

_TYPES = dict(enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], 1))
_LARGEST_FIELD = 64 * 2**20


@dataclass(frozen=True)
class Stored:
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

    def read(self, index: Index) -> Samples:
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
                storage.fill(file, start, data[number * run : (number + 1) * run])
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
        return plain_attrs(found)

    def _take(self, count: int) -> bytes:
        padded = count + -count % 4
        if self._file.tell() + padded > self.size:
            raise cut_short(f"its {self.size:,} bytes end inside the header")
        if count > _LARGEST_FIELD:
            raise ValueError(f"a field of {count:,} bytes")
        return self._file.read(padded)[:count]


@contextmanager
def contents(path: Path) -> Iterator[Contents]:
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
            stored = Stored(path, shape, dtype, fields.number(fields.offset_bytes), strides)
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
