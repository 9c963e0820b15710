"""Nothing is lost."""

import os
import re
import shutil
import subprocess

import numpy as np
import pytest
import tifffile
import zarr
from pictures import textured
from reels import write_reel
from running import command, contents

import bigenhance
from bigenhance import InputError
from bigenhance._engine.workspace import Workspace
from bigenhance._jobs import job as _job
from bigenhance._outputs import publishing
from bigenhance._storage import storage


@pytest.fixture(params=["out.zarr", "out.tif"])
def done(request, scan, tmp_path):
    output = tmp_path / request.param
    return scan[0], output, bigenhance.run("color_balance", scan[0], output)


def refused(message, folder, *arguments, **keys):
    before = contents(folder)
    with pytest.raises(InputError, match=message):
        bigenhance.run(*arguments, **keys)
    assert contents(folder) == before


def test_the_same_run_again_does_nothing(done, tmp_path):
    source, output, record = done
    before = contents(tmp_path)
    assert bigenhance.run("color_balance", source, output) == record
    source.touch()
    assert (
        bigenhance.run({"steps": ["color_balance"]}, source, output, config="workstation") == record
    )
    assert contents(tmp_path) == before


def test_another_pipeline_needs_overwrite(done, tmp_path):
    source, output, record = done
    reason = "equalize was added, and the step color_balance was removed.*--update.*--overwrite"
    refused(reason, tmp_path, "equalize", source, output)
    assert bigenhance.run("equalize", source, output, overwrite=True)["output"] != record["output"]


def test_a_changed_input_is_noticed_even_with_its_size_and_time_kept(tmp_path):
    source, output = tmp_path / "in.tif", tmp_path / "out.zarr"
    tifffile.imwrite(source, textured((40, 50)))
    bigenhance.run("equalize", source, output)
    stat = source.stat()
    tifffile.imwrite(source, textured((40, 50), seed=1))
    os.utime(source, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    refused("another input", tmp_path, "equalize", source, output)


def test_a_store_that_lost_a_shard_is_not_up_to_date(scan, tmp_path):
    bigenhance.run("equalize", scan[0], tmp_path / "out.zarr")
    (tmp_path / "out.zarr/image/c/0/0/0").unlink()
    refused("changed or lost", tmp_path, "equalize", scan[0], tmp_path / "out.zarr")


def test_overwrite_spares_what_others_added_or_edited(done, tmp_path):
    source, output, _ = done
    if output.is_dir():
        zarr.save_array(output / "labels", textured((4, 4)))
    else:
        tifffile.imwrite(output, textured((4, 4)))
    refused("not even --overwrite", tmp_path, "equalize", source, output, overwrite=True)


@pytest.mark.parametrize("name", ["out.png", "out.png.provenance.json", "out.png.partial/notes"])
def test_overwrite_spares_foreign_files(scan, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text('{"mine": true}')
    refused("[Mm]ove it", tmp_path, "ace", scan[0], tmp_path / "out.png", overwrite=True)


def test_the_input_is_never_written_over_inside_or_around(scan, tmp_path):
    store = tmp_path / "first.zarr"
    bigenhance.run("equalize", scan[0], store)
    (tmp_path / "link.zarr").symlink_to(store)
    os.link(scan[0], tmp_path / "twin.tif")
    shutil.copy(scan[0], store / "image/stray.tif")
    for source, output in [
        (scan[0], scan[0]),
        (scan[0], tmp_path / "twin.tif"),
        (store, store),
        (store, tmp_path / "link.zarr/deeper/out.png"),
        (store / "image", store / "beside.zarr"),
        (store / "image/stray.tif", store),
    ]:
        refused("the input", tmp_path, "ace", source, output, overwrite=True)
    scratch = {"scratch": str(store)}
    refused("another scratch", tmp_path, "ace", store, tmp_path / "new.zarr", config=scratch)


def test_the_old_output_survives_a_failed_overwrite(done, tmp_path):
    source, output, record = done
    zarr.create_array(tmp_path / "bad.zarr", data=textured((70, 90)), chunks=(32, 32))
    (tmp_path / "bad.zarr/c/1/1").write_bytes(b"not a chunk")
    with pytest.raises(InputError, match="cannot be decoded"):
        bigenhance.run("ace", tmp_path / "bad.zarr", output, overwrite=True)
    assert bigenhance.run("color_balance", source, output) == record


def test_one_run_at_a_time(scan, tmp_path):
    with publishing.claimed(Workspace(tmp_path / "out.zarr", "other")):
        refused("another run", tmp_path, "ace", scan[0], tmp_path / "out.zarr")


def test_overwrite_spares_an_added_attribute(scan, tmp_path):
    bigenhance.run("equalize", scan[0], tmp_path / "out.zarr")
    zarr.open_group(tmp_path / "out.zarr", mode="r+").attrs["catalogue"] = "mine"
    refused("attribute catalogue", tmp_path, "ace", scan[0], tmp_path / "out.zarr", overwrite=True)


def test_a_file_that_lost_its_manifest_is_not_up_to_date(scan, tmp_path):
    bigenhance.run("equalize", scan[0], tmp_path / "out.tif")
    (tmp_path / "out.tif.sha256").unlink()
    refused("manifest is lost", tmp_path, "equalize", scan[0], tmp_path / "out.tif")


def test_a_file_that_appears_during_the_run_is_spared(scan, tmp_path, monkeypatch):
    output = tmp_path / "out.tif"
    with monkeypatch.context() as patch:
        patch.setattr(_job, "region_notices", lambda *_: [] * output.write_text("mine"))
        with pytest.raises(bigenhance.BigenhanceError, match=r"Move it.*work is kept"):
            bigenhance.run("equalize", scan[0], output)
    assert output.read_text() == "mine"
    output.unlink()
    record = bigenhance.run("equalize", scan[0], output)
    assert not any(stage["tasks"] for stage in record["stages"])
    assert tifffile.imread(output).shape == scan[1].shape


def test_what_a_kill_left_while_clearing_up_goes(done, tmp_path):
    source, output, record = done
    left = tmp_path / f"{output.name}.partial"
    (left / "scratch").mkdir(parents=True)
    (left / "bigenhance.lock").touch()
    assert bigenhance.run("color_balance", source, output) == record
    assert not left.exists()


@pytest.mark.parametrize("linked", [False, True])
def test_two_inputs_of_one_size_and_the_same_times_are_told_apart(tmp_path, monkeypatch, linked):
    monkeypatch.setattr(storage, "_version", lambda found: (found.st_size, ""))
    for seed, name in enumerate("ab"):
        tifffile.imwrite(tmp_path / f"{name}.tif", textured((40, 50), seed=seed))
    link, output = tmp_path / "link.tif", tmp_path / "out.zarr"
    link.symlink_to("a.tif")
    bigenhance.run("equalize", link if linked else tmp_path / "a.tif", output)
    link.unlink()
    link.symlink_to("b.tif")
    refused("another input", tmp_path, "equalize", link if linked else tmp_path / "b.tif", output)


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_reel_of_links_to_the_output_is_the_input(tmp_path, link):
    write_reel(tmp_path / "in", textured((20, 30, 9), np.uint16).reshape(3, 20, 30, 3) >> 6)
    pipeline = {"steps": [], "input": {"sequence": True}}
    bigenhance.run(pipeline, tmp_path / "in", tmp_path / "out")
    (tmp_path / "links").mkdir()
    for frame in (tmp_path / "out").glob("*.dpx"):
        link(frame, tmp_path / "links" / frame.name)
    arguments = pipeline, tmp_path / "links", tmp_path / "out"
    refused("is the input .* under another name", tmp_path, *arguments, overwrite=True)


def test_a_store_of_links_into_the_output_is_the_input(scan, tmp_path):
    bigenhance.run("equalize", scan[0], tmp_path / "out.zarr")
    shutil.copytree(tmp_path / "out.zarr", tmp_path / "links.zarr", copy_function=os.symlink)
    arguments = "ace", tmp_path / "links.zarr", tmp_path / "out.zarr"
    refused("under another name", tmp_path, *arguments, overwrite=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda store: zarr.save_array(store / "s1/mask", np.ones(3)), "s1/mask"),
        (lambda store: store.chmod(0o555), "write-protected"),
        (lambda store: zarr.save_array(store / "blank", np.zeros(3)), "blank/zarr.json"),
        (lambda store: (store / "image/c/notes.txt").write_text("mine"), "image/c/notes.txt"),
        (lambda store: zarr.open_array(store / "image").attrs.update(by="me"), "image/zarr.json"),
        (lambda store: zarr.open_group(store).attrs.update(ome="mine"), "zarr.json#ome"),
    ],
)
def test_overwrite_spares_changes_anywhere_in_a_store(tmp_path, change, message):
    tifffile.imwrite(source := tmp_path / "in.tif", textured((8, 600)))
    bigenhance.run("equalize", source, store := tmp_path / "out.zarr")
    change(store)
    refused(f"{message}.*not even --overwrite", tmp_path, "ace", source, store, overwrite=True)


@pytest.mark.parametrize("lost", [False, True])
@pytest.mark.parametrize("algorithm", ["md5", "sha256"])
def test_overwrite_spares_the_users_own_checksums(scan, tmp_path, algorithm, lost):
    bigenhance.run("equalize", scan[0], output := tmp_path / "out.tif")
    with open(f"{output}.{algorithm}", "a") as manifest:
        subprocess.run([f"{algorithm}sum", "scan.tif"], cwd=tmp_path, stdout=manifest, check=True)
    if lost:
        output.unlink()
    refused(f"{algorithm} exists and is not the", tmp_path, "ace", scan[0], output, overwrite=True)


def test_plan_gives_the_answer_that_run_would(done, tmp_path):
    source, output, _ = done
    places = "-i", source, "-o", output
    assert "is up to date" in command("plan", "color_balance", *places).stdout
    assert "use --overwrite" in command("plan", "ace", *places, status=2).stderr
    assert "up to date" not in command("plan", "ace", *places, "--overwrite").stdout
    batch = "-i", tmp_path / "scan*.tif", "-o", output
    assert re.search("will fail.*--overwrite", command("plan", "ace", *batch).stdout)


@pytest.mark.parametrize("keys", [[], ["input.sequence=true"]])
def test_a_mistyped_field_is_refused_for_one_input_too(scan, tmp_path, keys):
    source = tmp_path if keys else scan[0]
    refused("{steam}, which is none", tmp_path, "ace", source, tmp_path / "{steam}.tif", set=keys)


def test_braces_in_a_folders_name_stay(scan, tmp_path):
    (folder := tmp_path / "disk {7F3A}").mkdir()
    bigenhance.run("equalize", scan[0], folder / "{stem}.png")
    assert (folder / "scan.png").is_file()
