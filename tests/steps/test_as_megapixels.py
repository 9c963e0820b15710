"""A large image looks as its reduced copy does, and a notice says when to ask for that."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from faded import codes
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage
from skimage import data

import bigenhance
from bigenhance._config.load import load_pipeline
from bigenhance.steps._shared.reduction import size_warning

THREE = ["screened_poisson", "retinex", "msrcr"]
FACTOR, SMALL = 4, data.chelsea()[::3, :450:3]
KEY = {"as_megapixels": SMALL[..., 0].size / 1e6}
SMOOTH = ndimage.zoom(SMALL / 255, (FACTOR, FACTOR, 1), order=1)
LARGE = (SMOOTH + np.random.default_rng(0).normal(0, 0.015, SMOOTH.shape)).clip(0, 1).astype("f4")


def reduced(image):
    return image.reshape(len(image) // FACTOR, FACTOR, -1, FACTOR, 3).mean(axis=(1, 3))


def levels_apart(first, second):
    return 255 * np.abs(first - second).mean()


def detail(image):
    return (image - ndimage.uniform_filter(image, (3, 3, 1))).ravel()


@pytest.mark.parametrize("name", THREE)
def test_it_looks_as_the_copy_does_and_keeps_its_detail(name):
    step = getattr(bigenhance, name)
    result, wanted = step(LARGE, **KEY), step(reduced(LARGE))
    assert levels_apart(reduced(result), wanted) < 2.5
    assert levels_apart(reduced(step(LARGE)), wanted) > 5
    assert np.corrcoef(detail(result), detail(LARGE))[0, 1] > 0.85
    assert detail(result).std() / result.std() > 0.8 * detail(LARGE).std() / LARGE.std()


@pytest.mark.parametrize("name", THREE)
def test_an_edge_within_a_pixel_of_the_copy_stays_sharp(name):
    image = np.full((64, 200), 0.3, np.float32)
    image[:, 99:] = 0.6
    rises = np.diff(getattr(bigenhance, name)(image, as_megapixels=0.0002)[32])
    assert rises[98] > 0.8
    assert np.abs(np.delete(rises, 98)).max() < 0.02


@pytest.mark.parametrize("name", [*THREE, "hue_contrast"])
def test_an_image_that_is_no_larger_is_treated_as_without_the_key(name):
    step = getattr(bigenhance, name)
    assert_array_equal(step(SMALL, **KEY), step(SMALL))


@pytest.mark.parametrize(
    ("name", "keys", "longer"),
    [
        ("ace", {"weight": "gaussian", "sigma": 10}, {"sigma": 20}),
        ("ace", {"weight": "gaussian", "sigma": "10%"}, {}),
        ("screened_poisson", {"normalize": "paper", "lambda_": 0.01}, {"lambda_": 0.0025}),
        ("unfade", {"neutral": (10, 10, 30, 30)}, {}),
    ],
)
def test_other_steps_get_longer_lengths_and_places_stay(name, keys, longer):
    step, quarter = getattr(bigenhance, name), KEY["as_megapixels"] / 4
    assert_array_equal(step(SMALL, **keys, as_megapixels=quarter), step(SMALL, **keys | longer))


@pytest.mark.parametrize("name", THREE)
def test_tiles_and_threads_change_nothing(name):
    step, keys = getattr(bigenhance, name), {"as_megapixels": 0.011, "tile": 130}
    lazy = step(da.from_array(LARGE, (170, 210, 3)), **keys)
    tiled = lazy.compute(num_workers=1)
    assert_allclose(tiled, step(LARGE, as_megapixels=0.011), atol=1e-5)
    assert_array_equal(lazy.compute(num_workers=3), tiled)


@pytest.mark.parametrize("name", THREE)
@pytest.mark.parametrize("kind", ["copy", "enhance", "mask"])
def test_regions_and_masks_act_as_on_the_copy(tmp_path, name, kind):
    def run(image, scale, **keys):
        given = {"region": [scale * n for n in (10, 20, 70, 120)], "outside": kind}
        if kind == "mask":
            given = {"mask": str(tmp_path / "mask.png")}
        return bigenhance.enhance(image, {"input": given, "steps": [{name: keys}]})

    rows, columns = np.indices(SMALL.shape[:2])
    Image.fromarray((rows > 20) & (columns > rows + 30)).save(tmp_path / "mask.png")
    size = 60 * 100 / 1e6 if kind == "copy" else KEY["as_megapixels"]
    result = run(LARGE, FACTOR, as_megapixels=size)
    assert levels_apart(reduced(result), run(reduced(LARGE), 1)) < 2.5


@pytest.mark.parametrize("name", THREE)
def test_a_scope_pools_over_the_copies(name):
    step, reel = getattr(bigenhance, name), np.stack([LARGE, LARGE[::-1] / 2])
    keys = {"scope": "all", "dims": ["t", "y", "x", "c"]}
    wanted = step(np.stack([*map(reduced, reel)]), **keys)
    result = np.stack([*map(reduced, step(reel, **keys, **KEY))])
    assert levels_apart(result, wanted) < 2.5


def test_restraint_holds_back_the_full_size_result():
    result = bigenhance.retinex(LARGE, **KEY)
    halfway = bigenhance.retinex(LARGE, strength=0.5, **KEY)
    assert_allclose(halfway, (LARGE + result) / 2, atol=1e-6)
    kept = bigenhance.retinex(LARGE, keep_hue=True, keep_mean=True, **KEY)
    assert kept.mean() == pytest.approx(LARGE.mean(), abs=0.002)


def test_a_window_is_the_runs_own(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", codes(LARGE))
    pipeline = {"steps": [{"msrcr": KEY}, {"retinex": KEY}], "output": {"tile": 256}}
    bigenhance.run(pipeline, tmp_path / "in.tif", tmp_path / "out.tif")
    window = bigenhance.solve(pipeline, tmp_path / "in.tif").isel(
        y=slice(201, 290), x=slice(3, 300)
    )
    stored = tifffile.imread(tmp_path / "out.tif")[201:290, 3:300]
    assert_array_equal(window.transpose("y", "x", "c"), stored)


def test_a_copy_that_cannot_fit_is_refused():
    huge = da.zeros((400_000, 400_000), dtype="u1", chunks=20_000)
    with pytest.raises(bigenhance.InputError, match=r"does not fit.*lower retinex\.as_megapixels"):
        bigenhance.retinex(huge, as_megapixels=100_000)


@pytest.mark.parametrize(
    ("step", "shape", "noticed"),
    [
        *((name, (3000, 4000), True) for name in THREE),
        *((name, (2000, 3000), False) for name in THREE),
        *(({name: {"as_megapixels": 20}}, (3000, 4000), False) for name in THREE),
        ({"screened_poisson": {"scale": "1%"}}, (3000, 4000), False),
        ({"screened_poisson": {"scale": 350}}, (3000, 4000), False),
        ({"screened_poisson": {"lambda": 0}}, (3000, 4000), False),
        ({"msrcr": {"small": "3%", "medium": "15%", "large": "50%"}}, (3000, 4000), False),
        ({"retinex": {"lower": 0}}, (3000, 4000), False),
        ({"ace": {"weight": "gaussian", "sigma": 25}}, (3000, 4000), True),
        ("ace", (3000, 4000), False),
    ],
    ids=str,
)
def test_which_steps_are_too_fine_for_an_image(step, shape, noticed):
    [step] = load_pipeline({"steps": [step]}).steps
    assert bool(size_warning(step, shape)) == noticed


def test_a_run_gives_the_notice(tmp_path, caplog):
    tifffile.imwrite(tmp_path / "in.tif", np.tile(SMALL[..., 0], (30, 27)))
    bigenhance.run("screened_poisson", tmp_path / "in.tif", tmp_path / "out.tif")
    assert "this one of 12 megapixels" in caplog.text
    assert "'as_megapixels'" in caplog.text
