import base64

import numpy as np
import pytest
import tifffile
from formats.pictures import convert, noise, write
from PIL import Image, ImageCms, PngImagePlugin

from bigenhance._formats import open_source
from bigenhance._formats.base import Details

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = "<x:xmpmeta xmlns:x='adobe:ns:meta/'>Zoë</x:xmpmeta>"
TAGS = {
    "icc_profile": base64.b64encode(PROFILE).decode(),
    "resolution": {"x": 300, "y": 600, "unit": "inch"},
    "orientation": 3,
    "description": "A faded slide",
    "artist": "Ann",
    "copyright": "Public domain",
    "make": "Maker",
    "xmp": XMP,
}
FIELDS = {274: 3, 270: "A faded slide", 315: "Ann", 33432: "Public domain", 271: "Maker"}


def tagged(path):
    exif, text = Image.Exif(), PngImagePlugin.PngInfo()
    exif.update(FIELDS)
    text.add_itxt("XML:com.adobe.xmp", XMP, zip=True)
    options = {
        ".tif": {"tiffinfo": {**FIELDS, 700: XMP.encode()}},
        ".png": {"exif": exif, "pnginfo": text},
        ".jpg": {"exif": exif, "xmp": XMP.encode()},
    }[path.suffix]
    Image.fromarray(noise((9, 11, 3))).save(path, icc_profile=PROFILE, dpi=(300, 600), **options)
    return open_source(path)


@pytest.mark.parametrize("before", [".tif", ".png", ".jpg"])
@pytest.mark.parametrize("after", [".tif", ".png", ".jpg"])
def test_tags_travel_by_way_of_zarr(tmp_path, before, after):
    source = tagged(tmp_path / f"in{before}")
    assert source.details.tags == TAGS
    result = convert(convert(source, tmp_path / "between.zarr"), tmp_path / f"out{after}")
    assert result.details.tags == TAGS
    with Image.open(result.path) as picture:
        assert picture.info["icc_profile"] == PROFILE
        assert [round(n) for n in picture.info["dpi"]] == [300, 600]
        assert picture.info["xmp"] == XMP.encode()
        assert (picture.getexif()[274], picture.getexif()[271]) == (3, "Maker")
        assert (picture.info.get("Author") or picture.getexif()[315]) == "Ann"


@pytest.mark.parametrize("suffix", [".tif", ".png", ".jpg"])
@pytest.mark.parametrize(
    "tags",
    [
        {"description": "Zoë 写真", "copyright": "© Zoë", "model": "Modèle", "title": "é"},
        {"resolution": {"x": 47.5, "y": 47.5, "unit": "cm"}},
        {"resolution": {"x": 2, "y": 1, "unit": None}},
    ],
)
def test_accents_and_units(tmp_path, suffix, tags):
    write(tmp_path / f"out{suffix}", noise((1, 1, 5, 7)), details=Details(tags=tags))
    assert open_source(tmp_path / f"out{suffix}").details.tags == tags


def test_png_colour_chunks_and_text(tmp_path):
    points = [0.3127, 0.329, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06]
    tags = {"gamma": 0.45455, "chromaticities": points, "srgb_intent": 1, "text": {"Reel": "7"}}
    frames, details = noise((1, 3, 5, 7)), Details(tags=tags)
    assert write(tmp_path / "out.png", frames, details=details).notices == ()
    assert open_source(tmp_path / "out.png").details.tags == tags
    with Image.open(tmp_path / "out.png") as picture:
        expected = {"gamma": 0.45455, "chromaticity": tuple(points), "srgb": 1, "Reel": "7"}
        assert picture.info == expected
    assert "gamma" in write(tmp_path / "out.tif", frames, details=details).notices[0]


def test_geotiff_and_iptc_fields(tmp_path):
    fields = {
        33550: ("d", 3, (10.0, 10.0, 0.0)),
        34735: ("H", 8, (1, 1, 0, 1, 1026, 34737, 5, 0)),
        34737: ("s", 0, "Grid|"),
        33723: (7, 8, b"\x1c\x02\x05\x00\x03abc"),
    }
    extra = [(code, *field) for code, field in fields.items()]
    tifffile.imwrite(tmp_path / "in.tif", noise((5, 7)), extratags=extra)
    between = convert(open_source(tmp_path / "in.tif"), tmp_path / "between.zarr")
    with Image.open(convert(between, tmp_path / "out.tif").path) as picture:
        assert {code: picture.tag_v2[code] for code in fields} == {c: v for c, _, _, v in extra}


def test_tiff_tags_that_are_not_carried_are_named(tmp_path):
    target = (337, "s", 0, "offset")
    tifffile.imwrite(tmp_path / "in.tif", np.zeros((4, 4), "u1"), extratags=[target])
    assert open_source(tmp_path / "in.tif").notices == (
        "these TIFF tags are not carried: TargetPrinter",
    )


@pytest.mark.parametrize("channels", [3, 4])
def test_a_colour_tiff_gives_each_notice_once(tmp_path, channels):
    path = tmp_path / "in.tif"
    tifffile.imwrite(
        path, noise((4, 5, channels)), photometric="rgb", extratags=[(337, "s", 0, "offset")]
    )
    if channels == 4:  # leave the fourth sample unexplained, by making ExtraSamples a layout tag
        path.write_bytes(path.read_bytes().replace(b"\x52\x01\x03\0", b"\x54\x01\x03\0", 1))
    notices = open_source(path).notices
    assert notices[0] == "these TIFF tags are not carried: TargetPrinter"
    assert ["taken as alpha" in notice for notice in notices[1:]] == [True] * (channels - 3)


def test_png_leaves_out_a_negative_chromaticity(tmp_path):
    aces = [0.32168, 0.33767, 0.7347, 0.2653, 0.0, 1.0, 0.0001, -0.077]
    details = Details(tags={"chromaticities": aces, "artist": "Ann"})
    sink = write(tmp_path / "out.png", noise((1, 3, 4, 5)), details=details)
    assert "chromaticities" in sink.notices[0]
    assert open_source(tmp_path / "out.png").details.tags == {"artist": "Ann"}
