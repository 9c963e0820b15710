import numpy as np
import pytest
import tifffile
from formats import libvips
from formats.pictures import convert, interleaved, noise, pixels
from memory import peak_memory
from numpy.testing import assert_array_equal
from PIL import Image

from bigenhance._errors import InputError
from bigenhance._formats import open_source
from bigenhance._formats.base import Selection
from bigenhance._numerics.windows import Window


@pytest.fixture
def path(tmp_path):
    return tmp_path / "in.tif"


def overwrite(path, **fields):
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for name, value in fields.items():
            tiff.pages[0].tags[name].overwrite(value)


def nodata(text):
    return [(42113, "s", 0, text)]


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize(
    ("dtype", "options", "block"),
    [
        ("uint16", {}, (1, 1)),
        ("uint16", {"rowsperstrip": 1, "byteorder": ">"}, (1, 1)),
        ("float16", {"tile": (16, 32), "byteorder": ">", "bigtiff": True}, (1, 1)),
        ("uint8", {"rowsperstrip": 5, "compression": "packbits"}, (5, 53)),
        ("int16", {"compression": "lzw", "predictor": True, "byteorder": ">"}, (37, 53)),
        ("float32", {"tile": (16, 32), "compression": "zlib", "predictor": True}, (16, 32)),
    ],
)
def test_layouts(path, planar, dtype, options, block):
    image = noise((37, 53, 3), dtype)
    stored, config = (image.transpose(2, 0, 1), "separate") if planar else (image, "contig")
    tifffile.imwrite(path, stored, photometric="rgb", planarconfig=config, **options)
    source = open_source(path)
    assert_array_equal(interleaved(source), image)
    assert (source.block, source.header.bits, source.notices) == (block, None, ())
    assert source.details.tags == {}


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("bits", [1, 2, 4, 10, 12])
def test_packed_samples(path, bits, order):
    image = noise((7, 53), "uint16") % 2**bits
    digits = (image[..., None] >> np.arange(bits)[::-1] & 1).astype("uint8")
    rows = np.packbits(digits.reshape(7, -1), axis=1)
    tifffile.imwrite(path, rows, rowsperstrip=3, byteorder=order, metadata=None)
    overwrite(path, ImageWidth=53, BitsPerSample=bits)
    source = open_source(path)
    assert (source.header.bits, source.block) == (bits, (1, 1))
    assert_array_equal(pixels(source)[0, 0], image)
    overwrite(path, PhotometricInterpretation=0)
    assert_array_equal(pixels(open_source(path))[0, 0], 2**bits - 1 - image)


@pytest.mark.parametrize(
    ("mode", "compression", "seen"),
    [("1", "group4", "1"), ("P", "raw", "RGB"), ("P", "tiff_lzw", "RGB"), ("RGB", "jpeg", "RGB")],
)
def test_files_from_pillow(path, mode, compression, seen):
    Image.fromarray(noise((37, 53, 3))).convert(mode).save(path, compression=compression)
    with Image.open(path) as picture:
        expected = np.atleast_3d(picture.convert(seen))
    assert_array_equal(interleaved(open_source(path)), expected)


def test_ycbcr_inside_jpeg_becomes_rgb(path):
    tifffile.imwrite(path, noise((37, 53, 3)), compression="jpeg", tile=(16, 16))
    with Image.open(path) as picture:
        assert_array_equal(interleaved(open_source(path)), picture.convert("RGB"))
    with tifffile.TiffFile(path) as tiff:
        counts = tiff.pages[0].databytecounts
    overwrite(path, TileByteCounts=[count - 20 for count in counts])
    with pytest.raises(InputError, match="ends early"):
        pixels(open_source(path))


def test_a_16_bit_palette_with_a_nodata_index(path):
    indices, palette = noise((9, 11)) % 4, noise((3, 256), "uint16")
    tifffile.imwrite(path, indices, colormap=palette, extratags=nodata("2"))
    source = open_source(path)
    assert (source.header.alpha, source.header.nodata) == (3, None)
    assert_array_equal(pixels(source)[0], [*palette[:, indices], (indices != 2) * 65535])


@pytest.mark.parametrize(
    ("extra", "declared", "alpha", "premultiplied"),
    [
        (["assocalpha"], None, 3, True),
        (["assocalpha"], False, None, False),
        (["unspecified", "unassalpha"], None, 4, False),
        (["unspecified"], None, None, False),
        (["unspecified"], True, 3, False),
    ],
)
def test_alpha(path, extra, declared, alpha, premultiplied):
    tifffile.imwrite(path, noise((5, 7, 3 + len(extra))), photometric="rgb", extrasamples=extra)
    header = open_source(path, Selection(alpha_channel=declared)).header
    assert (header.alpha, header.premultiplied) == (alpha, premultiplied)


@pytest.mark.parametrize(
    ("dtype", "text", "expected"),
    [("uint8", "0", 0), ("uint8", "-9999", None), ("float32", "nan", None), ("int16", "-1", -1)],
)
def test_gdal_nodata(path, dtype, text, expected):
    tifffile.imwrite(path, noise((5, 7), dtype), extratags=nodata(text))
    assert open_source(path).header.nodata == expected


def test_tiles_left_out_of_a_sparse_file_are_nodata(path):
    tiles = iter([np.ones((16, 16), "uint8"), None])
    options = {"tile": (16, 16), "compression": "zlib", "extratags": nodata("9")}
    tifffile.imwrite(path, tiles, shape=(16, 32), dtype="uint8", **options)
    source = open_source(path)
    assert pixels(source)[0, 0, 0].tolist() == [1] * 16 + [9] * 16
    assert source.absent_chunks() == (1, 2)


def test_a_window_of_one_huge_strip_costs_only_itself(path):
    image = tifffile.memmap(path, shape=(20_000, 20_000), dtype="uint8")
    image[15_000, 15_001] = 7
    del image
    reader = open_source(path).reader
    samples = reader.read(0, Window(15_000, 15_000, 15_200, 15_200))
    peak = peak_memory(lambda: reader.read(0, Window(15_000, 15_000, 15_200, 15_200)))
    assert samples[0, 0, 1] == samples.sum() == 7
    assert peak < 2**20


def test_only_the_segments_of_a_window_are_decoded(path):
    image = noise((32, 32))
    tifffile.imwrite(path, image, tile=(16, 16), compression="zlib")
    path.write_bytes(path.read_bytes()[:-40] + bytes(40))
    reader = open_source(path).reader
    assert_array_equal(reader.read(0, Window(0, 0, 16, 32))[0], image[:16])
    with pytest.raises(InputError, match=r"in\.tif: rows 20:30, columns 20:31"):
        reader.read(0, Window(20, 20, 30, 31))


def test_headers_are_parsed_once_but_never_stale(path, monkeypatch):
    image = noise((20, 30))
    tifffile.imwrite(path, image)
    source = open_source(path)
    pixels(source)
    with monkeypatch.context() as patch:
        patch.delattr(tifffile, "TiffFile")
        pixels(source)
    tifffile.imwrite(path, image[::-1], tile=(16, 16))
    assert_array_equal(pixels(source)[0, 0], image[::-1])


@pytest.mark.parametrize("writer", ["tifffile", "libtiff"])
def test_a_file_cut_anywhere_is_refused_quietly(path, writer, caplog):
    stack = noise((3, 9, 11, 3))
    if writer == "tifffile":
        tifffile.imwrite(path, stack, photometric="rgb")
    else:
        Image.fromarray(stack[0]).save(path, compression="tiff_lzw")
    data, expected = path.read_bytes(), pixels(open_source(path))
    for length in range(4, len(data), 7):
        path.write_bytes(data[:length])
        try:
            source = open_source(path)
        except InputError:
            continue
        assert_array_equal(pixels(source), expected)  # only padding was lost
    path.write_bytes(data[: len(data) // 2])
    with pytest.raises(InputError, match="cut short"):
        open_source(path)
    assert caplog.records == []


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}, {"tile": (16, 16)}])
def test_an_absurd_size(path, options):
    tifffile.imwrite(path, noise((9, 11)), **options)
    overwrite(path, ImageWidth=2_000_000_000)
    with pytest.raises(InputError, match="claims 2,000,000,000 x 9"):
        open_source(path)


@pytest.mark.parametrize(
    ("shape", "dtype", "options", "cause"),
    [
        ((5, 7, 4), "float32", {"photometric": "separated"}, "float32"),
        ((5, 7, 3), "uint8", {"photometric": "cielab"}, "Lab"),
        ((5, 7), "complex64", {}, "complex64"),
        ((5, 7), "float32", {"photometric": "miniswhite"}, "float32"),
        ((5, 16, 16), "uint8", {"volumetric": True}, "volume"),
    ],
)
def test_what_would_be_misread_is_refused(path, shape, dtype, options, cause):
    tifffile.imwrite(path, np.zeros(shape, dtype), **options)
    with pytest.raises(InputError, match=rf"in\.tif: .*{cause}.* with "):
        open_source(path)


@pytest.mark.parametrize(
    ("name", "mode"),
    [
        ("tiff/cramps.tif", "L"),
        ("tiff/fax2d.tif", "1"),
        ("tiff/flower-minisblack-16.tif", "I"),
        ("tiff/flower-palette-08.tif", "RGB"),
        ("tiff/quad-jpeg.tif", "RGB"),
        ("tiff/quad-tile.tif", "RGB"),
        ("geotiff/cog_uint8_rgb_nodata.tif", "RGB"),
    ],
)
def test_third_party_files_against_pillow(shared, name, mode):
    source = open_source(shared / "formats" / name)
    samples = interleaved(source)
    if "palette" in name and samples.dtype == "uint16":
        samples = samples >> 8  # all that Pillow keeps
    with Image.open(source.path) as picture:
        assert_array_equal(samples, np.atleast_3d(picture.convert(mode)))


@pytest.mark.parametrize(
    "name",
    [
        "tiff/caspian.tif",
        "tiff/flower-rgb-contig-10.tif",
        "tiff/flower-rgb-contig-16.tif",
        "tiff/flower-rgb-planar-16.tif",
        "tiff/miplevels.tx",
        "tiff/strike.tif",
        "geotiff/cog_scale.tif",
    ],
)
def test_third_party_files_against_tifffile(shared, tmp_path, name):
    source = open_source(shared / "formats" / name)
    again = convert(source, tmp_path / "out.tif", tile=500)
    with tifffile.TiffFile(source.path) as before, tifffile.TiffFile(again.path) as after:
        page = before.pages[0]
        expected = np.moveaxis(page.asarray(), page.axes.index("S"), -1)
        assert after.geotiff_metadata == before.geotiff_metadata
        assert (after.pages[0].nodata, after.pages[0].extrasamples) == (
            page.nodata,
            page.extrasamples,
        )
    assert_array_equal(interleaved(again), expected)
    assert again.details.tags == source.details.tags
    assert source.header.premultiplied == (name in ("tiff/strike.tif", "tiff/miplevels.tx"))


@libvips.needs_vips
@pytest.mark.parametrize(
    "name",
    [
        "tiff/flower-rgb-contig-16.tif",
        "tiff/flower-rgb-planar-16.tif",
        "tiff/miplevels.tx",
        "geotiff/cog_scale.tif",
    ],
)
def test_third_party_files_against_libvips(shared, tmp_path, name):
    source = open_source(shared / "formats" / name)
    assert_array_equal(interleaved(source), libvips.decode(source.path, tmp_path))


@pytest.mark.parametrize("name", ["caspian.tif", "flower-rgb-contig-10.tif", "strike.tif"])
def test_third_party_files_against_openimageio(shared, name):
    source = open_source(shared / "formats/tiff" / name)
    samples = (
        pytest.importorskip("OpenImageIO").ImageInput.open(str(source.path)).read_image("unknown")
    )
    bits = source.header.bits
    assert_array_equal(interleaved(source), samples >> 16 - bits if bits else samples)
