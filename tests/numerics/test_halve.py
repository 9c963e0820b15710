import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bigenhance._numerics.halve import halve

shapes = st.tuples(st.integers(1, 3), st.integers(1, 9), st.integers(1, 70))


def block_means(samples):
    """Of a masked array, by padding odd edges with masked samples."""
    c, h, w = samples.shape
    padded = np.ma.masked_all((c, h + h % 2, w + w % 2))
    padded[:, :h, :w] = samples
    return padded.reshape(c, (h + 1) // 2, 2, (w + 1) // 2, 2).mean(axis=(2, 4))


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint32"])
@given(shape=shapes)
def test_integers_round_to_nearest(dtype, shape):
    limits = np.iinfo(dtype)
    samples = np.random.default_rng(0).integers(limits.min, limits.max, shape, dtype, True)
    out = halve(samples)
    assert out.dtype == dtype
    assert_array_equal(out, np.rint(block_means(samples).filled(np.nan)))


@pytest.mark.parametrize("dtype", ["float16", "float32"])
@given(shape=shapes)
def test_floats_leave_out_what_is_not_finite(dtype, shape):
    samples = np.random.default_rng(0).choice([0.125, 0.5, 3, np.nan, np.inf], shape).astype(dtype)
    out = halve(samples)
    assert out.dtype == dtype
    expected = block_means(np.ma.masked_invalid(samples))
    assert_array_equal(out, np.where(expected.mask, samples[:, ::2, ::2], expected).astype(dtype))


@given(shape=shapes)
def test_nodata_is_left_out(shape):
    samples = np.random.default_rng(0).choice([255, 255, 0, 7, 254], shape).astype("uint8")
    expected = block_means(np.ma.masked_equal(samples, 255))
    assert_array_equal(halve(samples, 255), np.rint(expected.filled(255)))


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_valid_samples_never_average_to_nodata(dtype):
    mean = halve(np.array([[[4, 6]]], dtype), 5).item()
    assert mean != 5
    assert 4 <= mean <= 6


def test_the_top_of_a_64_bit_range_does_not_wrap():
    assert halve(np.full((1, 2, 2), 2**63 - 1)).item() >= 2**63 - 1024


def test_any_strides():
    interleaved = np.random.default_rng(0).integers(0, 255, (5, 7, 3), "uint8").transpose(2, 0, 1)
    assert_array_equal(halve(interleaved), halve(interleaved.copy()))


@pytest.mark.parametrize("module", ["_numerics.halve", "_formats.tiff.lzw"])
def test_kernels_need_no_folder_to_cache_in(module):
    nowhere = "import numba.core.caching as c; c.CacheImpl._locator_classes = []"
    subprocess.run([sys.executable, "-c", f"{nowhere}; import bigenhance.{module}"], check=True)
