"""Colour management, against conversions that are computed here from the spaces' definitions."""

import imagecodecs
import numpy as np
import pytest
import tifffile
from faded import STOCKS, colour_error, to_light, to_values
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, PngImagePlugin
from running import command, slowly
from skimage import data

import bigenhance
from bigenhance._numerics import profiles

D65, SRGB = (0.3127, 0.329), [(0.64, 0.33), (0.3, 0.6), (0.15, 0.06)]
WIDE = [(0.708, 0.292), (0.17, 0.797), (0.131, 0.046)]  # of Rec. 2020
SPACES = {"wide": (WIDE, 1.8), "linear": (SRGB, 1.0)}
PICTURE = STOCKS["red"].faded(data.coffee()[::4, ::4] / 255)


def to_xyz(primaries):
    *columns, white = (np.array([x, y, 1 - x - y]) / y for x, y in (*primaries, D65))
    return np.transpose(columns) * np.linalg.solve(np.transpose(columns), white)


def profile(name):
    primaries, gamma = SPACES[name]
    points = [n for point in primaries for n in (*point, 1)]
    return imagecodecs.cms_profile("rgb", whitepoint=(*D65, 1), primaries=points, gamma=gamma)


def stored_in(name, values):
    primaries, gamma = SPACES[name]
    light = to_light(values) @ np.linalg.solve(to_xyz(primaries), to_xyz(SRGB)).T
    return np.rint(65535 * light.clip(0, 1) ** (1 / gamma)).astype(np.uint16)


def seen(name, samples):
    primaries, gamma = SPACES[name]
    return to_values(
        (samples / 65535) ** gamma @ np.linalg.solve(to_xyz(SRGB), to_xyz(primaries)).T
    )


@pytest.fixture
def run(tmp_path, client):
    """Runs a pipeline on samples with a profile. Gives the samples, the profile and the record."""
    names = iter(range(99))

    def run(pipeline, samples, icc, *settings):
        source, output = (tmp_path / f"{next(names)}.tif" for _ in range(2))
        tifffile.imwrite(source, samples, iccprofile=icc)
        record = bigenhance.run(pipeline, source, output, set=settings, client=client)
        with tifffile.TiffFile(output) as written:
            return written.asarray(), written.pages[0].iccprofile, record

    return run


@pytest.mark.parametrize("name", SPACES)
@pytest.mark.parametrize(
    "pipeline",
    ["faded-slide", "uneven-document", "log-negative", *slowly("haze", "color-negative")],
)
def test_a_job_gives_one_picture_in_any_space_and_keeps_the_profile(run, pipeline, name):
    result, icc, _ = run(pipeline, stored_in(name, PICTURE), own := profile(name))
    assert colour_error(bigenhance.enhance(PICTURE, pipeline), seen(name, result)) < 0.3
    assert icc == own


def test_colours_outside_srgb_are_not_clipped_and_untouched_pixels_keep_their_bits(run):
    samples = np.random.default_rng(0).integers(65536, size=(40, 50, 3), dtype=np.uint16)
    managed = {"input": {"color": "managed"}}
    assert_array_equal(run(managed | {"steps": []}, samples, profile("wide"))[0], samples)
    samples[:] = 6000, 45000, 9000
    result, *_ = run(managed | {"steps": [{"grade": {"lights": -12}}]}, samples, profile("wide"))
    assert_allclose((result / samples) ** 1.8, 0.5, atol=0.03)


def test_the_papers_methods_take_stored_values_with_a_notice_where_it_matters(run):
    samples = stored_in("linear", PICTURE)
    result, _, record = run("equalize", samples, profile("linear"))
    assert_array_equal(result, bigenhance.equalize(samples))
    assert "input.color: managed" in " ".join(record["notices"])
    result, _, record = run("haze", samples, imagecodecs.cms_profile("srgb"))
    assert_array_equal(result, bigenhance.enhance(samples, "haze"))
    assert "input.color" not in " ".join(record["notices"])


def test_output_profile_converts_all_of_the_image_and_tags_it(run, tmp_path):
    settings = "output.profile=srgb", "input.region=[10, 10, 50, 50]"
    result, icc, record = run("copy", stored_in("wide", PICTURE), profile("wide"), *settings)
    assert_allclose(result / 65535, PICTURE, atol=0.002)
    assert "sRGB" in profiles.name_of(icc) == record["output"]["profile"]
    (file := tmp_path / "wide.icc").write_bytes(profile("wide"))
    result, icc, _ = run("copy", result, None, f"output.profile={file}")
    assert_allclose(result, stored_in("wide", PICTURE), atol=130)
    assert icc == file.read_bytes()
    assert "sRGB" in command("info", tmp_path / "1.tif").stdout


def test_bad_profiles_are_named(run, tmp_path):
    samples = stored_in("wide", PICTURE)
    result, _, record = run("haze", samples, b"not a profile" * 20)
    assert_array_equal(result, bigenhance.enhance(samples, "haze"))
    assert "taken for sRGB" in " ".join(record["notices"])
    (file := tmp_path / "grey.icc").write_bytes(imagecodecs.cms_profile("gray", gamma=2.2))
    with pytest.raises(bigenhance.InputError, match="not an ICC profile for RGB"):
        run("copy", samples, None, f"output.profile={file}")
    with pytest.raises(bigenhance.InputError, match="cannot describe linear"):
        run({"steps": [{"transfer": {"from": "srgb"}}]}, samples, None, "output.profile=srgb")


def test_a_grey_png_is_converted_by_its_gamma(tmp_path, client):
    (chunks := PngImagePlugin.PngInfo()).add(b"gAMA", (100_000).to_bytes(4))
    ramp = np.arange(256, dtype=np.uint8).reshape(16, 16)
    Image.fromarray(ramp).save(tmp_path / "a.png", pnginfo=chunks)
    bigenhance.run(
        "copy", tmp_path / "a.png", tmp_path / "b.png", set="output.profile=srgb", client=client
    )
    result = Image.open(tmp_path / "b.png")
    assert_allclose(result, 255 * to_values(ramp / 255), atol=0.51)
    assert "gamma" not in result.info
    assert result.info["icc_profile"][16:20] == b"GRAY"


def test_tables_do_what_littlecms_does(monkeypatch):
    space = profiles.Space(profile("wide"), 3)
    values = np.random.default_rng(0).uniform(0.02, 1, (3, 9, 99)).astype(np.float32)
    light = space.to_light(values)
    back = space.from_light(light)
    monkeypatch.setattr(profiles, "_tables", lambda space: None)
    assert_allclose(space.to_light(values), light, atol=1e-5)
    assert_allclose([space.from_light(light), back], [values, values], atol=2e-4)


def test_an_opened_file_keeps_its_profile_until_it_is_converted(run, tmp_path):
    expected, icc, _ = run("haze", stored_in("linear", PICTURE), profile("linear"))
    result = bigenhance.enhance(scan := bigenhance.open(tmp_path / "0.tif"), "haze")
    assert_allclose(result, expected, atol=1)
    assert result.encoding["icc_profile"] == icc
    assert "icc_profile" not in bigenhance.enhance(scan, "copy", set="output.profile=srgb").encoding


@pytest.mark.parametrize("name", ["a.dpx", "a.exr", *slowly("a.mkv")])
def test_a_format_that_holds_no_profile_names_the_way_out(tmp_path, client, name):
    tifffile.imwrite(
        scan := tmp_path / "a.tif", stored_in("wide", PICTURE), iccprofile=profile("wide")
    )
    record = bigenhance.run("copy", scan, tmp_path / name, client=client)
    assert "set output.profile: srgb" in " ".join(record["notices"])
