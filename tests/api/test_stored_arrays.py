"""``run`` reads the store of an unchanged array, and a copy of any other."""

import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from numpy.testing import assert_array_equal
from object_store import bucket, object_store  # noqa: F401
from pictures import textured

import bigenhance

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
IMAGE, OTHER = (textured((40, 40), np.uint8, seed=seed) for seed in (0, 1))
COPY = {"steps": []}


def dataset(**images):
    variables = {name: (("y", "x"), image, {"units": "1"}) for name, image in images.items()}
    return xr.Dataset(variables, {"y": np.arange(40.0), "x": np.arange(40.0)}, {"title": "scan"})


@pytest.fixture
def store(tmp_path):
    dataset(a=IMAGE, b=OTHER).to_zarr(tmp_path / "in.zarr", encoding={"a": {"chunks": (16, 16)}})
    return tmp_path / "in.zarr"


def run(data, folder, **keys):
    """The format that the run read, and the samples that it found."""
    record = bigenhance.run(COPY, data, folder / "out.tif", **keys)
    return record["input"]["format"], tifffile.imread(folder / "out.tif")


@pytest.mark.parametrize(
    "opened",
    [
        lambda store: zarr.open_array(store / "a"),
        lambda store: zarr.open_group(store, mode="r")["a"],
        lambda store: xr.open_zarr(store).a,
        lambda store: xr.open_zarr(store, chunks=None, mask_and_scale=False).a,
        lambda store: xr.open_dataset(store, engine="zarr").a.chunk(7),
        lambda store: xr.open_zarr(store).a.chunk(7),
        lambda store: xr.open_zarr(store)[["a"]],
    ],
)
def test_an_unchanged_array_is_read_in_place_and_replays(store, tmp_path, opened):
    record = bigenhance.run("equalize", opened(store), tmp_path / "out.tif")
    assert record["input"]["location"].startswith(str(store))
    bigenhance.replay(tmp_path / "out.tif", tmp_path / "again.tif")
    assert_array_equal(tifffile.imread(tmp_path / "again.tif"), bigenhance.equalize(IMAGE))


@pytest.mark.parametrize("version", [2, 3])
def test_a_groups_only_image_is_the_same_run_as_its_path(tmp_path, version):
    bands = {"red": IMAGE, "green": OTHER, "blue": IMAGE}
    for group, images in (("one", {"a": IMAGE / 255}), ("bands", bands)):
        dataset(**images).to_zarr(tmp_path / "in.zarr", group=group, zarr_format=version)
        opened, output = xr.open_zarr(tmp_path / "in.zarr", group), tmp_path / f"{group}.zarr"
        record = bigenhance.run("equalize", opened, output)
        assert bigenhance.run("equalize", tmp_path / "in.zarr" / group, output) == record


def assigned(image):
    image[3, 4] = 7
    return image


@pytest.mark.parametrize("chunks", [None, {}], ids=["lazy", "dask"])
@pytest.mark.parametrize(
    "change",
    [
        lambda a: a[:30],
        lambda a: a.copy(data=a.data[::-1]),
        lambda a: a[::-1].assign_coords(y=a.y),
        lambda a: a.isel(x=np.roll(np.arange(40), 1)).assign_coords(x=a.x),
        lambda a: a.copy(data=a.data // 2),
        lambda a: a.astype("u2"),
        lambda a: a.rename(y="row", x="column"),
        lambda a: a.rename("b"),
        lambda a: a.assign_coords(x=a.x + 1),
        lambda a: a.drop_vars("x"),
        lambda a: a.assign_attrs(units="m"),
        lambda a: assigned(a.load()),
        assigned,
    ],
)
def test_a_changed_variable_is_copied(store, tmp_path, change, chunks):
    changed = change(xr.open_zarr(store, chunks=chunks).a)
    kind, found = run(changed, tmp_path)
    assert kind == "array"
    assert_array_equal(found, changed.values)


def test_swapped_dimensions_are_copied(store, tmp_path):
    kind, found = run(xr.open_zarr(store).a.rename(y="x", x="y"), tmp_path)
    assert kind == "array"
    assert_array_equal(found, IMAGE.T)


def test_a_dataset_with_other_attributes_is_copied(store, tmp_path):
    assert run(xr.open_zarr(store)[["a"]].assign_attrs(title="other"), tmp_path)[0] == "array"


def test_samples_that_are_decoded_otherwise_are_copied(tmp_path):
    packing = {"a": {"dtype": "u1", "scale_factor": 1 / 256, "_FillValue": 255}}
    dataset(a=IMAGE // 2 / 256).to_zarr(store := tmp_path / "in.zarr", encoding=packing)
    kind, found = run(zarr.open_array(store / "a"), tmp_path)
    assert (kind, found.dtype) == ("array", np.uint8)
    assert_array_equal(found, IMAGE // 2)
    kind, found = run(xr.open_zarr(store).a, tmp_path, overwrite=True)
    assert (kind, found.dtype) == ("array", np.float64)


def test_an_array_that_was_opened_before_its_store_grew_is_copied(tmp_path):
    array = zarr.create_array(tmp_path / "in.zarr", data=IMAGE)
    zarr.open_array(tmp_path / "in.zarr").append(OTHER)
    kind, found = run(array, tmp_path)
    assert kind == "array"
    assert_array_equal(found, IMAGE)


def test_an_array_in_memory_is_copied_and_its_output_stays_up_to_date(tmp_path):
    first = bigenhance.run(COPY, zarr.create_array({}, data=IMAGE), tmp_path / "out.tif")
    assert first["input"]["format"] == "array"
    on_disk = zarr.create_array(tmp_path / "in.zarr", data=IMAGE)
    assert bigenhance.run(COPY, on_disk, tmp_path / "out.tif") == first


def test_its_store_is_never_the_output(scan, tmp_path):
    bigenhance.run(COPY, scan[0], made := tmp_path / "made.zarr")
    for opened in (zarr.open_array(made / "image"), xr.open_zarr(made).image):
        with pytest.raises(bigenhance.InputError, match="never written to"):
            bigenhance.run("equalize", opened, made, overwrite=True)
        assert run(opened, tmp_path, overwrite=True)[0] == "zarr"


def test_a_store_in_a_bucket_is_read_in_place(bucket, tmp_path):  # noqa: F811
    dataset(a=IMAGE).to_zarr(f"{bucket}/in.zarr")
    kind, found = run(xr.open_zarr(f"{bucket}/in.zarr").a, tmp_path)
    assert kind == "zarr"
    assert_array_equal(found, IMAGE)
