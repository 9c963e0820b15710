import subprocess
from io import BytesIO

import numpy as np
import pytest
import rasterio
import tifffile
from formats import libvips
from formats.pictures import convert, interleaved, noise, pixels
from numpy.testing import assert_allclose, assert_array_equal
from pictures import textured
from PIL import Image, ImageCms

from bigenhance._formats import open_source

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw"])
def test_cmyk_without_a_profile(tmp_path, compression):
    inks = Image.frombytes("CMYK", (11, 9), noise((9, 11, 4)).tobytes())
    inks.save(tmp_path / "in.tif", compression=compression)
    source = open_source(tmp_path / "in.tif")
    assert_allclose(interleaved(source), np.asarray(inks.convert("RGB"), float), atol=1)
    assert "want of a profile" in source.notices[0]


@libvips.needs_vips
def test_cmyk_through_its_profile(tmp_path):
    Image.fromarray(textured((30, 40, 3))).save(tmp_path / "rgb.png")
    command = ["vips", "icc_transform", tmp_path / "rgb.png", tmp_path / "in.tif", "cmyk"]
    subprocess.run(command, check=True)
    with Image.open(tmp_path / "in.tif") as inks:
        profile, srgb = BytesIO(inks.info["icc_profile"]), ImageCms.createProfile("sRGB")
        flags = ImageCms.Flags.BLACKPOINTCOMPENSATION
        expected = ImageCms.profileToProfile(inks, profile, srgb, 1, "RGB", flags=flags)
    with Image.open(convert(open_source(tmp_path / "in.tif"), tmp_path / "out.tif").path) as out:
        assert_allclose(np.asarray(out, float), expected, atol=1)
        assert out.info["icc_profile"][16:20] == b"RGB "


@pytest.mark.parametrize("shared", [(1, 1), (2, 1), (2, 2), (4, 2)])
def test_ycbcr_against_libtiff(tmp_path, shared):
    path, (across, down) = tmp_path / "in.tif", shared
    units = noise((16 // down, -(-21 // across), across * down + 2))
    tifffile.imwrite(path, np.zeros((16, 21, 3), "u1"), photometric="ycbcr", metadata=None)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tags = tiff.pages[0].tags
        tags[530].overwrite(shared)
        tags[279].overwrite(units.size)
        tiff.filehandle.seek(tiff.pages[0].dataoffsets[0])
        tiff.filehandle.write(units.tobytes())
    with rasterio.open(path) as dataset:
        assert_allclose(pixels(open_source(path))[0], dataset.read()[:3].astype(float), atol=1)


def test_ycbcr_in_studio_range(tmp_path):
    bars = np.uint8([[[16, 128, 128], [235, 128, 128], [81, 90, 240], [41, 240, 110]]])  # BT.601
    tifffile.imwrite(tmp_path / "in.tif", bars, photometric="ycbcr")
    with tifffile.TiffFile(tmp_path / "in.tif", mode="r+") as tiff:
        tiff.pages[0].tags[532].overwrite((16, 1, 235, 1, 128, 1, 240, 1, 128, 1, 240, 1))
    expected = [[[0, 0, 0], [255, 255, 255], [255, 0, 0], [0, 0, 255]]]
    assert_allclose(interleaved(open_source(tmp_path / "in.tif")), expected, atol=2)


@pytest.mark.slow
def test_public_ycbcr(shared):
    source = open_source(shared / "formats/tiff/ycbcr-cat.tif")
    with Image.open(source.path) as picture:
        assert_allclose(interleaved(source) * 1.0, picture.convert("RGB"), atol=1)


@pytest.mark.parametrize("interleave", ["band", "pixel"])
@pytest.mark.parametrize(
    ("compress", "dtype", "bands", "keys"),
    [
        ("jpeg", "uint8", 3, {}),
        ("jpeg", "uint8", 4, {"tiled": True}),
        ("jpeg", "uint8", 2, {}),
        ("lerc", "float32", 1, {}),
        ("lerc_deflate", "float32", 3, {"tiled": True}),
        ("lerc_zstd", "float64", 2, {"blockysize": 3}),
        ("lerc", "uint8", 4, {"photometric": "rgb", "alpha": "yes"}),
        ("lerc", "int16", 3, {}),
    ],
)
def test_gdals_codecs_give_what_gdal_reads(tmp_path, compress, dtype, bands, keys, interleave):
    samples = textured((37, 53, bands)).transpose(2, 0, 1).astype(dtype)
    if samples.dtype.kind == "f":
        samples[:, 5:20, 7:30] = samples[0, 30] = np.nan
    if "alpha" in keys:
        samples[3] = 255 * (samples[3] > 120)
    keys = keys | {"compress": compress, "interleave": interleave}
    with rasterio.open(
        tmp_path / "in.tif", "w", "GTiff", 53, 37, bands, dtype=dtype, **keys
    ) as out:
        out.write(samples)
    with rasterio.open(tmp_path / "in.tif") as dataset:
        expected = dataset.read()
    assert_array_equal(np.isnan(expected), np.isnan(samples))
    assert_array_equal(pixels(open_source(tmp_path / "in.tif"))[0], expected)


def test_the_jpeg_2000_whose_colours_libvips_mislabels_gets_a_notice(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", noise((32, 32, 3)), compression=33004, tile=(32, 32))
    assert "vips copy" in open_source(tmp_path / "in.tif").notices[0]
