import numpy as np
import pytest
import tifffile
import xarray as xr
from formats.pictures import convert, noise, pixels, write
from formats.runs import run
from numpy.testing import assert_array_equal

from bigenhance._formats import open_source
from bigenhance._formats.base import Selection

STACK = noise((2, 4, 3, 9, 300), "uint16")  # T, Z, C, Y, X
NAMES = ["DAPI", "GFP", "Cy5 é"]


def imagej(path):
    about = {"axes": "TZCYX", "unit": "um", "spacing": 2.0, "finterval": 5, "Labels": NAMES * 8}
    tifffile.imwrite(path, STACK, imagej=True, resolution=(4, 4), metadata=about | {"Info": "x"})


def ome(path):
    about = {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.25, "PhysicalSizeZ": 2.0, "TimeIncrement": 5}
    about |= {"axes": "TCZYX", "Channel": {"Name": NAMES}, "Plane": {"DeltaT": [0.0] * 24}}
    tifffile.imwrite(path, STACK.swapaxes(1, 2), ome=True, photometric="minisblack", metadata=about)


@pytest.mark.parametrize(("make", "lost"), [(imagej, "Info"), (ome, "Plane")])
def test_axes_sizes_and_names_reach_zarr_and_come_back(tmp_path, make, lost):
    make(tmp_path / "in.tif")
    source = open_source(tmp_path / "in.tif")
    assert [notice.endswith(lost) for notice in source.notices] == [True]
    store = convert(source, tmp_path / "out.zarr")
    dataset = xr.open_zarr(store.path)
    assert_array_equal(dataset.image.transpose("t", "z", "c", "y", "x"), STACK)
    (scales,) = dataset.attrs["ome"]["multiscales"]
    assert scales["datasets"][0]["coordinateTransformations"][0]["scale"] == [5, 1, 2, 0.25, 0.25]
    assert [axis.get("unit") for axis in scales["axes"]] == ["second", None, *["micrometer"] * 3]
    assert [channel["label"] for channel in dataset.attrs["ome"]["omero"]["channels"]] == NAMES

    with tifffile.TiffFile(convert(store, tmp_path / "out.ome.tif").path) as tiff:
        assert (tiff.series[0].kind, tiff.series[0].axes) == ("ome", "TZCYX")
        assert_array_equal(tiff.asarray(), STACK)
        about = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
    assert [about[f"PhysicalSize{axis}"] for axis in "XYZ"] == [0.25, 0.25, 2]
    assert (about["PhysicalSizeXUnit"], about["TimeIncrement"]) == ("µm", 5)
    assert [channel["Name"] for channel in about["Channel"]] == NAMES


def test_an_imagej_stack_stays_one(tmp_path):
    imagej(tmp_path / "in.tif")
    with tifffile.TiffFile(
        convert(open_source(tmp_path / "in.tif"), tmp_path / "o.tif").path
    ) as tiff:
        assert (tiff.series[0].axes, tiff.pages[0].resolution) == ("TZCYX", (4, 4))
        assert_array_equal(tiff.asarray(), STACK)
        about = tiff.imagej_metadata
    assert (about["unit"], about["spacing"], about["finterval"]) == ("um", 2, 5)
    assert about["Labels"] == NAMES * 8


@pytest.mark.slow
def test_an_ome_pyramid_has_levels_for_each_plane(client, tmp_path):
    ome(tmp_path / "in.tif")
    run(client, tmp_path / "in.tif", tmp_path / "out.ome.tif", "output.pyramid=true", steps=[])
    with tifffile.TiffFile(tmp_path / "out.ome.tif") as tiff:
        full, half = (level.asarray() for level in tiff.series[0].levels)
    assert_array_equal(full, STACK)
    means = STACK[..., :8, :].reshape(2, 4, 3, 4, 2, 150, 2).mean((4, 6))
    assert np.abs(half[..., :4, :] - means).max() <= 0.5


def test_rgb_is_interleaved_in_ome_tiff_and_the_bytes_repeat(tmp_path):
    frames = noise((2, 3, 5, 7))
    for name in "ab":
        assert write(tmp_path / f"{name}.ome.tiff", frames).notices == ()
    assert (tmp_path / "a.ome.tiff").read_bytes() == (tmp_path / "b.ome.tiff").read_bytes()
    with tifffile.TiffFile(tmp_path / "a.ome.tiff") as tiff:
        assert (tiff.series[0].kind, tiff.series[0].axes) == ("ome", "TYXS")
    assert_array_equal(pixels(open_source(tmp_path / "a.ome.tiff")), frames)


def test_equal_series_are_all_read_and_others_named(tmp_path):
    path, wells, label = tmp_path / "in.ome.tif", noise((2, 5, 9, 11)), noise((2, 6, 7))
    with tifffile.TiffWriter(path) as tiff:
        for stack in (*wells, label):
            tiff.write(stack, metadata={"axes": "ZYX"})
    source = open_source(path)
    assert source.header.axes.names == ("series", "z", "y", "x")
    assert_array_equal(pixels(source).reshape(wells.shape), wells)
    assert "'page 11' (7 x 6), 'page 12' (7 x 6)" in source.notices[0]
    assert_array_equal(pixels(open_source(path, Selection("page 11")))[:, 0], label)


APERIO = "Aperio Image Library v12\r\n30x20 JPEG/RGB Q=70|AppMag = 20|MPP = {}|Left = 25.6"


@pytest.mark.parametrize(
    ("keys", "size"),
    [
        ({"description": APERIO.format("0.4990"), "resolution": (96, 96)}, 0.499),
        ({"description": APERIO.format("0,2520")}, 0.252),
        ({"resolution": (40_000, 40_000), "resolutionunit": "centimeter"}, 0.25),
        ({"resolution": (300, 300)}, None),
    ],
)
def test_a_slides_pixel_size_reaches_ome_and_it_stays_rgb(tmp_path, keys, size):
    tifffile.imwrite(tmp_path / "in.svs", noise((20, 30, 3)), metadata=None, **keys)
    source = open_source(tmp_path / "in.svs")
    for name in ("a.zarr", "b.tif", "c.zarr", "d.zarr"):
        source = convert(source, tmp_path / name)
    for name in ("a.zarr", "d.zarr"):
        described = xr.open_zarr(tmp_path / name).attrs["ome"]
        (scales,) = described["multiscales"]
        assert scales["datasets"][0]["coordinateTransformations"][0]["scale"][1:] == [size or 1] * 2
        assert [axis.get("unit") for axis in scales["axes"][1:]] == [size and "micrometer"] * 2
        assert described["omero"]["rdefs"] == {"model": "color"}
    with tifffile.TiffFile(convert(source, tmp_path / "out.ome.tif").path) as tiff:
        about = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
    assert about.get("PhysicalSizeX") == size
