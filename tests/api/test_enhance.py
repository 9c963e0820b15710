"""Whole pipelines on arrays, against the same pipelines from file to file."""

import copy
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from pictures import textured
from PIL import Image
from running import LOOPBACK, command, contents, pixels

import bigenhance
from bigenhance import InputError
from bigenhance._formats.zarr.sink import ZarrWriter

IMAGE = textured((70, 90, 3))
SHOTS = [textured((70, 96, 3), seed=n // 3) // (1 + n % 3 / 9) for n in range(6)]
REEL = np.pad(
    np.uint8([f[:, n : n + 90] for n, f in enumerate(SHOTS)]), [(0, 0), (6, 6), (8, 8), (0, 0)]
)


def refuse(*_, **__):
    raise AssertionError("computed too early")


@pytest.mark.parametrize(
    ("pipeline", "settings", "frames"),
    [
        ("unfade", [], 2),
        ("uneven-document", ["output.tile=48", "output.dtype=uint16"], 2),
        ("faded-print-reel", ["output.dtype=float32"], 6),
        ("color_balance", ["temporal={window: 3, cuts: [102]}", "output.tile=48"], 6),
        ("retinex", ["input.region=[6, 8, 70, 90]", "temporal.window=3", "input.nodata=9"], 6),
    ],
)
def test_a_pipeline_gives_what_a_run_writes(tmp_path, client, pipeline, settings, frames):
    reel = xr.DataArray(
        REEL[:frames], {"frame": ("t", 100 + np.arange(frames))}, tuple("tyxc"), "scan"
    )
    reel.to_zarr(tmp_path / "in.zarr", consolidated=False)
    bigenhance.run(pipeline, tmp_path / "in.zarr", tmp_path / "o.zarr", set=settings, client=client)
    expected = pixels(tmp_path / "o.zarr")
    for given in reel, reel.copy(data=da.from_array(reel.data, (2, 50, 33, 1))):
        with dask.config.set(scheduler=None if "reel" in pipeline or given is reel else refuse):
            result = bigenhance.enhance(given, pipeline, set=settings)
        assert (result.chunks, result.dtype) == (given.chunks, expected.dtype)
        assert_allclose(result, expected, rtol=0, atol=1e-6)


def test_there_is_one_rounding_and_a_line_of_history():
    steps = {"steps": ["screened_poisson", "ace"]}
    image = xr.DataArray(IMAGE, dims=tuple("yxc"), attrs={"history": "scanned\n"})
    result = bigenhance.enhance(image, steps)
    exact = bigenhance.ace(bigenhance.screened_poisson(np.float32(IMAGE) / 255)) * 255
    assert_allclose(result, exact, rtol=0, atol=0.51)
    assert np.abs(bigenhance.ace(bigenhance.screened_poisson(IMAGE)) - exact).max() > 0.6
    first, second = result.history.split("\n")
    assert (first, image.history) == ("scanned", "scanned\n")
    assert second.endswith(f"bigenhance {bigenhance.__version__}: screened_poisson, ace")


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_gaps_are_never_rounded_to_a_shade(wrap, caplog):
    image = np.float32(IMAGE) / 255
    image[3, 4] = np.nan
    with pytest.raises(InputError, match=r"NaN.*input\.nodata"):
        np.asarray(bigenhance.enhance(wrap(image), "equalize", set=["output.dtype=uint8"]))
    keys = ["output.dtype=uint8", "input.nodata=-1"]
    assert_array_equal(bigenhance.enhance(wrap(image), "equalize", set=keys) == 0, np.isnan(image))
    assert "missing samples are 0" in caplog.text


@pytest.mark.parametrize("packing", [{}, {"scale_factor": 0.5}])
def test_integers_that_were_opened_as_floats_keep_all_levels_when_saved(tmp_path, packing):
    attrs = {"_FillValue": -99, "valid_range": [1000, 9000], **packing}
    stored = xr.DataArray(np.int16(IMAGE[..., 0]) * 9 + 1000, dims=("y", "x"), attrs=attrs)
    stored[0, 0] = -99
    stored.to_dataset(name="scan").to_netcdf(tmp_path / "in.nc")
    with xr.open_dataset(tmp_path / "in.nc") as opened:
        (result := bigenhance.ace(opened)).to_netcdf(tmp_path / "out.nc")
    with xr.open_dataset(tmp_path / "out.nc") as saved:
        assert_array_equal(saved.scan, result.scan)
        assert np.isnan(saved.scan).sum() == 1
        assert len(np.unique(saved.scan)) > 256
        assert "valid_range" not in saved.scan.attrs


def test_channels_first_and_variables_are_read_rightly():
    expected, planes = bigenhance.ace(IMAGE), IMAGE.transpose(2, 0, 1)
    assert_array_equal(bigenhance.ace(planes), expected.transpose(2, 0, 1))
    result = bigenhance.ace(xr.Variable(("x", "band", "y"), IMAGE.transpose(1, 2, 0), {"a": 1}))
    assert (type(result), result.attrs) == (xr.Variable, {"a": 1})
    assert_array_equal(result.transpose("y", "x", "band"), expected)


@pytest.mark.parametrize(
    ("image", "fix"),
    [
        (da.ma.masked_equal(da.from_array(IMAGE), 0), "fill the mask"),
        (Image.fromarray(IMAGE).quantize(), r"image\.convert\('RGB'\)"),
        (Image.fromarray(IMAGE).convert("CMYK"), r"image\.convert\('RGB'\)"),
    ],
)
def test_what_would_be_misread_is_refused(image, fix, tmp_path):
    with pytest.raises(InputError, match=fix):
        bigenhance.ace(image)
    with pytest.raises(InputError, match=fix):
        bigenhance.run("ace", image, tmp_path / "out.zarr")


def bands():
    colours = {name: (("time", "y", "x"), REEL[:2, ..., c]) for c, name in enumerate("rgb")}
    time = ("time", [0.5, 1.5], {"bounds": "time_bnds"})
    return xr.Dataset(colours | {"time_bnds": (("time", "nv"), [[0, 1], [1, 2]])}, {"time": time})


def test_a_datasets_bands_are_one_picture_and_bounds_are_none():
    dataset = bands()
    result = bigenhance.enhance(dataset.chunk(), "hue_contrast", set=["hue_contrast.scale=20"])
    expected = bigenhance.hue_contrast(REEL[:2], scale=20, dims=tuple("tyxc"))
    assert_array_equal(np.stack([result[name] for name in "rgb"], -1), expected)
    assert result.time_bnds.identical(dataset.time_bnds)
    assert "hue_contrast" in result.history
    alone = bigenhance.equalize(dataset.drop_vars(["g", "b"]))
    assert_array_equal(alone.r, bigenhance.equalize(dataset.r))
    chosen = bigenhance.enhance(dataset, "equalize", set=["input.variable=g"])
    assert (chosen.r.equals(dataset.r), chosen.g.equals(dataset.g)) == (True, False)
    with pytest.raises(InputError, match="holds 2 images"):
        bigenhance.ace(dataset.drop_vars("g"))
    with pytest.raises(InputError, match="same dimensions, dtype"):
        bigenhance.ace(dataset.assign(g=dataset.g / 255))


@pytest.mark.parametrize("tile", [2048, 16])
def test_a_lazy_reels_graph_is_linear_and_named_by_its_arguments(tile):
    def lazy(frames, alpha=5):
        reel = da.zeros((frames, 32, 16), chunks=(1, 32, 16), dtype="u1")
        return bigenhance.ace(reel, dims=tuple("tyx"), tile=tile, alpha=alpha)

    few, many = (sum(map(len, lazy(n).__dask_graph__().layers.values())) for n in (10, 400))
    assert many <= 40 * few
    assert set(lazy(3).__dask_graph__()) == set(lazy(3).__dask_graph__())
    assert lazy(3).name != lazy(3, alpha=4).name


@pytest.mark.parametrize(
    "data",
    [REEL[0], da.from_array(REEL[0], 31), bands().isel(time=[0]).chunk(x=(5, 101))],
    ids=["numpy", "dask", "dataset"],
)
def test_run_takes_an_array(tmp_path, data):
    record = bigenhance.run("faded-slide", data, output := tmp_path / "out.zarr")
    assert_array_equal(pixels(output).squeeze(), bigenhance.enhance(REEL[0], "faded-slide"))
    assert record["input"]["format"] == "array"
    assert list(tmp_path.iterdir()) == [output]
    assert bigenhance.run("faded-slide", data, output) == record
    with pytest.raises(InputError, match="another input"):
        bigenhance.run("faded-slide", data // 2, output)
    assert list(tmp_path.iterdir()) == [output]
    assert "undamaged" in command("verify", output).stdout
    assert "an array" in command("replay", output, "-o", tmp_path / "b.zarr", status=2).stderr


def test_a_run_on_an_array_resumes_and_spares_the_store_that_it_came_from(tmp_path, client):
    keys = {"output": tmp_path / "out.zarr", "set": ["output.tile=48"], "client": client}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ZarrWriter, "write", lambda *_: os.read(-1, 1))
        with pytest.raises(bigenhance.BigenhanceError, match="work is kept"):
            bigenhance.run("ace", IMAGE, **keys)
    assert bigenhance.run("ace", IMAGE.copy(), **keys)["stages"][1]["resumed"] == 4
    before, opened = contents(tmp_path), xr.open_zarr(tmp_path / "out.zarr")
    for lazy in (opened, opened.image[:, :9] // 2, da.from_zarr(tmp_path / "out.zarr/image")):
        with pytest.raises(InputError, match="never written to"):
            bigenhance.run("ace", lazy, **keys, overwrite=True)
    assert contents(tmp_path) == before


def test_run_takes_any_attributes_and_drops_a_range_that_no_longer_holds(tmp_path):
    attrs = {"taken": np.datetime64("1974-05-01"), "by": {"roll": np.int8(7)}, "valid_max": 99}
    frames = xr.DataArray(REEL[:4, ..., 0].reshape(2, 2, 82, 106), dims=tuple("abyx"), attrs=attrs)
    stacked = frames.assign_coords(a=[1, 2], b=[3, 4]).stack(t=("a", "b"))
    record = bigenhance.run("equalize", stacked, tmp_path / "out.zarr")
    assert xr.open_zarr(tmp_path / "out.zarr").image.attrs == {
        "taken": "1974-05-01",
        "by": {"roll": 7},
    }
    assert "valid_max is not carried" in record["notices"][0]
    assert "valid_max" not in bigenhance.equalize(stacked).attrs


def test_many_planes_first_are_refused_and_many_last_get_a_notice(caplog):
    with pytest.raises(InputError, match=r"cannot tell.*dims"):
        bigenhance.equalize(np.zeros((13, 400, 500), "u1"))
    assert bigenhance.equalize(np.zeros((30, 40, 50), "u1")).shape == (30, 40, 50)
    assert "taken for 50 channels" in caplog.text


def test_runs_on_two_threads_leave_the_process_as_it_was(scan, tmp_path):
    def run(name):
        keys = ["output.tile=64", "cluster.workers=1"]
        return bigenhance.run("equalize", scan[0], tmp_path / name, set=keys)["output"]["sha256"]

    def state():
        return copy.deepcopy(dask.config.config), dict(os.environ), sys.modules["__main__"]

    before = state()
    with ThreadPoolExecutor(2) as pool:
        assert len(set(pool.map(run, ["a.zarr", "b.zarr"]))) == 1
    assert state() == before


def test_an_active_client_is_mentioned(scan, tmp_path, caplog):
    with Client(processes=False, n_workers=1, **LOOPBACK):
        bigenhance.run("equalize", scan[0], tmp_path / "out.zarr", set=["output.tile=64"])
    assert "give client=" in caplog.text
