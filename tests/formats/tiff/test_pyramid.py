import base64

import pytest
import tifffile
from formats import libvips
from formats.pictures import header_of, noise, pixels, write
from memory import peak_memory
from numpy.testing import assert_array_equal
from PIL import ImageCms

from bigenhance._formats import open_source
from bigenhance._formats.base import Details, Options, Selection
from bigenhance._formats.tiff import pyramid
from bigenhance._numerics.halve import halve

PYRAMID = Options(pyramid=True)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
TAGS = {
    "icc_profile": base64.b64encode(PROFILE).decode(),
    "resolution": {"x": 300, "y": 600, "unit": "inch"},
    "description": "A map",
    "copyright": "© Zoë",
    "orientation": 3,
}


@pytest.mark.parametrize(
    ("shape", "dtype", "meaning"),
    [
        ((2, 3, 301, 1101), "uint16", {"nodata": 7}),
        ((1, 1, 601, 35), "float32", {}),
        ((1, 2, 9, 300), "float16", {"alpha": 1}),
        ((1, 5, 9, 300), "int64", {}),
        ((1, 1, 5, 7), "uint8", {}),
    ],
)
def test_levels_halve_the_whole_image(tmp_path, shape, dtype, meaning):
    out, frames = tmp_path / "out.tif", noise(shape, dtype)
    write(out, frames, header_of(frames, **meaning), Details(tags=TAGS), 512, PYRAMID)
    source = open_source(out, Selection(enhance_extras=True))
    assert_array_equal(pixels(source), frames)
    assert (source.details.tags, source.notices) == (TAGS, ())
    assert (source.header.nodata, source.header.alpha) == (
        meaning.get("nodata"),
        meaning.get("alpha"),
    )
    with tifffile.TiffFile(out) as tiff:
        assert tiff.is_bigtiff
        for page, level in zip(tiff.pages, frames, strict=True):
            for reduced in page.pages or ():
                level = halve(level, meaning.get("nodata"))
                assert_array_equal(reduced.asarray(squeeze=False)[0, 0], level.transpose(1, 2, 0))
            assert max(level.shape) <= 256


def test_bytes_do_not_depend_on_the_tile(tmp_path, monkeypatch):
    monkeypatch.setattr(pyramid, "_BLOCK_BYTES", 2**18)
    frames = noise((1, 1, 801, 2101))
    for tile in (256, 333, 768, 1024):
        write(tmp_path / f"{tile}.tif", frames, tile=tile, options=PYRAMID)
    assert len({path.read_bytes() for path in tmp_path.glob("*.tif")}) == 1


@pytest.mark.parametrize(
    ("width", "asked", "tiled"),
    [(16_384, None, False), (16_385, None, True), (16_385, False, False)],
)
def test_large_images_get_a_pyramid_unasked(tmp_path, width, asked, tiled):
    write(tmp_path / "out.tif", noise((1, 1, 2, width)), tile=4096, options=Options(pyramid=asked))
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        assert tiff.pages[0].is_tiled == tiled


def test_assembly_holds_a_few_tiles(tmp_path):
    frames = noise((1, 1, 2000, 2500))
    step = write(tmp_path / "out.tif", frames, tile=1024, options=PYRAMID).rounds[-1]
    peak = peak_memory(step.tasks()[0])
    assert peak < step.memory < frames.nbytes / 8


@libvips.needs_vips
@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float32"])
def test_libvips_reads_the_levels_and_the_profile(tmp_path, dtype):
    out, frames = tmp_path / "out.tif", noise((1, 3, 301, 603), dtype)
    write(out, frames, details=Details(tags=TAGS), tile=512, options=PYRAMID)
    level = frames[0]
    for name in (out, f"{out}[subifd=0]", f"{out}[subifd=1]"):
        assert_array_equal(libvips.decode(name, tmp_path), level.transpose(1, 2, 0))
        level = halve(level)
    assert base64.b64decode(libvips.field(out, "icc-profile-data")) == PROFILE
