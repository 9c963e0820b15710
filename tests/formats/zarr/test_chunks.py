import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, TransposeCodec, ZstdCodec

from bigenhance._formats.zarr.chunks import Chunks

SHAPE = (3, 23, 31)
SAMPLES = np.random.default_rng(0).integers(0, 65536, SHAPE, np.uint16)
ENCODINGS = [
    {"compressors": None},
    {"compressors": [ZstdCodec(), Crc32cCodec()], "shards": (2, 10, 14)},
    {"compressors": GzipCodec(), "serializer": BytesCodec(endian="big")},
    {"compressors": BloscCodec(), "chunk_key_encoding": {"name": "v2", "separator": "."}},
    {"zarr_format": 2, "dtype": ">u2"},
]


def spans(length):
    ends = st.lists(st.integers(0, length), min_size=2, max_size=2, unique=True)
    return ends.map(lambda pair: slice(*sorted(pair))) | st.integers(0, length - 1)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_reads_what_zarr_reads_with_chunks_absent(tmp_path, encoding):
    keys = {"shape": SHAPE, "chunks": (2, 5, 7), "dtype": "u2", "fill_value": 9} | encoding
    array = zarr.create_array(tmp_path, **keys)
    array[:, :13, 8:] = SAMPLES[:, :13, 8:]
    chunks = Chunks.of(tmp_path, zarr.open_array(tmp_path, mode="r"))

    @given(st.tuples(*map(spans, SHAPE)))
    def check(index):
        assert_array_equal(chunks.read(index), array[index])

    check()


@pytest.mark.parametrize(
    "encoding",
    [
        {"filters": [TransposeCodec(order=(2, 1, 0))]},
        {"compressors": [GzipCodec(), ZstdCodec()]},
        {"shards": {"shape": (2, 10, 14), "index_location": "start"}},
        {"zarr_format": 2, "order": "F"},
    ],
)
def test_other_encodings_are_left_to_zarr(tmp_path, encoding):
    array = zarr.create_array(tmp_path, shape=SHAPE, chunks=(2, 5, 7), dtype="u2", **encoding)
    assert Chunks.of(tmp_path, array) is None
