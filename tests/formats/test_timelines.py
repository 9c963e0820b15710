from fractions import Fraction
from itertools import pairwise

import opentimelineio as otio
import pytest

from bigenhance import InputError
from bigenhance._formats.timelines.cuts import read_cuts
from bigenhance._formats.timelines.edl import Clock, edl_text

FILM, NTSC = Clock(Fraction(24), None), Fraction(30000, 1001)


def edl(folder, *times, header="", encoding="utf-8", newline="\n"):
    spans = [f"{start} {end}" for start, end in pairwise(times)]
    events = [
        f"{n:03}  R1 V C  {span} {span}\n* FROM CLIP NAME: Été" for n, span in enumerate(spans, 1)
    ]
    text = "\n".join(["TITLE: Reel 1", header, "* made by hand", *events, ""])
    (folder / "a.edl").write_text(text, encoding, newline=newline)
    return folder / "a.edl"


@pytest.mark.parametrize(
    "form", [{}, {"encoding": "utf-16"}, {"encoding": "cp1252", "newline": "\r\n"}]
)
def test_events_start_shots(tmp_path, form):
    path = edl(tmp_path, "01:00:00:00", "01:00:01:06", "01:00:02:00", "01:00:03:00", **form)
    assert read_cuts(path, FILM, 72) == ([30, 48], [])


@pytest.mark.parametrize(
    ("header", "sign", "cuts"),
    [
        ("FCM: DROP FRAME", ":", [1800, 17982]),
        ("", ";", [1800, 17982]),
        ("FCM: NON-DROP FRAME", ":", [1802, 18000]),
    ],
)
def test_drop_frame_skips_two_numbers_in_nine_minutes_of_ten(tmp_path, header, sign, cuts):
    times = [f"01:00:00{sign}00", f"01:01:00{sign}02", f"01:10:00{sign}00", f"01:10:01{sign}00"]
    assert (
        read_cuts(edl(tmp_path, *times, header=header), Clock(NTSC, None), cuts[1] + 30)[0] == cuts
    )


@pytest.mark.parametrize("first", ["00:00:59;20", "00:00:59:20", None])
def test_our_edl_reads_back(tmp_path, first):
    clock, ends = Clock(NTSC, first), [0, 10, 1900, 20000]
    (path := tmp_path / "a.edl").write_text(edl_text("r\néel", clock, ends, ["a", "b", "c"]))
    assert read_cuts(path, clock, 20000) == ([10, 1900], [])
    clips = otio.adapters.read_from_file(str(path), rate=float(NTSC)).find_clips()
    assert [clip.duration().value for clip in clips] == [10, 1890, 18100]


def test_a_part_of_a_film_is_matched_by_timecode(tmp_path):
    path = edl(tmp_path, "01:00:00:00", "01:00:10:00", "01:00:11:00", "01:00:30:00")
    cuts, [notice] = read_cuts(path, Clock(Fraction(24), "01:00:09:00"), 100)
    assert cuts == [24, 48]
    assert "covers 100 of the reel's 100, going by timecode" in notice


def test_timecodes_of_two_kinds_are_not_matched(tmp_path):
    path = edl(tmp_path, "00:00:59:00", "00:01:00:03", "00:01:09:00", header="FCM: NON-DROP FRAME")
    with pytest.raises(InputError, match="only one of them has drop-frame"):
        read_cuts(path, Clock(NTSC, "00:00:59;20"), 16)


def test_a_timeline_gives_its_clips_and_gaps_but_not_its_sound(tmp_path):
    def lasting(frames):
        return otio.opentime.TimeRange(duration=otio.opentime.RationalTime(frames, 24))

    clip, gap = otio.schema.Clip, otio.schema.Gap
    items = [
        clip(source_range=lasting(10)),
        gap(source_range=lasting(5)),
        clip(source_range=lasting(9)),
    ]
    sound = otio.schema.Track(children=[clip(source_range=lasting(3))], kind="Audio")
    timeline = otio.schema.Timeline(tracks=[otio.schema.Track(children=items), sound])
    otio.adapters.write_to_file(timeline, str(tmp_path / "a.otio"))
    assert read_cuts(tmp_path / "a.otio", FILM, 24) == ([10, 15], [])
    with pytest.raises(InputError, match="is at 24 frames a second, but the reel is at 25"):
        read_cuts(tmp_path / "a.otio", Clock(Fraction(25), None), 24)


@pytest.mark.parametrize(
    ("times", "frames", "message"),
    [
        (["00:00:00:00", "00:00:01:00", "00:00:04:00"], 100, "is at 25 frames a second, but .* 24"),
        (
            ["00:00:00:00", "00:00:01:28", "00:00:04:00"],
            100,
            "cannot be read at 24 frames a second",
        ),
        (["00:00:00:00", "00:00:09:00"], 100, "216 frames long .* the reel has 100"),
        ([], 100, "no video events"),
    ],
)
def test_an_edl_that_does_not_fit_is_refused(tmp_path, times, frames, message):
    with pytest.raises(InputError, match=message):
        read_cuts(edl(tmp_path, *times), FILM, frames)
