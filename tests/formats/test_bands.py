import numpy as np
import pytest
import xarray as xr
from formats.pictures import convert, noise, pixels
from numpy.testing import assert_array_equal

from bigenhance._errors import InputError
from bigenhance._formats import open_source
from bigenhance._formats.base import Selection

PLANES = noise((4, 2, 7, 9), "int16")
DIMS = ("time", "y", "x")


@pytest.fixture(params=["zarr", "netcdf"])
def save(request, tmp_path):
    def saved(names, planes=PLANES, **encoding):
        bands = zip(names, planes, strict=False)
        variables = {
            name: (DIMS, plane, {"units": "DN", "long_name": name}) for name, plane in bands
        }
        dataset = xr.Dataset(variables, {"x": np.arange(9)})
        if request.param == "zarr":
            dataset.to_zarr(tmp_path / "in", encoding=encoding, consolidated=False)
        else:
            dataset.to_netcdf(tmp_path / "in", encoding=encoding)
        return tmp_path / "in"

    return saved


@pytest.mark.parametrize("names", [("Red", "GREEN", "blue"), ("r", "g", "B")])
def test_red_green_and_blue_are_stacked_unasked(save, tmp_path, names):
    source = open_source(save([*names, "nir"]))
    assert_array_equal(pixels(source), PLANES[:3].swapaxes(0, 1))
    assert "other variables are not carried: 'nir'" in source.notices
    assert source.details.attrs == {"units": "DN"}
    assert not source.parts or {*names, "x"} < {*source.parts}
    image = xr.open_zarr(convert(source, tmp_path / "out.zarr").path).image
    assert image.band.values.tolist() == list(names)
    assert_array_equal(image, PLANES[:3].swapaxes(0, 1))


def test_a_list_gives_the_order_and_the_labels(save):
    path = save(["B2", "B3", "alpha"])
    with pytest.raises(InputError, match=r"'B2', 'B3', 'alpha'.*\[B2, B3, alpha\]"):
        open_source(path)
    source = open_source(path, Selection(("B3", "alpha", "B2")))
    assert_array_equal(pixels(source), PLANES[[1, 2, 0]].swapaxes(0, 1))
    assert (source.header.alpha, source.absent_chunks()[0]) == (1, 0)
    assert open_source(path, Selection(("B3",))).header.axes.channels == 1
    with pytest.raises(InputError, match="empty list"):
        open_source(path, Selection(()))


def test_bands_with_their_own_nodata(save):
    planes = [*PLANES[:2], *PLANES[2:].astype("float32")]
    marks = {n: {"_FillValue": p.flat[0]} for n, p in zip("abcd", planes, strict=True)}
    path = save("abcd", planes, **marks)
    with pytest.raises(InputError, match=r"alike.*'a'.*nodata.*'b'"):
        open_source(path, Selection(("a", "b")))
    source = open_source(path, Selection(("c", "d")))
    assert source.header.nodata is None
    assert np.isnan(pixels(source)[0, :, 0, 0]).all()
