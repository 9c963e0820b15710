import numpy as np
import pytest
import rasterio
import tifffile
from formats import libvips
from formats.pictures import header_of, noise, pixels, waves, write
from formats.runs import STRETCH, faults, run
from memory import peak_memory
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import bigenhance
from bigenhance._formats import open_source, plan_sink
from bigenhance._formats.base import Details, Options
from bigenhance._formats.tiff import directories
from bigenhance._formats.tiff import sink as tiff_sink
from bigenhance._numerics.halve import halve

CODES = {"none": 1, "lzw": 5, "jpeg": 7, "deflate": 8, "zstd": 50000}
LOSSLESS = ["none", "deflate", "lzw", "zstd"]
JPEG_ERROR = 6  # levels, at the default quality, on ``waves``
both_layouts = pytest.mark.parametrize("pyramid", [False, True], ids=["strips", "tiles"])


def codes(path):
    """The compressions of all pages and levels."""
    with tifffile.TiffFile(path) as tiff:
        return {one.compression for page in tiff.pages for one in (page, *(page.pages or ()))}


@both_layouts
@pytest.mark.parametrize("compression", LOSSLESS)
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((2, 3, 301, 403), "uint16"),
        ((1, 1, 601, 335), "float32"),
        ((1, 2, 9, 300), "float16"),
        ((1, 5, 9, 300), "int64"),
        ((1, 1, 1, 1), "uint8"),
    ],
)
def test_lossless_compression_keeps_every_sample(tmp_path, shape, dtype, compression, pyramid):
    out, frames = tmp_path / "out.tif", noise(shape, dtype)
    write(out, frames, tile=256, options=Options(pyramid=pyramid, compression=compression))
    assert codes(out) == {CODES[compression]}
    assert_array_equal(pixels(open_source(out)), frames)


@libvips.needs_vips
@both_layouts
@pytest.mark.parametrize(
    ("channels", "compression"), [(1, "lzw"), (1, "jpeg"), *((3, name) for name in CODES)]
)
def test_other_readers_see_the_picture(tmp_path, channels, compression, pyramid):
    out, frames = tmp_path / "out.tif", waves((1, channels, 523, 605))
    write(out, frames, tile=256, options=Options(pyramid=pyramid, compression=compression))
    assert codes(out) == {CODES[compression]}
    assert open_source(out).notices == ()
    error, wanted = JPEG_ERROR * (compression == "jpeg"), frames[0].transpose(1, 2, 0)
    with Image.open(out) as picture:
        by_pillow = np.asarray(picture)
    for seen in (libvips.decode(out, tmp_path), tifffile.imread(out), by_pillow):
        assert_allclose(np.atleast_3d(seen).astype(int), wanted, atol=error, rtol=0)
    if pyramid:
        seen = libvips.decode(f"{out}[subifd=0]", tmp_path).transpose(2, 0, 1)
        assert_allclose(seen.astype(int), halve(frames[0]), atol=error, rtol=0)


@libvips.needs_vips
@pytest.mark.parametrize("compression", LOSSLESS)
@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_libvips_undoes_the_predictors(tmp_path, dtype, compression):
    out, frames = tmp_path / "out.tif", noise((1, 3, 201, 303), dtype)
    write(out, frames, tile=256, options=Options(compression=compression))
    assert_array_equal(libvips.decode(out, tmp_path), frames[0].transpose(1, 2, 0))


@both_layouts
@pytest.mark.parametrize("compression", CODES)
def test_gdal_reads_a_map_with_its_exact_mask(tmp_path, compression, pyramid):
    samples, valid = waves((1, 3, 523, 605))[0], noise((523, 605), bool) * np.uint8(255)
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(2, 0, 500_000, 0, -2, 4_000_000)}
    form = {"width": 605, "height": 523, "count": 3, "dtype": "uint8"}
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        rasterio.open(tmp_path / "in.tif", "w", **form, **place) as made,
    ):
        made.write(samples)
        made.write_mask(valid)
    source, options = (
        open_source(tmp_path / "in.tif"),
        Options(pyramid=pyramid, compression=compression),
    )
    write(tmp_path / "out.tif", pixels(source), source.header, source.details, 256, options)
    with rasterio.open(tmp_path / "out.tif") as read:
        assert (read.crs, read.transform) == (place["crs"], place["transform"])
        assert len(read.overviews(1)) == 2 * pyramid
        assert_array_equal(read.dataset_mask(), valid)
        error = JPEG_ERROR * (compression == "jpeg")
        assert_allclose(read.read().astype(int), samples, atol=error, rtol=0)


@both_layouts
def test_quality_trades_bytes_for_error_within_the_planned_size(tmp_path, pyramid):
    frames, sizes, errors = noise((1, 3, 256, 512), bool) * np.uint8(255), [], []
    for quality in (30, 92, 100):
        out = tmp_path / f"{quality}.tif"
        options = Options(pyramid=pyramid, compression="jpeg", quality=quality)
        write(out, frames, tile=256, options=options)
        sizes.append(out.stat().st_size)
        errors.append(np.abs(pixels(open_source(out)).astype(int) - frames).mean())
    assert sizes[0] < sizes[1] < sizes[2]
    assert errors[0] > errors[1] > errors[2]


@pytest.mark.parametrize(
    ("compression", "pyramid"), [("lzw", False), ("zstd", True), ("jpeg", False), ("jpeg", True)]
)
def test_bytes_depend_on_neither_the_tile_nor_the_band(tmp_path, monkeypatch, compression, pyramid):
    frames, options = waves((1, 3, 523, 605)), Options(pyramid=pyramid, compression=compression)
    for tile in (256, 333, 1024):
        monkeypatch.setattr(tiff_sink, "BAND_BYTES", 2000 * tile)
        write(tmp_path / f"{tile}.tif", frames, tile=tile, options=options)
    assert len({path.read_bytes() for path in tmp_path.glob("*.tif")}) == 1


@pytest.mark.parametrize("compression", ["deflate", "lzw", "zstd", "jpeg"])
def test_strips_are_compressed_a_few_at_a_time(tmp_path, monkeypatch, compression):
    monkeypatch.setattr(tiff_sink, "BAND_BYTES", 2**19)
    frames, options = noise((1, 3, 2001, 2003)), Options(compression=compression)
    (step,) = write(tmp_path / "out.tif", frames, tile=300, options=options).rounds
    assert peak_memory(step.tasks()[0]) < step.memory < frames.nbytes / 4


def test_a_narrow_jpeg_is_cut_into_strips_that_libjpeg_can_hold(tmp_path):
    frames = waves((1, 1, 70_001, 2))
    write(tmp_path / "out.tif", frames, tile=16384, options=Options(compression="jpeg"))
    assert_allclose(
        tifffile.imread(tmp_path / "out.tif").astype(int), frames[0, 0], atol=JPEG_ERROR
    )


@pytest.mark.parametrize(
    ("shape", "dtype", "meaning", "words"),
    [
        ((1, 3, 9, 9), "uint16", {}, "output.dtype: uint8"),
        ((1, 1, 9, 9), "float32", {}, "output.dtype: uint8"),
        ((1, 4, 9, 9), "uint8", {"alpha": 3}, "cannot hold alpha"),
        ((1, 5, 9, 9), "uint8", {}, "not 5 bands"),
        ((1, 3, 9, 9), "uint8", {"nodata": 0}, r"nodata \(0\)"),
        ((1, 1, 1, 65_501), "uint8", {}, "output.pyramid: true"),
    ],
)
def test_what_jpeg_would_ruin_is_refused(tmp_path, shape, dtype, meaning, words):
    header = header_of(noise(shape, dtype), **meaning)
    options = Options(pyramid=False, compression="jpeg")
    with pytest.raises(bigenhance.InputError, match=words):
        plan_sink(tmp_path / "out.tif", header, Details(), 64, tmp_path / "s", options=options)


@pytest.mark.parametrize(
    ("name", "compression"), [("out.tif", "jpeg"), ("out.ome.tif", "lzw"), ("out/%d.tif", "jpeg")]
)
def test_stacks_and_sequences_are_compressed(tmp_path, client, name, compression):
    stack = waves((2, 2, 45, 67))[:, : 1 if "%" in name else 2]
    tifffile.imwrite(tmp_path / "in.tif", stack, imagej=True, metadata={"axes": "TCYX"})
    run(client, tmp_path / "in.tif", tmp_path / "plain.tif")
    run(client, tmp_path / "in.tif", tmp_path / name, f"output.compression={compression}")
    assert [codes(path) for path in tmp_path.glob(name.replace("%d", "*"))] == [
        {CODES[compression]}
    ] * (2 if "%" in name else 1)
    seen, wanted = (pixels(open_source(tmp_path / one)) for one in (name, "plain.tif"))
    assert_allclose(seen.astype(int), wanted, atol=JPEG_ERROR * (compression == "jpeg"), rtol=0)


@pytest.mark.parametrize("pyramid", ["false", "true", "pages"])
def test_a_jpeg_tiff_is_verified_by_its_bytes_and_replays(tmp_path, client, pyramid):
    source, out, again = (tmp_path / f"{name}.tif" for name in ("in", "out", "again"))
    tifffile.imwrite(source, waves((1, 3, 301, 403))[0].transpose(1, 2, 0))
    settings = "output.compression=jpeg", f"output.pyramid={pyramid}", "output.tile=256"
    assert "lossy" in run(client, source, out, *settings)
    bigenhance.replay(out, again, client=client)
    assert again.read_bytes() == out.read_bytes()

    damaged = bytearray(out.read_bytes())
    damaged[-100] ^= 1
    out.write_bytes(damaged)
    assert faults(client, out) == ["the file is damaged (its SHA-256 is not the recorded one)"]


def test_another_compression_is_another_output(tmp_path, client):
    source, out = tmp_path / "in.tif", tmp_path / "out.tif"
    tifffile.imwrite(source, noise((20, 30)))
    run(client, source, out, "output.compression=lzw")
    with pytest.raises(bigenhance.BigenhanceError, match="overwrite"):
        bigenhance.run({"steps": STRETCH}, source, out, client=client)


@pytest.mark.parametrize("pyramid", ["false", "pages"])
def test_a_resumed_jpeg_tiff_has_the_bytes_of_an_unbroken_run(
    tmp_path, client, monkeypatch, pyramid
):
    source, whole, out = (tmp_path / f"{name}.tif" for name in ("in", "whole", "out"))
    tifffile.imwrite(source, waves((1, 3, 301, 403))[0].transpose(1, 2, 0))
    settings = "output.compression=jpeg", f"output.pyramid={pyramid}", "output.tile=256"
    run(client, source, whole, *settings)

    def stop(*_, **__):
        raise bigenhance.BigenhanceError("stopped before assembly")

    with monkeypatch.context() as patch:
        patch.setattr(directories, "write_file", stop)
        with pytest.raises(bigenhance.BigenhanceError, match="stopped"):
            run(client, source, out, *settings)
    monkeypatch.setattr("bigenhance._formats.files.check_tile", stop)  # no tile is written again
    monkeypatch.setattr("bigenhance._formats.tiff.pyramid.check_tile", stop)
    run(client, source, out, *settings)
    assert out.read_bytes() == whole.read_bytes()


@pytest.mark.parametrize("compression", ["zstd", "jpeg"])
def test_pages_of_unlike_size_keep_their_sizes(tmp_path, client, compression):
    with tifffile.TiffWriter(tmp_path / "in.tif") as tiff:
        for size in ((700, 901), (803, 350)):
            tiff.write(waves((1, 1, *size))[0, 0], metadata=None)
    run(client, tmp_path / "in.tif", tmp_path / "plain.tif")
    run(client, tmp_path / "in.tif", tmp_path / "out.tif", f"output.compression={compression}")
    for page in range(2):
        seen, wanted = (tifffile.imread(tmp_path / n, key=page) for n in ("out.tif", "plain.tif"))
        assert_allclose(seen.astype(int), wanted, atol=JPEG_ERROR * (compression == "jpeg"), rtol=0)
