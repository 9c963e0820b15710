"""Nothing is lost."""

import os
import shutil

import pytest
import tifffile
import zarr
from pictures import textured
from running import contents

import bigenhance
from bigenhance import InputError
from bigenhance._engine.workspace import Workspace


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
    refused("differs in 'steps'.*--overwrite", tmp_path, "equalize", source, output)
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
    with Workspace(tmp_path / "out.zarr", "other").claimed():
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
        patch.setattr(Workspace, "tidy", lambda _: output.write_text("mine"))
        with pytest.raises(bigenhance.BigenhanceError, match=r"Move it.*work is kept"):
            bigenhance.run("equalize", scan[0], output)
    assert output.read_text() == "mine"
    output.unlink()
    bigenhance.run("equalize", scan[0], output)
    assert tifffile.imread(output).shape == scan[1].shape


def test_what_a_kill_left_while_clearing_up_goes(done, tmp_path):
    source, output, record = done
    left = tmp_path / f"{output.name}.partial"
    (left / "scratch").mkdir(parents=True)
    (left / "bigenhance.lock").touch()
    assert bigenhance.run("color_balance", source, output) == record
    assert not left.exists()
