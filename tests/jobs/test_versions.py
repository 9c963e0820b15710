"""Every read belongs to the version of the input that was planned."""

import shutil
import subprocess
from functools import partial

import numpy as np
import pytest
import tifffile
import zarr
from object_store import intercept, memory_bucket, upload  # noqa: F401
from pictures import textured
from running import slowly

import bigenhance
from bigenhance._formats.record import read_record
from bigenhance._formats.tiff.source import TiffReader
from bigenhance._formats.video.reader import VideoReader
from bigenhance._storage import storage

STILL = {"steps": ["equalize"], "output": {"tile": 24}}
POOLED = {"steps": [{"equalize": {"scope": "all"}}]}


def write_inputs(folder, seed):
    (folder / "frames").mkdir(parents=True)
    image = textured((32, 32), seed=seed)
    tifffile.imwrite(folder / "a.tif", image, tile=(16, 16))
    for name, keys in {"a": {}, "many": {"chunks": (2, 7)}, "F": {"order": "F"}}.items():
        zarr.create_array(folder / f"{name}.zarr", data=image, zarr_format=2, **keys)
    for number in range(2):
        tifffile.imwrite(folder / f"frames/{number}.tif", image >> number)
    return folder


@pytest.mark.parametrize("trials", [3, *slowly(99)])
@pytest.mark.parametrize(
    ("pipeline", "source", "output", "swapped", "last"),
    [
        (STILL, "a.tif", "a.png", "a.tif", "a.png"),
        (STILL, "a.zarr", "a.png", "a.zarr/0.0", "a.png"),
        (STILL, "F.zarr", "a.png", "F.zarr/0.0", "a.png"),  # which the zarr library decodes
        (STILL, "many.zarr", "a.png", "many.zarr/3.3", "a.png"),  # with too many to carry
        (POOLED, "frames/%d.tif", "%d.png", "frames/1.tif", "%d.png"),
        (POOLED, "frames", "{stem}.png", "frames/1.tif", "0.png"),
    ],
)
def test_an_object_that_is_replaced_or_deleted_for_one_read_and_put_back(
    memory_bucket,  # noqa: F811
    tmp_path,
    monkeypatch,
    client,
    pipeline,
    source,
    output,
    swapped,
    last,
    trials,
):
    root, reads, swap = memory_bucket, [], {}
    upload(write_inputs(tmp_path / "ours", 0), root)
    other = (write_inputs(tmp_path / "theirs", 1) / swapped).read_bytes()

    def handle(method, keys, send):
        if method != "get_object" or keys["Key"] != swapped:
            return send()
        reads.append(keys)
        if len(reads) not in swap:
            return send()
        swap[len(reads)](root / swapped)
        try:
            return send()
        finally:
            storage.write_bytes(root / swapped, (tmp_path / "ours" / swapped).read_bytes())

    def run(folder):
        reads.clear()
        bigenhance.run(pipeline, str(root / source), tmp_path / folder / output, client=client)
        record = read_record(tmp_path / folder / last)
        return record["input"]["sha256"], record["output"]["pixels_sha256"]

    intercept(monkeypatch, handle)
    expected, refused = run("undisturbed"), 0
    for number in range(1, len(reads) + 1, -(-len(reads) // trials)):
        deletes = "zarr" in swapped and number % 2
        swap = {number: storage.remove if deletes else partial(storage.write_bytes, data=other)}
        try:
            assert run(f"out-{number}") == expected
        except bigenhance.BigenhanceError as error:
            refused += "changed during the run" in str(error)
            swap = {}
            assert run(f"out-{number}") == expected
    assert refused


def test_a_folder_that_is_swapped_for_one_read_and_put_back(tmp_path, monkeypatch):
    """That changes no file's times."""
    ours, theirs, read = write_inputs(tmp_path / "a", 0), write_inputs(tmp_path / "b", 1), []

    def swapping(self, frame, window, real=TiffReader.read):
        read.append(ours.rename(tmp_path / "aside"))
        theirs.rename(ours)
        try:
            return real(self, frame, window)
        finally:
            ours.rename(theirs)
            read[0].rename(ours)

    monkeypatch.setattr(TiffReader, "read", swapping)
    with pytest.raises(bigenhance.BigenhanceError, match=r"a\.tif changed during the run"):
        bigenhance.run("equalize", ours / "a.tif", tmp_path / "out.png")


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs FFmpeg")
def test_a_video_that_is_overwritten_while_it_is_open_is_not_called_damaged(tmp_path, monkeypatch):
    video, noise = tmp_path / "in.mkv", "color=size=256x256:duration=1,noise=alls=99:allf=t"
    make = "ffmpeg", "-v", "error", "-f", "lavfi", "-i", noise, "-c:v", "ffv1", "-g", "25", video
    subprocess.run(make, check=True)

    def overwriting(self, frame, window, real=VideoReader.read):
        if frame == 3:
            video.write_bytes(np.random.default_rng(0).bytes(video.stat().st_size))
        return real(self, frame, window)

    monkeypatch.setattr(VideoReader, "read", overwriting)
    with pytest.raises(bigenhance.InputError, match=r"in\.mkv changed during the run"):
        bigenhance.run("copy", video, tmp_path / "out.zarr")
