"""What each release stored still opens whole. ``make.py`` made it, and says how.

No sample lies near a rounding tie, so the bits are the same on any processor.
"""

import json
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal
from PIL import Image
from releases.runs import KILLS, RUNS, arguments
from running import command, contents, pixels, slowly

import bigenhance
from bigenhance._outputs.differences import Comparison
from bigenhance._outputs.record import record_of, recorded_pipeline


def dpx_frames(pattern):
    """10-bit RGB, three codes to a word."""
    files = sorted(pattern.parent.glob("*.dpx"))
    words = np.stack([np.frombuffer(f.read_bytes()[-12 * 16 * 4 :], ">u4") for f in files])
    return (words.reshape(-1, 12, 16, 1) >> np.array([22, 12, 2])) & 1023


def png_frames(pattern):
    files = pattern.parent.glob(pattern.name.replace("%d", "*"))
    return np.stack([Image.open(file) for file in sorted(files, key=lambda f: int(f.stem))])


def video_frames(path):
    with av.open(path) as video:
        return np.stack([frame.to_ndarray(format="rgb24") for frame in video.decode(video=0)])


def samples(output):
    """Read without the package."""
    readers = {".tif": tifffile.imread, ".dpx": dpx_frames, ".png": png_frames}
    return {".zarr": pixels, ".mkv": video_frames, **readers}[output.suffix](output)


@dataclass(frozen=True)
class Stored:
    """A run of an earlier release, in a copy of its archive."""

    archive: Path
    arguments: tuple  # its pipeline, input and output, or those of its batch

    @classmethod
    def copied(cls, parent, release, name, folder="out"):
        archive = parent / "archive"
        shutil.copytree(Path(__file__).parent / f"{release}/archive", archive, dirs_exist_ok=True)
        return cls(archive, arguments(archive, release, name, folder))

    @property
    def input(self):
        """Of a batch, one image stands for all."""
        source = self.arguments[1]
        return source / "1.png" if "{" in self.arguments[2].name else source

    @property
    def output(self):
        return Path(str(self.arguments[2]).format(stem=1))

    @property
    def record(self):
        if self.output.suffix == ".zarr":
            return zarr.open_group(self.output, mode="r").attrs["provenance"]
        return json.loads(Path(f"{self.output}.provenance.json").read_text())


ALL = [f"{release} {name}" for release in RUNS for name in RUNS[release]]
FORMATS = ["1 strip", "1 reel", "2 slide", "2 roll", "2 print"]
each_format = pytest.mark.parametrize(
    "stored", [*FORMATS, *slowly(*(run for run in ALL if run not in FORMATS))], indirect=True
)


@pytest.fixture(params=ALL)
def stored(tmp_path, request):
    release, name = request.param.split()
    return Stored.copied(tmp_path, int(release), name)


def test_it_verifies_and_shows_its_record(stored):
    assert "undamaged" in command("verify", stored.output).stdout
    assert json.loads(command("info", stored.output, "--json").stdout) == stored.record
    assert stored.record["output"]["sha256"] in command("info", stored.output, "--premis").stdout


@pytest.mark.parametrize(
    ("release", "name", "files"),
    [
        (1, "strip", "strip.zarr/image/c/**/*"),
        (1, "strip", "strip.zarr/s1/**/c/**/*"),
        (1, "slide", "slide.tif"),
        (1, "reel", "reel/000003.dpx"),
        (2, "print", "print.mkv"),
        (2, "roll", "roll/1.png"),
    ],
)
def test_damage_is_found(tmp_path, release, name, files):
    stored = Stored.copied(tmp_path, release, name)
    path = max(path for path in stored.archive.glob(f"out/{files}") if path.is_file())
    data = bytearray(path.read_bytes())
    data[-100] ^= 16
    path.write_bytes(data)
    assert "damaged" in command("verify", stored.output, status=1).stderr


@each_format
def test_its_report_counts_before_and_after(stored, tmp_path):
    command("report", stored.output, "-i", stored.input, "-o", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert 'id="faults"' not in page
    figures = json.loads(re.search(r'id="figures">(.*?)</script>', page)[1])
    top, left, bottom, right = stored.record["region"]
    image = samples(stored.output)[..., top:bottom, left:right, :]
    assert figures["after"]["black"] == (image == 0).reshape(-1, 3).sum(axis=0).tolist()
    assert np.sum(figures["before"]["histogram"]) == image.size


def test_it_replays(stored, tmp_path):
    again = tmp_path / "again" / stored.output.name
    done = command("replay", stored.output, "-i", stored.input, "-o", again)
    assert stored.record["output"]["pixels_sha256"] in done.stdout
    assert_array_equal(samples(again), samples(stored.output))


@each_format
def test_it_is_read_as_an_input(stored, tmp_path):
    copy = tmp_path / "copy" / stored.output.name
    record = bigenhance.run({"steps": []}, stored.output, copy)
    assert_array_equal(samples(copy), samples(stored.output))
    assert record["input"]["provenance"] == stored.record


def test_it_is_up_to_date(stored):
    before, (pipeline, source, output) = contents(stored.archive), stored.arguments
    said = command("run", pipeline, "-i", source, "-o", output).stderr
    assert re.search("is up to date|0 written, 3 up to date", said)
    assert contents(stored.archive) == before


@each_format
def test_only_overwrite_replaces_it(stored):
    before, inverted = samples(stored.output), {"steps": [{"transfer": {"invert": True}}]}
    with pytest.raises(bigenhance.InputError, match="--overwrite"):
        bigenhance.run(inverted, stored.input, stored.output)
    record = bigenhance.run(inverted, stored.input, stored.output, overwrite=True)
    assert stored.record["run_id"] == record["run_id"]
    assert not np.array_equal(samples(stored.output), before)
    assert not list(stored.output.parent.glob(f"{stored.output.name}.md5"))
    command("verify", stored.output)


@pytest.mark.parametrize(
    ("release", "name", "folder"), [(n, *kill[:2]) for n in KILLS for kill in KILLS[n]]
)
def test_unfinished_work_does_not_stop_a_run_or_change_its_bits(
    tmp_path, client, release, name, folder
):
    killed, whole = (Stored.copied(tmp_path, release, name, out) for out in (folder, "out"))
    [work] = killed.output.parent.glob("*.partial")
    bigenhance.run(*killed.arguments, client=client)
    if Comparison(recorded_pipeline(record := record_of(whole.output))).of_code(record):
        bigenhance.run(*whole.arguments, client=client, overwrite=True)
    assert_array_equal(samples(killed.output), samples(whole.output))
    assert not work.exists()
    command("verify", killed.output)
