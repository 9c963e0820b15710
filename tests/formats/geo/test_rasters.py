"""Georeferencing, masks and bands, with GDAL as the writer and the judge."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import tifffile
import xarray as xr
from formats.pictures import convert, noise, write
from formats.runs import faults, run, stretched
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp
from rasterio.rpc import RPC
from rio_cogeo.cogeo import cog_validate

import bigenhance
from bigenhance._errors import InputError
from bigenhance._formats import open_source
from bigenhance._formats.geo import gdal

pytestmark = pytest.mark.filterwarnings(
    "ignore::rasterio.errors.NotGeoreferencedWarning", "ignore:Use `@` matmul"
)
UTM = rasterio.CRS.from_epsg(32633)
UPRIGHT = rasterio.Affine(10, 0, 500_000, 0, -10, 4_600_000)
TURNED = rasterio.Affine(9, 2, 500_000, 2, -9, 4_600_000)
PLACED = {"crs": UTM, "transform": UPRIGHT}
SAMPLES = noise((3, 20, 30)) // 4 + 90


def raster(path, samples=SAMPLES, driver="GTiff", mask=None, **keys):
    count, height, width = samples.shape
    with rasterio.open(path, "w", driver, width, height, count, dtype=samples.dtype, **keys) as out:
        out.write(samples)
        if mask is not None:
            out.write_mask(mask)
    return path


def place(path):
    if path.suffix == ".zarr":
        image = xr.open_zarr(path).image
        return image.rio.crs, image.rio.transform()
    with rasterio.open(path) as dataset:
        return dataset.crs, dataset.transform


@pytest.mark.parametrize(
    ("name", "driver", "keys"),
    [
        ("in.tif", "GTiff", PLACED),
        ("in.tif", "GTiff", {"crs": UTM, "transform": TURNED}),
        (
            "in.tif",
            "GTiff",
            {"crs": "EPSG:4326", "transform": rasterio.Affine(0.1, 0, 5, 0, -0.1, 50)},
        ),
        ("in.tif", "GTiff", PLACED | {"profile": "baseline"}),  # all in .aux.xml
        ("IN.TIF", "GTiff", PLACED | {"profile": "baseline", "tfw": "yes"}),
        ("in.jpg", "JPEG", PLACED | {"worldfile": "yes"}),
        ("in.png", "PNG", PLACED),
        ("in.jp2", "JP2OpenJPEG", PLACED),
        ("in.jp2", "JP2OpenJPEG", PLACED | {"geojp2": "no"}),
    ],
)
def test_georeferencing_travels(tmp_path, name, driver, keys):
    source = open_source(raster(tmp_path / name, driver=driver, **keys))
    expected = place(source.path)
    assert expected == (rasterio.CRS.from_user_input(keys["crs"]), keys["transform"])
    assert source.notices == ()
    for name in ("a.tif", "b.zarr", "c.jpg", "d.png", "e.zarr", "f.tif"):
        source = convert(source, tmp_path / name)
        crs, transform = place(source.path)
        assert crs == expected[0]
        assert transform.almost_equals(expected[1], 1e-9)


def test_a_world_file_alone_and_what_it_cannot_override(tmp_path):
    Image.fromarray(noise((9, 11))).save(tmp_path / "scan.tif")
    (tmp_path / "scan.TFW").write_bytes(b"10\r\n0\r\n0\r\n-10\r\n500005\r\n4599995\r\n")
    for name in ("scan.prj", "scan.tif.unheard-of", "scan.yaml", "scan2.tfw", "scan.tif.png"):
        (tmp_path / name).write_text("?")
    source = open_source(tmp_path / "scan.tif")
    assert source.notices == ("these files beside it are not used: scan.prj, scan.tif.unheard-of",)
    assert place(convert(source, tmp_path / "out.zarr").path) == (None, UPRIGHT)
    raster(tmp_path / "scan.tif", crs=UTM, transform=TURNED)
    (tmp_path / "scan.tfw").write_text("1\n0\n0\n-1\n5\n7\n")
    source = open_source(tmp_path / "scan.tif")
    assert "scan.tfw" in source.notices[0]
    assert place(convert(source, tmp_path / "out.tif").path) == (UTM, TURNED)


@pytest.mark.parametrize("keys", [{}, {"profile": "baseline", "rpb": "yes"}])
def test_control_points_and_rpcs(tmp_path, keys):
    terms = [1.0] + [0.5] * 19
    rpcs = RPC(1, 2, 3, 4, terms, terms, 5, 6, 7, 8, terms, terms, 9, 10, 0.5, 0.5)
    gcps = [GroundControlPoint(n, n * n, 500.0 + n, 900.0 - n, 0.0) for n in range(3)]
    source = open_source(raster(tmp_path / "in.tif", crs=UTM, gcps=gcps, rpcs=rpcs, **keys))
    for name in ("a.zarr", "b.jpg", "c.tif"):
        source = convert(source, tmp_path / name)
    with rasterio.open(source.path) as dataset:
        assert (dataset.rpcs.to_dict(), dataset.gcps[1]) == (rpcs.to_dict(), UTM)
        assert [(p.row, p.col, p.x, p.y) for p in dataset.gcps[0]] == [
            (p.row, p.col, p.x, p.y) for p in gcps
        ]


@pytest.mark.parametrize("writer", ["gdal", "gdal zarr", "rioxarray", "cf"])
def test_a_datasets_grid_mapping_reaches_tiff(tmp_path, writer):
    path, tiff = tmp_path / "in.nc", raster(tmp_path / "in.tif", SAMPLES[:1], **PLACED)
    if writer == "gdal":
        rasterio.shutil.copy(tiff, path, driver="netCDF")  # with its rows from south to north
    elif writer == "gdal zarr":
        rasterio.shutil.copy(tiff, path := tmp_path / "in.zarr", driver="Zarr")
    else:
        image = rioxarray.open_rasterio(tiff).rename("image")
        if writer == "cf":
            for key in ("crs_wkt", "spatial_ref", "GeoTransform"):
                del image.spatial_ref.attrs[key]
        image.to_netcdf(path)
    out = rioxarray.open_rasterio(convert(open_source(path), tmp_path / "out.tif").path)
    assert out.rio.crs.to_epsg() == 32633
    xr.testing.assert_equal(
        *(a.sortby("y").drop_vars("spatial_ref") for a in (out, rioxarray.open_rasterio(tiff)))
    )


def test_text_from_a_sidecar_reaches_gdal_whole(tmp_path):
    with rasterio.open(raster(tmp_path / "in.png", driver="PNG"), "r+") as dataset:
        dataset.update_tags(OWNER="Smith & Sons")
    with rasterio.open(convert(open_source(tmp_path / "in.png"), tmp_path / "a.tif").path) as out:
        assert out.tags()["OWNER"] == "Smith & Sons"


def test_a_store_that_was_cropped_gets_its_new_place(tmp_path):
    store = convert(open_source(raster(tmp_path / "in.tif", **PLACED)), tmp_path / "a.zarr")
    cropped = xr.open_zarr(store.path).isel(x=slice(4, None, 2), y=slice(3, None))
    cropped.drop_encoding().to_zarr(tmp_path / "b.zarr", consolidated=False)
    out = convert(open_source(tmp_path / "b.zarr"), tmp_path / "out.tif")
    assert place(out.path) == (UTM, rasterio.Affine(20, 0, 500_035, 0, -10, 4_599_970))


def test_without_the_extra_the_loss_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(gdal, "is_installed", lambda: False)
    assert (
        "geo extra" in open_source(raster(tmp_path / "in.png", driver="PNG", **PLACED)).notices[0]
    )
    source = open_source(raster(tmp_path / "in.tif", **PLACED))
    sink = write(tmp_path / "a.zarr", SAMPLES[None], source.header, source.details)
    assert "geo extra" in sink.notices[0]
    assert place(convert(open_source(tmp_path / "a.zarr"), tmp_path / "b.tif").path) == (
        UTM,
        UPRIGHT,
    )


def test_sidecars_count_in_the_digest_and_ours_is_guarded(client, tmp_path):
    source, out = raster(tmp_path / "in.png", driver="PNG", **PLACED), tmp_path / "out.jpg"
    run(client, source, out)
    raster(source, driver="PNG", crs=UTM, transform=TURNED)
    with pytest.raises(InputError, match="another input"):
        run(client, source, out)
    run(client, source, out, overwrite=True)
    assert place(out) == (UTM, TURNED)
    (tmp_path / "out.jpg.aux.xml").write_text("<PAMDataset/>")
    assert ".aux.xml is damaged" in faults(client, out)[0]
    with pytest.raises(InputError, match=r"aux\.xml is in the way"):
        bigenhance.run("ace", source, out, overwrite=True)


@pytest.mark.parametrize(
    ("internal", "dtype", "route"),
    [
        (True, "uint8", ["out.tif"]),
        (False, "uint8", ["a.zarr", "out.tif"]),
        pytest.param(True, "uint8", ["a.jpg", "out.tif"], marks=pytest.mark.slow),
        (False, "float32", ["out.tif"]),
    ],
)
def test_masked_pixels_are_missing_and_stay_masked(client, tmp_path, internal, dtype, route):
    valid, white = np.indices((20, 30)).sum(0) > 12, 255 if dtype == "uint8" else 1
    samples = (SAMPLES * valid / (255 / white)).astype(dtype)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal):
        source = raster(tmp_path / "in.tif", samples, mask=valid, **PLACED)
    for name in route:
        assert "mask" not in run(client, source, tmp_path / name)
        source = tmp_path / name
        if name != "a.zarr":
            with rasterio.open(source) as dataset:
                assert_array_equal(dataset.read_masks() > 0, [valid] * 3)
    if "a.jpg" not in route:
        expected = stretched(samples.transpose(1, 2, 0), valid[..., None], white)
        assert_allclose(tifffile.imread(source)[valid], expected[valid], atol=white / 500)


def test_the_mask_that_gdal_appends_to_a_jpeg(tmp_path):
    valid = noise((20, 30)) > 99
    rasterio.shutil.copy(
        raster(tmp_path / "in.tif", mask=valid), tmp_path / "in.jpg", driver="JPEG"
    )
    with rasterio.open(convert(open_source(tmp_path / "in.jpg"), tmp_path / "out.tif").path) as out:
        assert_array_equal(out.dataset_mask() > 0, valid)


@pytest.mark.parametrize("keys", [PLACED, PLACED | {"mask": np.tri(600, 1100, dtype=bool)}, {}])
def test_a_pyramid_is_a_cloud_optimised_geotiff(client, tmp_path, keys):
    source, out = raster(tmp_path / "in.tif", noise((1, 600, 1100)), **keys), tmp_path / "out.tif"
    run(client, source, out, "output.pyramid=true", "output.tile=512", steps=[])
    assert cog_validate(out, strict=True, quiet=True) == (True, [], [])
    assert len(open_source(out).levels(0)) == 3
    with rasterio.open(source) as before, rasterio.open(out, overview_level=0) as half:
        blocks = before.read(1).reshape(300, 2, 550, 2).mean((1, 3))
        assert_allclose(half.read(1), blocks, atol=0.5)
        assert_array_equal(
            half.dataset_mask(), before.dataset_mask().reshape(300, 2, 550, 2).min((1, 3))
        )


@pytest.mark.parametrize(
    ("stored", "tag"),
    [
        (np.finfo("f4").min, "-3.40282306073709653e+38"),
        (np.finfo("f4").min, "-3.40282e+38"),
        (-9999.9, "-9999.901"),
    ],
)
def test_a_rounded_nodata_tag_finds_its_pixels(client, tmp_path, stored, tag):
    samples = (SAMPLES[0] / 255).astype("f4")
    samples[:5] = stored
    tifffile.imwrite(tmp_path / "in.tif", samples, extratags=[(42113, "s", 0, tag)])
    run(client, tmp_path / "in.tif", tmp_path / "out.tif")
    with rasterio.open(tmp_path / "in.tif") as before, rasterio.open(tmp_path / "out.tif") as after:
        assert (before.read_masks(1) == 0).sum() == 150
        assert_array_equal(after.read_masks(), before.read_masks())
        assert_allclose(after.read(1)[5:], stretched(samples[5:], white=1), atol=1e-3)


@pytest.mark.parametrize(
    "roles",
    [
        ("blue", "green", "red", "undefined"),
        ("gray", "undefined", "undefined"),
        ("red", "green", "blue", "undefined"),
    ],
)
def test_bands_keep_their_roles_names_and_metadata(tmp_path, roles):
    path = raster(tmp_path / "in.tif", noise((len(roles), 9, 11), "uint16"), **PLACED)
    sensor = 'Smith & Sons <"a"> &copy;'
    with rasterio.open(path, "r+") as dataset:
        dataset.colorinterp = [ColorInterp[role] for role in roles]
        dataset.descriptions = [f"H&E {n} é &amp;" for n in range(len(roles))]
        dataset.update_tags(SENSOR=sensor)
        dataset.update_tags(2, WAVELENGTH="560", STATISTICS_MEAN="7")
    source = open_source(path)
    assert "STATISTICS_MEAN" in source.notices[0]
    out = convert(convert(source, tmp_path / "a.zarr"), tmp_path / "out.tif")
    channels = xr.open_zarr(tmp_path / "a.zarr").attrs["ome"]["omero"]["channels"]
    assert channels[0]["label"] == "H&E 0 é &amp;"
    with rasterio.open(path) as before, rasterio.open(out.path) as after:
        assert (after.colorinterp, after.descriptions) == (before.colorinterp, before.descriptions)
        assert (after.tags()["SENSOR"], after.tags(2)) == (sensor, {"WAVELENGTH": "560"})


def test_signed_data_that_fills_little_of_its_range_gets_the_notice(client, tmp_path):
    source = raster(tmp_path / "in.tif", SAMPLES.astype("int16") * 60, nodata=-9999)
    assert "set input.range: [0, 16383]" in run(client, source, tmp_path / "out.tif")


def test_nan_stays_gdals_nodata(tmp_path):
    source = open_source(raster(tmp_path / "in.tif", SAMPLES.astype("f4"), nodata=np.nan))
    with rasterio.open(convert(source, tmp_path / "out.tif").path) as dataset:
        assert np.isnan(dataset.nodata)


def test_the_bands_of_a_jpeg_2000_raster_are_neither_rgb_nor_alpha(tmp_path):
    path = raster(tmp_path / "in.jp2", noise((4, 20, 30), "uint16"), "JP2OpenJPEG", **PLACED)
    with rasterio.open(convert(open_source(path), tmp_path / "out.tif").path) as dataset:
        assert set(dataset.colorinterp) == {ColorInterp.gray, ColorInterp.undefined}
