"""Frames read in any order against the ffmpeg program's, and files that must be refused."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from formats.video.clips import (
    CAREFUL,
    FFV1,
    GAPS,
    LEFT,
    OPEN_GOP,
    clip,
    ffmpeg,
    frames,
    probe,
    rgb,
)
from numpy.testing import assert_allclose, assert_array_equal

from bigenhance import InputError
from bigenhance._formats import open_source
from bigenhance._formats.video import index, reader
from bigenhance._formats.video.index import SeekPoints
from bigenhance._storage import cache

slow = pytest.mark.slow
FIELDS = f"interl=1:in_h_chr_pos=0:{CAREFUL}"


def assert_ffmpegs_frames(path, scale=LEFT):
    source = open_source(path)
    expected = rgb(path, source.header.axes.image, scale)
    assert_array_equal(frames(source), expected)
    order = np.random.default_rng(0).permutation(len(expected)).tolist()
    cache.clear()  # so that each frame is sought
    assert_array_equal(frames(source, order), expected[order])
    return source


@pytest.mark.parametrize(
    ("name", "options", "scale", "runs"),
    [
        ("open.mp4", OPEN_GOP, LEFT, 4),
        ("unordered.avi", OPEN_GOP, LEFT, 4),
        pytest.param("open.ts", OPEN_GOP, LEFT, 4, marks=slow),
        ("gaps.mkv", f"{GAPS} -c:v libx264 -g 12", LEFT, 4),
        ("refresh.mp4", "-c:v libx264 -x264-params keyint=15:intra-refresh=1", LEFT, 1),
        ("twelves.mkv", "-c:v ffv1", CAREFUL, 5),
        pytest.param("fields.mp4", "-flags +ildct -top 1 -g 15", FIELDS, 4, marks=slow),
        pytest.param("open.mkv", OPEN_GOP, LEFT, 4, marks=slow),
        pytest.param("bits.mp4", f"{OPEN_GOP} -movflags frag_keyframe", LEFT, 4, marks=slow),
        pytest.param("hevc.mp4", "-c:v libx265 -g 16", LEFT, 4, marks=slow),
        pytest.param("program.mpg", "-c:v mpeg2video -bf 2 -q 2", LEFT, None, marks=slow),
        pytest.param("long.mxf", "-c:v mpeg2video -bf 2", LEFT, None, marks=slow),
        pytest.param("packed.avi", "-c:v libxvid -bf 2", LEFT, None, marks=slow),
        pytest.param("vp9.webm", "-c:v libvpx-vp9 -g 20 -cpu-used 8", CAREFUL, 3, marks=slow),
        pytest.param("gaps.mkv", f"{GAPS} {FFV1}", CAREFUL, 41, marks=slow),
        pytest.param("jpeg.avi", "-c:v mjpeg", CAREFUL, 60, marks=slow),
        pytest.param("upside-down.avi", "-c:v rawvideo -pix_fmt bgr24", CAREFUL, 60, marks=slow),
        pytest.param("palette.avi", "-c:v rawvideo -pix_fmt pal8", CAREFUL, 1, marks=slow),
        pytest.param("raw.y4m", "", CAREFUL, 60, marks=slow),
    ],
)
def test_any_frame_is_ffmpegs(tmp_path, name, options, scale, runs):
    source = assert_ffmpegs_frames(clip(tmp_path / name, options, frames=60), scale)
    assert len(source.run_starts) == runs if runs else len(source.run_starts) > 2


def test_an_edit_list_hides_frames(tmp_path):
    ffmpeg(
        "-ss 0.9 -i", clip(tmp_path / "a.mp4", OPEN_GOP, frames=60), "-c copy", tmp_path / "b.mp4"
    )
    assert assert_ffmpegs_frames(tmp_path / "b.mp4").header.axes.frames == 37


def test_a_recording_that_starts_between_key_frames(tmp_path):
    data = clip(path := tmp_path / "a.ts", OPEN_GOP, frames=60).read_bytes()
    path.write_bytes(data[188 * 20 :])
    assert "lack their key frame" in " ".join(assert_ffmpegs_frames(path).notices)


def test_two_recordings_with_one_clock(tmp_path):
    once = clip(tmp_path / "a.ts", OPEN_GOP)
    (tmp_path / "b.ts").write_bytes(2 * once.read_bytes())
    source = open_source(tmp_path / "b.ts")
    assert_array_equal(frames(source), np.tile(rgb(once, (64, 96)), (2, 1, 1, 1)))
    assert "start again" in " ".join(source.notices)


@pytest.mark.parametrize("stated", [7, 900])
def test_a_wrong_count_in_the_header(tmp_path, stated):
    data = bytearray(clip(path := tmp_path / "a.avi", "-c:v ffv1 -g 1").read_bytes())
    for at in data.index(b"avih") + 24, data.index(b"strh") + 40:
        data[at : at + 4] = stated.to_bytes(4, "little")
    path.write_bytes(data)
    assert assert_ffmpegs_frames(path, CAREFUL).header.axes.frames == 30


@pytest.mark.parametrize(("name", "options"), [("a.mkv", FFV1), ("a.mov", "-c:v prores")])
def test_a_master_is_counted_from_its_index(tmp_path, monkeypatch, name, options):
    monkeypatch.delattr(index, "_list_packets")
    source = open_source(clip(tmp_path / name, options, rate="60000/1001"))
    assert source.run_starts == range(30)
    assert source.details.tags["video"]["rate"] == "60000/1001"


@pytest.mark.parametrize(
    ("tags", "red", "blue", "limited", "notice"),
    [
        ("-colorspace bt709 -color_range tv", 0.2126, 0.0722, True, None),
        ("-colorspace bt2020nc -color_range pc", 0.2627, 0.0593, False, None),
        ("", 0.299, 0.114, True, "the guess is BT.601 and limited range"),
    ],
)
@pytest.mark.parametrize("bits", [8, 10])
def test_ycbcr_follows_the_standard(tmp_path, bits, tags, red, blue, limited, notice):
    white, unit = 2**bits - 1, 2 ** (bits - 8)
    colours = np.random.default_rng(0).random((3, 16, 32))
    colours[:, 0, :2] = 0, 1
    luma = red * colours[0] + (1 - red - blue) * colours[1] + blue * colours[2]
    cb, cr = (colours[2] - luma) / (2 - 2 * blue), (colours[0] - luma) / (2 - 2 * red)
    y, c = (219 * unit, 224 * unit) if limited else (white, white)
    codes = np.rint([y * luma + 16 * unit * limited, c * cb + 128 * unit, c * cr + 128 * unit])
    codes.astype("u1" if bits == 8 else "<u2").tofile(tmp_path / "raw")
    form = f"-f rawvideo -s 32x16 -pix_fmt yuv444p{'10le' * (bits == 10)}"
    ffmpeg(form, tags, "-i", tmp_path / "raw", FFV1, tags, tmp_path / "a.mkv")
    source = open_source(tmp_path / "a.mkv")
    [found] = frames(source)
    assert_allclose(found, colours * white, atol=2.2)  # what the codes' own rounding allows
    assert found[:, 0, :2].tolist() == [[0, white]] * 3
    assert [notice in text for text in source.notices] == [True] * bool(notice)


@pytest.mark.parametrize("codec", ["v210", "prores"])
def test_ten_bits_stay_ten(tmp_path, codec):
    source = open_source(clip(tmp_path / "a.mov", f"-c:v {codec}", frames=3))
    assert source.header.bits == 10
    assert np.abs(frames(source) * (255 / 1023) - rgb(source.path, (64, 96), CAREFUL)).mean() < 0.5


def test_entries_stay_small():
    count, rng = 150_000, np.random.default_rng(0)
    regular = np.rint(np.arange(1, count) * 1001 / 24).astype(np.int64)
    entries = SeekPoints.of(np.arange(1, count), regular)
    assert_array_equal(entries.unpacked()[1, 1:], regular)
    irregular = rng.integers(20, 90, count - 1).cumsum()
    thinned = SeekPoints.of(np.arange(1, count), irregular)
    kept, stamps = thinned.unpacked()[:, 1:]
    assert_array_equal(stamps, irregular[kept - 1])
    assert np.diff(kept).max() < 100
    assert max(len(pickle.dumps(each)) for each in (entries, thinned)) < 9000


@pytest.mark.parametrize("options", [FFV1, "-c:v libx264 -g 4"])
def test_frames_between_the_entries_that_are_kept(tmp_path, monkeypatch, options):
    whole = SeekPoints.of
    monkeypatch.setattr(SeekPoints, "of", lambda *rows: whole(*(row[4::5] for row in rows)))
    path = clip(tmp_path / "a.mkv", GAPS, options, frames=60)
    assert_ffmpegs_frames(path, CAREFUL if options == FFV1 else LEFT)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.mkv", FFV1),
        ("streamed.mkv", f"{FFV1} -live 1"),
        ("a.mp4", "-c:v libx264"),
        ("a.mov", "-c:v prores -movflags faststart"),
        ("a.avi", "-c:v ffv1"),
        ("a.mxf", "-c:v mpeg2video"),
        ("a.y4m", "-frames:v 7"),
        ("a.dv", "-s 720x576 -frames:v 3"),
    ],
)
def test_a_file_that_is_cut_off(tmp_path, name, options):
    data = clip(path := tmp_path / name, options).read_bytes()
    for share in 0.5, 0.8:
        path.write_bytes(data[: int(len(data) * share)])
        with pytest.raises(InputError, match=f"{name}: the file is cut short"):
            open_source(path)


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.mkv", FFV1), ("a.mp4", "-c:v libx264 -bf 0 -g 10"), ("a.mov", "-c:v prores")],
)
def test_a_damaged_frame_is_named(tmp_path, name, options):
    data = bytearray(clip(path := tmp_path / name, options).read_bytes())
    packet = probe(path, "packets")["packets"][17]
    at, size = int(packet["pos"]), int(packet["size"])
    data[at + size // 3 : at + size // 2] = b"\xff" * (size // 2 - size // 3)
    path.write_bytes(data)
    source = open_source(path)
    assert len(frames(source, [*range(17), *range(20, 30)])) == 27
    with pytest.raises(InputError, match=f"{name}: frame 17 is damaged"):
        frames(source)


def test_a_video_is_known_without_its_suffix(tmp_path):
    assert open_source(clip(tmp_path / "a.mp4").rename(tmp_path / "a")).format == "h264 video"


def test_a_replaced_file_is_read_afresh(tmp_path):
    first = frames(open_source(clip(tmp_path / "a.mkv", FFV1)), [3])
    clip(tmp_path / "b.mkv", "-vf negate", FFV1).replace(tmp_path / "a.mkv")
    assert not np.array_equal(frames(open_source(tmp_path / "a.mkv"), [3]), first)


def test_files_that_hold_no_picture(tmp_path):
    ffmpeg("-f lavfi -i sine=d=0.1 -c:a flac", tmp_path / "sound.mkv")
    with pytest.raises(InputError, match="no video stream"):
        open_source(tmp_path / "sound.mkv")
    clip(tmp_path / "real.mkv")
    (tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile real.mkv\n")
    with pytest.raises(InputError, match="header is damaged"):
        open_source(tmp_path / "list.mp4")


@slow
def test_without_pyav_the_extra_is_named(tmp_path):
    code = (
        "import sys, pathlib; sys.modules['av'] = None\n"
        "from bigenhance._formats import open_source; open_source(pathlib.Path(sys.argv[1]))"
    )
    line = [sys.executable, "-c", code, clip(tmp_path / "a.mkv")]
    assert (
        "a.mkv: video needs the film extra"
        in subprocess.run(line, capture_output=True).stderr.decode()
    )


def test_a_frame_is_decoded_once_and_a_changed_file_afresh(tmp_path, monkeypatch):
    path, decoded, to_planes = tmp_path / "clip.mkv", [], reader.to_planes
    monkeypatch.setattr(reader, "to_planes", lambda *given: decoded.append(1) or to_planes(*given))
    for colour in ("red", "blue"):
        ffmpeg(f"-f lavfi -i color={colour}:64x48:d=0.5 -c:v ffv1", path)
        source = open_source(path)
        decoded.clear()
        first, second = frames(source), frames(source)
        assert len(decoded) == len(first)
        assert_array_equal(first, second)
        assert_array_equal(first, rgb(path, (48, 64), LEFT))
