"""``verify``, ``replay`` and ``report`` from Python."""

import json

import pytest
import tifffile
from numpy.testing import assert_array_equal

import bigenhance


@pytest.fixture
def made(scan, tmp_path):
    return tmp_path / "out.tif", bigenhance.run("equalize", scan[0], tmp_path / "out.tif")


def test_verify_passes_an_intact_output_and_names_damage(made, capfd):
    path, _ = made
    assert bigenhance.verify(path) is None
    assert capfd.readouterr() == ("", "")
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(bigenhance.BigenhanceError, match=r"(?s)is not sound.*the file is damaged"):
        bigenhance.verify(path, set="cluster.workers=1")


def test_a_file_that_is_no_output_is_an_input_error(scan, tmp_path):
    with pytest.raises(bigenhance.InputError, match="has no bigenhance record"):
        bigenhance.verify(scan[0])
    with pytest.raises(bigenhance.InputError, match="no such file"):
        bigenhance.replay(tmp_path / "lost.tif", tmp_path / "again.tif")


def test_replay_gives_the_new_record_from_a_moved_input(made, scan, tmp_path, client):
    (path, first), again = made, tmp_path / "again.tif"
    moved = scan[0].rename(tmp_path / "moved.tif")
    second = bigenhance.replay(path, again, input=moved, client=client)
    assert (second["output"]["location"], second["input"]["location"]) == (str(again), str(moved))
    assert second["run_id"] != first["run_id"]
    assert_array_equal(tifffile.imread(again), tifffile.imread(path))


def test_replay_raises_if_the_pixels_differ(made, tmp_path):
    _, record = made
    record["pipeline"]["steps"] = ["color_balance"]
    (tmp_path / "record.json").write_text(json.dumps(record))
    with pytest.raises(bigenhance.BigenhanceError, match="pixels differ in 1 of 1 tiles"):
        bigenhance.replay(tmp_path / "record.json", tmp_path / "again.tif")


def test_report_gives_its_page(made, tmp_path, monkeypatch):
    path, record = made
    monkeypatch.chdir(tmp_path)
    page = bigenhance.report(path)
    assert page == tmp_path / "report.html"
    assert record["run_id"] in page.read_text(encoding="utf-8")
