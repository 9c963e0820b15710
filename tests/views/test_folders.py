"""``verify``, ``info`` and ``replay`` of a batch's outputs."""

import json
import shutil

import pytest
import tifffile
from pictures import textured
from running import command

import bigenhance
from bigenhance._views import folders


@pytest.fixture
def made(tmp_path, monkeypatch):
    """A file, a store and a reel, in two folders."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    for seed in range(2):
        tifffile.imwrite(f"in/{seed}.tif", textured((12, 16), seed=seed))
    (tmp_path / "mine.yaml").write_text("steps: [equalize]")
    bigenhance.run("mine.yaml", "in/0.tif", "out/a.tif")
    bigenhance.run("mine.yaml", "in/1.tif", "out/box/b.zarr")
    bigenhance.run("copy", "in/%d.tif", "out/box/%d.png")
    return tmp_path / "out"


def test_verify_lists_every_failure_and_what_it_left_out(made):
    assert "3 outputs: 3 complete and undamaged, 0 failed" in command("verify", made).stdout
    (made / "box/1.png").write_text("overwritten")
    (made / "c.tif.partial").mkdir()
    (made / "a.tif.partial").mkdir()
    shutil.copy("in/0.tif", made / "stray.tif")
    done = command("verify", made, status=1)
    assert "%d.png: 1.png is damaged" in done.stdout
    assert "c.tif is unfinished" in done.stdout
    assert "no record are left out: stray.tif" in done.stderr
    assert "unfinished work lies beside these outputs: a.tif" in done.stderr
    assert done.stderr.endswith("4 outputs: 2 complete and undamaged, 2 failed\n")
    bigenhance.verify("out/**/*.zarr")


@pytest.mark.slow
def test_workers_take_the_small_and_share_the_large(made, client, monkeypatch):
    monkeypatch.setattr(folders, "_SMALL", 12 * 16)
    (made / "box/0.png").unlink()
    (made / "a.tif").unlink()
    with pytest.raises(bigenhance.BatchError) as raised:
        bigenhance.verify(made, client=client)
    summary = raised.value.summary
    errors = [failure["error"] for failure in summary["failures"]]
    assert (summary["passed"], errors) == (1, ["the file is missing", "0.png is missing"])
    assert bigenhance.replay(made, "again", client=client) == {"passed": 3, "failures": []}


def test_info_groups_outputs_by_their_pipelines(made):
    assert "mine.yaml: 2 outputs" in command("info", made).stdout
    (made / "a.tif.provenance.json").write_text("{")
    facts = json.loads(command("info", "out/**", "--json", status=1).stdout)
    assert [own["pipeline_name"] for own in facts["outputs"]] == ["copy", "mine.yaml"]
    assert [own["output"] for own in facts["failures"]] == [str(made / "a.tif")]
    assert "mine.yaml" in command("info", made / "box/b.zarr").stdout


def test_replay_keeps_the_folders_and_finds_moved_inputs(made, tmp_path):
    shutil.move("in", "moved")
    assert bigenhance.replay(made, "again", input="moved")["passed"] == 3
    for name in ("a.tif", "box/1.png"):
        assert (tmp_path / "again" / name).read_bytes() == (made / name).read_bytes()
    with pytest.raises(bigenhance.InputError, match="is or lies in"):
        bigenhance.replay(made, made, input="moved", overwrite=True)
    tifffile.imwrite("moved/0.tif", textured((12, 16), seed=5))
    done = command("replay", made, "-i", "moved", "-o", "third/{name}", status=1)
    assert done.stdout.count("has changed") == 2
    assert "3 outputs: 1 replayed to the same pixels, 2 failed" in done.stderr
