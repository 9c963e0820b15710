import shutil
import struct

import numpy as np
import pytest
from formats.films import codes, copy, ffmpeg_pixels, needs_ffmpeg
from formats.pictures import header_of, interleaved, noise, write
from numpy.testing import assert_array_equal
from reels import dpx_bytes, pack_rows

from bigenhance._errors import InputError
from bigenhance._formats import SUFFIXES, default_dtype, open_source, plan_sink
from bigenhance._formats.base import Details, Options

FORMS = [(8, 1), (10, 0), (10, 1), (10, 2), (12, 0), (12, 1), (12, 2), (16, 1)]
IMAGE = codes((5, 13, 3), 10)
FIELDS = [
    (136, "24s", b"1999:12:31:23:59:58:UTC"),
    (460, "200s", "© Archive".encode()),
    (768, "H", 2),
    (801, "B", 3),
    (820, "32s", b"reel 7"),
    (1664, "16s", b"0243071234567890"),
    (1712, "I", 86),
    (1724, "f", 24),
    (1920, "I", 0x01020304),
    (1924, "I", 77),
    (1948, "f", 2.5),
]
SCANITY = [(1556, "32s", b"Scanity")]
orders = pytest.mark.parametrize("order", "<>")


@pytest.fixture
def opened(tmp_path):
    def open_bytes(data):
        (tmp_path / "é [1].dpx").write_bytes(data)
        return open_source(tmp_path / "é [1].dpx")

    return open_bytes


def cineon_bytes(image, bits=10, order=">", packing=5, fields=()):
    data = pack_rows(image, bits, order, 0 if packing == 0 else 2 - packing % 2)
    height, width, channels = image.shape
    header = bytearray(2048)
    struct.pack_into(f"{order}6I", header, 0, 0x802A5FD7, 2048, 1024, 1024, 0, 2048 + len(data))
    header[193], header[681] = channels, packing
    for c in range(channels):
        struct.pack_into(f"{order}xBBxII", header, 196 + 28 * c, c + 1, bits, width, height)
    for offset, kind, value in fields:
        struct.pack_into(order + kind, header, offset, value)
    return bytes(header) + data


def library_codes(path, bits):
    oiio = pytest.importorskip("OpenImageIO")
    return oiio.ImageInput.open(str(path)).read_image("uint16") >> 16 - bits


@orders
@pytest.mark.parametrize(("bits", "packing"), FORMS)
def test_every_form_gives_its_codes(opened, bits, packing, order):
    for channels in (1, 3, 4):
        for width, padded in ((13, True), (13, False), (14, True), (24, True)):
            image = codes((5, width, channels), bits)
            source = opened(dpx_bytes(image, bits, order, packing, padded))
            assert_array_equal(interleaved(source), image)
        assert source.header.bits == (bits if bits in (10, 12) else None)
        assert source.header.alpha == (3 if channels == 4 else None)
        # At this width no row is padded, and OpenImageIO is right.
        assert_array_equal(library_codes(source.path, bits), image)


@needs_ffmpeg
@orders
@pytest.mark.parametrize("channels", [1, 3, 4])
@pytest.mark.parametrize("bits", [8, 10, 12, 16])
def test_outputs_equal_packed_inputs_and_ffmpeg_agrees(opened, tmp_path, bits, channels, order):
    image = codes((19, 37, channels), bits)
    data = dpx_bytes(image, bits, order)
    copy(opened(data), tmp_path / "out.dpx", tile=16)
    assert (tmp_path / "out.dpx").read_bytes()[2048:] == data[2048:]
    assert_array_equal(ffmpeg_pixels(tmp_path / "out.dpx", image.shape, bits), image)


def test_frames_of_several_bands(opened, tmp_path):
    image = codes((300, 1001, 3), 10)
    _, out = copy(opened(dpx_bytes(image)), tmp_path / "out.dpx", tile=256)
    assert_array_equal(interleaved(out), image)


@pytest.mark.parametrize("unset", [[4], [808], [4, 808]])
def test_a_data_offset_of_zero(opened, unset):
    data = dpx_bytes(IMAGE, user=b"u" * 64, fields=[(offset, "I", 0) for offset in unset])
    assert_array_equal(interleaved(opened(data)), IMAGE)


def test_unusual_layouts(opened):
    assert_array_equal(interleaved(opened(dpx_bytes(IMAGE) + bytes(999))), IMAGE)
    wide = codes((5, 64, 3), 10)
    mislabelled = opened(dpx_bytes(wide, fields=[(804, "H", 0)]))
    assert_array_equal(interleaved(mislabelled), wide)
    assert "filled" in mislabelled.notices[0]
    padded = dpx_bytes(wide, fields=[(772, "I", 62), (812, "I", 8)])
    assert_array_equal(interleaved(opened(padded)), wide[:, :62])
    abgr = codes((5, 7, 4), 16)
    source = opened(dpx_bytes(abgr, 16, fields=[(800, "B", 52)]))
    assert_array_equal(interleaved(source), abgr[..., ::-1])


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        ((770, "H", 2), "2 image elements.*oiiotool"),
        ((800, "B", 100), "descriptor 100.*ffmpeg"),
        ((803, "B", 32), "32-bit"),
        ((806, "H", 1), "run-length"),
        ((772, "I", 2**31), "claims"),
        ((776, "I", 0), "no pixels"),
        ((808, "I", 100), "damaged"),
    ],
)
def test_refusals(opened, field, cause):
    with pytest.raises(InputError, match=cause):
        opened(dpx_bytes(IMAGE, fields=[field]))


@pytest.mark.parametrize("pack", [dpx_bytes, cineon_bytes])
def test_cut_files(opened, pack):
    data = pack(codes((5, 13, 3), 8), 8)
    # Less 5 bytes, it is as long as a file with unpadded rows.
    for length in (4, 900, 1700, 2048, len(data) - 5, len(data) - 1):
        with pytest.raises(InputError, match="cut short"):
            opened(data[:length])


@orders
def test_fields_are_carried_also_through_zarr(opened, tmp_path, order):
    data = dpx_bytes(IMAGE, order=order, user=b"scanner\0\xff\1\2\3", fields=FIELDS)
    source = opened(data)
    tags = source.details.tags
    assert (tags["timecode"], tags["frame_rate"], tags["orientation"]) == ("01:02:03:04", 24, 4)
    assert (tags["keycode"]["prefix"], tags["date"]) == ("123456", "1999:12:31 23:59:58")
    assert_array_equal(interleaved(source), IMAGE)

    _, stored = copy(source, tmp_path / "out.zarr")
    assert stored.header.bits is None
    for start in (source, stored):
        sink, _ = copy(start, tmp_path / "out.dpx")
        written = (tmp_path / "out.dpx").read_bytes()
        assert sink.notices == ()
        assert (written[:20], written[24:]) == (data[:20], data[24:])  # all but the ditto key
    assert copy(stored, tmp_path / "out.dpx", bits=12)[1].header.bits == 12
    assert copy(stored, tmp_path / "out.dpx", bits=8)[1].header.dtype == np.uint8


def test_what_an_output_cannot_hold(tmp_path):
    frames, path = noise((1, 3, 5, 7), "uint16"), tmp_path / "out.dpx"
    details = Details(tags={"description": "é" * 20, "xmp": "<x/>"})
    notices = " ".join(write(path, frames, header_of(frames, nodata=0), details).notices)
    assert all(word in notices for word in ("32 bytes", "xmp", "nodata"))
    assert open_source(path).details.tags["description"] == "é" * 16
    for shape, dtype, tags, bits, cause in [
        ((2, 3, 5, 7), "uint16", {}, None, "%06d.dpx"),
        ((1, 2, 5, 7), "uint16", {}, None, "2 channels"),
        ((1, 3, 5, 7), "float32", {}, None, "output.dtype"),
        ((1, 3, 5, 7), "uint16", {}, 14, "output.bits"),
        ((1, 3, 5, 7), "uint16", {"timecode": "noon"}, None, "tags"),
    ]:
        header = header_of(noise(shape, dtype))
        with pytest.raises(InputError, match=cause):
            plan_sink(path, header, Details(tags=tags), 16, tmp_path, None, Options(bits=bits))


@pytest.mark.parametrize(
    ("suffix", "given", "chosen"),
    [
        (".DPX", "float32", "uint16"),
        (".dpx", "uint8", "uint8"),
        (".exr", "uint16", "float32"),
        (".exr", "float16", "float16"),
        (".jpg", "uint16", "uint8"),
        (".png", "float32", "float32"),
    ],
)
def test_default_dtypes(tmp_path, suffix, given, chosen):
    assert suffix.lower() in SUFFIXES
    assert default_dtype(tmp_path / f"a{suffix}", header_of(noise((1, 1, 2, 2), given))) == chosen


@orders
@pytest.mark.parametrize(
    ("bits", "packing"), [(8, 5), (10, 0), (10, 5), (10, 6), (12, 0), (12, 3), (12, 4), (16, 3)]
)
def test_cineon_gives_its_codes(opened, bits, packing, order):
    image = codes((5, 13, 3), bits)
    assert_array_equal(interleaved(opened(cineon_bytes(image, bits, order, packing))), image)


def test_cineon_fields_reach_dpx(opened, tmp_path):
    fields = [(4, "I", 0), (192, "B", 1), (1024, "B", 2), (1028, "I", 1234), (1072, "f", 25)]
    source = opened(cineon_bytes(IMAGE, fields=fields))
    _, out = copy(source, tmp_path / "out.dpx")
    assert_array_equal(interleaved(out), IMAGE)
    tags = out.details.tags
    assert (tags["keycode"]["prefix"], tags["frame_rate"], tags["orientation"]) == ("001234", 25, 2)


@pytest.mark.parametrize("field", [(680, "B", 2), (681, "B", 3), (226, "B", 8), (682, "B", 1)])
def test_cineon_refusals(opened, field):
    with pytest.raises(InputError, match=r"Cineon with .*oiiotool"):
        opened(cineon_bytes(IMAGE, fields=[field]))


@needs_ffmpeg
def test_files_from_other_software(shared):
    folder = shared / "formats"
    nuke = open_source(folder / "dpx/dpx_nuke_10bits_rgb.dpx")
    assert_array_equal(interleaved(nuke), ffmpeg_pixels(nuke.path, (512, 512, 3), 10))
    checker = open_source(folder / "cineon/checker.cin")
    assert_array_equal(interleaved(checker), library_codes(checker.path, 10))
    assert "frame_rate" not in checker.details.tags  # it is in the wrong byte order
    with pytest.raises(InputError, match=r"2 image elements.*oiiotool"):
        open_source(folder / "dpx/stereo.dpx")


@orders
@pytest.mark.parametrize("shape", [(8, 13, 1), (7, 14, 1), (5, 13, 4)])
def test_10_bit_rows_that_are_not_padded(opened, tmp_path, order, shape):
    image = codes(shape, 10)
    data = bytearray(dpx_bytes(image.reshape(1, -1, shape[2]), 10, order, fields=SCANITY))
    struct.pack_into(f"{order}II", data, 772, shape[1], shape[0])
    source = opened(data)
    assert_array_equal(interleaved(source), image)
    assert_array_equal(interleaved(opened(data + bytes(4 * shape[0]))), image)
    if shutil.which("ffmpeg"):  # older versions want room for the padding, though they skip none
        assert_array_equal(ffmpeg_pixels(source.path, shape, 10), image)
    with pytest.raises(InputError, match="cut short"):
        opened(data[:-4])


@needs_ffmpeg
@pytest.mark.parametrize("fields", [SCANITY, [(160, "100s", b"Lasergraphics Inc.")]])
def test_ffmpeg_decodes_our_rows_whatever_scanner_is_named(opened, tmp_path, fields):
    image = codes((7, 13, 1), 10)
    source = opened(dpx_bytes(image, 10, fields=fields))  # padded, as release 1 wrote them
    sink, out = copy(source, tmp_path / "out/a.dpx")
    assert_array_equal(ffmpeg_pixels(out.path, image.shape, 10), image)
    assert "FFmpeg" in sink.notices[0]
