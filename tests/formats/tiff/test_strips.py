import zlib
from collections import deque

import imagecodecs
import numpy as np
import pytest
import tifffile
from formats.pictures import interleaved, noise
from memory import peak_memory
from numpy.testing import assert_array_equal

import bigenhance
from bigenhance._errors import InputError
from bigenhance._formats import open_source
from bigenhance._formats.tiff import lzw as tiff_lzw
from bigenhance._formats.tiff import segments as tiff_segments
from bigenhance._numerics.windows import Window


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(tiff_segments, "HUGE_STRIP", 100)
    monkeypatch.setattr(tiff_segments, "_PIECE", 3000)
    return tmp_path / "in.tif"


def streamed(source, rows=7):
    image = source.header.axes.image
    bands = source.stream(0, list(Window.whole(image).split((rows, image[1]))))
    return np.concatenate(list(bands), axis=1).transpose(1, 2, 0)


@pytest.mark.parametrize("compression", ["zlib", "lzw"])
@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("uint8", {"rowsperstrip": 101}),
        ("uint16", {"rowsperstrip": 40, "predictor": True, "byteorder": ">"}),
        ("float32", {"rowsperstrip": 101, "predictor": True, "byteorder": ">"}),
    ],
)
def test_layouts(path, compression, planar, dtype, options):
    image = noise((101, 53, 3), dtype)
    stored, config = (image.transpose(2, 0, 1), "separate") if planar else (image, "contig")
    tifffile.imwrite(
        path, stored, photometric="rgb", planarconfig=config, compression=compression, **options
    )
    source = open_source(path)
    assert_array_equal(
        interleaved(source), tifffile.imread(path).transpose((1, 2, 0) if planar else (0, 1, 2))
    )
    assert_array_equal(streamed(source), image)


@pytest.mark.parametrize("bits", [1, 10, 12])
def test_packed_min_is_white(path, bits):
    image = noise((70, 53), "uint16") % 2**bits
    digits = (image[..., None] >> np.arange(bits)[::-1] & 1).astype("uint8")
    rows = np.packbits(digits.reshape(70, -1), axis=1)
    tifffile.imwrite(path, rows, compression="zlib", photometric="miniswhite", metadata=None)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[0].tags["ImageWidth"].overwrite(53)
        tiff.pages[0].tags["BitsPerSample"].overwrite(bits)
    assert_array_equal(streamed(open_source(path))[..., 0], 2**bits - 1 - image)


def test_lzw_of_long_flat_runs():
    data = bytes(20_000_000) + noise((9000,)).tobytes()
    assert b"".join(tiff_lzw.decode(iter([imagecodecs.lzw_encode(data)]))) == data


def test_memory_stays_within_the_claim(path):
    image = noise((2000, 2000)) // 64
    tifffile.imwrite(path, image, compression="zlib", rowsperstrip=2000)
    source = open_source(path)
    source.reader.read(0, Window(0, 0, 1, 1))
    bands = list(Window.whole((2000, 2000)).split((50, 2000)))
    peak = peak_memory(lambda: deque(source.stream(0, bands), maxlen=0))
    assert peak < image.nbytes / 10


def test_other_codecs_claim_the_whole_strip(path):
    tifffile.imwrite(path, noise((300, 400)), compression="zstd", rowsperstrip=300)
    source = open_source(path)
    assert source.stream is None
    assert source.read_memory > 2 * 300 * 400


@pytest.mark.parametrize("damage", [lambda d: d[:-900], lambda d: d[:900] + b"??" + d[902:]])
def test_damage_is_found(path, damage):
    data = damage(zlib.compress(noise((70, 53)).tobytes()))
    tifffile.imwrite(path, iter([data]), shape=(70, 53), dtype="uint8", compression="zlib")
    with pytest.raises(InputError, match="cannot be decoded"):
        streamed(open_source(path))


def test_a_run_inflates_the_strip_once(path, monkeypatch):
    image, inflate, calls = noise((1100, 200, 3)), tiff_segments._inflated, []
    tifffile.imwrite(path, image, compression="zlib", rowsperstrip=1100)
    monkeypatch.setattr(tiff_segments, "_inflated", lambda data: calls.append(1) or inflate(data))
    out = path.with_name("out.tif")
    bigenhance.run(
        {"input": {"path": str(path)}, "steps": [], "output": {"path": str(out), "tile": 128}}
    )
    assert_array_equal(tifffile.imread(out), image)
    assert len(calls) == 1
