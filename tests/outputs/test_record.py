import hashlib
import json
import subprocess
from datetime import UTC, datetime

import numpy as np
import oracles
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from running import pixels

import bigenhance
from bigenhance._errors import without_secrets


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def test_the_record_says_how_and_its_digests_can_be_checked(scan, tmp_path):
    (source, image), output = scan, tmp_path / "out.zarr"
    before = datetime.now(UTC).replace(microsecond=0)
    record = bigenhance.run("ace", source, output, set=["output.tile=128", "ace.method=levels"])
    assert xr.open_zarr(output).attrs["provenance"] == record
    assert (record["format"], record["version"]) == ("bigenhance-provenance", 1)
    times = [datetime.fromisoformat(record[key]) for key in ("started", "finished")]
    assert before <= times[0] <= times[1] <= datetime.now(UTC)
    assert record["pipeline"]["steps"][0]["ace"]["weight"] == "inverse_distance"
    assert record["software"]["numpy"] == np.__version__
    assert record["cluster"]["kind"] == "local"

    assert (record["input"]["location"], record["input"]["shape"]) == (str(source), [150, 210, 3])
    assert record["input"]["sha256"] == sha256(source.read_bytes())
    planes = pixels(output).transpose(2, 0, 1)
    tiles = [
        sha256(planes[:, y : y + 128, x : x + 128].tobytes()) for y in (0, 128) for x in (0, 128)
    ]
    assert record["output"]["tile_sha256"] == tiles
    assert record["output"]["sha256"] == sha256("".join(f"{t}\n" for t in tiles).encode())

    measured = record["statistics"][0]["steps"][0]["ace"]
    response = oracles.ace_levels(image[..., 0] / 65535)
    assert_allclose(measured["stretch_bounds"][0], [response.min(), response.max()], atol=1e-3)
    assert measured["levels"] == 8


def test_a_record_nests_its_inputs_and_is_enough_to_run_again(scan, tmp_path):
    first = bigenhance.run("screened_poisson", scan[0], tmp_path / "first.zarr")
    second = bigenhance.run("horn", tmp_path / "first.zarr", tmp_path / "second.png")
    assert second["input"]["provenance"] == first
    assert json.loads((tmp_path / "second.png.provenance.json").read_text()) == second
    assert second["output"]["sha256"] == sha256((tmp_path / "second.png").read_bytes())

    files = 'find "$@" -type f | LC_ALL=C sort -u | xargs sha256sum | sha256sum'
    line = ["sh", "-c", files, "sh", *second["input"]["parts"]]
    printed = subprocess.check_output(line, cwd=tmp_path / "first.zarr", text=True)
    assert printed.split()[0] == second["input"]["sha256"]

    again = bigenhance.run(first["pipeline"], output=tmp_path / "again.zarr")
    assert again["pipeline_hash"] == first["pipeline_hash"] != second["pipeline_hash"]
    assert again["run_id"] != first["run_id"]
    assert_array_equal(pixels(tmp_path / "again.zarr"), pixels(tmp_path / "first.zarr"))


@pytest.mark.parametrize(
    "address", ["tcp://user:p@ss@127.0.0.1:8786", "tcp://127.0.0.1:8786?token=secret"]
)
def test_addresses_lose_their_secrets(address):
    assert without_secrets(address) == "tcp://127.0.0.1:8786"
