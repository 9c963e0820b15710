"""The units of a dataset's coordinates, judged by where GDAL puts a pixel on the Earth."""

import numpy as np
import pytest
import rasterio
import rasterio.warp
import xarray as xr
from formats.pictures import pixels, write
from numpy.testing import assert_allclose

from bigenhance._formats import open_source

pytestmark = pytest.mark.filterwarnings("ignore:Use `@` matmul")
EARTH = {"semi_major_axis": 6378137.0, "inverse_flattening": 298.257223563}
CONIC = EARTH | {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [25.0, 60.0],
    "longitude_of_central_meridian": -100.0,
    "latitude_of_projection_origin": 42.5,
}
SATELLITE = EARTH | {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": 35786023.0,
    "latitude_of_projection_origin": 0.0,
    "longitude_of_projection_origin": -75.0,
    "sweep_angle_axis": "x",
}


def with_wkt(unit):
    text = "+proj=lcc +lat_1=25 +lat_2=60 +lat_0=42.5 +lon_0=-100 +x_0=9e5 +datum=WGS84 +units="
    return CONIC | {"crs_wkt": rasterio.CRS.from_proj4(text + unit).to_wkt()}


def dataset(path, mapping, unit, step):
    lines = {"x": step * (50.0 + np.arange(5)), "y": step * (90.0 - np.arange(4))}
    coords = {
        dim: (dim, values, {"units": unit, "standard_name": f"projection_{dim}_coordinate"})
        for dim, values in lines.items()
    }
    image = (("y", "x"), np.zeros((4, 5), "f4"), {"grid_mapping": "crs"})
    xr.Dataset({"image": image, "crs": ((), 0, mapping)}, coords).to_netcdf(path)
    return path


def corners(path):
    """The longitudes and latitudes of two opposite pixels."""
    with rasterio.open(path) as raster:
        return rasterio.warp.transform(raster.crs, "EPSG:4326", *raster.xy([0, 3], [0, 4]))


def as_tiff(path):
    source, out = open_source(path), path.with_suffix(".tif")
    return out, write(out, pixels(source), source.header, source.details).notices


@pytest.mark.parametrize(
    ("mapping", "unit", "step"),
    [
        (SATELLITE, "rad", 1e-3),
        (SATELLITE, "microradian", 1e3),
        (SATELLITE | {"sweep_angle_axis": "y"}, "m", 3e4),
        (CONIC, "km", 9),
        (CONIC, "US_survey_foot", 9e3),
        (with_wkt("km"), "km", 9),
        (with_wkt("us-ft"), "US_survey_foot", 9e3),
    ],
)
def test_the_output_lies_where_gdal_puts_the_input(tmp_path, mapping, unit, step):
    out, notices = as_tiff(path := dataset(tmp_path / "in.nc", mapping, unit, step))
    assert_allclose(corners(out), corners(path), rtol=0, atol=1e-7)
    assert notices == ()


@pytest.mark.parametrize(
    ("mapping", "unit", "metres"),
    [
        (CONIC, "Kilometers", 1e3),
        (with_wkt("m"), "feet", 0.3048),
        (CONIC | {"false_easting": 7.0}, "100 km", 1e5),
    ],
)
def test_units_that_gdal_misreads_lie_as_the_same_grid_in_metres(tmp_path, mapping, unit, metres):
    shifted = {key: mapping[key] * metres for key in mapping.keys() & {"false_easting"}}
    out, notices = as_tiff(dataset(tmp_path / "in.nc", mapping, unit, 9e3 / metres))
    plain = dataset(tmp_path / "plain.nc", mapping | shifted, "m", 9e3)
    assert_allclose(corners(out), corners(plain), rtol=0, atol=1e-7)
    assert ["false origin" in notice for notice in notices] == [True] * len(shifted)


@pytest.mark.parametrize(
    ("mapping", "unit"), [(CONIC, "cubits"), (CONIC, "rad"), (with_wkt("ft"), "m")]
)
def test_a_unit_that_is_unknown_or_unsuited_gets_a_notice(tmp_path, mapping, unit):
    out, notices = as_tiff(path := dataset(tmp_path / "in.nc", mapping, unit, 9e3))
    assert_allclose(corners(out), corners(path), rtol=0, atol=1e-7)
    assert [f"the unit '{unit}' of coordinate" in notice for notice in notices] == [True] * 2
