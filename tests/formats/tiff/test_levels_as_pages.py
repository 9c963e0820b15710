"""``output.pyramid: pages``, as bigenhance and Debian's OpenSlide and IIPImage read it."""

import base64
import io
import os
import shutil
import socket
import subprocess

import numpy as np
import pytest
import tifffile
from formats.pictures import header_of, noise, pixels, waves, write
from formats.runs import run
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms
from running import absent

import bigenhance
from bigenhance._formats import open_source
from bigenhance._formats.base import Details, Options
from bigenhance._numerics.halve import halve
from bigenhance._numerics.windows import Window

PAGES = Options(pyramid="pages")
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
IIPSRV = "/usr/lib/iipimage-server/iipsrv.fcgi"
JPEG_ERROR = 6  # levels, at the default quality, on ``waves``
SERVED_ERROR = 8  # IIPImage serves only JPEG, and subsamples its chroma


def need(*programs):
    if missing := [name for name in programs if not shutil.which(name)]:
        absent(f"needs {missing[0]}")


def output_of(*words, **keys):
    command = [*map(str, words)]
    return subprocess.run(
        command, check=True, capture_output=True, stdin=subprocess.DEVNULL, timeout=60, **keys
    ).stdout


def slide(path, size, compression):
    """Write a pyramid, and give its four levels as (y, x, c)."""
    frames = waves((1, 3, *size))
    write(path, frames, tile=512, options=Options(pyramid="pages", compression=compression))
    levels = [frames[0]]
    for _ in range(3):
        levels.append(halve(levels[-1]))
    return [level.transpose(1, 2, 0) for level in levels]


def test_the_pages_are_read_as_one_image_with_levels(tmp_path):
    out, frames = tmp_path / "out.tif", noise((1, 3, 301, 1101), "uint16")
    tags = {"icc_profile": base64.b64encode(PROFILE).decode(), "description": "A map"}
    write(out, frames, details=Details(tags=tags), tile=512, options=PAGES)
    with tifffile.TiffFile(out) as tiff:
        assert [page.imagewidth for page in tiff.pages] == [1101, 551, 276, 138]
        assert all(page.is_tiled and not page.subifds for page in tiff.pages)
        assert {page.iccprofile for page in tiff.pages} == {PROFILE}
    source, wanted = open_source(out), frames[0]
    assert_array_equal(pixels(source), frames)
    assert (source.details.tags, source.notices, len(source.levels(0))) == (tags, (), 3)
    for level in source.levels(0):
        wanted = halve(wanted)
        assert_array_equal(level.read(Window.whole(level.image)), wanted)


@pytest.mark.parametrize(
    ("name", "frames", "words"), [("out.tif", 2, "stack of 2 pages"), ("out.ome.tif", 1, "OME")]
)
def test_a_stack_is_refused(tmp_path, name, frames, words):
    with pytest.raises(bigenhance.InputError, match=words):
        write(tmp_path / name, noise((frames, 1, 9, 300)), options=PAGES)
    assert not any(tmp_path.iterdir())


def test_each_frame_of_a_sequence_has_its_own_levels(tmp_path, client):
    tifffile.imwrite(tmp_path / "in.tif", noise((2, 9, 600)), photometric="minisblack")
    run(client, tmp_path / "in.tif", tmp_path / "out/%d.tif", "output.pyramid=pages")
    for frame in range(2):
        with tifffile.TiffFile(tmp_path / f"out/{frame}.tif") as tiff:
            assert [page.imagewidth for page in tiff.pages] == [600, 300, 150]


def test_one_ome_image_keeps_its_pixel_size(tmp_path, client):
    about = {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.25}
    tifffile.imwrite(tmp_path / "in.tif", noise((9, 600, 3)), ome=True, metadata=about)
    run(client, tmp_path / "in.tif", tmp_path / "out.tif", "output.pyramid=pages")
    before, after = open_source(tmp_path / "in.tif"), open_source(tmp_path / "out.tif")
    assert after.details.tags["calibration"] == before.details.tags["calibration"]
    assert (after.header.axes.frames, len(after.levels(0)), after.notices) == (1, 2, ())


def test_a_mask_becomes_alpha_and_has_no_pages(tmp_path, client):
    frames = noise((1, 4, 9, 600))
    frames[0, 3] = 255 * (frames[0, 3] > 50)
    write(tmp_path / "in.tif", frames, header_of(frames, alpha=3, alpha_kind="mask"), tile=256)
    notices = run(client, tmp_path / "in.tif", tmp_path / "out.tif", "output.pyramid=pages")
    assert "mask as alpha" in notices
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        assert [page.shape for page in tiff.pages] == [(9, 600, 4), (5, 300, 4), (3, 150, 4)]
        assert_array_equal(tiff.pages[0].asarray()[..., 3], frames[0, 3])


@pytest.mark.parametrize("compression", ["none", "deflate", "lzw", "zstd", "jpeg"])
def test_openslide_sees_every_level(tmp_path, compression):
    need("openslide-show-properties", "openslide-write-png")
    # OpenSlide places rows in the first level's pixels, and interpolates unless sides halve evenly.
    levels = slide(out := tmp_path / "out.tif", (600, 1096), compression)
    properties = output_of("openslide-show-properties", out, text=True)
    assert "openslide.vendor: 'generic-tiff'" in properties
    assert f"openslide.level-count: '{len(levels)}'" in properties
    for number, level in enumerate(levels):
        height, width, _ = level.shape
        assert f"openslide.level[{number}].width: '{width}'" in properties
        output_of("openslide-write-png", out, 0, 0, number, width, height, tmp_path / "level.png")
        with Image.open(tmp_path / "level.png") as picture:
            seen = np.asarray(picture.convert("RGB"), int)
        assert_allclose(seen, level, atol=JPEG_ERROR * (compression == "jpeg"), rtol=0)


@pytest.fixture
def iipimage(tmp_path):
    """Gives the body of IIPImage's answer to a query about a file in ``tmp_path``."""
    need(IIPSRV, "cgi-fcgi")
    with socket.create_server(("127.0.0.1", 0)) as listener, socket.socket() as no_cache:
        no_cache.bind(("127.0.0.1", 0))  # refuses; the default is any memcached on this machine
        settings = {
            "FILESYSTEM_PREFIX": f"{tmp_path}/",
            "LOGFILE": os.devnull,
            "MEMCACHED_SERVERS": f"127.0.0.1:{no_cache.getsockname()[1]}",
        }
        address = f"127.0.0.1:{listener.getsockname()[1]}"

        def ask(query):
            request = {"REQUEST_METHOD": "GET", "QUERY_STRING": query}
            answer = output_of(shutil.which("cgi-fcgi"), "-bind", "-connect", address, env=request)
            return answer.partition(b"\r\n\r\n")[2]

        # A FastCGI server takes its listening socket as standard input.
        with subprocess.Popen([IIPSRV], stdin=listener, env=settings) as server:
            yield ask
            server.kill()


@pytest.mark.parametrize("compression", ["none", "deflate", "lzw", "zstd", "jpeg"])
def test_iipimage_serves_every_level(tmp_path, iipimage, compression):
    levels = slide(tmp_path / "out.tif", (603, 1101), compression)
    assert iipimage("FIF=out.tif&OBJ=Resolution-number").split() == [b"Resolution-number:4"]
    for resolution, level in enumerate(reversed(levels)):
        for number, window in enumerate(Window.whole(level.shape[:2]).split((256, 256))):
            tile = iipimage(f"FIF=out.tif&QLT=100&JTL={resolution},{number}")
            seen = np.asarray(Image.open(io.BytesIO(tile)), int)
            assert_allclose(seen, level[window.slices], atol=SERVED_ERROR, rtol=0)
