"""``input.mask`` decides what is measured, and nothing else."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from pictures import textured
from PIL import Image

import bigenhance

IMAGE = textured((90, 120, 3)) // 2 + 40
WHITE = np.hypot(*np.ogrid[-1:1:90j, -1:1:120j]) < 0.9


def mask_file(folder, white=WHITE):
    Image.fromarray(white.astype(np.uint8) * 255).save(folder / "mask.png")
    return {"file": str(folder / "mask.png")}


def masked(image, step, mask):
    return bigenhance.enhance(image, {"steps": [step], "input": {"mask": mask}})


@pytest.mark.parametrize("step", ["color_balance", "equalize", "unfade"])
def test_what_lies_under_its_black_changes_nothing_else(tmp_path, step):
    noise = np.random.default_rng(0).integers(256, size=IMAGE.shape, dtype=np.uint8)
    spoilt, mask = np.where(WHITE[..., np.newaxis], IMAGE, noise), mask_file(tmp_path)
    assert_array_equal(masked(spoilt, step, mask)[WHITE], masked(IMAGE, step, mask)[WHITE])


def test_a_small_mask_is_stretched_and_all_of_the_image_is_graded(tmp_path):
    mask = mask_file(tmp_path, np.array([[1, 1, 0]]))
    result = masked(IMAGE, {"color_balance": {"saturation": 0}}, mask)
    low, high = (end(IMAGE[:, :80], axis=(0, 1)).astype(float) for end in (np.min, np.max))
    assert_allclose(result, (255 * (IMAGE - low) / (high - low)).clip(0, 255), atol=0.51)


def test_a_black_mask_is_refused_and_a_changed_one_is_another_pipeline(tmp_path, client):
    with pytest.raises(bigenhance.InputError, match="nowhere white"):
        masked(IMAGE, "equalize", mask_file(tmp_path, WHITE < 0))
    tifffile.imwrite(scan := tmp_path / "scan.tif", IMAGE)
    pipeline = {"steps": ["equalize"], "input": {"mask": mask_file(tmp_path)}}
    bigenhance.run(pipeline, scan, tmp_path / "out.tif", client=client)
    mask_file(tmp_path, ~WHITE)
    with pytest.raises(bigenhance.InputError, match="mask"):
        bigenhance.run(pipeline, scan, tmp_path / "out.tif", client=client)
