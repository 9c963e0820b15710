"""Output to a file system that, like NFS, keeps an open, deleted file under a hidden name."""

from numpy.testing import assert_array_equal
from running import pixels

import bigenhance


def test_a_run_leaves_only_its_output(mount, scan):
    bigenhance.run({"steps": ["color_balance"]}, scan[0], mount / "out.zarr")
    assert_array_equal(pixels(mount / "out.zarr"), bigenhance.color_balance(scan[1]))
    assert [path.name for path in mount.iterdir()] == ["out.zarr"]
