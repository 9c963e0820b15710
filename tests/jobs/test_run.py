"""Whole runs on a real cluster."""

import json

import imagecodecs
import numpy as np
import oracles
import pytest
import tifffile
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from pictures import floats, textured
from PIL import Image
from running import pixels, prepare

import bigenhance
from bigenhance._config.shipped import shipped
from bigenhance._engine.planning import plan


def run(source, output, steps=("ace",), keys=None, **written):
    pipeline = {"steps": list(steps), "input": keys, "output": {"tile": 64, **written}}
    return bigenhance.run(pipeline, source, output)


@pytest.mark.parametrize("suffix", ["zarr", "tif", "png"])
def test_each_format_holds_the_apis_result(scan, tmp_path, suffix):
    output = tmp_path / f"out.{suffix}"
    run(scan[0], output)
    result = pixels(output) if suffix == "zarr" else imagecodecs.imread(output)
    assert_allclose(result.astype(int), bigenhance.ace(scan[1]), atol=1)
    beside = (
        {"out.zarr"}
        if suffix == "zarr"
        else {output.name, f"{output.name}.provenance.json", f"{output.name}.sha256"}
    )
    assert {path.name for path in tmp_path.iterdir()} == {"scan.tif", *beside}


@pytest.mark.parametrize("name", [name for name in shipped("pipeline") if "@" not in name])
def test_shipped_pipelines_run_by_name(tmp_path, name, client):
    tifffile.imwrite(tmp_path / "scan.tif", image := textured((50, 70, 3), np.uint16))
    bigenhance.run(name, tmp_path / "scan.tif", tmp_path / "out.zarr", client=client)
    result = pixels(tmp_path / "out.zarr")
    assert_allclose(result.astype(int), bigenhance.enhance(image, name), atol=1)
    # The scan has neither flicker nor paper.
    assert (result != image).mean() > 0.9 or name in ("copy", "deflicker", "uneven-document")


@pytest.mark.parametrize("layout", [{"rowsperstrip": 1}, {"rowsperstrip": 300}])
def test_compressed_strips_are_decoded_once(tmp_path, layout, monkeypatch):
    image = textured((300, 420, 3))
    tifffile.imwrite(tmp_path / "in.tif", image, compression="lzw", **layout)
    monkeypatch.setattr(plan, "_UNPACK_BYTES", 100_000)
    record = run(tmp_path / "in.tif", tmp_path / "out.zarr", ["retinex"])
    assert "input-unpack" in [stage["name"] for stage in record["stages"]]
    assert_array_equal(pixels(tmp_path / "out.zarr"), bigenhance.retinex(image, tile=64))


def test_steps_chain_in_float_through_scratch(scan, tmp_path):
    steps = ["ace", {"screened_poisson": {"lambda": 1e-3}}, "equalize", "color_balance"] * 2
    config = {"scratch": str(tmp_path / "elsewhere")}
    pipeline = {"steps": steps, "output": {"tile": 100, "dtype": "float32"}}
    bigenhance.run(pipeline, scan[0], tmp_path / "out.zarr", config=config)
    expected = floats(scan[1])
    for _ in range(2):
        expected = bigenhance.screened_poisson(bigenhance.ace(expected), lambda_=1e-3)
        expected = bigenhance.color_balance(bigenhance.equalize(expected))
    assert_allclose(pixels(tmp_path / "out.zarr"), expected, atol=5e-4)
    assert not list((tmp_path / "elsewhere").iterdir())


@pytest.mark.parametrize("tile", [64, 2048])
def test_datasets_keep_coordinates_and_frames_are_separate(tmp_path, tile):
    frames = np.stack([textured((70, 90, 5), seed=n) // (n + 1) for n in range(3)])
    coords = {"time": np.arange(3).astype("M8[D]"), "lat": np.linspace(50, 51, 70)}
    scan = xr.DataArray(frames, coords, ("time", "lat", "lon", "band"), attrs={"stock": "5254"})
    xr.Dataset({"scan": scan}, attrs={"history": "scanned"}).to_zarr(
        tmp_path / "in.zarr", zarr_format=2
    )
    record = run(tmp_path / "in.zarr", tmp_path / "out.zarr", ["retinex"], tile=tile)
    result = xr.open_zarr(tmp_path / "out.zarr")
    assert (result.image.dims, result.image.attrs["stock"]) == (("t", "c", "y", "x"), "5254")
    assert_array_equal(result.time, scan.time)
    assert_array_equal(result.y, scan.lat)
    assert result.attrs["history"] == f"scanned\n{record['history']}"
    assert_array_equal(
        pixels(tmp_path / "out.zarr"), [bigenhance.retinex(f, tile=tile) for f in frames]
    )


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "u4", "f4", "f8"])
def test_no_steps_copy_every_sample(tmp_path, dtype):
    noise = np.random.default_rng(0).integers(0, 256, (70, 90, np.dtype(dtype).itemsize), np.uint8)
    image = noise.view(dtype)[..., 0]
    zarr.save_array(tmp_path / "in.zarr", image)
    run(tmp_path / "in.zarr", tmp_path / "out.zarr", [])
    assert_array_equal(pixels(tmp_path / "out.zarr"), image, strict=True)


def test_samples_are_scaled_by_their_bit_depth(tmp_path):
    image = np.arange(16, dtype=np.uint8).reshape(2, 8)
    Image.fromarray(image > 7).save(tmp_path / "in.tif")
    run(tmp_path / "in.tif", tmp_path / "out.zarr", [], dtype="uint16")
    assert_array_equal(pixels(tmp_path / "out.zarr"), (image > 7) * 65535)


@pytest.mark.parametrize("holes", [False, True])
def test_nan_gets_a_code_in_integer_output_only_if_there_is_any(tmp_path, holes):
    image = textured((70, 90), np.float32)
    image[65:, 80:] = np.nan if holes else 0.5
    zarr.save_array(tmp_path / "in.zarr", image)
    run(tmp_path / "in.zarr", tmp_path / "out.zarr", dtype="uint8")
    result = xr.open_zarr(tmp_path / "out.zarr").image
    assert_array_equal(result.isnull(), np.isnan(image))
    assert result.min() == holes


def test_nodata_becomes_nan_in_float_output(tmp_path):
    image = textured((70, 90)) | 1
    image[:20] = 254
    zarr.save_array(tmp_path / "in.zarr", image)
    run(tmp_path / "in.zarr", tmp_path / "out.zarr", ["equalize"], {"nodata": 254}, dtype="float32")
    result = pixels(tmp_path / "out.zarr")
    assert np.isnan(result[:20]).all()
    assert_allclose(result[20:], oracles.equalized(image[20:]), atol=1e-6)


def test_premultiplied_colour_is_enhanced_straight(tmp_path):
    colour, opacity = textured((70, 90, 3), np.uint16), textured((70, 90), np.uint16, 1) | 2**14
    stored = np.dstack([np.rint(colour * (opacity[..., None] / 65535)), opacity]).astype(np.uint16)
    tifffile.imwrite(tmp_path / "in.tif", stored, extrasamples=["assocalpha"])
    run(tmp_path / "in.tif", tmp_path / "out.png")
    run(tmp_path / "in.tif", tmp_path / "out.tif")
    straight = imagecodecs.imread(tmp_path / "out.png")[..., :3]
    assert_allclose(straight.astype(int), bigenhance.ace(colour), atol=15)
    again = tifffile.imread(tmp_path / "out.tif")
    assert_allclose(again[..., :3], straight * (opacity[..., None] / 65535), atol=1.01)
    assert_array_equal(again[..., 3], opacity)


def test_a_damaged_chunk_is_named_and_leaves_no_output(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", data=textured((70, 90)), chunks=(32, 32))
    (tmp_path / "in.zarr/c/1/1").write_bytes(b"not a chunk")
    with pytest.raises(bigenhance.InputError, match=r"in\.zarr: rows .* cannot be decoded"):
        run(tmp_path / "in.zarr", tmp_path / "out.zarr")
    assert not (tmp_path / "out.zarr").exists()


def test_every_planned_task_runs(scan, tmp_path):
    pipeline = {"steps": ["ace", "retinex", "screened_poisson"], "output": {"tile": 64}}
    planned = prepare(pipeline, scan[0], tmp_path / "out.zarr")
    record = bigenhance.run(pipeline, scan[0], tmp_path / "out.zarr")
    assert {s["name"]: s["tasks"] for s in record["stages"]} == {
        s.name: s.tasks for s in planned.stages
    }
    files = [path for path in (tmp_path / "out.zarr").rglob("*") if path.is_file()]
    assert len(files) == planned.plan.sink.files
    assert sum(path.stat().st_size for path in files) <= planned.plan.sink.size
    json.dumps(record, allow_nan=False)
