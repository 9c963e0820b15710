"""What release 1 stored still opens whole. ``make.py`` made it, and says how.

No sample lies near a rounding tie, so the bits are the same on any processor.
"""

import json
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal
from running import command, contents, pixels

import bigenhance

ARCHIVE = Path(__file__).parent / "1/archive"


def dpx_frames(pattern):
    """10-bit RGB, three codes to a word."""
    files = sorted(pattern.parent.glob("*.dpx"))
    words = np.stack([np.frombuffer(f.read_bytes()[-12 * 16 * 4 :], ">u4") for f in files])
    return (words.reshape(-1, 12, 16, 1) >> np.array([22, 12, 2])) & 1023


def samples(output):
    """Read without the package."""
    return {".zarr": pixels, ".tif": tifffile.imread, ".dpx": dpx_frames}[output.suffix](output)


@dataclass(frozen=True)
class Stored:
    """A run of release 1, in a copy of the archive."""

    pipeline: Path
    input: Path
    output: Path

    @property
    def record(self):
        if self.output.suffix == ".zarr":
            return zarr.open_group(self.output, mode="r").attrs["provenance"]
        [path] = self.output.parent.glob(f"*{self.output.suffix}.provenance.json")
        return json.loads(path.read_text())


RUNS = {
    "strip": ("strip.png", "strip.zarr"),
    "slide": ("slide.zarr", "slide.tif"),
    "reel": ("reel/%06d.dpx", "reel/%06d.dpx"),
}


@pytest.fixture
def archive(tmp_path):
    return shutil.copytree(ARCHIVE, tmp_path / "archive")


def run_in(archive, name, folder="out"):
    source, output = RUNS[name]
    return Stored(archive / f"{name}.yaml", archive / "in" / source, archive / folder / output)


@pytest.fixture(params=RUNS)
def stored(archive, request):
    return run_in(archive, request.param)


def test_it_verifies_and_shows_its_record(stored):
    assert "undamaged" in command("verify", stored.output).stdout
    assert json.loads(command("info", stored.output, "--json").stdout) == stored.record
    assert stored.record["output"]["sha256"] in command("info", stored.output, "--premis").stdout


@pytest.mark.parametrize(
    ("name", "files"),
    [
        ("strip", "strip.zarr/image/c/**/*"),
        ("strip", "strip.zarr/s1/**/c/**/*"),
        ("slide", "slide.tif"),
        ("reel", "reel/000003.dpx"),
    ],
)
def test_damage_is_found(archive, name, files):
    path = max(path for path in archive.glob(f"out/{files}") if path.is_file())
    data = bytearray(path.read_bytes())
    data[-100] ^= 16
    path.write_bytes(data)
    assert "damaged" in command("verify", run_in(archive, name).output, status=1).stderr


def test_its_report_counts_before_and_after(stored, tmp_path):
    command("report", stored.output, "-i", stored.input, "-o", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert 'id="faults"' not in page
    figures, image = (
        json.loads(re.search(r'id="figures">(.*?)</script>', page)[1]),
        samples(stored.output),
    )
    assert figures["after"]["black"] == (image == 0).reshape(-1, 3).sum(axis=0).tolist()
    assert np.sum(figures["before"]["histogram"]) == image.size


def test_it_replays(stored, tmp_path):
    again = tmp_path / "again" / stored.output.name
    done = command("replay", stored.output, "-i", stored.input, "-o", again)
    assert stored.record["output"]["pixels_sha256"] in done.stdout
    assert_array_equal(samples(again), samples(stored.output))


def test_it_is_read_as_an_input(stored, tmp_path, client):
    copy = tmp_path / "copy" / stored.output.name
    record = bigenhance.run({"steps": []}, stored.output, copy, client=client)
    assert_array_equal(samples(copy), samples(stored.output))
    assert record["input"]["provenance"] == stored.record


def test_it_is_up_to_date(stored, archive):
    before = contents(archive)
    done = command("run", stored.pipeline, "-i", stored.input, "-o", stored.output)
    assert "up to date" in done.stderr
    assert contents(archive) == before


def test_only_overwrite_replaces_it(stored, client):
    before, inverted = samples(stored.output), {"steps": [{"transfer": {"invert": True}}]}
    with pytest.raises(bigenhance.InputError, match="--overwrite"):
        bigenhance.run(inverted, stored.input, stored.output, client=client)
    record = bigenhance.run(inverted, stored.input, stored.output, client=client, overwrite=True)
    assert stored.record["run_id"] == record["run_id"]
    assert not np.array_equal(samples(stored.output), before)
    assert not list(stored.output.parent.glob(f"{stored.output.name}.md5"))
    command("verify", stored.output)


@pytest.mark.parametrize(
    ("name", "folder"), [("strip", "killed-writing"), ("reel", "killed-publishing")]
)
def test_unfinished_work_does_not_stop_a_run_or_change_its_bits(archive, client, name, folder):
    killed = run_in(archive, name, folder)
    [work] = killed.output.parent.glob("*.partial")
    bigenhance.run(killed.pipeline, killed.input, killed.output, client=client)
    assert_array_equal(samples(killed.output), samples(run_in(archive, name).output))
    assert not work.exists()
    command("verify", killed.output)
