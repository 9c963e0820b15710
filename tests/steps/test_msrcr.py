import numpy as np
import pytest
from numpy.testing import assert_allclose
from pictures import textured
from scipy import fft, ndimage

import bigenhance


def blurred(plane, sigma):
    """By the Gaussian's own transform, which the mirrored image has too."""
    rows, columns = (np.exp(-((np.pi * sigma * np.arange(n) / n) ** 2) / 2) for n in plane.shape)
    return fft.idctn(fft.dctn(plane, workers=2) * np.outer(rows, columns), workers=2)


def whole_msrcr(image, sigmas=(15, 80, 250), mode="channels", blur=blurred, cap=np.inf):
    """Both variants on the whole image in float64, with codes from 1 to 256."""

    def msr(plane):
        return np.log(plane) - np.mean([np.log(blur(plane, sigma)) for sigma in sigmas], axis=0)

    def balanced(plane):
        ranks = [plane.size // 100, plane.size - 1 - plane.size // 100]
        low, high = np.partition(plane.ravel(), ranks)[ranks]
        return ((plane - low) / (high - low)).clip(0, 1)

    codes = 255 * np.moveaxis(image.astype(float), -1, 0) + 1
    if mode == "channels":
        total = codes.sum(axis=0)
        return np.dstack([balanced(msr(c) * (np.log(125 * c) - np.log(total))) for c in codes])
    intensity = codes.mean(axis=0)
    factor = np.minimum((255 * balanced(msr(intensity)) + 1) / intensity, 256 / codes.max(axis=0))
    return np.dstack((codes * factor.clip(0, cap) - 1).clip(0, 255) / 255)


@pytest.mark.parametrize("mode", ["channels", "intensity"])
@pytest.mark.parametrize("tile", [2048, 47])
def test_a_small_image_against_direct_blurs(mode, tile):
    image = textured((101, 133, 3), np.float32)
    direct = lambda plane, sigma: ndimage.gaussian_filter(plane, sigma, truncate=8)  # noqa: E731
    result = bigenhance.msrcr(image, small=1.5, medium="10%", large=40, mode=mode, tile=tile)
    assert_allclose(result, whole_msrcr(image, (1.5, 10.1, 40), mode, direct), rtol=0, atol=5e-4)


@pytest.mark.parametrize(("channels", "tile"), [(3, 2048), (3, 47), (1, 47)])
def test_max_factor_caps_what_a_pixel_is_multiplied_by(channels, tile):
    image = textured((101, 133, 3), np.float32)[..., :channels]
    image[:, :60] *= 0.1
    result = bigenhance.msrcr(image, mode="intensity", max_factor=3, tile=tile)
    assert_allclose(result, whole_msrcr(image, mode="intensity", cap=3), rtol=0, atol=5e-4)
    assert np.abs(result - whole_msrcr(image, mode="intensity")).max() > 0.2
    with pytest.raises(bigenhance.InputError, match="needs 'mode: intensity'"):
        bigenhance.msrcr(image, max_factor=3)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["channels", "intensity"])
def test_twelve_megapixels_in_tiles(mode):
    """With black beside white, where the logarithm magnifies every error of a blur."""
    image = textured((3000, 4000, 3), np.float32) ** 2
    image[700:1900, 900:2300], image[1200:1500, 1900:3100] = 0, 1
    result = bigenhance.msrcr(image, mode=mode, tile=1000)
    assert np.abs(result - whole_msrcr(image, mode=mode)).max() < 5e-4


def test_the_intensity_variant_keeps_hues_and_constants():
    image = textured((60, 80, 3), np.float32) * [0.5, 0.3, 0.2]
    result = bigenhance.msrcr(image, mode="intensity")
    before, after = (np.angle(x @ np.exp(2j * np.pi * np.arange(3) / 3)) for x in (image, result))
    assert_allclose(after[result.min(axis=2) > 0], before[result.min(axis=2) > 0], atol=2e-3)
    flat = np.full((9, 9, 3), [200, 40, 0], np.uint8)
    assert (bigenhance.msrcr(flat, mode="intensity") == flat).all()
