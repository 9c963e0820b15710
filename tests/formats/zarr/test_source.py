import json
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from formats.pictures import convert, interleaved, noise, pixels
from numpy.testing import assert_array_equal
from ome_zarr_models.v05.image import Image

from bigenhance._errors import InputError
from bigenhance._formats import datasets, open_source
from bigenhance._formats.base import Selection

versions = pytest.mark.parametrize("version", [2, 3])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "in.zarr"


def save(path, version=3, encoding=None, **variables):
    xr.Dataset(variables).to_zarr(path, zarr_format=version, consolidated=False, encoding=encoding)
    return path


def save_ome(path, version, samples):
    multiscale = {
        "name": "cells",
        "axes": [
            {"name": "stain", "type": "channel"},
            {"name": "v", "type": "space", "unit": "micrometer"},
            {"name": "u", "type": "space", "unit": "micrometer"},
        ],
        "datasets": [
            {
                "path": str(level),
                "coordinateTransformations": [
                    {"type": "scale", "scale": [1, 2**level, 2**level]},
                    {"type": "translation", "translation": [0, 8, 0]},
                ],
            }
            for level in (0, 1)
        ],
        "coordinateTransformations": [{"type": "scale", "scale": [1, 0.25, 0.5]}],
    }
    window = {"min": 0, "max": 9, "start": 0, "end": 9}
    channels = [{"label": label, "color": "00FF00", "window": window} for label in "DCBA"]
    attrs = {"multiscales": [multiscale], "omero": {"channels": channels}}
    attrs = attrs if version == 2 else {"ome": {"version": "0.5", **attrs}}
    group = zarr.create_group(path, zarr_format=version, attributes=attrs)
    group.create_array("0", data=samples)
    group.create_array("1", data=samples[:, ::2, ::2])


@versions
@pytest.mark.parametrize("dtype", ["uint8", ">u2", "int32", "float16", ">f8", "bool"])
def test_bare_arrays(path, version, dtype):
    image = noise((23, 31, 3), dtype)
    zarr.create_array(path, data=image, chunks=(10, 16, 2), zarr_format=version)
    source = open_source(path)
    assert_array_equal(interleaved(source), image)
    assert (source.block, source.header.nodata, source.variable) == ((10, 16), None, None)
    assert source.header.bits == (1 if dtype == "bool" else None)


def test_any_axis_order_in_shards(path):
    stack = noise((11, 2, 3, 13))
    zarr.create_array(path, data=stack, chunks=(4, 1, 1, 4), shards=(8, 2, 3, 8))
    with pytest.raises(InputError, match=r"in\.zarr.*input\.dims"):
        open_source(path)
    source = open_source(path, Selection(dims=("x", "t", "c", "y")))
    assert_array_equal(pixels(source), stack.transpose(1, 2, 3, 0))


def test_a_version_2_fill_value_of_zero_is_black(path):
    attrs = {"_ARRAY_DIMENSIONS": ["y", "x"]}
    group = zarr.create_group(path, zarr_format=2)
    group.create_array("v", data=np.eye(5, dtype="uint8"), fill_value=0, attributes=attrs)
    source = open_source(path)
    assert (source.header.nodata, source.details.attrs) == (None, {})
    assert_array_equal(pixels(source)[0, 0], np.eye(5))


@versions
@pytest.mark.parametrize(
    ("dtype", "encoding", "nodata"),
    [
        ("uint8", {"_FillValue": 255}, 255),
        ("int16", {"missing_value": -1}, -1),
        ("float32", {"_FillValue": 1e20}, float(np.float32(1e20))),
        ("float32", {}, None),
    ],
)
def test_real_missing_values(path, version, dtype, encoding, nodata):
    source = open_source(save(path, version, {"v": encoding}, v=(("y", "x"), noise((3, 4), dtype))))
    assert (source.header.nodata, source.header.dtype, source.details.attrs) == (nodata, dtype, {})


def test_several_missing_values_and_unsigned_bytes(path):
    attrs = {"missing_value": [-1, -2], "_Unsigned": "true"}
    zarr.create_array(path, data=np.array([[-1, -2, -3, 4]], "int8"), attributes=attrs)
    source = open_source(path)
    assert source.header.nodata == 255
    assert pixels(source).ravel().tolist() == [255, 255, 253, 4]


@versions
def test_packed_variables_are_decoded(path, version):
    values = noise((9, 11), "float64") * 50 + 250
    values[2, 3] = np.nan
    packing = {"dtype": "uint16", "scale_factor": 0.01, "add_offset": 220.0, "_FillValue": 65535}
    source = open_source(save(path, version, {"v": packing}, v=(("y", "x"), values)))
    assert (source.header.dtype, source.header.nodata) == ("float32", None)
    expected = xr.open_zarr(path, consolidated=False).v.astype("float32")
    assert_array_equal(pixels(source)[0, 0], expected)


def test_choosing_among_variables(path):
    plane = ("y", "x"), noise((3, 4))
    save(path, red=plane, blue=plane, x=np.arange(4))
    with pytest.raises(InputError, match=r"input\.variable to one of 'blue', 'red'"):
        open_source(path)
    with pytest.raises(InputError, match=r"'green'.*'blue', 'red'"):
        open_source(path, Selection("green"))
    source = open_source(path, Selection("red"))
    assert (source.variable, source.parts) == ("red", ("red", "x", "zarr.json"))
    assert source.notices == ("other variables are not carried: 'blue'",)


def test_a_coordinate_too_big_to_load_is_reported(path, monkeypatch):
    monkeypatch.setattr(datasets, "LARGEST_COORDINATE", 31)
    source = open_source(save(path, v=(("y", "x"), noise((3, 4))), y=[1, 2, 3], x=[1, 2, 3, 4]))
    assert list(source.details.coords) == ["y"]
    assert "'x' is too big" in source.notices[0]


@pytest.mark.parametrize(
    ("dim", "labels", "alpha", "guessed"),
    [("c", "", 3, True), ("band", "", None, False), ("band", "RGBA", 3, False)],
)
def test_only_guessed_alpha_gets_a_notice(path, dim, labels, alpha, guessed):
    coords = {dim: np.array(list(labels))} if labels else {}
    source = open_source(save(path, 2, v=((dim, "y", "x"), noise((4, 5, 6))), **coords))
    assert source.header.alpha == alpha
    assert any("input.alpha_channel" in notice for notice in source.notices) == guessed
    assert open_source(path, Selection(alpha_channel=False)).header.alpha is None


def test_stale_consolidated_metadata_is_ignored(path):
    xr.Dataset({"v": (("y", "x"), noise((3, 4)))}).to_zarr(path, zarr_format=2, consolidated=True)
    zarr.open_array(path / "v", mode="r+").resize((5, 4))
    assert open_source(path).header.axes.image == (5, 4)


def test_an_array_in_a_subgroup_with_no_root_metadata(path):
    zarr.create_group(path).create_group("a").create_array("b", data=noise((3, 4)))
    (path / "zarr.json").unlink()
    assert open_source(path).parts == ("a/b", "a/zarr.json")


@versions
def test_ome_calibration_and_labels_are_carried(tmp_path, path, version):
    samples = noise((4, 5, 600), "uint16")
    save_ome(path, version, samples)
    source = open_source(path)
    assert (source.header.alpha, source.notices) == (None, ())
    assert_array_equal(pixels(source)[0], samples)
    assert open_source(path, Selection("1")).details.tags["calibration"]["y"]["scale"] == 0.5

    again = convert(source, tmp_path / "out.zarr", tile=512)
    assert again.details.tags == source.details.tags
    ome = Image.from_zarr(zarr.open_group(again.path, mode="r")).attributes.ome.model_dump()
    (multiscale,) = ome["multiscales"]
    assert multiscale["name"] == "cells"
    assert [axis["unit"] for axis in multiscale["axes"]] == [None, "micrometer", "micrometer"]
    scale, translation = multiscale["datasets"][1]["coordinateTransformations"]
    assert (scale["scale"], translation["translation"]) == ([1, 0.5, 1], [0, 2.125, 0.25])
    channels = ome["omero"]["channels"]
    assert [(c["label"], c["window"]["end"]) for c in channels] == [(c, 65535) for c in "DCBA"]


@pytest.mark.parametrize("output", ["physical", {"name": "physical"}])  # as drafted, and since
def test_ome_0_6_is_read_and_a_later_version_is_called_unsupported(path, output):
    axes = [{"name": name, "type": "space", "unit": "nanometer"} for name in "vu"]
    parts = [{"type": "scale", "scale": [2, 3]}, {"type": "translation", "translation": [8, 0]}]
    own = {"type": "sequence", "transformations": parts, "output": output}
    multiscale = {
        "coordinateSystems": [
            {"name": "atlas", "axes": [{"name": "a"}, {"name": "b"}]},
            {"name": "physical", "axes": axes},
        ],
        "datasets": [{"path": "s0", "coordinateTransformations": [own]}],
        "coordinateTransformations": [{"type": "rotation", "rotation": [[0, 1], [-1, 0]]}],
    }
    group = zarr.create_group(path)
    group.create_array("s0", data=(samples := noise((5, 6))))
    group.attrs["ome"] = {"version": "0.6", "multiscales": [multiscale]}
    source = open_source(path)
    assert_array_equal(pixels(source)[0, 0], samples)
    assert source.details.tags["calibration"] == {
        "y": {"scale": 2, "translation": 8, "unit": "nanometer"},
        "x": {"scale": 3, "unit": "nanometer"},
    }
    assert source.notices == ("these OME coordinate transformations are not carried: rotation",)
    group.attrs["ome"] = {"version": "1.0", "multiscales": [{"datasets": {"s0": {}}}]}
    with pytest.raises(InputError, match=r"OME-Zarr 1\.0 is not supported"):
        open_source(path)


def test_bioformats2raw(path):
    zarr.create_group(path, zarr_format=2, attributes={"bioformats2raw.layout": 3})
    save_ome(path / "0", 2, noise((4, 5, 6)))
    assert open_source(path).variable == "0/0"
    save_ome(path / "1", 2, noise((4, 7, 6)))
    assert open_source(path, Selection("1")).header.axes.image == (7, 6)


@pytest.mark.parametrize(
    ("shape", "dtype", "cause"),
    [
        ((3, 4), "complex64", "complex64"),
        ((3, 4), str, "not brightness"),
        ((0, 4), "uint8", "no pixels"),
        ((4,), "uint8", "two dimensions"),
        ((10**12, 10**12), "uint8", "absurd"),
    ],
)
def test_arrays_that_are_no_image(path, shape, dtype, cause):
    zarr.create_array(path, shape=shape, dtype=dtype, chunks=(2,) * len(shape))
    with pytest.raises(InputError, match=rf"in\.zarr: .*{cause}"):
        open_source(path)


@pytest.mark.parametrize("text", ["", "{", "[]", json.dumps({"node_type": "array"})])
def test_damaged_metadata(path, text):
    path.mkdir()
    (path / "zarr.json").write_text(text)
    with pytest.raises(InputError, match=r"in\.zarr: "):
        open_source(path)


def test_an_unreadable_neighbour_is_only_reported(path):
    save(path, v=(("y", "x"), noise((3, 4))), notes=("n", [1]))
    (path / "notes/zarr.json").write_text("{")
    assert open_source(path).notices == ("other variables are not carried: 'notes'",)
    shutil.rmtree(path / "v")
    with pytest.raises(InputError, match="damaged"):
        open_source(path)


def test_folders_that_are_no_store(tmp_path, path):
    with pytest.raises(InputError, match="not a zarr store"):
        open_source(tmp_path)
    assert list(tmp_path.iterdir()) == []
    zarr.create_array(path, data=noise((3, 4)))
    with pytest.raises(InputError, match=r"did you mean .*in\.zarr"):
        open_source(tmp_path)
    with pytest.raises(InputError, match="give the folder"):
        open_source(path / "zarr.json")


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"zarr_format": 2, "compressors": {"id": "blosc"}}, "1.1.0"),
        ({"compressors": zarr.codecs.BloscCodec()}, "c/1/1/0"),
        ({"compressors": zarr.codecs.BloscCodec(), "shards": (1, 20, 40)}, "c/1/1/0"),
    ],
)
def test_a_blosc_chunk_that_is_cut_short(path, options, key):
    stack = noise((2, 30, 40))
    zarr.create_array(path, data=stack, chunks=(1, 20, 40), **options)
    source = open_source(path, Selection(dims=("t", "y", "x")))
    assert_array_equal(pixels(source)[:, 0], stack)
    (path / key).write_bytes((path / key).read_bytes()[:-5])
    with pytest.raises(InputError, match="frame 1"):
        pixels(source)


def test_damaged_absent_and_vanished_chunks(path):
    zarr.create_array(path, data=noise((30, 40)))
    source = open_source(path)
    (path / "c/0/0").write_bytes(b"junk")
    with pytest.raises(InputError, match="rows 0:30, columns 0:40"):
        pixels(source)
    shutil.rmtree(path / "c")
    assert open_source(path).absent_chunks() == (1, 1)
    shutil.rmtree(path)
    with pytest.raises(FileNotFoundError):
        pixels(source)


@pytest.mark.filterwarnings("ignore:Both zarr.json")
@pytest.mark.parametrize(
    ("name", "variable", "array"),
    [
        ("zarr/array_blosc_transpose.zarr", None, ""),
        ("zarr/rgb_v2_blosc.zarr", None, ""),
        ("zarr/sharded_array_write_read.zarr", None, "group/array"),
        ("zarr/xcube_cube_level2.zarr", "conc_chl", "conc_chl"),
        ("ome-zarr/2d_dataset_v5.ome.zarr", None, "0"),
        ("ome-zarr/4d_dataset_v5.ome.zarr", None, "0"),
        ("ome-zarr/bf2raw_dataset_v5.ome.zarr", "1", "1/0"),
    ],
)
def test_third_party_stores(shared, tmp_path, name, variable, array):
    path = shared / "formats" / name
    out = convert(open_source(path, Selection(variable)), tmp_path / "out.zarr", tile=300).path
    expected = zarr.open_array(path / array, mode="r")[:]
    image = xr.open_zarr(out).image
    assert_array_equal(image, expected.transpose(2, 0, 1) if "rgb" in name else expected)
    Image.from_zarr(zarr.open_group(out, mode="r"))
    if "xcube" in name:
        assert_array_equal(image.time, xr.open_zarr(path, consolidated=False).time)
