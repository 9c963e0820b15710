"""Each file of an output is forced to disk on the machine that wrote it, before publishing."""

import numpy as np
import pytest
import tifffile
from running import prepare

from bigenhance._cluster.hosts import ThisThread
from bigenhance._engine.workspace import Workspace
from bigenhance._storage import storage


@pytest.mark.parametrize(("name", "tile"), [("a.zarr", 512), ("a.tif", 128), ("a.png", 512)])
def test_large_files_are_flushed_before_the_first_move(tmp_path, monkeypatch, name, tile):
    noise = np.random.default_rng(0).integers(0, 2**16, (600, 600, 3), np.uint16)
    tifffile.imwrite(tmp_path / "in.tif", noise)
    flushed, unflushed, move = set(), [], storage.move

    def watched_move(source, *rest):
        unflushed.extend(p for p in (source, *source.rglob("*")) if p not in flushed)
        move(source, *rest)

    monkeypatch.setattr(storage, "flush", flushed.add)
    monkeypatch.setattr(storage, "move", watched_move)
    pipeline = {"steps": [], "output": {"tile": tile}}
    prepare(pipeline, tmp_path / "in.tif", tmp_path / name).run(ThisThread({}), False)
    assert flushed
    assert not unflushed


def test_another_machine_flushes_its_own_files(tmp_path, monkeypatch):
    workspace, flushed = Workspace(tmp_path / "out.zarr", "id", machine="the driver's"), []
    monkeypatch.setattr(storage, "flush", flushed.append)
    written = workspace.writing(storage.write_bytes, workspace.staged / "c", bytes(2**20))
    assert flushed == [workspace.staged / "c"]
    assert not written.files["new/out.zarr/c"].unflushed
