import re
import struct

import numpy as np
import pytest
import tifffile
from formats.pictures import convert, interleaved, noise, pixels
from formats.runs import run, stretched
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageSequence

from bigenhance._errors import InputError
from bigenhance._formats import open_source
from bigenhance._formats.base import Selection
from bigenhance._numerics.windows import Window


@pytest.fixture
def path(tmp_path):
    return tmp_path / "in.tif"


def faded(shape, dtype="uint8"):
    return (noise(shape) // 4 + 90).astype(dtype)


def retag(path, old, new):
    """Change the value of a 16-bit field to one that tifffile would not write."""
    before, after = (struct.pack("<HHIH", code, 3, 1, value) for code, value in (old, new))
    assert path.read_bytes().count(before) == 1
    path.write_bytes(path.read_bytes().replace(before, after))


@pytest.mark.parametrize(("flag", "model"), [(1, 34892), (1, 2), (0, 2)])
def test_the_picture_in_a_subifd_is_read_and_its_thumbnail_named(path, flag, model):
    picture = noise((40, 60, 3), "uint16")
    with tifffile.TiffWriter(path) as tiff:
        about = [(274, "H", 1, 6), (271, "s", 0, "Maker")]
        tiff.write(noise((4, 6)), subfiletype=flag, subifds=1, extratags=about, metadata=None)
        tiff.write(picture, photometric="rgb", metadata=None)
    retag(path, (262, 2), (262, model))
    source = open_source(path)
    assert_array_equal(interleaved(source), picture)
    assert source.details.tags == {"orientation": 6, "make": "Maker"}
    assert "'page 1' (6 x 4)" in source.notices[-1]
    assert_array_equal(pixels(open_source(path, Selection("page 1")))[0, 0], noise((4, 6)))


def test_mosaic_data_is_refused_by_name_though_it_has_a_large_preview(path):
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(noise((40, 60, 3)), subfiletype=1, subifds=1)
        tiff.write(noise((40, 60), "uint16"), photometric="cfa")
    with pytest.raises(InputError, match=r"mosaic camera raw.*dcraw"):
        open_source(path)


@pytest.mark.parametrize("keys", [{}, {"imagej": True}, {"imagej": True, "byteorder": ">"}])
def test_a_stack_with_one_header(path, keys):
    stack = noise((12, 6, 7), "uint16")
    tifffile.imwrite(path, stack, truncate=True, **keys)
    source = open_source(path)
    assert_array_equal(pixels(source).reshape(stack.shape), stack)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="cut short"):
        open_source(path)


@pytest.mark.parametrize("link", [8, 10**6])
def test_a_link_that_leads_nowhere_costs_only_a_notice(path, link):
    tifffile.imwrite(path, noise((9, 11)))
    with tifffile.TiffFile(path) as tiff:
        place = tiff.pages.next_page_offset
    with path.open("r+b") as file:
        file.seek(place)
        file.write(struct.pack("<I", link))
    source = open_source(path)
    assert_array_equal(pixels(source)[0, 0], noise((9, 11)))
    assert "link to page 2 leads nowhere" in source.notices[0]


def booklet(path, pages, **keys):
    with tifffile.TiffWriter(path) as tiff:
        for number, page in enumerate(pages, start=1):
            turn = [(274, "H", 1, number)]
            tiff.write(page, resolution=(100 * number,) * 2, extratags=turn, **keys)


@pytest.mark.parametrize(
    ("route", "settings"),
    [
        (["out.tif"], ["output.tile=32"]),
        (["out.tif"], ["output.pyramid=true", "output.tile=256"]),
        pytest.param(["between.zarr", "out.tif"], [], marks=pytest.mark.slow),
        (["out/%d.tif"], ["output.tile=128"]),
    ],
)
def test_each_page_keeps_its_size_and_tags(client, path, route, settings):
    wide = 600 if "output.pyramid=true" in settings else 140
    pages = [faded((40, wide)), faded((20, wide // 2)), faded((41, 33))]
    booklet(path, pages)
    source = path
    for name in route:
        run(client, source, source := path.parent / name, *settings)
    assert open_source(source).header.axes.shape == (3, 41, wide, 2)
    files = sorted(source.parent.glob("?.tif")) or [source]
    count = 0
    for file in files:
        with Image.open(file) as picture:
            for page in ImageSequence.Iterator(picture):
                count += 1
                assert (page.tag_v2.get(274, 1), page.tag_v2[282]) == (count, 100 * count)
    found = [page.asarray() for file in files for page in tifffile.TiffFile(file).pages]
    assert count == 3
    for before, after in zip(pages, found, strict=True):
        assert_allclose(after, stretched(before), atol=0.51)


def test_pages_of_other_depths_and_colours_are_widened(client, path):
    cover, text = noise((20, 30, 3)), noise((22, 30)) > 127
    booklet(path, [cover, noise((20, 28), "uint16"), text], subfiletype=2, metadata=None)
    assert "all become 16-bit colour" in run(client, path, path.with_name("out.tif"), steps=[])
    with tifffile.TiffFile(path.with_name("out.tif")) as tiff:
        found = [page.asarray() for page in tiff.pages]
    assert_array_equal(found[0], cover.astype(int) * 257)
    assert_array_equal(found[1], np.dstack([noise((20, 28), "uint16")] * 3))
    assert_array_equal(found[2], np.dstack([~text * 65535] * 3))  # stored as min-is-white


@pytest.mark.parametrize("colours", [1, 3])
def test_an_extra_sample_passes_through_unless_asked_for(client, path, colours):
    image, out = faded((9, 11, colours + 1)), path.with_name("out.tif")
    layers = [(37724, 7, 8, b"Adobe Ph")] * (colours == 1)
    model = "rgb" if colours == 3 else "minisblack"
    tifffile.imwrite(path, image, photometric=model, extrasamples=[0], extratags=layers)
    assert "input.extra_channels: enhance" in run(client, path, out)
    assert_array_equal(tifffile.imread(out)[..., -1], image[..., -1])
    assert_allclose(tifffile.imread(out)[..., :-1], stretched(image)[..., :-1], atol=0.51)
    assert convert(open_source(path), path.with_name("a.zarr")).header.passed == (colours,)
    assert "extra_ch" not in run(client, path, out, "input.extra_channels=enhance", overwrite=True)
    assert_allclose(tifffile.imread(out), stretched(image), atol=0.51)


def test_bands_stay_bands(path):
    tifffile.imwrite(path, noise((9, 11, 4)), photometric="minisblack", planarconfig="contig")
    assert open_source(path).header.colours == [0, 1, 2, 3]
    tifffile.imwrite(path, noise((9, 11, 4)), photometric="rgb", extrasamples=[0])
    path.with_suffix(".tfw").write_text("1\n0\n0\n-1\n5\n7\n")
    assert open_source(path).header.colours == [0, 1, 2, 3]


def test_infrared_that_is_flagged_as_a_mask_hides_nothing(path):
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(noise((9, 11, 3), "uint16"), metadata=None)
        tiff.write(noise((9, 11), "uint16"), subfiletype=2, metadata=None)
    flags = (struct.pack("<HHII", 254, 4, 1, flag) for flag in (2, 4))
    path.write_bytes(path.read_bytes().replace(*flags))
    source = open_source(path)
    assert (source.header.alpha, source.header.axes.frames) == (None, 1)
    assert "'page 2' (11 x 9)" in source.notices[0]


DIRECTORY = st.fixed_dictionaries(
    {
        "size": st.sampled_from([(32, 48), (32, 48), (16, 24), (8, 12), (33, 47), (5, 40)]),
        "samples": st.sampled_from([(1, []), (1, []), (3, []), (4, [0]), (4, [2]), (2, [0])]),
        "dtype": st.sampled_from(["uint8", "uint8", "uint16", "float32"]),
        "flag": st.sampled_from([0, 0, 2, 2, 1, 4]),
        "tiled": st.booleans(),
    }
)


@settings(max_examples=150)
@given(
    st.lists(st.tuples(DIRECTORY, st.lists(DIRECTORY, max_size=2)), min_size=1, max_size=4),
    st.booleans(),
)
def test_every_directory_is_read_or_named(tmp_path, pages, shaped):
    path, random, written = tmp_path / "in.tif", np.random.default_rng(0), {}
    with tifffile.TiffWriter(path) as tiff:
        for number, (page, below) in enumerate(pages, start=1):
            for place, one in enumerate([page, *below]):
                (count, extras), keys = one["samples"], {}
                samples = random.integers(1, 256, (*one["size"], count)).astype(one["dtype"])
                if one["flag"] == 4:
                    samples, keys = samples[..., :1] > 99, {"photometric": "mask"}
                elif count > 1:
                    model = "rgb" if count > 2 else "minisblack"
                    keys = {"photometric": model, "extrasamples": extras, "planarconfig": "contig"}
                tiff.write(
                    samples.squeeze(),
                    subfiletype=one["flag"],
                    subifds=None if place else len(below),
                    tile=(16, 16) if one["tiled"] else None,
                    metadata={} if shaped else None,
                    **keys,
                )
                written[f"page {number}" + f".{place}" * bool(place)] = samples, one["flag"]

    source = open_source(path)
    frames = pixels(source).transpose(0, 2, 3, 1)
    named = set(re.findall(r"'(page [\d.]+)'", " ".join(source.notices)))
    white = 1 if frames.dtype.kind == "f" else np.iinfo(frames.dtype).max

    def is_read(samples):
        height, width, count = samples.shape
        parts = frames[:, :height, :width]
        if samples.dtype == bool and source.header.alpha_kind == "mask":
            parts = [*parts, *(parts[..., -1:] > 0)]
        elif samples.dtype.kind == frames.dtype.kind == "u":
            samples = samples.astype(int) * (white // np.iinfo(samples.dtype).max)
        return any(np.array_equal(part[..., :count], samples) for part in parts)

    read = {name for name, (samples, _) in written.items() if is_read(samples)}
    assert len(read) >= len(frames)
    assert not read & named
    for name in written.keys() - read - named:  # only a flagged, smaller copy may go unsaid
        samples, flag = written[name]
        aspects = {written[n][0].shape[1] / written[n][0].shape[0] for n in read}
        assert flag == 1
        assert samples.size < frames[0].size
        assert any(abs(samples.shape[1] / samples.shape[0] - aspect) < 0.1 for aspect in aspects)
    for name in sorted(named)[:1]:
        alone = open_source(path, Selection(name))
        samples = alone.reader.read(0, Window.whole(alone.header.axes.image))
        assert_array_equal(
            samples[: written[name][0].shape[2]].transpose(1, 2, 0), written[name][0]
        )


def test_a_page_that_was_taken_out_of_a_stack_with_its_description(path):
    Image.fromarray(noise((9, 11))).save(path, description='{"shape": [12, 9, 11]}')
    source = open_source(path)
    assert_array_equal(pixels(source)[:, 0], [noise((9, 11))])
    assert "1 of the 12 planes" in source.notices[0]
