from fractions import Fraction
from itertools import pairwise

import pytest

from bigenhance import InputError
from bigenhance._formats.timelines import Clock, edl_text, read_cuts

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
def test_our_edl_reads_back(otio, tmp_path, first):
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


def test_a_timeline_gives_its_clips_and_gaps_but_not_its_sound(otio, tmp_path):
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
        (["00:00:00:00", "00:00:01:00", "00:00:04:00"], 100, "96 frames long .* 24 .* would at 25"),
        (
            ["00:00:00:00", "00:00:01:28", "00:00:04:00"],
            100,
            "cannot be read at 24 frames a second",
        ),
        (["00:00:00:00", "00:00:09:00"], 100, "216 frames long .* the reel has 100"),
        (["00:00:00:00", "00:00:01:28", "00:00:04:00"], 120, "is at 30 frames a second"),
        (["00:00:01:00", "00:00:00:00"], 100, "the event in line 4 ends before it starts"),
        (["00:00:00:00", "00:00:7:00"], 100, "00:00:7:00 in line 4 is not a timecode"),
        (["00:00:00:00", ""], 100, "line 4 is not a whole event"),
        ([], 100, "no video events"),
    ],
)
def test_an_edl_that_does_not_fit_is_refused(tmp_path, times, frames, message):
    with pytest.raises(InputError, match=message):
        read_cuts(edl(tmp_path, *times), FILM, frames)


def event(start, end, track="V", transition="C", source=None):
    """A line whose record times are so many frames after 01:00:00:00, at 24 a second."""
    record = " ".join(f"01:00:{n // 24:02}:{n % 24:02}" for n in (start, end))
    return f"001  AX       {track:5} {transition:8} {source or record} {record}"


FIRST, SECOND, THIRD = event(0, 12), event(12, 30), event(30, 48)
LISTS = {
    "a fade": [event(0, 0), event(0, 12, transition="D 006"), SECOND, THIRD],
    "a wipe": [FIRST, event(12, 12), event(12, 30, transition="W001 010"), THIRD],
    "other sources": [FIRST, event(12, 30, source="00:00:00;29 00:00:00;03"), "M2 AX 012.0", THIRD],
    "a title": [FIRST, event(12, 30, "V", "K B"), event(15, 20, "V", "K 000"), THIRD],
    "tracks": [event(0, 12, "A/V"), event(12, 30, "A12V"), event(30, 48, "B")],
    "sound": [FIRST, SECOND, event(20, 60, "NONE"), "AUD 3", event(5, 9, "AA"), THIRD],
    "modes": ["FCM: NON-DROP FRAME", FIRST, "FCM: DROP FRAME", SECOND, THIRD],
    "out of order": [THIRD, FIRST, SECOND],
    "recorded over": [event(0, 20), SECOND, THIRD],
    "two layers": [event(12, 30, "V2"), event(0, 48)],
    "a gap": [FIRST, THIRD],
}


@pytest.mark.parametrize("lines", LISTS.values(), ids=LISTS)
def test_cuts_come_from_the_record_of_the_picture(tmp_path, lines):
    (tmp_path / "a.edl").write_text("\n".join(lines))
    assert read_cuts(tmp_path / "a.edl", FILM, 48) == ([12, 30], [])


@pytest.mark.parametrize(
    ("lines", "notice"),
    [
        ([event(0, 11), event(12, 29), event(30, 47)], "each is taken to include its end"),
        ([FIRST, SECOND, event(30, 47)], "covers 47 of the reel's 48"),
    ],
)
def test_a_list_that_is_one_frame_short_is_not_at_another_rate(tmp_path, lines, notice):
    (tmp_path / "a.edl").write_text("\n".join(lines))
    cuts, [said] = read_cuts(tmp_path / "a.edl", FILM, 48)
    assert cuts == [12, 30]
    assert notice in said


def test_timecode_goes_on_past_midnight(tmp_path):
    path = edl(tmp_path, "23:59:59:00", "23:59:59:12", "00:00:01:00", "00:00:01:12")
    assert read_cuts(path, FILM, 60) == ([12, 48], [])
    assert read_cuts(path, Clock(Fraction(24), "00:00:00:20"), 10)[0] == [4]


def test_nested_and_trimmed_timelines_show_their_cuts(otio, tmp_path):
    def span(start, frames):
        return otio.opentime.TimeRange(
            *(otio.opentime.RationalTime(n, 24) for n in (start, frames))
        )

    def track(*items, **keys):
        clips = [otio.schema.Clip(source_range=span(7, n)) if type(n) is int else n for n in items]
        return otio.schema.Track(children=clips, **keys)

    inner = otio.schema.Stack(children=[track(3, 10, 20), track(8, 9, kind="Audio")])
    inner.source_range = span(5, 18)
    timeline = otio.schema.Timeline(tracks=[track(4, 8, inner, 30, source_range=span(6, 40))])
    otio.adapters.write_to_file(timeline, str(tmp_path / "a.otio"))
    assert read_cuts(tmp_path / "a.otio", FILM, 40) == ([6, 14, 24], [])


def test_a_timeline_that_was_an_edl_keeps_its_timecode(otio, tmp_path):
    lines = (f"00{n}{line[3:]}" for n, line in enumerate([FIRST, SECOND, THIRD], 1))
    timeline = otio.adapters.read_from_string("\n".join(lines), "cmx_3600")
    otio.adapters.write_to_file(timeline, str(tmp_path / "a.otio"))
    assert read_cuts(tmp_path / "a.otio", Clock(Fraction(24), "01:00:00:10"), 30)[0] == [2, 20]
