import sys

import h5py
import numpy as np
import pytest
import xarray as xr
from formats.pictures import convert, noise, pixels
from memory import peak_memory
from numpy.testing import assert_allclose, assert_array_equal

from bigenhance._errors import InputError
from bigenhance._formats import open_source
from bigenhance._formats.base import Selection
from bigenhance._numerics.windows import Window

KINDS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", "NETCDF4"]
both = pytest.mark.parametrize("kind", ["NETCDF3_64BIT", "NETCDF4"])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "in.nc"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_values_coordinates_and_attributes(path, kind, unlimited):
    values = noise((3, 3, 7, 9), "int16")
    coords = {"time": [1.0, 2, 4], "band": ["red", "alpha", "é"], "lat": np.arange(7.0), "crs": 0}
    variable = ("time", "band", "lat", "lon"), values, {"units": "DN", "pair": [1.5, 2]}
    dataset = xr.Dataset({"v": variable}, coords, {"title": "Zoë"})
    dataset.to_netcdf(path, format=kind, engine="netcdf4", unlimited_dims=unlimited)
    source = open_source(path)
    assert_array_equal(pixels(source), values)
    assert (source.header.alpha, source.notices, source.variable) == (1, (), "v")
    assert source.details.attrs == {"units": "DN", "pair": [1.5, 2]}
    assert source.details.dataset_attrs == {"title": "Zoë"}
    assert {k: c.values.tolist() for k, c in source.details.coords.items()} == {
        k: c.values.tolist() for k, c in dataset.coords.items()
    }


def test_a_lone_record_variable_has_no_padding(path):
    values = noise((3, 5, 7), "int8")
    dataset = xr.Dataset({"v": (("t", "x", "y"), values)})
    dataset.to_netcdf(path, format=KINDS[0], unlimited_dims=["t"])
    assert_array_equal(pixels(open_source(path))[:, 0], values.transpose(0, 2, 1))


@both
def test_packing_and_gaps(path, kind):
    values = noise((7, 9), "float32")
    values[2, 3] = np.nan
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 2.0, "_FillValue": -999}
    xr.Dataset({"v": (("y", "x"), values)}).to_netcdf(path, format=kind, encoding={"v": packing})
    assert_array_equal(pixels(open_source(path))[0, 0], xr.load_dataset(path).v.astype("float32"))


@both
def test_a_window_costs_only_itself(path, kind):
    values = noise((1000, 1000), "int16")
    xr.Dataset({"v": (("y", "x"), values)}).to_netcdf(path, format=kind)
    reader = open_source(path).reader
    part = reader.read(0, Window(100, 200, 900, 220))
    peak = peak_memory(lambda: reader.read(0, Window(100, 200, 900, 220)))
    assert_array_equal(part[0], values[100:900, 200:220])
    assert peak < values.nbytes / 10


def test_groups_and_absent_chunks(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("scans/v", (20, 30), ">u2", chunks=(10, 10), compression="gzip")[
            0, 0
        ] = 7
        file.create_dataset("empty", (10**6, 10**6), "u1", chunks=True)
    source = open_source(path, Selection("scans"))
    assert (source.variable, source.block, source.absent_chunks()) == ("scans/v", (10, 10), (5, 6))
    assert pixels(source).sum() == 7
    with pytest.raises(InputError, match="no pixel data"):
        open_source(path, Selection("empty"))
    with pytest.raises(InputError, match=r"'other'.*'empty', 'scans/v'"):
        open_source(path, Selection("other"))


@both
def test_cut_files(path, kind):
    xr.Dataset({"v": (("y", "x"), noise((8, 9), "int16"))}).to_netcdf(path, format=kind)
    data = path.read_bytes()
    for size in (60, 99, len(data) - 1):
        path.write_bytes(data[:size])
        with pytest.raises(InputError, match="cut short"):
            open_source(path)


def test_a_missing_extra_gives_its_command(path, monkeypatch):
    xr.Dataset({"v": (("y", "x"), noise((8, 9)))}).to_netcdf(path)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r'pip install "\.\[netcdf\]"'):
        open_source(path)


@pytest.mark.parametrize(
    ("name", "variable"),
    [("tmmx_20190121.nc", None), ("PLANET_SCOPE_3D.nc", ("green", "blue"))],
)
def test_third_party_files(shared, tmp_path, name, variable):
    source = open_source(shared / "formats/netcdf" / name, Selection(variable))
    before = xr.load_dataset(source.path, engine="netcdf4")
    after = xr.open_zarr(convert(source, tmp_path / "out.zarr", tile=1024).path)
    if variable:
        assert_array_equal(after.image, np.stack([before[band] for band in variable], axis=1))
        assert_array_equal(after.time, before.time)
    else:
        assert_allclose(after.image, before.air_temperature, rtol=1e-7)
        assert_array_equal(after.lat, before.lat)
