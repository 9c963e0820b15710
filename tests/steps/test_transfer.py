import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from pictures import textured
from reels import write_reel
from running import pixels
from skimage import color

import bigenhance

CODES = np.arange(1024, dtype=np.float32).reshape(32, 32)


def test_cineon_has_its_landmarks():
    light = bigenhance.transfer(CODES / 1023, from_="cineon").ravel()
    # Black, an 18% grey card, white, and the brightest code, as Kodak defined them.
    assert_allclose(light[[95, 470, 685, 1023]], [0, 0.18, 1, 13.52], atol=0.005)


def test_srgb_agrees_with_scikit_image():
    image = textured((20, 30, 3), np.float32) ** 3
    grey = image[..., :1].repeat(3, axis=-1)
    assert_allclose(
        bigenhance.transfer(grey, from_="srgb")[..., 0], color.rgb2xyz(grey)[..., 1], atol=1e-6
    )
    back = bigenhance.transfer(bigenhance.transfer(image, from_="srgb"), to="srgb")
    assert_allclose(back, image, atol=1e-6)


def test_log_to_linear_and_back_loses_no_code(tmp_path, client):

    codes = (CODES * 64).astype(np.uint16)
    zarr.create_array(tmp_path / "in.zarr", data=codes)
    steps = [{"transfer": {"from": "cineon"}}, {"transfer": {"to": "cineon"}}]
    bigenhance.run({"steps": steps}, tmp_path / "in.zarr", tmp_path / "o.zarr", client=client)
    assert_array_equal(pixels(tmp_path / "o.zarr"), codes)


def test_metadata_that_described_the_old_samples_goes(tmp_path, client):
    tifffile.imwrite(
        tmp_path / "in.tif", textured((9, 9, 3)), iccprofile=b"old", description="kept"
    )
    pipeline = {"steps": [{"transfer": {"from": "srgb"}}]}
    record = bigenhance.run(pipeline, tmp_path / "in.tif", tmp_path / "out.tif", client=client)
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert (file.pages[0].iccprofile, file.pages[0].description) == (None, "kept")
    assert "icc_profile is left out" in record["notices"][0]

    write_reel(tmp_path / "reel", [textured((9, 9, 3), np.uint16) >> 6])
    pipeline = {"steps": [{"transfer": {"from": "cineon"}}]}
    bigenhance.run(pipeline, tmp_path / "reel/000001.dpx", tmp_path / "out.dpx", client=client)
    assert (tmp_path / "out.dpx").read_bytes()[801] == 2  # linear


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_inversion_and_doing_nothing_are_exact(dtype):
    image = textured((20, 30, 4), dtype) | 1
    inverted = bigenhance.transfer(image, invert=True)
    assert_array_equal(inverted, np.dstack([~image[..., :3], image[..., 3]]))
    assert_array_equal(bigenhance.transfer(image), image)


def test_missing_samples_stay_missing():
    image = np.array([[0.5, np.nan], [np.inf, 0.2]], np.float32)
    result = bigenhance.transfer(image, from_="cineon", to="srgb")
    assert_array_equal(result[[0, 1], [1, 0]], [np.nan, np.inf])
