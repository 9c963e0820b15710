import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from formats.pictures import RECORD, convert, header_of, noise, pixels, write
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from ome_zarr_models.v05.image import Image

from bigenhance._errors import InputError
from bigenhance._formats import open_source, plan_sink
from bigenhance._formats.base import Axes, Details, Header, Selection
from bigenhance._formats.record import read_record
from bigenhance._formats.zarr.layout import plan_reductions
from bigenhance._numerics.windows import Window

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.zarr"


def saved(dataset, path, version=3, **options):
    dataset.to_zarr(path, zarr_format=version, consolidated=False, **options)
    return path


def valid_ome(path):
    Image.from_zarr(zarr.open_group(path, mode="r"))
    return json.loads((path / "zarr.json").read_text())["attributes"]["ome"]


def halved(frames):
    frames = xr.DataArray(frames.astype(float), dims=["t", "c", "y", "x"])
    return frames.coarsen(y=2, x=2, boundary="pad").mean().values


@pytest.mark.parametrize(
    ("shape", "dtype", "tile"),
    [
        ((2, 3, 37, 53), "uint16", 17),
        ((1, 1, 1, 1), "uint8", 2048),
        ((1, 2, 2, 3), "float16", 1),
        ((1, 5, 1, 70), "float32", 32),
    ],
)
def test_xarray_and_ome_read_the_same_store(out, shape, dtype, tile):
    frames = noise(shape, dtype)
    frames[..., :17, :17] = 0
    write(out, frames, tile=tile)
    image = xr.open_zarr(out).image
    assert (image.dims, image.dtype) == (("t", "c", "y", "x"), dtype)
    assert_array_equal(image, frames)
    valid_ome(out)


@pytest.mark.parametrize(
    ("shape", "tile", "rounds"),
    [((1, 2, 1031, 1101), 1024, 0), ((2, 1, 7, 4501), 512, 2), ((1, 1, 2101, 3), 333, 2)],
)
def test_pyramid_levels_are_means(out, shape, tile, rounds):
    frames = noise(shape)
    sink = write(out, frames, tile=tile)
    assert len(sink.rounds) == rounds
    datasets = valid_ome(out)["multiscales"][0]["datasets"]
    for number, dataset in enumerate(datasets):
        assert_array_equal(zarr.open_array(out / dataset["path"], mode="r")[:], frames)
        assert (max(frames.shape) <= 512) == (number == len(datasets) - 1)
        scale, translation = dataset["coordinateTransformations"]
        assert scale["scale"] == [1, 1, 2**number, 2**number]
        assert translation["translation"][3] == np.arange(2**number).mean()
        frames = np.rint(halved(frames))
    assert xr.open_zarr(out, group="s1").image.dtype == "uint8"


@given(
    image=st.tuples(st.integers(1, 10**7), st.integers(1, 10**7)),
    tile=st.integers(1, 5000) | st.sampled_from([512, 1024, 1026, 2048, 4096]),
    pixel_bytes=st.integers(1, 4000),
)
def test_every_task_owns_whole_shards(image, tile, pixel_bytes):
    passes = plan_reductions(image, tile, pixel_bytes)
    written = [(passes[0], passes[0].source)] + [(p, new) for p in passes for new in p.reduced]
    assert [level.number for _, level in written] == list(range(len(written)))
    for step, level in written:
        owned, remainder = divmod(step.side, 2 ** (level.number - step.source.number))
        assert remainder == 0
        for length, shard, chunk in zip(level.image, level.shard, level.chunk, strict=True):
            assert shard == owned or length <= min(owned, shard)
            assert shard % chunk == 0


def test_planning_a_terapixel_output_is_arithmetic(out):
    header = Header(Axes(("y", "x", "c"), (10**6, 10**6, 3), 0, 1, 2), np.dtype("uint16"))
    assert plan_sink(out, header, Details(), 16, out).files > 62_500**2
    sink = plan_sink(out, header, Details(), 2048, out)
    sink.create()
    array = zarr.open_array(out / "image", mode="r")
    assert (array.shards, array.chunks) == ((3, 2048, 2048), (1, 512, 512))
    assert max(step.memory for step in sink.rounds) < 2**27


@pytest.mark.parametrize(("dtype", "nodata"), [("uint8", 0), ("float32", -9999.0)])
def test_nodata_is_masked_and_left_out_of_means(out, dtype, nodata):
    frames = noise((1, 1, 3, 600), dtype)
    frames[..., :5] = nodata
    write(out, frames, header_of(frames, nodata=nodata), tile=512)
    masked = np.where(frames == nodata, np.nan, frames)
    assert_array_equal(xr.open_zarr(out).image, masked)
    means = np.rint(halved(masked)) if dtype == "uint8" else halved(masked).astype(dtype)
    assert_array_equal(xr.open_zarr(out, group="s1").image, means)
    assert open_source(out).header.nodata == nodata


def test_black_tiles_are_stored(out):
    write(out, np.zeros((1, 1, 20, 20), "uint8"))
    assert len(list((out / "image").glob("c/0/0/*/*"))) == 4


def test_a_flipped_bit_is_caught(out):
    write(out, noise((1, 1, 16, 16)))
    shard = out / "image/c/0/0/0/0"
    data = bytearray(shard.read_bytes())
    data[100] ^= 1
    shard.write_bytes(data)
    with pytest.raises(InputError, match=r"out\.zarr.*rows 0:16, columns 0:16.*checksum"):
        pixels(open_source(out))


@pytest.mark.parametrize(
    ("window", "dtype"), [(Window(0, 0, 16, 16), "float32"), (Window(0, 4, 16, 20), "uint8")]
)
def test_writes_that_would_cast_or_share_a_shard_are_refused(out, window, dtype):
    sink = write(out, noise((1, 1, 20, 20)))
    with pytest.raises(ValueError, match="tile"):
        sink.writer.write(0, window, np.zeros((1, 16, 16), dtype))


def test_sealing_appends_history_once_and_consolidates_last(out):
    details = Details(dataset_attrs={"history": "scanned", "provenance": "a gift"})
    write(out, noise((1, 1, 3, 600)), details=details, tile=600).seal(RECORD)
    attrs = xr.open_zarr(out, consolidated=True).attrs
    assert attrs["history"] == "scanned\nenhanced"
    assert attrs["source_provenance"] == "a gift"
    assert attrs["provenance"] == read_record(out) == RECORD
    assert zarr.open_group(out, mode="r", use_consolidated=True)["s1/image"].shape[-1] == 300


@pytest.mark.parametrize("version", [2, 3])
def test_coordinates_and_attributes_survive_renaming(tmp_path, out, version):
    dataset = xr.Dataset(
        {
            "scene": (("time", "lon", "lat", "band"), noise((2, 7, 5, 4)), {"grid_mapping": "crs"}),
            "lat_bnds": (("lat", "nv"), noise((5, 2), "float64")),
            "crs": ((), 0, {"crs_wkt": "LOCAL_CS"}),
        },
        {
            "time": np.array(["2001-02-03", "2004-05-06"], "M8[ns]"),
            "lat": ("lat", np.linspace(9, 1, 5), {"bounds": "lat_bnds", "units": "degrees_north"}),
            "lon": np.arange(7),
            "band": np.array(["r", "g", "b", "près"], object),
            "ground": (("lon", "lat"), noise((7, 5), "float32")),
            "reel": 7,
        },
        {"title": "Reel"},
    )
    source = open_source(saved(dataset, tmp_path / "in.zarr", version))
    assert source.notices == ()
    again = convert(source, out)

    result = xr.open_zarr(out)
    assert_array_equal(result.image, dataset.scene.transpose("time", "band", "lat", "lon"))
    for new, old in {"t": "time", "c": "band", "y": "lat", "x": "lon"}.items():
        assert result.image[old].dims == (new,)
        assert list(result.image[new].values) == list(dataset[old].values)
        assert list(result.image[old].values) == list(dataset[old].values)
    assert result.lat.attrs == dataset.lat.attrs
    assert_array_equal(result.lat_bnds, dataset.lat_bnds)
    assert_array_equal(result.image.ground.transpose("x", "y"), dataset.ground)
    assert result.image.reel == 7
    assert result.crs.attrs == dataset.crs.attrs
    assert result.image.attrs == dataset.scene.attrs
    assert result.title == "Reel"

    assert again.details.dataset_attrs == {"title": "Reel", "history": "enhanced"}
    convert(again, tmp_path / "twice.zarr")
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "twice.zarr").image, result.image)


def test_z_stays_and_other_dimensions_flatten_into_t(tmp_path, out):
    dims = ("well", "z", "time", "c", "y", "x")
    stack = xr.DataArray(noise((2, 3, 4, 2, 5, 7)), {"well": [10, 20], "z": [1, 2, 4]}, dims)
    again = convert(open_source(saved(stack.to_dataset(name="v"), tmp_path / "in.zarr")), out)
    image = xr.open_zarr(out).image
    assert image.dims == ("t", "c", "z", "y", "x")
    unstacked = image.set_index(t=["well", "time"]).unstack().transpose(*dims)
    xr.testing.assert_equal(unstacked.drop_vars("time"), stack)
    assert_array_equal(pixels(again)[5], image[1, :, 2])
    valid_ome(out)


def test_a_coordinate_never_takes_the_name_of_another_dimension(tmp_path, out):
    grey = xr.DataArray(noise((5, 7)), {"x": np.arange(5), "y": np.arange(7), "t": 3}, ("x", "y"))
    path = saved(grey.assign_coords(image=1).to_dataset(name="v"), tmp_path / "in.zarr")
    convert(open_source(path, Selection(dims=("row", "col"))), out)
    image = xr.open_zarr(out).image
    assert (image.dims, image.y.size, image.source_x.dims) == (("y", "x"), 5, ("y",))
    assert (image.t, image.source_image) == (3, 1)


def test_packing_is_not_applied_twice(tmp_path, out):
    values = np.array([[10.5, np.nan], [12.0, 10.0]])
    packing = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 10.0, "_FillValue": -1}
    dataset = xr.Dataset({"v": (("y", "x"), values, {"valid_range": [0, 9], "units": "K"})})
    convert(open_source(saved(dataset, tmp_path / "in.zarr", encoding={"v": packing})), out)
    assert_array_equal(xr.open_zarr(out).image, values)
    assert xr.open_zarr(out).image.attrs == {"units": "K"}


@pytest.mark.parametrize("meaning", [{}, {"alpha": 3}, {"alpha": 0, "premultiplied": True}])
def test_an_output_reopens_with_its_meaning(out, meaning):
    frames = noise((1, 4, 5, 7))
    details = Details({"gain": np.float32(2)}, tags={"artist": "Zoë", "orientation": 6})
    sink = write(out, frames, header_of(frames, **meaning), details)
    source = open_source(out)
    assert source.header == sink.header == header_of(frames, **meaning)
    assert source.details == replace(details, dataset_attrs={"history": "enhanced"})
    assert source.notices == ()


def test_an_output_edited_with_xarray_is_not_misread(tmp_path, out):
    frames = noise((1, 4, 5, 7))
    write(out, frames, header_of(frames, alpha=0))
    edited = xr.open_zarr(out).isel(c=[1, 2, 3]).transpose("t", "x", "y", "c").drop_encoding()
    source = open_source(saved(edited.load(), tmp_path / "edited.zarr"))
    assert source.header.alpha is None
    assert_array_equal(pixels(source), frames[:, 1:])


def test_a_store_can_be_moved_after_sealing(tmp_path, out):
    frames = noise((1, 1, 5, 7))
    write(out, frames)
    moved = Path(shutil.move(out, tmp_path / "é [1] a::b.ZARR"))
    assert_array_equal(pixels(open_source(moved)), frames)
