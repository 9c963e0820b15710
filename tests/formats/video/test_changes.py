"""What changes within a stream is named with its frame, and timecodes are found and carried."""

import numpy as np
import pytest
from formats.video.clips import FFV1, clip, ffmpeg, frames, joined, probe, rgb
from running import slowly

from bigenhance._formats import open_source
from bigenhance._formats.video import source

MPEG2 = "-c:v mpeg2video -g 6 -bf 2"
FIELDS = f"{MPEG2} -flags +ildct -top"
DV = {"frames": 3, "size": "720x576"}


def said(path):
    return "\n".join(open_source(path).notices)


def timecode(path):
    return probe(path, "streams")["streams"][0]["tags"].get("timecode")


@pytest.fixture(params=["whole", "sampled"])
def _either_way(request, monkeypatch):
    if request.param == "sampled":
        monkeypatch.setattr(source, "_MOST_FRAMES", 2)


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize(
    ("before", "after", "change"),
    [
        (f"{MPEG2} -aspect 4:3", f"{MPEG2} -aspect 16:9", "pixel aspect changes from 8:9 to 32:27"),
        (f"{FIELDS} 1", f"{FIELDS} 0", "order changes from top field first to bottom field first"),
        (
            "-c:v h264 -color_trc bt709",
            "-c:v h264 -color_trc smpte2084",
            "transfer changes from 1 to 16",
        ),
    ],
    ids=["aspect", "fields", "transfer"],
)
def test_a_change_is_named_with_its_frame(tmp_path, before, after, change):
    first = clip(tmp_path / "1.ts", before, "-output_ts_offset 1", frames=25)
    second = clip(tmp_path / "2.ts", after, "-output_ts_offset 2")
    assert f"{change} at frame 25," in said(joined(tmp_path / "a.ts", first, second))
    assert "changes" not in said(second)


@pytest.mark.parametrize("order", ["-bf 0", "-bf 2"])
def test_no_frame_is_lost_where_interlacing_starts(tmp_path, order):
    small = {"frames": 10, "size": "64x48"}  # an odd number of rows of macroblocks
    first = clip(tmp_path / "1.ts", MPEG2, order, "-output_ts_offset 1", **small)
    second = clip(tmp_path / "2.ts", FIELDS, "1", order, "-output_ts_offset 1.4", **small)
    source = open_source(joined(tmp_path / "a.ts", first, second))
    assert "to top field first at frame 10," in "".join(source.notices)
    assert source.header.axes.frames == 20
    assert np.array_equal(frames(source)[:10], rgb(first, (48, 64)))


@pytest.mark.usefixtures("_either_way")
def test_a_change_in_a_master(tmp_path):
    parts = [clip(tmp_path / f"{n}.ts", MPEG2, f"-aspect {16 / n}", frames=7) for n in (12, 9)]
    source = joined(tmp_path / "a.ts", *parts)
    ffmpeg("-i", source, "-vsync passthrough", FFV1, tmp_path / "a.mkv")
    at = len(probe(tmp_path / "a.mkv", "frames")["frames"]) - 7  # FFmpeg may lose one at the join
    assert f"from 8:9 to 32:27 at frame {at}," in said(tmp_path / "a.mkv")


@pytest.mark.usefixtures("_either_way")
def test_captions_that_begin_late(tmp_path):
    captions, first_slice = b"\0\0\1\xb2GA94\x03\x41\xff\xfcHi\xff", b"\0\0\1\1"  # ATSC A/53
    *early, rest = clip(tmp_path / "a.m2v").read_bytes().split(first_slice, 17)
    late = rest.replace(first_slice, captions + first_slice)
    (tmp_path / "b.m2v").write_bytes(first_slice.join([*early, late]))
    ffmpeg("-fflags +genpts -i", tmp_path / "b.m2v", "-c copy", tmp_path / "b.mkv")
    assert "not carried: closed captions from frame 17" in said(tmp_path / "b.mkv")


def test_a_tape_with_a_break_in_its_timecode_and_captions(tmp_path):
    first = clip(tmp_path / "1.dv", "-timecode 23:59:59:23", **DV)
    second = clip(tmp_path / "2.dv", "-timecode 00:10:00:00", **DV)
    data = bytearray(second.read_bytes())
    data[144_000 + 263 : 144_000 + 268] = b"\x65Hi\x80\x80"  # in the second frame's VAUX
    second.write_bytes(data)
    notices = said(joined(tmp_path / "a.dv", first, second))
    assert "the timecode breaks at frame 3;" in notices
    assert "closed captions from frame 4" in notices


@pytest.mark.parametrize("name", ["a.mpg", "a.avi", *slowly("a.ts")])
def test_a_timecode_in_the_pictures_is_carried(tmp_path, run, name):
    if name == "a.avi":
        tape = clip(tmp_path / "a.dv", "-timecode 09:59:59:12", **DV)
        ffmpeg("-i", tape, "-c copy -map_metadata -1", tmp_path / name)
    else:
        clip(tmp_path / name, MPEG2, "-gop_timecode 09:59:59:12", frames=8)
    assert timecode(run(tmp_path / name, "b.mov")[0]) == "09:59:59:12"


@pytest.mark.parametrize(
    ("rate", "first", "pattern"),
    [
        ("60000/1001", "01:00:59;50", "%04d.dpx"),
        pytest.param("50", "01:00:59:21", "%04d.dpx", marks=pytest.mark.slow),
        pytest.param("60000/1001", "01:00:59;05", "%04d.exr", marks=pytest.mark.slow),
        pytest.param("60", "01:00:59:58", "%04d.dpx", marks=pytest.mark.slow),
        pytest.param("48", "01:00:59:10", "%04d.dpx", marks=pytest.mark.slow),
    ],
)
def test_a_fast_timecode_passes_through_frames(tmp_path, run, rate, first, pattern):
    source = clip(tmp_path / "a.mov", f"-c:v prores -timecode {first}", frames=3, rate=rate)
    reel, _ = run(source, f"frames/{pattern}")
    assert timecode(run(reel, "b.mov")[0]) == first
    if pattern.endswith("dpx"):
        [frame] = probe(reel.with_name(pattern % 0), "frames")["frames"]
        assert frame["tags"]["timecode"] == first


@pytest.mark.parametrize(
    ("given", "name", "form"), [("gray", "b.mp4", "yuv420p"), ("gbrp10le", "b.mov", "yuv422p10le")]
)
def test_a_limited_range_is_not_narrowed_again(tmp_path, run, given, name, form):
    planes, unit, dtype = (1, 1, "u1") if given == "gray" else (3, 4, "<u2")
    picture = np.repeat([16 * unit, 235 * unit], 32 * 16)
    np.tile(picture, planes).astype(dtype).tofile(tmp_path / "raw")
    raw = f"-f rawvideo -s 32x32 -pix_fmt {given} -color_range tv -i", tmp_path / "raw"
    ffmpeg(*raw, FFV1, "-color_range tv", tmp_path / "a.mkv")
    data = ffmpeg("-i", run(tmp_path / "a.mkv", name)[0], f"-f rawvideo -pix_fmt {form} -")
    codes = np.frombuffer(data, "u1") if name == "b.mp4" else np.frombuffer(data, "<u2") / 4
    assert codes[[100, 900, -1]].tolist() == [16, 235, 128]
