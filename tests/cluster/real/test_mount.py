"""Output to a file system that, like NFS, keeps an open, deleted file under a hidden name."""

import numpy as np
import pytest
import zarr
from pictures import textured
from running import command

import bigenhance
from bigenhance._formats.record import read_record


@pytest.mark.parametrize("name", ["out.zarr", "out.tif", "%04d.png"])
def test_a_run_leaves_only_its_output(mount, tmp_path, name):
    frames = textured((150, 210, 2), np.uint16).transpose(2, 0, 1)
    zarr.create_array(source := tmp_path / "in.zarr", data=frames, dimension_names="tyx")
    pipeline = {"steps": ["screened_poisson"], "output": {"tile": 128}}  # which maps its scratch
    expected = bigenhance.run(pipeline, source, tmp_path / "local" / name)["output"]["sha256"]
    for overwrite in (False, True):
        bigenhance.run(pipeline, source, mount / name, overwrite=overwrite)
        assert {p.name for p in mount.iterdir()} == {p.name for p in tmp_path.glob("local/*")}
    assert read_record(mount / name)["output"]["sha256"] == expected
    assert "undamaged" in command("verify", mount / name).stdout
