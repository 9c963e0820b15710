import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft

from bigenhance._numerics.cells import Cells
from bigenhance._numerics.poisson import InverseLaplacian


@pytest.mark.parametrize("blur", [32, 256])
@pytest.mark.parametrize("shape", [(1, 1), (1, 90), (2, 90), (70, 1), (61, 75), (900, 600)])
def test_eliminating_down_columns_equals_the_whole_transform(shape, blur):
    plane = np.random.default_rng(0).standard_normal(shape).astype(np.float32)
    y, x = np.ogrid[: shape[0], : shape[1]]
    q = np.maximum(4 - 2 * np.cos(np.pi * y / shape[0]) - 2 * np.cos(np.pi * x / shape[1]), 1e-30)
    expected = fft.idctn(fft.dctn(plane.astype(float)) * -np.expm1(-q * blur**2 / 2) / q)
    kernel = InverseLaplacian()
    result = kernel.apply_near(plane, kernel.near(shape, Cells(shape, shape), blur))
    assert_allclose(result, expected, atol=1e-5 * np.abs(expected).max())
