"""``open``, ``solve`` and crops of ``preview``, against what a run writes."""

import gc
import tempfile

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pictures import textured
from PIL import Image
from running import command, pixels

import bigenhance
from bigenhance import BigenhanceError, InputError
from bigenhance.steps._registry import BUILT_IN

IMAGE = textured((150, 170, 3))
REEL = np.uint8([textured((90, 110, 3), seed=n // 3) // (1 + n % 3 / 9) for n in range(6)])
CUBE = "LUT_1D_SIZE 3\n0 0 0\n0.3 0.6 0.5\n1 1 1\n"
KEYS = {
    "transfer": {"from": "srgb", "to": "linear"},
    "grade": {"saturation": 1.3},
    "hue_contrast": {"scale": "25%"},
    "flatten": {"scope": "all"},
}
RESTRAINTS = {}, {"strength": 0.6}, {"max_gain": 1.5}, {"keep_hue": True}, {"keep_mean": True}


def stored(path, array, dims, chunks=None):
    encoding = {"scan": {"chunks": chunks}} if chunks else None
    xr.DataArray(array, dims=tuple(dims), name="scan").to_zarr(
        path, encoding=encoding, consolidated=False
    )
    return path


@st.composite
def cases(draw, name):
    """An input, a pipeline with this step, and a window."""
    image = draw(st.sampled_from([IMAGE[:90], REEL[1:5], REEL[1:5]]))
    height, width = image.shape[-3:-1]
    keys = KEYS.get(name, {}) | draw(st.sampled_from(RESTRAINTS))
    pipeline = {"input": {}, "output": {"tile": draw(st.sampled_from([64, 256]))}}
    if draw(st.booleans()):
        pipeline["input"]["region"] = [5, 9, height - 12, width - 3]
        pipeline["input"]["outside"] = draw(st.sampled_from(["copy", "enhance"]))
    if draw(st.booleans()):
        image, pipeline["input"]["nodata"] = image.copy(), 0
        image[..., 20:40, 30:70, :] = 0
    if image.ndim == 4:
        keys.setdefault("scope", draw(st.sampled_from(["image", "shot", "all"])))
        pipeline["temporal"] = {"window": draw(st.sampled_from([1, 3]))}
        pipeline["shots"] = [{"frames": [3, 3], "steps": ["equalize"]}] * draw(st.integers(0, 1))
    top, left = draw(st.integers(0, height - 1)), draw(st.integers(0, width - 1))
    window = (
        slice(top, top + draw(st.integers(1, 70))),
        slice(left, left + draw(st.integers(1, 70))),
    )
    return image, pipeline, keys, window, draw(st.sampled_from(["file", "numpy", "dask"]))


@pytest.mark.parametrize("name", BUILT_IN)
@settings(max_examples=3)
@given(data=st.data())
def test_any_window_is_within_one_code_of_the_run(tmp_path_factory, name, data):
    image, pipeline, keys, window, kind = data.draw(cases(name))
    folder, dims = tmp_path_factory.mktemp("solve"), "tyxc"[-image.ndim :]
    (folder / "look.cube").write_text(CUBE)
    pipeline["steps"] = [
        {name: keys | ({"file": str(folder / "look.cube")} if name == "lut" else {})}
    ]
    source = stored(folder / "in.zarr", image, dims, (*[1] * (image.ndim - 3), 48, 40, 3))
    bigenhance.run(pipeline, source, folder / "out.zarr")
    arrays = {"numpy": image, "dask": da.from_array(image, 57)}
    source = xr.DataArray(arrays[kind], dims=tuple(dims)) if kind in arrays else source
    crop = bigenhance.solve(pipeline, source)[..., *window, :].values
    assert_allclose(crop.astype(int), pixels(folder / "out.zarr")[..., *window, :], atol=1)


@pytest.mark.parametrize("kind", ["file", "zarr", "dask"])
def test_a_crop_of_a_solved_result_reads_only_its_chunks(tmp_path, monkeypatch, kind):
    image, reads = textured((1024, 1024)), set()
    path = stored(tmp_path / "in.zarr", image, "yx", (128, 128))
    array = zarr.open_array(path / "scan")
    result = bigenhance.solve(
        "ace",
        {"file": path, "zarr": array, "dask": da.from_zarr(array)}[kind],
        set="output.tile=256",
    )
    # Only the four chunks under the crop stay readable.
    for chunk in (path / "scan/c").glob("*/*"):
        if {chunk.parent.name, chunk.name} <= {"2", "3"}:
            reads.add(chunk)
        else:
            chunk.write_bytes(b"damaged")
    assert len(reads) == 4
    assert_allclose(result[330:430, 330:430], bigenhance.ace(image)[330:430, 330:430], atol=1)
    with pytest.raises((BigenhanceError, RuntimeError)):
        result[:9, :9].compute()


def test_open_is_lazy_and_has_the_inputs_labels(tmp_path):
    times = np.array(["1971-02-03", "1971-02-04"], "datetime64[ns]")
    coords = {"time": times, "y": np.arange(90) * 0.5, "band": ["r", "g", "b"]}
    scan = xr.DataArray(REEL[:2], coords, ("time", "y", "x", "band"), "scan", {"title": "Reel 7"})
    scan.to_zarr(tmp_path / "in.zarr", consolidated=False)
    opened = bigenhance.open(tmp_path / "in.zarr")
    assert isinstance(opened.data, da.Array)
    xr.testing.assert_equal(opened, scan)
    assert opened.title == "Reel 7"
    result = bigenhance.solve("equalize", tmp_path / "in.zarr")
    xr.testing.assert_equal(result, bigenhance.equalize(scan))
    assert result.history.endswith("equalize")


def test_an_opened_file_is_enhanced_as_the_file_is(tmp_path):
    deep = np.uint16(IMAGE) * 4
    bigenhance.run("copy", deep * 64, tmp_path / "in.dpx", set="output.bits=10")
    Image.fromarray(np.dstack([IMAGE, 255 * (IMAGE[..., 0] > 90).astype("u1")])).save(
        tmp_path / "in.png"
    )
    for name in "in.dpx", "in.png":
        expected = bigenhance.solve("color_balance", tmp_path / name)
        assert_array_equal(bigenhance.color_balance(bigenhance.open(tmp_path / name)), expected)


def test_a_file_that_has_changed_is_not_read(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", IMAGE)
    opened = bigenhance.open(tmp_path / "in.tif")
    tifffile.imwrite(tmp_path / "in.tif", IMAGE[::-1])
    with pytest.raises(BigenhanceError, match="changed"):
        opened.compute()


def test_an_unpacked_input_lasts_as_long_as_the_result(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    Image.fromarray(IMAGE).save(tmp_path / "in.png")
    crop = bigenhance.solve("equalize", tmp_path / "in.png", set="output.tile=32")[40:50]
    gc.collect()
    assert any(scratch.iterdir())
    assert_array_equal(crop, bigenhance.equalize(IMAGE)[40:50])
    del crop
    gc.collect()
    assert not any(scratch.iterdir())


def test_the_frames_of_a_long_reel_are_solved_when_read(monkeypatch):
    reel = xr.DataArray(REEL, dims=tuple("tyxc"))
    monkeypatch.setattr("bigenhance._engine.solving._HELD_BYTES", 0)
    steps = {"steps": [{"color_balance": {"scope": "shot"}}, "ace"]}
    assert_allclose(bigenhance.solve(steps, reel)[4], bigenhance.enhance(reel, steps)[4], atol=1)


@pytest.mark.parametrize("kind", ["file", "array"])
def test_a_client_solves_and_renders(tmp_path, client, kind):
    source = stored(tmp_path / "in.zarr", IMAGE, "yxc") if kind == "file" else IMAGE
    result = bigenhance.solve("retinex", source, client=client, set="output.tile=64")
    expected = bigenhance.retinex(IMAGE, tile=64)
    assert_allclose(result[50:90].compute(scheduler=client), expected[50:90], atol=1)


def test_a_zarr_array_stays_lazy():
    result = bigenhance.ace(zarr.array(IMAGE, chunks=(64, 64, 3)))
    assert isinstance(result, da.Array)
    assert_allclose(result, bigenhance.ace(IMAGE), atol=1)


def test_open_refuses_a_batch_and_leaves_the_built_in_alone(tmp_path):
    for name in "ab":
        Image.fromarray(IMAGE).save(tmp_path / f"{name}.png")
    with pytest.raises(InputError, match="is a batch"):
        bigenhance.open(tmp_path)
    assert "open" not in bigenhance.__all__


def panels(sheet):
    return {own["label"]: np.asarray(sheet.crop(own["box"])) for own in sheet.info["panels"]}


def test_a_crop_in_a_sweep_shows_the_runs_own_pixels(tmp_path):
    source, keys = stored(tmp_path / "in.zarr", REEL, "tyxc"), {"set": ["ace.scope=shot"]}
    sheet = bigenhance.preview(
        "ace", source, crop=(10, 20, 50, 90), sweep="ace.alpha=2,8", frame=4, **keys
    )
    assert sheet._repr_png_()
    assert_array_equal(panels(sheet)["before"], REEL[4, 10:50, 20:90])
    for alpha in 2, 8:
        bigenhance.run(
            "ace", source, tmp_path / f"{alpha}.zarr", set=[*keys["set"], f"ace.alpha={alpha}"]
        )
        expected = pixels(tmp_path / f"{alpha}.zarr")[4, 10:50, 20:90]
        assert_allclose(panels(sheet)[f"ace.alpha={alpha}"].astype(int), expected, atol=1)


def test_a_crop_of_a_batch_is_pooled_as_its_run_is(tmp_path, client):
    (box := tmp_path / "box").mkdir()
    for n in range(3):
        Image.fromarray(IMAGE // (n + 1)).save(box / f"{n}.png")
    keys = {"set": "color_balance.scope=all"}
    bigenhance.run("color_balance", box, tmp_path / "out/{stem}.png", client=client, **keys)
    sheet = bigenhance.preview("color_balance", box, crop=(0, 0, 40, 40), frame=2, **keys)
    assert_array_equal(
        panels(sheet)["after"], np.asarray(Image.open(tmp_path / "out/2.png"))[:40, :40]
    )


@pytest.mark.parametrize(
    ("crop", "words"),
    [
        ("1,2,3", "TOP,LEFT,BOTTOM,RIGHT"),
        ("9,9,9,20", "TOP,LEFT,BOTTOM,RIGHT"),
        ("0,0,151,9", "150 rows and 170 columns"),
        ("0,0,9000,9000", "too large"),
    ],
)
def test_a_bad_crop_is_refused(tmp_path, crop, words):
    Image.fromarray(IMAGE).save(tmp_path / "in.png")
    said = command("preview", "ace", "-i", "in.png", "--crop", crop, status=2, cwd=tmp_path)
    assert words in said.stderr
    assert not (tmp_path / "preview.png").exists()
