"""``grade`` and its export, against OpenColorIO."""

import numpy as np
import PyOpenColorIO as ocio
import pytest
import tifffile
from faded import to_light
from numpy.testing import assert_allclose, assert_array_equal
from pictures import textured
from report_pages import enhance
from running import command

import bigenhance
from bigenhance._views.export import write_grade

KEYS = {"slope": [1.13, 0.92, 1], "offset": [-0.04, 0, 0.061], "power": [1, 0.8, 1.3]}
TRIM = {**KEYS, "saturation": 1.37, "lights": [2, 0, -1]}
IMAGE = textured((40, 50, 3), np.uint16)


def through(transform, image):
    transform.setStyle(ocio.CDL_ASC)
    processor = ocio.Config.CreateRaw().getProcessor(transform)
    colours = np.array(image, np.float32, order="C")
    processor.getOptimizedCPUProcessor(ocio.OPTIMIZATION_NONE).applyRGB(colours)
    return colours


@pytest.mark.parametrize("saturation", [0, 1, 1.8])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
def test_it_is_opencolorios_cdl(saturation, dtype):
    image, top = textured((41, 53, 3), dtype), 1 if dtype == np.float32 else np.iinfo(dtype).max
    expected = through(ocio.CDLTransform(**KEYS, sat=saturation), image / top)
    result = bigenhance.grade(image, **KEYS, saturation=saturation, tile=32)
    assert_allclose(result / top, expected, atol=1e-6 + (top > 1) * 0.5 / top)


def test_grey_is_graded_as_rgb_and_one_number_serves_all_channels():
    grey = textured((30, 30), np.float32)
    transform = ocio.CDLTransform(KEYS["slope"], [0.02] * 3, [1.2] * 3, 1.5)
    expected = through(transform, np.dstack([grey] * 3)).mean(axis=2)
    result = bigenhance.grade(grey, slope=KEYS["slope"], offset=0.02, power=1.2, saturation=1.5)
    assert_allclose(result, expected, atol=1e-6)


def test_a_light_is_a_fortieth_in_density_and_comes_before_the_cdl():
    greys = np.linspace(0.1, 0.7, 7, dtype=np.float32).reshape(7, 1, 1) * np.ones(3, np.float32)
    lit = bigenhance.grade(greys, lights=[12, 0, -2.5])
    assert_allclose(
        np.log10(to_light(lit) / to_light(greys)), 0 * greys + [0.3, 0, -0.0625], atol=1e-5
    )
    both = bigenhance.grade(greys, lights=[12, 0, -2.5], **KEYS)
    assert_allclose(both, through(ocio.CDLTransform(**KEYS), lit), atol=1e-6)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"slope": [1, 1]}, "grade.slope must be a number from 0 to 1000 or a list of 3"),
        ({"slope": [1, -1, 1]}, "grade.slope.* must be a number from 0"),
        ({"power": 0}, "grade.power must be a number above 0"),
        ({"lights": "warm"}, "grade.lights must be a number from -50 to 50"),
    ],
)
def test_a_bad_key_is_named(keys, words):
    with pytest.raises(bigenhance.InputError, match=words):
        bigenhance.grade(IMAGE, **keys)


def test_other_channels_are_refused():
    with pytest.raises(bigenhance.InputError, match="grey or RGB, but the image has 5"):
        bigenhance.grade(np.zeros((5, 9, 9), np.uint8), dims=list("cyx"))


def graded(folder, *settings, steps=({"grade": TRIM},), image=IMAGE):
    tifffile.imwrite(folder / "in.tif", image)
    return enhance(folder / "in.tif", folder / "out.tif", *settings, steps=steps)


@pytest.mark.parametrize("name", ["a.cc", "a.ccc"])
@pytest.mark.parametrize("image", [textured((40, 50, 3)), textured((40, 50))], ids=["rgb", "grey"])
def test_lut_reads_the_export_to_the_same_pixels_with_no_input(tmp_path, name, image):
    output = graded(tmp_path, image=image)
    (tmp_path / "in.tif").unlink()
    for _ in range(2):  # it replaces its own file
        done = command("export", output, "-o", tmp_path / name)
    assert "1 correction, exactly" in done.stdout
    assert not done.stderr
    assert_array_equal(bigenhance.lut(image, file=str(tmp_path / name)), tifffile.imread(output))


def test_each_shot_gets_its_correction(tmp_path):
    frames = [textured((40, 50, 3), seed=n // 3) for n in range(9)]
    for n, frame in enumerate(frames, 101):
        tifffile.imwrite(tmp_path / f"f{n}.tif", frame)
    shots = (
        "shots=[{frames: [104, 106], set: {grade: {lights: -3}}}, {frames: [109, 109], steps: []}]"
    )
    output = enhance(tmp_path / "f%d.tif", tmp_path / "out/%d.tif", shots, steps=[{"grade": TRIM}])
    with pytest.raises(bigenhance.InputError, match=r"3 grades.* ends in \.ccc"):
        write_grade(str(output), str(tmp_path / "a.cc"), None, False)
    write_grade(str(output), file := str(tmp_path / "a.ccc"), None, False)

    listed = list(ocio.CDLTransform.CreateGroupFromFile(file))
    ranges = [(101, 103), (104, 106), (107, 108), (109, 109)]
    for correction, (first, last) in zip(listed, ranges, strict=True):
        assert correction.getFirstSOPDescription() == f"frames {first} to {last}"
        result = bigenhance.lut(frames[last - 101], file=file, id=correction.getID())
        assert_array_equal(result, tifffile.imread(tmp_path / f"out/{last}.tif"))
    assert_array_equal(result, frames[-1])


def test_what_a_cdl_leaves_out_is_named(tmp_path, caplog):
    output = graded(tmp_path, steps=["equalize", {"grade": {**TRIM, "strength": 0.5}}])
    [line] = write_grade(str(output), file := str(tmp_path / "a.cc"), None, False)
    assert "only the step grade" in line
    assert "leaves out equalize, grade.strength" in caplog.text
    assert_allclose(bigenhance.lut(IMAGE, file=file), bigenhance.grade(IMAGE, **TRIM), atol=1)


@pytest.mark.parametrize(
    ("steps", "words"), [(["equalize"], "made without it"), (["grade"] * 2, "2 grade steps")]
)
def test_a_run_that_is_no_cdl_is_refused(tmp_path, steps, words):
    with pytest.raises(bigenhance.InputError, match=words):
        write_grade(str(graded(tmp_path, steps=steps)), str(tmp_path / "a.cc"), None, False)
    assert not (tmp_path / "a.cc").exists()
