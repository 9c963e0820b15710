"""The array API."""

import inspect
import subprocess
import sys
import threading
import weakref

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from pictures import floats, textured
from running import LOOPBACK, slowly

import bigenhance
from bigenhance.steps._registry import BUILT_IN

IMAGE = textured((130, 170, 3))


def test_every_step_is_a_function_with_its_keys():
    for name, step in BUILT_IN.items():
        function = getattr(bigenhance, name)
        assert name in bigenhance.__all__
        assert set(step.model_fields) < set(inspect.signature(function).parameters)
        assert all(f"\n{key} : " in function.__doc__ for key in step.model_fields)


def test_importing_loads_nothing_heavy():
    code = (
        "import sys, bigenhance._cli.commands; print({'numpy', 'dask', 'numba'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("dtype", "black", "white"),
    [
        ("u1", 0, 255),
        (">u2", 0, 65535),
        ("u4", 0, 2**32 - 1),
        ("i2", -32768, 32767),
        ("f2", 0, 1),
        ("f8", 0, 1),
    ],
)
def test_each_dtype_spans_its_range(dtype, black, white):
    image = (black + IMAGE * ((white - black) / 255)).astype(dtype)
    result = bigenhance.ace(image)
    assert (result.dtype, result.min(), result.max()) == (np.dtype(dtype), black, white)
    values = (result.astype(float) - black) / (white - black)
    assert_allclose(values, bigenhance.ace(floats(IMAGE)), atol=0.51 / 255)


def test_floats_outside_the_unit_range_span_their_extremes_with_a_notice(caplog):
    image = IMAGE * 10.0 - 500
    expected = bigenhance.ace((image - image.min()) / np.ptp(image))
    assert not caplog.text
    assert_allclose(bigenhance.ace(image), expected, atol=1e-5)
    assert "input.range" in caplog.text


@pytest.mark.parametrize("dtype", [np.uint16, np.float32, np.int64])
def test_range_says_where_black_and_white_are(dtype):
    result = bigenhance.ace(IMAGE.astype(dtype) * 4, range=(200, 800))
    expected = bigenhance.ace(np.clip((IMAGE * 4.0 - 200) / 600, 0, 1))
    assert_allclose((result - result.min()) / np.ptp(result), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("image", "keys", "message"),
    [
        (IMAGE, {"alpah": 3}, "Did you mean 'alpha'"),
        (IMAGE, {"alpha": 0.5}, "alpha"),
        (IMAGE, {"weight": "gaussian"}, "needs 'sigma'"),
        (IMAGE, {"nodata": 300}, "no uint8 sample"),
        (IMAGE.astype(np.int64), {}, "input.range"),
        (IMAGE.astype(complex), {}, "no picture"),
        (IMAGE[0, 0], {}, "two dimensions"),
        (IMAGE[:0], {}, "no pixels"),
        (IMAGE[None], {}, "dims"),
        (np.ma.masked_equal(IMAGE, 0), {}, "masked"),
        ("scan.tif", {}, "for a file, use bigenhance.run"),
    ],
)
def test_bad_arguments_name_the_cause(image, keys, message):
    with pytest.raises(bigenhance.InputError, match=message):
        bigenhance.ace(image, **keys)


def test_any_strides_and_axis_order():
    expected = bigenhance.ace(IMAGE)
    assert_array_equal(bigenhance.ace(np.asfortranarray(IMAGE)), expected)
    assert_array_equal(bigenhance.ace(IMAGE[..., ::-1])[..., ::-1], expected)
    moved = bigenhance.ace(IMAGE.transpose(1, 2, 0), dims=("x", "c", "y"))
    assert_array_equal(moved.transpose(2, 0, 1), expected)


def test_four_bands_are_rgba_unless_told():
    image = textured((40, 50, 4)) | 1
    assert_array_equal(bigenhance.ace(image)[..., 3], image[..., 3])
    bands = bigenhance.ace(image, alpha_channel=False)
    assert_array_equal(bands[..., 3], bigenhance.ace(image[..., 3]))


@pytest.mark.parametrize("tile", [32, *slowly(2048)])
@pytest.mark.parametrize("name", [name for name in BUILT_IN if name != "lut"])
def test_dask_arrays_are_lazy_and_give_the_same(name, tile):
    image = floats(IMAGE[:44, :60])
    step, chunked = getattr(bigenhance, name), da.from_array(image, chunks=(25, 19, 1))

    def refuse(*_, **__):
        raise AssertionError("computed too early")

    with dask.config.set(scheduler=refuse):
        result = step(chunked, tile=tile)
    assert (result.chunks, result.dtype) == (chunked.chunks, chunked.dtype)
    assert_allclose(result.compute(), step(image, tile=tile), atol=1e-6)


@pytest.mark.parametrize("name", ["ace", "retinex"])
@pytest.mark.slow
def test_chunked_input_is_never_held_whole(name):
    alive, most, lock = weakref.WeakValueDictionary(), [0], threading.Lock()

    def load(block_id=None):
        block = np.random.default_rng(block_id).integers(0, 256, (150, 150), np.uint8)
        with lock:
            alive[id(block)] = block
            most[0] = max(most[0], len(alive))
        return block

    image = da.map_blocks(load, chunks=((150,) * 20, (150,) * 20), meta=np.empty((0, 0), "u1"))
    assert getattr(bigenhance, name)(image, tile=150).max().compute(num_workers=2) == 255
    assert most[0] < image.npartitions / 2


@pytest.mark.parametrize("chunks", [None, {"time": 2, "lat": 60}])
@pytest.mark.parametrize("tile", [2048, 100])
def test_xarray_keeps_its_labels_and_frames_are_separate_images(chunks, tile):
    frames = np.stack([IMAGE, IMAGE // 3, IMAGE[::-1]])
    coords = {
        "time": np.arange(3).astype("M8[D]"),
        "lat": np.linspace(5, 6, 130),
        "band": list("RGB"),
    }
    image = xr.DataArray(frames, coords, ("time", "lat", "lon", "band"), "scan", {"roll": 7})
    image = image.transpose("band", "lon", "time", "lat")
    result = bigenhance.ace(image.chunk(chunks) if chunks else image, tile=tile)
    assert (result.chunks is None) == (chunks is None)
    xr.testing.assert_identical(result.copy(data=image.values), image)
    for frame, actual in zip(frames, result.transpose("time", "lat", "lon", "band"), strict=True):
        assert_allclose(actual.astype(int), bigenhance.ace(frame), atol=tile < 2048)


def test_a_dataset_with_one_image():
    dataset = xr.Dataset({"scan": (("y", "x"), IMAGE[..., 0]), "gain": 2}, attrs={"a": 1})
    result = bigenhance.equalize(dataset)
    assert_array_equal(result.scan, bigenhance.equalize(IMAGE[..., 0]))
    assert (result.gain, result.attrs) == (2, {"a": 1})


def test_lazy_steps_chain_on_a_cluster_from_persisted_chunks():
    with Client(processes=False, **LOOPBACK):
        chunked = da.from_array(floats(IMAGE), chunks=(64, 64, 3)).persist()
        result = bigenhance.color_balance(bigenhance.ace(chunked, tile=64), tile=64).compute()
    assert_allclose(result, bigenhance.color_balance(bigenhance.ace(floats(IMAGE))), atol=1e-5)
