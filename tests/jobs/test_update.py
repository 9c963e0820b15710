"""``--update`` makes what is missing or stale, ``plan`` says what that is, and why."""

import csv
import io
import json
import logging
import os
import random
import shutil
from collections import Counter

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from object_store import intercept, memory_bucket, upload  # noqa: F401
from pictures import textured
from running import command, slowly

import bigenhance
from bigenhance import BatchError, InputError
from bigenhance._config.load import load_pipeline
from bigenhance._formats.record import read_record, sidecar, write_sidecar
from bigenhance._formats.tiff.source import TiffReader
from bigenhance._jobs import collection, job, pooling
from bigenhance._outputs import differences
from bigenhance._outputs.manifests import write_manifests
from bigenhance._outputs.record import digest_of
from bigenhance._views.plan import _csv_line
from bigenhance.steps._registry import STEPS

POOLED = {"steps": [{"color_balance": {"scope": "all"}}]}


def write_image(path, seed):
    tifffile.imwrite(path, textured((12, 16, 3), seed=seed) // (1 + seed % 3))


def write_cube(path, top):
    path.write_text(f"LUT_1D_SIZE 2\n0 0 0\n{top} 1 1\n")


def stamps(folder):
    found = {path: path.stat() for path in (folder, *folder.rglob("*")) if path.is_file()}
    return {path.name: (own.st_ino, own.st_mtime_ns) for path, own in found.items()}


def touched(before, folder):
    """The outputs of which any file is new."""
    return {name.split(".")[0] for name, _ in stamps(folder).items() - before.items()}


@pytest.fixture
def box(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    for seed, name in enumerate("abc"):
        write_image(tmp_path / f"in/{name}.tif", seed)
    return tmp_path


@pytest.fixture
def run(box, client):
    return lambda pipeline, source="in", **keys: bigenhance.run(
        pipeline, source, "out/", client=client, **keys
    )


def forbid(monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail(f"{name} was called"))


@pytest.mark.parametrize("seed", [0, *slowly(*range(1, 12))])
def test_an_update_gives_a_fresh_run_and_touches_nothing_else(box, client, monkeypatch, seed):
    chance, scope = random.Random(seed), ("all", "image")[seed % 3 == 2]
    rows = {name: ["", "", ""] for name in "abc"}
    keys = {"saturation": 1.0}
    for name in ("usual", "other"):
        write_cube(box / f"{name}.cube", 0.9)

    def change(kind):
        name = chance.choice(sorted(rows))
        if kind == "input":
            write_image(box / f"in/{name}.tif", chance.randrange(99))
        elif kind == "touch":
            os.utime(box / f"in/{name}.tif", (1, chance.randrange(10**9)))
        elif kind == "key":
            keys["saturation"] = chance.choice([0.5, 1.0, 1.5])
        elif kind == "cell":
            choices = ["", "other.cube"], ["", "0.5", "80%"], ["", "0.5", "2"]
            column = chance.randrange(3)
            rows[name][column] = chance.choice(choices[column])
        elif kind == "row":
            write_image(box / f"in/{name}{len(rows)}.tif", chance.randrange(99))
            rows[f"{name}{len(rows)}"] = [*rows[name]]
        elif kind == "file":
            write_cube(box / chance.choice(["usual.cube", "other.cube"]), chance.random())
        elif kind == "revision":
            step = STEPS[chance.choice(["lut", "color_balance", "grade"])]
            monkeypatch.setattr(step, "revision", step.revision + 1)
        else:
            (box / f"out/{name}.tif{chance.choice(['', '.sha256'])}").unlink(missing_ok=True)
            return {name}
        return set()

    def made(folder, **how):
        lines = [",".join([f"in/{name}.tif", *cells]) for name, cells in rows.items()]
        heading = "input,lut.file,color_balance.strength,grade.saturation"
        (box / "list.csv").write_text("\n".join([heading, *lines]))
        steps = [{"lut": "usual.cube"}, {"color_balance": {"scope": scope}}, {"grade": keys}]
        bigenhance.run({"steps": steps}, "list.csv", f"{folder}/", client=client, **how)
        return {name: read_record(box / f"{folder}/{name}.tif") for name in rows}

    def causes(record):
        asked = [record[key] for key in ("pipeline_hash", "pooled", "revisions")]
        return record["input"]["sha256"], asked

    before = made("out")
    kinds = chance.sample(["input", "touch", "key", "cell", "row", "file", "revision", "loss"], 8)
    kinds += chance.choices(kinds, k=8 * bool(seed))
    for turn in range(0, len(kinds), 2):
        lost, was = change(kinds[turn]) | change(kinds[turn + 1]), stamps(box / "out")
        made("out", update=True)
        fresh = made(f"fresh{turn}")
        for name in rows:
            ours, theirs = (box / folder / f"{name}.tif" for folder in ("out", f"fresh{turn}"))
            assert ours.read_bytes() == theirs.read_bytes()
        same = {name for name in before if causes(before[name]) == causes(fresh[name])}
        assert touched(was, box / "out") == (rows.keys() - same) | lost
        before = fresh


@pytest.mark.parametrize(
    ("before", "after", "reason"),
    [
        (["unfade"], [{"unfade": {"strength": 0.5}}], "unfade.strength was 1, and is 0.5"),
        (["ace", "ace"], ["ace", {"ace": {"alpha": 3}}], "steps.1.alpha was 5, and is 3"),
        (["ace"], ["ace", "grade"], "the step grade was added"),
        (["ace", "ace"], ["ace"], "the step ace was removed"),
        (["ace", "grade"], ["grade", "ace"], "order [ace, grade], and are [grade, ace]"),
        ([{"lut": "a.cube"}], [{"lut": "b.cube"}], "the file of lut, which was a.cube, is b.cube"),
    ],
)
def test_the_reason_names_the_change(box, before, after, reason):
    write_cube(box / "a.cube", 0.5)
    write_cube(box / "b.cube", 0.6)
    old = differences.Comparison(load_pipeline({"steps": before}))
    keys = old.pipeline.model_dump(mode="json", by_alias=True)
    record = {"version": 1, "pipeline": keys, "pipeline_hash": old.hash}
    assert old.of_keys(record) is None
    assert reason in differences.Comparison(load_pipeline({"steps": after})).of_keys(record).reason


def test_one_output_is_updated_only_if_it_is_stale(box):
    first = bigenhance.run("equalize", "in/a.tif", "a.tif", update=True)
    assert bigenhance.run("equalize", "in/a.tif", "a.tif", update=True) == first
    region = ["input.region=[0, 0, 8, 8]"]
    with pytest.raises(InputError, match=r"region was null, and is \[0, 0, 8, 8\].*--update"):
        bigenhance.run("equalize", "in/a.tif", "a.tif", set=region)
    assert bigenhance.run("equalize", "in/a.tif", "a.tif", set=region, update=True) != first
    with pytest.raises(InputError, match="give one of them"):
        bigenhance.run("equalize", "in/a.tif", "a.tif", update=True, overwrite=True)


def test_nothing_to_do_opens_no_header_and_loads_no_pipeline(box, run, monkeypatch):
    run(POOLED)
    shutil.move(box / "in", box / "moved")
    (box / "moved/a.xmp").write_text("a catalogue's notes")
    was, folder = stamps(box / "out"), (box / "out").stat().st_mtime_ns
    for owner, name in (job, "open_listed"), (TiffReader, "read"), (differences, "_of_keys"):
        forbid(monkeypatch, owner, name)
    monkeypatch.setattr(collection, "WORTH_A_CLUSTER", 0)
    assert run(POOLED, "moved", update=True) == {"written": 0, "up_to_date": 3, "failures": []}
    assert (stamps(box / "out"), (box / "out").stat().st_mtime_ns) == (was, folder)


def test_a_new_sidecar_is_a_change_of_the_input(box, run):
    run("copy")
    tifffile.imwrite(box / "in/b.tif.msk", np.uint8(255 * np.tri(12, 16)))
    assert [run("copy", update=True)["written"] for _ in range(2)] == [1, 0]


def test_an_update_spares_what_an_overwrite_does(box, run):
    run("copy")
    data = bytearray((box / "out/a.tif").read_bytes())
    data[-1] ^= 1
    (box / "out/a.tif").write_bytes(data)
    sidecar(box / "out/b.tif").unlink()
    was = stamps(box / "out")
    with pytest.raises(BatchError, match="1 written, 0 up to date, 2 failed") as raised:
        run("equalize", update=True)
    assert str(raised.value).count("not even --overwrite") == 2
    assert touched(was, box / "out") == {"c", "bigenhance-failures"}


@pytest.mark.parametrize("cause", ["revision", *slowly("package")])
def test_a_correction_is_told_once_and_left_until_an_update(run, monkeypatch, caplog, cause):
    version = {"equalize": {"package": "theirs", "version": "1.0"}}
    monkeypatch.setattr("bigenhance._outputs.record.packages", lambda _: version)
    monkeypatch.setattr(collection, "step_packages", lambda _: {})
    run("equalize")
    if cause == "revision":
        monkeypatch.setattr(STEPS["equalize"], "revision", 2)
    else:
        version = {"equalize": {"package": "theirs", "version": "1.1"}}
        monkeypatch.setattr(differences, "packages", lambda _: version)
    with caplog.at_level(logging.WARNING, "bigenhance"):
        assert run("equalize")["up_to_date"] == 3
    [notice] = [line for line in caplog.messages if "--update" in line]
    words = {"revision": "before equalize was corrected", "package": "was theirs 1.0, and is"}
    assert "for 3 of the images" in notice
    assert words[cause] in notice
    assert [run("equalize", update=True)["written"] for _ in range(2)] == [3, 0]


def test_plan_counts_by_reason_and_lists_each_output(box, run):
    run("equalize")
    write_image(box / "in/b.tif", 7)
    write_image(box / "in/=d.tif", 8)
    (box / "in/e.tif").touch()
    cells = "a.tif,0.5", "b.tif,", "c.tif,", "=d.tif,", "e.tif,"
    (box / "in/list.csv").write_text("\n".join(["input,equalize.strength", *cells]))
    arguments, was = ("plan", "equalize", "-i", "in/list.csv", "-o", "out/"), stamps(box)

    said = command(*arguments, "--update").stdout
    assert "5 images: 1 up to date, 1 missing, 2 stale, 1 blocked" in said
    assert "1: the input changed" in said
    assert "a.tif: equalize.strength was 1, and is 0.5" in said
    assert "3 images, " in said
    rows = json.loads(command(*arguments, "--json").stdout)
    assert [row["state"] for row in rows] == ["stale", "stale", "up to date", "missing", "blocked"]
    assert rows[1] == {
        "input": f"{box}/in/b.tif",
        "output": f"{box}/out/b.tif",
        "state": "stale",
        "reason": "it was made from another input",
    }
    assert [*csv.DictReader(io.StringIO(command(*arguments, "--csv").stdout))] == rows
    alone = command("plan", "equalize", "-i", "in/b.tif", "-o", "out/b.tif", "--json")
    assert json.loads(alone.stdout) == rows[1:2]
    assert stamps(box) == was


def test_no_cell_of_a_plan_is_a_formula():
    assert _csv_line(["=1+1", "@a", "-2", 'a,"b"']) == '\'=1+1,\'@a,\'-2,"a,""b"""'


# --- Pools ---


def test_a_kept_pool_serves_new_images_and_leaves_the_rest(box, run):
    run(POOLED)
    was, first = stamps(box / "out"), tifffile.imread(box / "out/b.tif")
    shutil.copy(box / "in/b.tif", box / "in/twin.tif")
    with pytest.raises(BatchError, match="pooled over other images"):
        run(POOLED, "in/[ab].tif")
    (box / "out/bigenhance-failures.json").unlink()
    assert [run(POOLED, keep_pool=True)["written"] for _ in range(2)] == [1, 0]
    assert touched(was, box / "out") == {"twin"}
    assert_array_equal(tifffile.imread(box / "out/twin.tif"), first)
    bigenhance.run(POOLED, "in/b.tif", "out/c.tif", update=True, keep_pool=True)
    assert_array_equal(tifffile.imread(box / "out/c.tif"), first)
    (box / "in/a.tif").unlink()
    assert run(POOLED, update=True)["written"] == 3


@pytest.mark.slow
def test_plan_tells_of_a_changed_pool_and_of_a_kept_one(box, run):
    line = "plan", "color_balance", "--set=color_balance.scope=all", "-i", "in", "-o", "out/"
    run(POOLED, "in/[ab].tif")
    assert "2: the pool changed" in command(*line).stdout
    assert "2 up to date, 1 missing" in command(*line, "--keep-pool").stdout


def test_there_must_be_one_pool_to_keep(box, run):
    with pytest.raises(InputError, match="no step has 'scope: all'"):
        run("copy", keep_pool=True)
    with pytest.raises(InputError, match="no output has recorded a pool"):
        run(POOLED, keep_pool=True)
    run(POOLED, "in/[a].tif")
    with pytest.raises(InputError, match="other keys, or another version, of color_balance"):
        run(POOLED, keep_pool=True, set=["color_balance.saturation=5"])
    run(POOLED, "in/[b].tif")
    with pytest.raises(InputError, match=r"a\.tif and .*b\.tif have recorded different ones"):
        run(POOLED, keep_pool=True, update=True)


@pytest.mark.slow
def test_records_that_do_not_identify_their_pool_are_judged_by_its_values(box, run):
    run(POOLED)
    for output in box.glob("out/*.tif"):
        record = read_record(output)
        del record["pool"], record["pipeline_name"]
        write_sidecar(output, record | {"record_sha256": digest_of(record)})
        write_manifests(output, {"sha256": record["output"]["file_sha256"]})
    assert run(POOLED)["up_to_date"] == 3
    write_image(box / "in/d.tif", 9)
    assert run(POOLED, keep_pool=True)["written"] == 1
    assert run(POOLED, update=True)["written"] == 4


@pytest.mark.slow
def test_an_image_that_a_change_of_the_pool_spares_is_not_pooled_again(box, run, monkeypatch):
    tifffile.imwrite(box / "in/grey.tif", textured((9, 9)))
    run(POOLED)
    write_image(box / "in/a.tif", 7)
    assert run(POOLED, update=True)["written"] == 3
    (box / "out/b.tif").unlink()
    forbid(monkeypatch, pooling, "pool_images")
    assert run(POOLED) == {"written": 1, "up_to_date": 3, "failures": []}


@pytest.mark.slow
def test_a_row_that_changes_a_pooled_step_gets_what_the_whole_batch_would(box, run, client):
    cells = "a.tif,5,", "b.tif,,0.5", "c.tif,,"
    heading = "input,color_balance.saturation,color_balance.strength"
    (box / "in/list.csv").write_text("\n".join([heading, *cells]))
    run(POOLED, "in/list.csv")
    for name, key in {"a": "saturation=5", "b": "strength=0.5"}.items():
        bigenhance.run(POOLED, "in", f"{name}/", client=client, set=[f"color_balance.{key}"])
        assert (box / f"out/{name}.tif").read_bytes() == (box / f"{name}/{name}.tif").read_bytes()


def test_an_object_store_is_listed_once_for_many(box, memory_bucket, client, monkeypatch):  # noqa: F811
    upload(box / "in", memory_bucket / "in")
    steps = [{name: {"scope": "all"}} for name in ("color_balance", "equalize")]
    arguments = {"steps": steps}, str(memory_bucket / "in"), f"{memory_bucket}/out/"
    bigenhance.run(*arguments, client=client)
    requests = Counter()

    def count(method, keys, send):
        requests[method, keys.get("Key") or keys["Prefix"]] += 1
        return send()

    intercept(monkeypatch, count)
    assert bigenhance.run(*arguments, client=client, update=True)["up_to_date"] == 3
    own = {key: count for key, count in requests.items() if "/b." in key[1]}
    assert {key for _, key in own} == {"out/b.tif.provenance.json", "out/b.tif.sha256"}
    assert sum(own.values()) <= 4


@pytest.mark.slow
def test_a_plan_of_many_images_submits_no_job(tmp_path, monkeypatch):
    (tmp_path / "in").mkdir()
    for n in range(260):
        write_image(tmp_path / f"in/{n}.tif", n)
    (sbatch := tmp_path / "sbatch").write_text(f"#!/bin/sh\ntouch {tmp_path}/submitted\nexit 1\n")
    sbatch.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    done = command("plan", "ace", "-i", "in", "-o", "out/", "-c", "slurm", cwd=tmp_path)
    assert "260 missing" in done.stdout
    assert not (tmp_path / "submitted").exists()
