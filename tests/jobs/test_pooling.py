"""``scope: all`` over a batch."""

import json

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from pictures import textured
from running import command

import bigenhance


@pytest.fixture
def images(tmp_path):
    found = {
        "a": textured((40, 50, 3), np.uint8),
        "b": textured((20, 70, 3), np.uint16, 1) // 2,
        "grey": textured((33, 33), np.uint8, 2),
    }
    (tmp_path / "in").mkdir()
    for name, image in found.items():
        tifffile.imwrite(tmp_path / f"in/{name}.tif", image)
    return found


def test_one_mapping_serves_images_of_any_size_and_type(tmp_path, images, client):
    pipeline = {"steps": [{"color_balance": {"scope": "all"}}], "output": {"dtype": "float32"}}
    (tmp_path / "in/cut.tif").write_bytes(b"II*\0")
    with pytest.raises(bigenhance.BatchError, match="3 written"):
        bigenhance.run(pipeline, tmp_path / "in", f"{tmp_path}/out/", client=client)
    together = np.concatenate(
        [images["a"].reshape(-1, 1, 3) / 255, images["b"].reshape(-1, 1, 3) / 65535]
    )
    results = [tifffile.imread(tmp_path / f"out/{name}.tif").reshape(-1, 1, 3) for name in "ab"]
    assert_allclose(np.concatenate(results), bigenhance.color_balance(together), atol=1e-5)
    grey = bigenhance.color_balance(images["grey"] / 255)
    assert_allclose(tifffile.imread(tmp_path / "out/grey.tif"), grey, atol=1e-5)


def test_a_member_replays_alone_and_knows_its_pool(tmp_path, images, client):
    names = "unfade", "ace", "equalize"
    pipeline = {"steps": [{name: {"scope": "all", "max_gain": 3}} for name in names]}
    (tmp_path / "p.yaml").write_text(json.dumps(pipeline))
    arguments = tmp_path / "p.yaml", tmp_path / "in", f"{tmp_path}/out/"
    assert bigenhance.run(*arguments, client=client)["written"] == 3
    assert bigenhance.run(*arguments, client=client)["up_to_date"] == 3
    assert (
        "3 up to date"
        in command("plan", arguments[0], "-i", arguments[1], "-o", arguments[2]).stdout
    )

    (tmp_path / "in/a.tif").unlink()
    assert (
        "pixels are the same"
        in command("replay", tmp_path / "out/b.tif", "-o", tmp_path / "b.tif").stdout
    )
    with pytest.raises(bigenhance.BatchError, match="pooled over other images") as raised:
        bigenhance.run(*arguments, client=client)
    assert "1 up to date, 1 failed" in str(raised.value)


def test_ace_on_a_batch_of_copies_is_nearly_ace(tmp_path, client):
    (tmp_path / "in").mkdir()
    for name in "ab":
        tifffile.imwrite(tmp_path / f"in/{name}.tif", image := textured((120, 160, 3)))
    bigenhance.run("ace", tmp_path / "in", f"{tmp_path}/out/", set="ace.scope=all", client=client)
    error = tifffile.imread(tmp_path / "out/a.tif") - bigenhance.ace(image).astype(float)
    assert np.sqrt(np.mean(error**2)) < 1.5
