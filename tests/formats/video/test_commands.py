"""Videos through the commands, in batches and in a bucket."""

import pytest
from formats.video.clips import FFV1, OPEN_GOP, TONE, checksums, clip, frames, rgb
from numpy.testing import assert_allclose, assert_array_equal
from object_store import bucket, object_store  # noqa: F401
from running import command

import bigenhance
from bigenhance._formats import open_source
from bigenhance._jobs.members import find_members
from bigenhance._storage import storage
from bigenhance._views.report.run import FinishedRun

slow = pytest.mark.slow


def test_with_sequence_set_videos_are_a_batch_and_frames_a_reel(tmp_path):
    for name in "a.mkv", "b.MOV", "b.jpg":
        (tmp_path / name).touch()
    assert not find_members(str(tmp_path / "a.mkv"), "out.mkv", sequence=True).batch
    for source in tmp_path, tmp_path / "*.mkv":
        assert find_members(str(source), "out/{name}.mkv", sequence=True).batch
    for name in "1.dpx", "2.dpx":
        (tmp_path / name).touch()
    assert not find_members(str(tmp_path), "out.mkv", sequence=True).batch


@slow
def test_two_workers_give_ffmpegs_frames(tmp_path):
    source, output = clip(tmp_path / "a.mp4", OPEN_GOP, frames=100), tmp_path / "b.mkv"
    (copy := tmp_path / "copy.yaml").write_text("steps: []\ninput: {sequence: true}")
    command("run", copy, "-i", source, "-o", output, "--set=cluster.workers=2")
    assert_array_equal(rgb(output, (64, 96)), rgb(source, (64, 96)))
    said = command("verify", output)
    assert "undamaged" in said.stdout
    assert "lossy" not in said.stderr
    data = bytearray(output.read_bytes())
    data[len(data) // 2] ^= 1
    output.write_bytes(data)
    said = command("verify", output, status=1)
    assert (said.stdout + said.stderr).count("image: frame") == 1


@slow
def test_a_lossy_grey_output_is_verified_reported_and_replayed(tmp_path, client):
    source, output = clip(tmp_path / "a.mkv", FFV1, "-pix_fmt gray"), tmp_path / "b.mp4"
    bigenhance.run("equalize", source, output, client=client)
    assert "H.264 is lossy, so its bytes were compared" in command("verify", output).stderr
    said = command("report", output, "-o", tmp_path / "b.html").stderr
    assert "measure the output: 30/30" in said
    assert "not sound" not in said
    assert "the same" in command("replay", output, "-o", tmp_path / "c.mp4").stdout
    assert (tmp_path / "c.mp4").read_bytes() == output.read_bytes()


@pytest.mark.parametrize(
    ("form", "name", "opaque"),
    [("bgra", "b.mp4", True), ("ya8", "b.mp4", True), ("ya8", "b.mov", False)],
)
def test_a_lossy_output_is_viewed_with_the_recorded_channels(tmp_path, client, form, name, opaque):
    half = f"-vf format=rgba,lutrgb=a=128 -pix_fmt {form}"
    source, output = clip(tmp_path / "a.mkv", FFV1, half, frames=2), tmp_path / name
    bigenhance.run({"steps": []}, source, output, client=client)
    stored, seen = open_source(output), FinishedRun.of(output).after(None).source
    samples, white = frames(seen), 2 ** (stored.header.bits or 8) - 1
    assert seen.header.axes == open_source(source).header.axes
    assert_array_equal(samples[:, :-1], frames(stored)[:, : samples.shape[1] - 1])
    assert_allclose(samples[:, -1] / white, 1 if opaque else 0.5, atol=0.01)


@slow
def test_from_bucket_to_bucket(tmp_path, client, bucket):  # noqa: F811
    source = clip(tmp_path / "a.mkv", TONE, FFV1, "-pix_fmt gbrp10le -c:a flac")
    storage.write_bytes(storage.locate(f"{bucket}/a.mkv"), source.read_bytes())
    bigenhance.run({"steps": []}, f"{bucket}/a.mkv", f"{bucket}/b.mkv", client=client)
    (tmp_path / "b.mkv").write_bytes(storage.read_bytes(storage.locate(f"{bucket}/b.mkv")))
    assert checksums(tmp_path / "b.mkv") == checksums(source)


@slow
def test_third_party_clips(shared):
    clips = shared / "restoration/clips"
    bikes, street = (open_source(clips / name) for name in ("bikes.mp4", "vtest.avi"))
    assert (bikes.header.axes.frames, street.header.axes.frames) == (250, 150)
    some = [249, 31, 140]
    assert_array_equal(frames(bikes, some), rgb(bikes.path, (272, 640))[some])
