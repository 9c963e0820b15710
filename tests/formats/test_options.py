import numpy as np
import pytest

from bigenhance._formats import plan_sink
from bigenhance._formats.base import Axes, Details, Header, Options

HEADER = Header(Axes(("y", "x"), (40, 50), y=0, x=1), np.dtype(np.uint8))


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("a.png", Options(pyramid=True), "PNG output has no reduced levels"),
        ("%d.jpg", Options(pyramid=True), "JPEG output has no reduced levels"),
        ("a.zarr", Options(pyramid=False), "output.pyramid is for TIFF"),
        ("a.zarr", Options(pyramid="pages"), "zarr output is reduced as its size requires"),
        ("a.png", Options(compression="jpeg"), "output.compression is for TIFF"),
        ("a.tif", Options(compression="jpeg", quality=70), "lossy (output.quality is 70)"),
        ("a.tif", Options(pyramid="pages", compression="zstd"), None),
        ("a.tif", Options(bits=10), "output.bits is for DPX"),
        ("a.png", Options(pyramid=False), None),
        ("a.zarr", Options(pyramid=True), None),
        ("a.tif", Options(pyramid=True, bits=8), None),
    ],
)
def test_an_option_that_a_format_cannot_obey_is_noticed(tmp_path, name, options, words):
    sink = plan_sink(tmp_path / name, HEADER, Details(), 64, tmp_path / "s", options=options)
    assert [words in notice for notice in sink.notices] == ([True] if words else [])
