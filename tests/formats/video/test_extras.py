"""What a stream holds besides its pixels gets a notice, and an ordinary stream gets none."""

import struct

import av
import pytest
from formats.video.clips import clip, ffmpeg

from bigenhance._formats import open_source

START = "these parts of the video are not carried: "


def lost(path):
    return [n.removeprefix(START) for n in open_source(path).notices if n.startswith(START)]


@pytest.mark.parametrize("name", ["h264.mp4", "mpeg2.mxf"])
def test_an_ordinary_stream_loses_nothing(tmp_path, name):
    assert lost(clip(tmp_path / name, frames=2)) == []


def test_hdr_data_is_named(tmp_path):
    display = "G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,1)"
    options = f"-c:v libx265 -x265-params master-display={display}:max-cll=1000,400"
    path = clip(tmp_path / "a.mp4", options, frames=2)
    assert lost(path) == ["HDR mastering data, HDR light levels"]


def test_captions_are_named(tmp_path):
    data = clip(tmp_path / "a.m2v", frames=2).read_bytes()
    captions, first_slice = b"\0\0\1\xb2GA94\x03\x41\xff\xfcHi\xff", b"\0\0\1\1"  # ATSC A/53
    (path := tmp_path / "b.m2v").write_bytes(data.replace(first_slice, captions + first_slice))
    ffmpeg("-fflags +genpts -i", path, "-c copy", tmp_path / "b.mkv")
    assert lost(tmp_path / "b.mkv") == ["closed captions"]


def test_a_crop_is_named_and_not_applied(tmp_path):
    # Debian's FFmpeg writes no clean aperture, so one is added to the picture's description.
    path = clip(tmp_path / "a.mov", "-c:v prores", frames=2)
    data = bytearray(path.read_bytes())
    at = data.rindex(b"stts") - 4
    data[at:at] = struct.pack(">I4s8i", 40, b"clap", 80, 1, 60, 1, 0, 1, 0, 1)
    for box in b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"apcn":
        size = data.rindex(box) - 4
        struct.pack_into(">I", data, size, struct.unpack_from(">I", data, size)[0] + 40)
    path.write_bytes(data)
    assert lost(path) == ["a crop of 8 left, 8 right, 2 top and 2 bottom (whole frames are read)"]
    assert open_source(path).header.axes.image == (64, 96)
    assert av.logging.get_level() == av.logging.ERROR
