"""A long reel's record is whole JSON, and ``info`` need not parse all of it."""

import hashlib
import json
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from reels import write_reel
from running import command

import bigenhance
from bigenhance._config.hashing import digest_of_json
from bigenhance._formats import record as records
from bigenhance._views.describe import info_text


def test_a_short_record_is_indented_as_json_does_it(tmp_path):
    value = {"a": [1, (2.5, None), {}], "é": {"b": [], 3: "x\n"}, "c": [{"d": True}]}
    records.write_json(tmp_path / "a.json", value)
    assert (tmp_path / "a.json").read_bytes().decode() == json.dumps(value, indent=2) + "\n"


@pytest.mark.parametrize("name", ["%06d.dpx", "out.zarr"])
def test_skimming_gives_the_same_text(tmp_path, monkeypatch, name):
    monkeypatch.setattr(records, "_MOST_INDENTED", 30)
    frames = np.random.default_rng(0).integers(0, 1024, (31, 4, 6, 3))
    first, out = tmp_path / "first" / '%06d".dpx', tmp_path / "out" / name
    bigenhance.run({"steps": []}, write_reel(tmp_path / "in", frames) / "%06d.dpx", first)
    record = bigenhance.run("color_balance", first, out)
    assert records.read_record(out) == json.loads(json.dumps(record))
    skimmed = records.read_record(out, skim=True)
    assert skimmed["statistics"] == [record["statistics"][0], *[0] * 30]
    assert skimmed["output"]["tile_sha256"] is None
    assert info_text(skimmed) == info_text(record)
    assert json.loads(command("info", "--json", out).stdout) == records.read_record(out)


@pytest.mark.parametrize("layout", [{}, {"indent": 4}, {"indent": 2, "sort_keys": True}])
def test_a_record_that_was_laid_out_otherwise_is_read_whole(tmp_path, layout):
    record = bigenhance.run("equalize", np.uint8([[1, 2], [3, 4]]), tmp_path / "a.png")
    records.sidecar(tmp_path / "a.png").write_text(json.dumps(record, **layout))
    assert records.read_record(tmp_path / "a.png", skim=True) == record


def test_info_on_an_output_loads_no_heavy_library(tmp_path):
    bigenhance.run("equalize", np.uint8([[1, 2], [3, 4]]), tmp_path / "a.png")
    line = [sys.executable, "-X", "importtime", "-m", "bigenhance", "info", tmp_path / "a.png"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    loaded = {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}
    assert "equalize" in done.stdout
    assert loaded.isdisjoint({"dask", "numba", "scipy", "zarr"})


def test_a_long_record_is_hashed_and_written_without_holding_its_text(tmp_path):
    record = {"z": [{"é": "x" * 1000, "n": n / 7} for n in range(4000)], "a": {"b": None}}
    tracemalloc.start()
    try:
        digest = digest_of_json(record)
        records.write_json(tmp_path / "a.json", record)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    whole = json.dumps(record, sort_keys=True, separators=(",", ":")).encode()
    assert digest == hashlib.sha256(whole).hexdigest()
    assert json.loads((tmp_path / "a.json").read_bytes()) == record
    assert peak < len(whole) / 4
