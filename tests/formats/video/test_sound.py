"""Sound keeps its place, its pitch and all its channels, as the ffmpeg program hears them."""

import numpy as np
import pytest
from formats.video.clips import FFV1, OPEN_GOP, clip, ffmpeg, joined, probe
from numpy.testing import assert_allclose
from running import slowly

RATE = 48000
CLICKS = r"-f lavfi -i aevalsrc=0.8*sin(9000*t)*between(mod(t\,1)\,0.2\,0.204):s=48000:d=1.6"
DELIVERIES = ["b.mov", "b.mp4"]


def heard(path, *options):
    """``(sample, channel)`` with no regard to timestamps, as the simplest player has them."""
    channels = probe(path, "streams")["streams"][1]["channels"]
    data = ffmpeg("-i", path, "-map 0:a", *options, f"-ar {RATE} -f f32le -")
    return np.frombuffer(data, "f4").reshape(-1, channels)


def clicks(path):
    """When each click starts, in seconds after the first frame."""
    picture, sound = (float(s["start_time"]) for s in probe(path, "streams")["streams"][:2])
    loud = np.flatnonzero(np.abs(heard(path)[:, 0]) > 0.3)
    return loud[np.diff(loud, prepend=-RATE) > 1000] / RATE + sound - picture


def pitches(samples):
    return np.abs(np.fft.rfft(samples, axis=0)).argmax(axis=0) * RATE / len(samples)


def tones(count, seconds=0.4, rate=RATE):
    """An input with 400 Hz in its first channel, 800 Hz in the next, and so on."""
    waves = "|".join(f"0.5*sin(2*PI*{400 * (n + 1)}*t)" for n in range(count))
    return f"-f lavfi -i aevalsrc={waves}:s={rate}:d={seconds}"


@pytest.mark.parametrize("name", ["b.mov", *slowly("b.mp4")])
@pytest.mark.parametrize("codec", ["pcm_s16le", *slowly("flac -frame_size 1024", "pcm_s24le")])
def test_a_gap_stays_open(tmp_path, run, codec, name):
    gap = r"-af aselect=not(between(t\,0.4\,0.9))"
    source = clip(tmp_path / "a.mkv", CLICKS, gap, FFV1, f"-c:a {codec}", frames=40)
    output, notices = run(source, name)
    assert_allclose(clicks(output), [0.2, 1.2], atol=0.002)
    assert "has a gap of 0.512 s at 0.405 s" in notices


@pytest.mark.parametrize(
    ("stamps", "expected", "notice"),
    [
        (r"PTS+0.3/TB", [0.5, 1.5], None),
        (r"if(gt(T\,0.6)\,max(PTS-0.32/TB\,28*1024)\,PTS)", [0.2, 0.88], "an overlap of"),
        (r"PTS+between(T\,0.5\,0.52)*0.02/TB", [0.2, 1.2], None),
    ],
    ids=["late", "overlap", "one wrong stamp"],
)
@pytest.mark.parametrize("name", ["b.mov", *slowly("b.mp4")])
def test_sound_is_placed_by_its_timestamps(tmp_path, run, name, stamps, expected, notice):
    options = CLICKS, f"-af asetpts={stamps}", FFV1, "-c:a pcm_s16le"
    output, notices = run(clip(tmp_path / "a.mkv", *options, frames=40), name)
    assert_allclose(clicks(output), expected, atol=0.002)
    assert notice in notices if notice else "placed by" not in notices


@pytest.mark.parametrize("name", ["b.mkv", *slowly(*DELIVERIES)])
def test_sound_follows_the_picture_when_the_clock_starts_again(tmp_path, run, name):
    once = clip(tmp_path / "once.ts", CLICKS, OPEN_GOP, "-c:a mp2", frames=50)
    output, _ = run(joined(tmp_path / "a.ts", once, once), name)
    assert_allclose(clicks(output), [0.2, 1.2, 2.2, 3.2], atol=0.002)


@pytest.mark.parametrize("name", ["b.mp4", *slowly("b.mov", "b.mkv")])
def test_a_change_of_rate_keeps_the_pitch(tmp_path, run, name):
    parts = [
        clip(tmp_path / f"{rate}.dv", tones(2, 0.2, rate), frames=3, size="720x576")
        for rate in (48000, 32000)
    ]
    output, notices = run(joined(tmp_path / "a.dv", *parts), name)
    for start in 480, 6240:
        assert pitches(heard(output)[start : start + 4800]).tolist() == [400, 800]
    assert "a change to 32000 Hz stereo at 0.120 s" in notices


@pytest.mark.parametrize("name", ["b.mov", *slowly("b.mp4", "b.mkv")])
def test_channels_that_begin_later_are_heard(tmp_path, run, name):
    parts = [
        clip(tmp_path / f"{n}.ts", tones(n), f"-c:a ac3 -output_ts_offset {at}", frames=10)
        for n, at in ((2, 1), (5, 1.4))
    ]
    output, notices = run(joined(tmp_path / "a.ts", *parts), name)
    assert pitches(heard(output)[4800:9600, :2]).tolist() == [400, 800]
    assert pitches(heard(output)[24_000:28_800]).tolist() == [400, 800, 1200, 1600, 2000]
    assert "a change to 48000 Hz 5.0(side) at 0.395 s" in notices


@pytest.mark.parametrize("count", [3, *slowly(4, 5, 6, 7, 8)])
def test_channels_without_places_are_all_heard(tmp_path, run, count):
    source = clip(tmp_path / "a.mkv", tones(count), FFV1, "-c:a pcm_s16le", frames=10)
    output, notices = run(source, "b.mp4")
    samples = heard(output)[4800:14_400]
    assert sorted(pitches(samples)) == [400 * (n + 1) for n in range(count)]
    assert_allclose(samples.std(axis=0), 0.5 / 2**0.5, atol=0.02)
    assert f"has {count} channels" in notices


@pytest.mark.parametrize("name", DELIVERIES)
@pytest.mark.parametrize(
    ("count", "layout"), [(3, "3.0"), pytest.param(6, "5.1", marks=pytest.mark.slow)]
)
def test_a_layout_passes_through_matroska(tmp_path, run, name, count, layout):
    sound = f"{tones(count)}:c={layout}"
    source = clip(tmp_path / "a.mov", sound, "-c:v prores -c:a pcm_s16le", frames=2)
    output, _ = run(run(source, "a.mkv")[0], name)
    assert probe(output, "streams")["streams"][1]["channel_layout"] == layout
    assert pitches(heard(output)[4800:14_400, :3]).tolist() == [400, 800, 1200]


@pytest.mark.slow
def test_channels_in_another_order_keep_their_places(tmp_path, run):
    # QuickTime's 7.1 has the side channels before the back ones, and the file says so.
    sound = f"{tones(8)}:c=7.1"
    source = clip(tmp_path / "a.mov", sound, "-c:v prores -c:a pcm_s16le", frames=2)
    output, notices = run(source, "b.mp4")
    assert probe(output, "streams")["streams"][1]["channel_layout"] == "7.1"
    assert pitches(heard(output)[4800:14_400, 4:]).tolist() == [2800, 3200, 2000, 2400]
    assert "the guess is 7" not in notices


@pytest.mark.slow
def test_a_track_that_appears_only_later_is_named(tmp_path, run):
    # FFmpeg looks for streams in the first seconds of a file, and in its last 250 kB.
    silent = clip(tmp_path / "1.ts", "-c:v mpeg2video -q 1 -g 1", frames=200)
    loud = clip(tmp_path / "2.ts", tones(1), "-c:v mpeg2video", frames=10)
    _, notices = run(joined(tmp_path / "a.ts", silent, loud, silent), "b.mkv")
    assert "track 1 is left out, since it appears only later" in notices


@pytest.mark.slow
def test_more_channels_than_mp4_holds_are_named(tmp_path, run):
    source = clip(tmp_path / "a.mkv", tones(24), FFV1, "-c:a pcm_s16le", frames=2)
    assert "(sound, pcm_s16le) is left out" in run(source, "b.mp4")[1]
