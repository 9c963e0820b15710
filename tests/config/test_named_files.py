"""What a key gains by being declared a ``NamedFile``."""

import hashlib
import os
import shutil
from typing import ClassVar, Literal

import jsonschema
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal
from object_store import memory_bucket  # noqa: F401
from pictures import textured

import bigenhance
from bigenhance._config.hashing import pipeline_hash
from bigenhance._config.load import load_pipeline
from bigenhance._config.schema import pipeline_schema, reference_tables
from bigenhance._storage import storage
from bigenhance.steps import Step
from bigenhance.steps._registry import BUILT_IN
from bigenhance.steps._shared.base import NamedFile

INVERT = "LUT_1D_SIZE 2\n1 1 1\n0 0 0\n"


class Reference(NamedFile):
    frame: int = 0


class Match(Step):
    """Changes nothing, but names a file."""

    name: ClassVar[str] = "match"
    reference: Reference | Literal["auto"] | None = None

    def recipe(self, image):
        return image


@pytest.fixture(autouse=True)
def good(tmp_path, monkeypatch):
    monkeypatch.setitem(BUILT_IN, "match", Match)
    tifffile.imwrite(tmp_path / "good.tif", textured((20, 30, 3), seed=5))
    return tmp_path / "good.tif"


def matching(reference):
    return {"steps": [{"match": {"reference": reference}}]}


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


@pytest.mark.parametrize(
    "text",
    [
        "steps: [match: {reference: good.tif}]",
        "steps: [match: {reference: {file: good.tif, frame: 3}}]",
        "{steps: [], shots: [{frames: [0, 1], steps: [match: {reference: good.tif}]}]}",
        "{steps: [match], shots: [{frames: [0, 1], set: {match: {reference: good.tif}}}]}",
    ],
)
def test_the_content_and_not_the_path_is_hashed(good, tmp_path, text):
    hashes = []
    for name, extra in (("one", b""), ("two", b""), ("other", b"\0")):
        (folder := tmp_path / name).mkdir()
        (file := folder / "good.tif").write_bytes(good.read_bytes() + extra)
        (folder / "p.yaml").write_text(text)
        pipeline = load_pipeline(folder / "p.yaml")
        assert pipeline.named_files == [NamedFile(file=str(file), sha256=sha256(file))]
        hashes.append(pipeline_hash(pipeline))
    assert hashes[0] == hashes[1] != hashes[2]


def test_a_word_that_the_key_takes_is_no_path():
    assert load_pipeline(matching("auto")).named_files == []


def test_set_reaches_into_a_bare_path_and_is_relative_to_the_working_folder(good, monkeypatch):
    (folder := good.parent / "pipelines").mkdir()
    (path := folder / "p.yaml").write_text("steps: [match: {reference: ../good.tif}]")
    expected = Reference(file=str(good), sha256=sha256(good), frame=4)
    assert load_pipeline(path, ["match.reference.frame=4"]).steps[0].reference == expected
    monkeypatch.chdir(good.parent)
    changes = ["match.reference=good.tif", "match.reference.frame=4"]
    assert load_pipeline(path, changes).steps[0].reference == expected


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ("lost.tif", r"p\.yaml:1: steps\[0\]\.match\.reference: .*lost\.tif is not there"),
        (f"{{file: good.tif, sha256: {'a' * 64}}}", r"good\.tif has changed: its SHA-256 is"),
        ("{file: good.tif, sha256: abc}", r"reference\.sha256 must be"),
        ("{file: good.tif, fram: 1}", "Did you mean 'frame'"),
        ("' '", "must name a file"),
        ("5", "must be a path, or the keys 'file', 'sha256', 'frame'"),
        ("http://127.0.0.1/a.tif", "http:// is not supported"),
    ],
)
def test_a_fault_is_named(tmp_path, reference, message):
    (tmp_path / "p.yaml").write_text(f"steps: [match: {{reference: {reference}}}]")
    with pytest.raises(bigenhance.InputError, match=message):
        bigenhance.enhance(textured((9, 9, 3)), tmp_path / "p.yaml")


def test_a_store_has_the_digest_that_it_has_as_an_input(scan, tmp_path):
    zarr.create_array(store := tmp_path / "good.zarr", data=scan[1], chunks=(64, 64, 3))
    record = bigenhance.run(matching(store), store, tmp_path / "out.tif")
    named = record["pipeline"]["steps"][0]["match"]["reference"]
    assert named == {"file": str(store), "sha256": record["input"]["sha256"], "frame": 0}


def test_it_may_be_in_a_bucket(good, memory_bucket):  # noqa: F811
    storage.write_bytes(place := memory_bucket / "good.tif", good.read_bytes())
    [named] = load_pipeline(matching(str(place))).named_files
    assert named == NamedFile(file="s3://memory/good.tif", sha256=sha256(good))


def test_it_is_never_written_over(scan, tmp_path):
    for name in ("made.tif", "made.zarr"):
        bigenhance.run("equalize", scan[0], tmp_path / name)
    os.link(tmp_path / "made.tif", tmp_path / "link.tif")
    before = sha256(tmp_path / "made.tif")
    for named, output, words in (
        ("made.tif", "made.tif", "is the pipeline's file made.tif"),
        ("link.tif", "made.tif", "is the pipeline's file link.tif"),
        ("made.zarr", "made.zarr/inside.tif", "is inside the pipeline's file"),
        ("made.zarr/image", "made.zarr", "never written to"),
    ):
        with pytest.raises(bigenhance.InputError, match=words):
            bigenhance.run(matching(tmp_path / named), scan[0], tmp_path / output, overwrite=True)
    assert sha256(tmp_path / "made.tif") == before


def test_a_change_during_the_run_discards_the_work(good, scan, tmp_path, monkeypatch):
    def change(tile, window):
        good.write_bytes(b"other")
        return tile

    monkeypatch.setattr(Match, "recipe", lambda self, image: image.map(change, cost=1))
    with pytest.raises(bigenhance.InputError, match=r"good\.tif has changed.*during the run"):
        bigenhance.run(matching(good), scan[0], tmp_path / "out.tif")
    assert not list(tmp_path.glob("out.tif*"))


def test_replay_finds_a_file_that_moved_with_the_output(good, scan, tmp_path):
    (old := tmp_path / "old").mkdir()
    bigenhance.run(matching(shutil.copy(good, old)), scan[0], old / "out.tif")
    new = old.rename(tmp_path / "new")
    old.mkdir()
    (old / "good.tif").write_bytes(b"another file now has its name")
    record = bigenhance.replay(new / "out.tif", tmp_path / "again.tif")
    assert record["pipeline"]["steps"][0]["match"]["reference"]["file"] == str(new / "good.tif")
    (new / "good.tif").unlink()
    with pytest.raises(bigenhance.InputError, match=r"good\.tif has changed.*relative to the"):
        bigenhance.replay(new / "out.tif", tmp_path / "third.tif")


def test_the_schema_and_the_manual_have_both_forms():
    for reference in ("good.tif", {"file": "good.tif", "frame": 2}):
        jsonschema.validate(matching(reference), pipeline_schema())
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(matching({"frame": 2}), pipeline_schema())
    assert "## `reference` of step `match`" in reference_tables()


def test_a_lut_may_be_a_bare_path(tmp_path):
    (cube := tmp_path / "a.cube").write_text(INVERT)
    image = np.uint8([[[0, 55, 255]]])
    assert_array_equal(bigenhance.enhance(image, {"steps": [{"lut": cube}]}), 255 - image)


def test_a_shots_lut_has_the_hash_of_release_2():
    lut = {"file": "/luts/a.cube", "sha256": "a" * 64}
    keys = {"steps": [{"lut": lut}], "shots": [{"frames": [0, 1], "set": {"lut": lut}}]}
    recorded = "6bee0fb5d7b13d8f0f386b10a14f23618fbcef691f5bc02f9b1e30f4b82d9f1f"
    assert pipeline_hash(load_pipeline(keys, reads_files=False)) == recorded
