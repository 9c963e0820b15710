import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from formats.films import codes, copy, sent
from formats.pictures import RECORD, header_of, noise, pixels, write
from numpy.testing import assert_array_equal
from object_store import bucket, object_store  # noqa: F401
from reels import dpx_bytes, timecode, write_reel

from bigenhance._errors import InputError
from bigenhance._formats import open_source, plan_sink
from bigenhance._formats.base import Axes, Coordinate, Details, Header, Selection
from bigenhance._formats.record import read_record
from bigenhance._formats.sequence import names
from bigenhance._formats.sequence.names import frame_names, is_pattern
from bigenhance._numerics.windows import Window
from bigenhance._storage import storage

FRAMES = codes((4, 21, 35, 3), 10)
PLANES = FRAMES.transpose(0, 3, 1, 2)
REEL = Selection(sequence=True)


@pytest.fixture
def reel(tmp_path):
    return write_reel(tmp_path / "bobine é [7]", FRAMES, first=98)


def named(folder, *names):
    for number, name in enumerate(names):
        tifffile.imwrite(folder / name, np.full((3, 5), number, np.uint8))
    return folder


def test_patterns(tmp_path):
    named(tmp_path, "a10.tif", "a9.TIF", "a011.tif", "b1.tif", "._a1.tif", "a%d.png", "5% 1.tif")
    assert frame_names(tmp_path / "a%d.tif") == ["a9.TIF", "a10.tif", "a011.tif"]
    assert frame_names(tmp_path / "a%03d.tif") == ["a011.tif"]
    assert frame_names(tmp_path / "absent/%d.tif") == []
    assert open_source(tmp_path / "5% %d.tif").parts == ("5% 1.tif",)
    assert not any(is_pattern(tmp_path / name) for name in ("a%d.png", "%d%d.tif", "%d/a.tif"))


@pytest.mark.parametrize("name", ["", "*.DPX", "%06d.dpx", "%d.dpx"])
def test_ways_to_name_a_reel(reel, name):
    strays = "Thumbs.db ._000098.dpx .7.dpx 000098.dpx.provenance.json 1.partial 000099.md5"
    for stray in (*strays.split(), "poster.jpg", "slate1.png"):
        (reel / stray).write_bytes(b"junk")
    (reel / "000102.dpx").mkdir()
    source = open_source(reel / name, Selection(sequence="%" not in name))
    assert (source.format, source.folder, source.header.bits) == ("DPX sequence", reel, 10)
    assert source.pattern == ("%d" if name == "%d.dpx" else "%06d")
    assert source.parts == tuple(f"{n:06}.dpx" for n in range(98, 102))
    assert_array_equal(pixels(source), PLANES)
    coords = source.details.coords
    assert coords["frame"].values.tolist() == [98, 99, 100, 101]
    assert coords["timecode"].values.tolist() == [timecode(n) for n in range(98, 102)]


def test_natural_order_in_any_case(tmp_path):
    names = ("R7 [a]_9_v2.tif", "r7 [a]_10_v2.TIF", "R7 [a]_11_v2.tif")
    for path in (named(tmp_path, *names), tmp_path / "r7 [a]_*"):
        source = open_source(path, REEL)
        assert (source.parts, source.pattern) == (names, "R7 [a]_%d_v2")
        assert pixels(source)[:, 0, 0, 0].tolist() == [0, 1, 2]


def test_one_frame_has_a_t_but_a_file_or_store_is_no_sequence(tmp_path):
    assert open_source(named(tmp_path, "1.tif"), REEL).header.axes.names == ("t", "y", "x")
    assert open_source(tmp_path / "1.tif", REEL).format == "TIFF"
    write(tmp_path / "a.zarr", PLANES)
    assert open_source(tmp_path / "a.zarr", REEL).folder is None


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ("", "no numbered frames"),
        ("1.tif 3.tif 7.tif", r"lacks 4 of its 7 frames: 2\.tif, 4\.tif to 6\.tif"),
        (" ".join(f"{n}.tif" for n in range(0, 18, 2)), "and 3 more"),
        ("1.tif 01.tif 2.tif", r"twice: 01\.tif and 1\.tif"),
        ("a1.tif a2.tif b1.tif", r"2 sequences: a%d\.tif \(2\), b%d\.tif"),
        ("r1_1.tif r1_2.tif r2_3.tif r2_4.tif", "2 sequences"),
        ("1.tif 2.tif 3.tiff", "2 sequences"),
    ],
)
def test_faults_of_numbering(tmp_path, names, cause):
    with pytest.raises(InputError, match=cause):
        open_source(named(tmp_path, *names.split()), REEL)


@pytest.mark.parametrize(
    "names",
    [
        ("2.tif", "4.tif", "10.tif"),
        ("20240501_120055.tif", "20240501_120100.tif", "20240501_130000.tif"),
        ("20240501_235955.tif", "20240502_000000.tif", "20240502_000005.tif"),
        ("c1 2024-05-01 12.59.55.tif", "c1 2024-05-01 13.00.00.tif", "c1 2024-05-01 13.00.05.tif"),
    ],
)
def test_gaps_are_skipped_on_request(tmp_path, names):
    with pytest.raises(InputError, match=r"set input\.missing_frames: skip"):
        open_source(named(tmp_path, *names), REEL)
    source = open_source(tmp_path, Selection(sequence=True, skip_missing=True))
    assert source.parts == names
    assert pixels(source)[:, 0, 0, 0].tolist() == [0, 1, 2]
    assert "across the gaps" in source.notices[0]


def test_bad_frames_are_all_named(reel):
    (reel / "000098.dpx").write_bytes(b"")
    (reel / "000099.dpx").write_bytes(bytes(3000))
    (reel / "000101.dpx").write_bytes(dpx_bytes(FRAMES[0])[:-9])
    with pytest.raises(InputError, match=r"(?s)3 of 4.*98.*empty.*99.*no known.*101.*cut short"):
        open_source(reel, REEL)


@pytest.mark.parametrize(
    ("image", "bits"), [(FRAMES[0, 1:], 10), (FRAMES[0], 12), (FRAMES[0, ..., :1], 10)]
)
def test_a_frame_unlike_the_others(reel, image, bits):
    source = open_source(reel, REEL)
    (reel / "000098.dpx").write_bytes(dpx_bytes(image, bits))
    with pytest.raises(InputError, match=r"1 of 4 .* 35 x 21 x 3 10-bit: 000098\.dpx is"):
        open_source(reel, REEL)
    with pytest.raises(InputError, match="changed"):
        pixels(source)


@pytest.mark.parametrize("tile", [16, 64])
@pytest.mark.parametrize("by_zarr", [False, True])
def test_each_frame_keeps_its_header(reel, tmp_path, tile, by_zarr):
    (reel / "000099.dpx").write_bytes(dpx_bytes(FRAMES[1], order="<", user=b"own!"))
    source = open_source(reel, REEL)
    if by_zarr:
        _, source = copy(source, tmp_path / "reel.zarr")
    sink, out = copy(source, tmp_path / "é [out]/%06d.dpx", tile)
    assert (sink.format, sink.notices, sink.header.bits) == ("DPX sequence", (), 10)
    assert read_record(out.path) == RECORD
    for name in frame_names(reel / "%06d.dpx"):
        assert (out.folder / name).read_bytes()[24:] == (reel / name).read_bytes()[24:]
    sizes = [file.stat().st_size for file in out.folder.iterdir()]
    assert len(sizes) == sink.files
    assert sum(sizes) <= sink.size
    assert not list(tmp_path.rglob("*.npy"))


@pytest.mark.parametrize("tile", [16, 64])
@pytest.mark.parametrize(
    ("suffix", "dtype"), [("tif", "int16"), ("png", "uint16"), ("exr", "float16"), ("jpg", "uint8")]
)
def test_frames_equal_single_files(tmp_path, suffix, dtype, tile):
    frames = noise((2, 3, 21, 35), dtype)
    write(tmp_path / "in.zarr", frames)
    write(tmp_path / f"last.{suffix}", frames[1:])
    source, pattern = open_source(tmp_path / "in.zarr"), tmp_path / f"out/f%d.{suffix}"
    _, out = copy(source, pattern, tile)
    assert out.parts == (f"f0.{suffix}", f"f1.{suffix}")
    assert (out.folder / out.parts[1]).read_bytes() == (tmp_path / f"last.{suffix}").read_bytes()


def test_frames_may_be_pyramids(tmp_path):
    frames = noise((2, 1, 300, 600))
    write(tmp_path / "in.zarr", frames, tile=1024)
    _, out = copy(open_source(tmp_path / "in.zarr"), tmp_path / "out/%d.tif", 1024, pyramid=True)
    assert_array_equal(pixels(out), frames)
    assert_array_equal(next(out.reader.stream(1, [Window.whole((300, 600))])), frames[1])


def test_what_a_sequence_cannot_hold(reel, tmp_path):
    source = open_source(reel, REEL)
    (notice,) = copy(source, tmp_path / "out/%d.png")[0].notices
    assert "timecode" in notice
    assert "coordinates" not in notice
    details = Details(coords={"frame": Coordinate(("t",), np.array([3, 3, 2, 1]), {})})
    sink, out = copy(replace(source, details=details), tmp_path / "out/%d.dpx")
    assert (out.parts[0], "from 0" in sink.notices[0]) == ("0.dpx", True)
    with pytest.raises(InputError, match="zarr"):
        copy(source, tmp_path / "%d.zarr")


def test_one_tile_is_written_at_once_by_another_process(reel, tmp_path):
    source = open_source(reel, REEL)
    sink = plan_sink(tmp_path / "out/%d.dpx", source.header, source.details, 64, tmp_path / "s")
    sink.create()
    job = pickle.dumps((sink.writer.write, 2, Window.whole((21, 35)), PLANES[2]))
    script = "import pickle, sys; write, *given = pickle.load(sys.stdin.buffer); write(*given)"
    subprocess.run([sys.executable, "-c", script], input=job, check=True)
    assert open_source(tmp_path / "out/100.dpx").details.tags["timecode"] == timecode(100)
    assert [path.name for path in (tmp_path / "s/sequence").iterdir()] == ["tags"]


def test_a_long_reel_pickles_small(tmp_path, monkeypatch):
    count = 20_000
    monkeypatch.setattr(names, "files_in", lambda _: [f"{n:06}.DPX" for n in range(count)])
    assert len(pickle.dumps(names.find_reel(tmp_path, [".dpx"]))) < 1000
    header = Header(Axes(("t", "y", "x"), (count, 1556, 2048), 1, 2), np.dtype("uint16"))
    details = Details(coords={"frame": Coordinate(("t",), np.arange(count) + 7, {})})
    sink = plan_sink(tmp_path / "%06d.dpx", header, details, 1024, tmp_path)
    assert len(pickle.dumps((sink.writer, sink.finish_frame))) < 2000
    assert sink.scratch < sink.size / 1000


@pytest.mark.parametrize(("suffix", "tile"), [("dpx", 32), ("exr", 64)])
def test_reels_in_an_object_store(request, tmp_path, suffix, tile):
    root = storage.locate(f"{request.getfixturevalue('bucket')}/é [1]")
    frames = noise((2, 3, 21, 35), "uint16" if suffix == "dpx" else "float32")
    write(tmp_path / "in.zarr", frames, header_of(frames))
    copy(open_source(tmp_path / "in.zarr"), root / f"%04d.{suffix}", tile)
    assert_array_equal(pixels(sent(open_source(root, REEL))), frames)
