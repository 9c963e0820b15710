"""Whole runs from and to video, judged by the ffmpeg program and MediaConch."""

import shutil
import subprocess
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zarr
from formats.video.clips import (
    FFV1,
    GAPS,
    OPEN_GOP,
    TONE,
    checksums,
    clip,
    ffmpeg,
    frames,
    probe,
    rgb,
)
from numpy.testing import assert_allclose, assert_array_equal
from running import slowly
from scipy.spatial.distance import cdist

from bigenhance import BigenhanceError, InputError
from bigenhance._formats import open_source
from bigenhance._formats.video import encoders, reader
from bigenhance._formats.video.timing import first_timecode, frame_rate
from bigenhance._views.report.run import FinishedRun

slow = pytest.mark.slow
SUBTITLES = "1\n00:00:00,200 --> 00:00:00,600\nÉté\n\n2\n00:00:00,800 --> 00:00:01,000\nFin\n\n"
CHAPTERS = ";FFMETADATA1\ntitle=Reel 7\n[CHAPTER]\nTIMEBASE=1/1000\nSTART=0\nEND=900\ntitle=One\n"


@pytest.fixture
def decodes(monkeypatch):
    """Counts how often a task gives each packet to a decoder."""
    counts, decode = Counter(), reader.decode

    def counted(packets):
        for packet in packets:
            if threading.current_thread() is not threading.main_thread():
                counts[packet.stream.container.name, packet.pos] += 1
            yield packet

    monkeypatch.setattr(reader, "decode", lambda stream, some: decode(stream, counted(some)))
    return counts


def assert_conforms(path):
    if not shutil.which("mediaconch"):
        pytest.skip("needs MediaConch")
    line = ["mediaconch", "--Force", "--ParseSpeed=1", path]
    home = {"HOME": str(path.parent)}  # where it keeps a database
    assert subprocess.run(line, capture_output=True, text=True, env=home).stdout.startswith("pass!")


@pytest.mark.parametrize(
    "form",
    [
        "gbrp10le",
        *slowly("gray16le", "gbrp16le", "gray", "gray10le", "ya8", "bgr0", "gbrap12le"),
    ],
)
def test_ffv1_comes_back_the_same(tmp_path, run, form):
    noise = np.random.default_rng(0).bytes(14 * 45 * 70 * 8)
    (tmp_path / "raw").write_bytes(noise)
    given = "-f rawvideo -s 70x45 -r 24000/1001 -pix_fmt rgba64le -i", tmp_path / "raw", TONE
    ffmpeg(*given, FFV1, f"-pix_fmt {form} -c:a pcm_s24le", source := tmp_path / "a.mkv")
    output, notices = run(source, "b.mkv", tile=32)
    assert checksums(output) == checksums(source)
    assert not notices
    pictures = [p for p in probe(output, "packets")["packets"] if p["codec_type"] == "video"]
    assert all(packet["flags"].startswith("K") for packet in pictures)
    line = ["ffprobe", "-v", "debug", "-debug", "pict", output]
    assert "ver:3" in (log := subprocess.run(line, capture_output=True, text=True).stderr)
    assert "ec:1 intra:1" in log
    assert_conforms(output)


@pytest.fixture
def master(tmp_path):
    """With sound that starts before the picture, subtitles, chapters and attachments."""
    for name, text in ("a.srt", SUBTITLES), ("chapters", CHAPTERS), ("undo", "\0\1\2"):
        (tmp_path / name).write_text(text, encoding="utf-8")
    ffmpeg("-f lavfi -i color=s=16x16 -frames:v 1", tmp_path / "cover.png")
    line = [
        *("ffmpeg", "-itsoffset", "0.12", "-f", "lavfi", "-i", "testsrc2=s=96x64:d=1"),
        *f"{TONE} -i a.srt -i chapters -map 0 -map 1 -map 1 -map 2 -map_metadata 3".split(),
        *f"{FFV1} -vsync passthrough -pix_fmt gbrp10le -c:a:0 pcm_s24le -c:a:1 flac".split(),
        *("-metadata:s:a:1", "language=fra", "-attach", "undo", "-attach", "cover.png"),
        *("-metadata:s:t:0", "mimetype=application/octet-stream"),
        *("-metadata:s:t:0", "filename=RAWcooked reversibility data"),
        *("-metadata:s:t:1", "mimetype=image/png", "master.mkv"),
    ]
    subprocess.run(line, cwd=tmp_path, check=True)
    return tmp_path / "master.mkv"


def test_matroska_keeps_every_track(master, run):
    with master.open("ab") as file:  # RAWcooked puts long reversibility data after the segment
        file.write(b"\x1a\x45\xdf\xa3\x8c\x42\x82\x89rawcooked\x20\x72\x62\x83abc")
    output, notices = run(master, "b.mkv")
    assert checksums(output, "0:v:0 0:a") == checksums(master, "0:v:0 0:a")
    before, after = (probe(path, "streams", "chapters", "data") for path in (master, output))
    assert after["chapters"] == before["chapters"]
    for old, new in zip(before["streams"][1:], after["streams"][1:], strict=True):
        assert [new.get(k) for k in ("codec_name", "extradata")] == [
            old.get(k) for k in ("codec_name", "extradata")
        ]
        assert all(new["tags"].get(k) == old["tags"].get(k) for k in ("language", "filename"))
    assert ffmpeg("-i", output, "-f srt -").decode() == SUBTITLES
    assert "can restore only the input's frames" in notices
    assert_conforms(output)


@pytest.mark.parametrize(
    ("name", "codecs"),
    [
        pytest.param("b.mov", ["prores", "pcm_s24le", "pcm_s16le", "mov_text"], marks=slow),
        ("b.mp4", ["h264", "aac", "flac", "mov_text"]),
    ],
)
def test_deliveries_keep_sound_and_subtitles_in_step(master, run, name, codecs):
    output, notices = run(master, name)
    found = probe(output, "streams", "chapters", "format")
    assert [stream["codec_name"] for stream in found["streams"][:4]] == codecs
    assert [float(stream["start_time"]) for stream in found["streams"][:3]] == [0.12, 0, 0]
    assert (found["format"]["tags"]["title"], len(found["chapters"])) == ("Reel 7", 1)
    assert ffmpeg("-i", output, "-f srt -").decode() == SUBTITLES
    old, new = (
        np.frombuffer(ffmpeg("-i", p, "-map 0:a:0 -f f32le -"), "f4") for p in (master, output)
    )
    assert np.argmax(np.correlate(new[1950:50_050], old[2000:50_000])) == 50  # to the sample
    assert "'cover.png' is left out" in notices
    assert "is lossy: the record's sha256 covers the file" in notices
    back, _ = run(output, "back.mkv")
    assert ffmpeg("-i", back, "-f srt -").decode().count("-->") == 2


@pytest.mark.parametrize("name", ["b.mkv", *slowly("b.mov", "b.mp4")])
def test_tags_are_carried(tmp_path, run, name):
    tags = "setparams=field_mode=bff:color_primaries=bt470bg:color_trc=bt709,setsar=16/15"
    options = f"-vf {tags} -c:v prores_ks -flags +ildct", "-timecode 01:00:00;02"
    upright = clip(tmp_path / "upright.mov", *options, frames=4, rate="30000/1001")
    ffmpeg("-i", upright, "-c copy -metadata:s:v rotate=90", source := tmp_path / "a.mov")
    output, _ = run(source, name)
    found = probe(output, "streams", "frames")
    stream = found["streams"][0]
    keys = "sample_aspect_ratio", "r_frame_rate", "color_primaries", "color_transfer"
    assert [stream[key] for key in keys] == ["16:15", "30000/1001", "bt470bg", "bt709"]
    assert {(f["interlaced_frame"], f["top_field_first"]) for f in found["frames"]} == {(1, 0)}
    assert {k.lower(): v for k, v in stream["tags"].items()}["timecode"] == "01:00:00;02"
    assert open_source(source).details.tags["orientation"] == 8
    assert open_source(output).details.tags["orientation"] == 8
    if name == "b.mkv":
        assert_conforms(output)
    else:
        assert stream["side_data_list"][0]["rotation"] == 90


@pytest.mark.parametrize("name", ["b.mp4", *slowly("b.mkv", "b.mov")])
def test_joined_runs_keep_their_frames_and_times_and_bytes(tmp_path, run, name):
    source = clip(tmp_path / "a.mkv", GAPS, OPEN_GOP, frames=160)
    output, _ = run(source, name, quality=100)
    old, new = (
        [float(f["pts_time"]) for f in probe(p, "frames")["frames"]] for p in (source, output)
    )
    assert_allclose(new, np.subtract(old, old[0]), atol=1e-6)
    before, after = (rgb(path, (64, 96)).reshape(len(old), -1) for path in (source, output))
    assert cdist(after, before).argmin(axis=1).tolist() == [*range(len(old))]
    assert run(source, f"again/{name}", quality=100)[0].read_bytes() == output.read_bytes()


@pytest.mark.parametrize(("name", "form"), [("a.mov", "yuv422p10le"), ("a.mp4", "yuv420p")])
def test_colours_get_the_standards_codes(tmp_path, run, name, form):
    bars = np.repeat(np.array([[0, 0, 0], [1, 1, 1], [1, 0, 0]], "f4"), 32, axis=0)
    data = np.broadcast_to(bars, (2, 32, 96, 3))
    zarr.create_array(tmp_path / "a.zarr", data=data.copy(), dimension_names=[*"tyxc"])
    output, notices = run(tmp_path / "a.zarr", name)
    raw = ffmpeg("-i", output, f"-frames:v 1 -f rawvideo -pix_fmt {form} -")
    codes = np.frombuffer(raw, "u1") if name == "a.mp4" else np.frombuffer(raw, "<u2") / 4
    assert_allclose([*codes[[16, 48, 80]], codes[-8]], [16, 235, 62.56, 240], atol=0.6)
    assert probe(output, "streams")["streams"][0]["color_space"] == "bt709"
    assert "the guess is 24; set output.frame_rate" in notices


@slow
@pytest.mark.parametrize("name", ["b.mkv", "b.mov", "b.mp4"])
@pytest.mark.parametrize("shape", [(1, 33, 47), (3, 5, 7, 4)])
def test_odd_sizes_grey_and_alpha(tmp_path, run, name, shape):
    data = np.full(shape, 200, "u1")
    zarr.create_array(tmp_path / "a.zarr", data=data, dimension_names=[*"tyxc"][: len(shape)])
    source = open_source(run(tmp_path / "a.zarr", name, frame_rate=23.976)[0])
    found = frames(source) * (255 / (2 ** (source.header.bits or 8) - 1))
    assert (len(found), *found.shape[2:]) == shape[:3]
    assert_allclose(found, 200, atol=1)
    assert str(frame_rate(source.details)) == "24000/1001"


@pytest.mark.parametrize("pattern", ["%04d.dpx", pytest.param("%04d.exr", marks=slow)])
def test_rate_and_timecode_pass_through_frames(tmp_path, run, pattern):
    options = TONE, FFV1, "-pix_fmt gbrp10le -timecode 00:00:59;28"
    source = clip(tmp_path / "a.mkv", *options, frames=4, rate="30000/1001")
    reel, notices = run(source, f"frames/{pattern}")
    assert "only a video output holds the input's track 1 (sound" in notices
    third = open_source(reel.with_name(pattern % 2)).details
    assert first_timecode(third, frame_rate(third)) == "00:01:00;02"
    output, _ = run(reel, "b.mkv", bits=10)
    assert checksums(output, "0:v") == checksums(source, "0:v")
    assert probe(output, "streams")["streams"][0]["tags"]["TIMECODE"] == "00:00:59;28"


@slow
def test_what_cannot_be_written(tmp_path, run):
    source = clip(tmp_path / "a.mkv", TONE, FFV1, frames=2)
    with pytest.raises(InputError, match="out of step with track 1"):
        run(source, "b.mkv", frame_rate=18)
    with pytest.raises(InputError, match="one video holds all the frames"):
        run(source, "%04d.mkv")
    with pytest.raises(InputError, match="video cannot hold float32"):
        run(source, "b.mkv", dtype="float32")


def test_no_frame_is_decoded_more_than_twice_a_pass(tmp_path, run, decodes):
    source = clip(tmp_path / "a.mp4", OPEN_GOP, frames=100)
    output, _ = run(source, "b.mkv", tile=32)
    assert_array_equal(rgb(output, (64, 96)), rgb(source, (64, 96)))
    assert len(decodes) == 100
    assert max(decodes.values()) <= 2


@slow
def test_a_report_decodes_each_run_once(tmp_path, run, decodes):
    source = clip(tmp_path / "a.mp4", OPEN_GOP, frames=100)
    imagery = FinishedRun.of(run(source, "b.mkv")[0]).before(str(source))
    decodes.clear()

    def backwards(graphs):  # with a thread for each, so that no decoder is handed on
        for graph in reversed([*graphs]):
            with ThreadPoolExecutor(1) as pool:
                yield graph, pool.submit(graph.compute).result()

    backwards.threads = 2
    assert np.isfinite(imagery.census("count", backwards).brightness).all()
    assert len(decodes) == 100
    assert max(decodes.values()) <= 2


def test_a_stream_that_changes_size(tmp_path, run):
    parts = [clip(tmp_path / f"{size}.ts", OPEN_GOP, size=size) for size in ("96x64", "64x48")]
    (tmp_path / "a.ts").write_bytes(b"".join(part.read_bytes() for part in parts))
    with pytest.raises(InputError, match="changes size or format: frame 30 is 64 x 48"):
        run(tmp_path / "a.ts", "b.mkv")
    assert not (tmp_path / "b.mkv").exists()


def test_a_stopped_run_keeps_its_encoded_frames(tmp_path, run, monkeypatch):
    source, opened = clip(tmp_path / "a.mkv", FFV1, frames=48), []
    whole, _ = run(source, "whole/b.mkv")
    with monkeypatch.context() as patch:
        patch.setattr(encoders.Runs, "packets", lambda *_: 1 / 0)
        with pytest.raises((ZeroDivisionError, BigenhanceError)):
            run(source, "b.mkv")
    [damaged] = tmp_path.glob("b.mkv.partial/**/run-24")
    damaged.write_bytes(damaged.read_bytes()[:-9])
    start = encoders._RunWriter.__init__
    monkeypatch.setattr(
        encoders._RunWriter, "__init__", lambda *given: (opened.append(given[-1]), start(*given))[1]
    )
    assert run(source, "b.mkv")[0].read_bytes() == whole.read_bytes()
    assert opened == [24]


@slow
def test_a_variable_rate_passes_through_zarr(tmp_path, run):
    source = clip(tmp_path / "a.mkv", GAPS, FFV1, "-pix_fmt gray")
    output, _ = run(run(source, "a.zarr")[0], "b.mkv")
    assert checksums(output) == checksums(source)
