import numpy as np
import pytest
import xarray as xr
import zarr
from formats.pictures import noise, pixels
from formats.runs import run, stretched
from memory import peak_memory
from numpy.testing import assert_allclose, assert_array_equal

from bigenhance._formats import datasets, open_source
from bigenhance._formats.netcdf.contents import _Hdf5Array
from bigenhance._formats.zarr.chunks import Chunks
from bigenhance._numerics.windows import Window


def stored(path, values, dims, chunks):
    if path.suffix == ".zarr":
        zarr.create_array(path, data=values, chunks=chunks, dimension_names=dims)
    else:
        image = xr.DataArray(values, dims=dims, name="image")
        image.to_netcdf(path, encoding={"image": {"chunksizes": chunks, "zlib": True}})
    return path


@pytest.mark.parametrize(
    ("name", "owner", "tile"), [("in.zarr", Chunks, 16), ("in.nc", _Hdf5Array, 2048)]
)
def test_a_run_reads_deep_chunks_once(client, tmp_path, monkeypatch, name, owner, tile):
    stack, reads, read = noise((11, 20, 30)) // 2, [], owner.read
    path = stored(tmp_path / name, stack, ["z", "y", "x"], (8, 16, 16))
    monkeypatch.setattr(owner, "read", lambda *given: reads.append(given) or read(*given))
    run(client, path, tmp_path / "out.tif", f"output.tile={tile}")
    assert len(reads) == 2
    found = pixels(open_source(tmp_path / "out.tif"))[:, 0]
    assert_allclose(found, [stretched(plane) for plane in stack], atol=0.51)


@pytest.mark.parametrize(
    ("chunks", "frames", "starts"),
    [
        ((1, 2, 1), 99, [0, 2, 4, 5, 7, 9, 10, 12, 14]),
        ((2, 1, 3), 99, [0, 10]),
        ((2, 5, 3), 4, [0, 4, 5, 9, 10, 14]),
        ((1, 1, 3), 99, []),
        ((3, 5, 3), 3, []),
    ],
)
def test_slabs_follow_the_chunks_within_their_memory(tmp_path, monkeypatch, chunks, frames, starts):
    values = noise((3, 5, 3, 6, 7))
    monkeypatch.setattr(datasets, "SLAB_BYTES", frames * values[0, 0].nbytes)
    source = open_source(stored(tmp_path / "in.zarr", values, [*"tzcyx"], (*chunks, 4, 4)))
    assert list(source.run_starts) == starts
    assert_array_equal(pixels(source).reshape(values.shape), values)


def test_one_slab_is_held_and_a_new_reader_never_sees_it(tmp_path):
    path = stored(tmp_path / "in.zarr", noise((64, 256, 256)), [*"zyx"], (32, 64, 64))
    source, whole = open_source(path), Window(0, 0, 256, 256)
    peak = peak_memory(lambda: [source.reader.read(n, whole).sum() for n in range(64)])
    assert peak < source.read_memory + 2 * 256**2 < 1.5 * 32 * 256**2
    zarr.open_array(path)[63] = 7
    assert np.all(open_source(path).reader.read(63, whole) == 7)
