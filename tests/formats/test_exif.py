import struct

import pytest
from formats.pictures import convert, noise, write
from PIL import Image

from bigenhance._formats import open_source
from bigenhance._formats.base import Details
from bigenhance._formats.encoding import recoded

CAMERA, GPS, INTEROPERABILITY = 34665, 34853, 40965
NOTE = b"Maker\0" + bytes(range(40))


def photograph(path, order="<"):
    exif = Image.Exif()
    exif.endian = order
    exif.update({271: "Cam", 306: "2024:05:01 10:00:00", 318: (0.313, 0.329)})
    exif[CAMERA] = {36867: "1974:07:09 12:00:00", 33434: 0.004, 37500: NOTE, 40961: 65535}
    exif[CAMERA][INTEROPERABILITY] = {1: "R03"}
    exif[GPS] = {1: "N", 2: (48.0, 51.0, 29.5)}
    Image.fromarray(noise((9, 11, 3))).save(path, exif=exif.tobytes(), comment="Box 12, é")
    return path


def fields(path):
    with Image.open(path) as picture:
        exif = picture.getexif()
        camera = {k: v for k, v in exif.get_ifd(CAMERA).items() if k != INTEROPERABILITY}
        first = [exif[code] for code in (271, 306, 318)]
        return first, camera, exif.get_ifd(GPS), exif.get_ifd(INTEROPERABILITY)


@pytest.mark.parametrize(
    ("suffix", "order"),
    [(".jpg", "<"), (".jpg", ">"), (".png", ">"), (".webp", "<"), (".avif", ">")],
)
def test_exif_is_carried_whole_through_every_format(tmp_path, suffix, order):
    source = open_source(photograph(tmp_path / f"in{suffix}", order))
    expected = fields(source.path)
    assert (expected[1][37500], expected[3], source.notices) == (NOTE, {1: "R03"}, ())
    for name in ("a.jpg", "b.png", "c.zarr", "d.tif", "e.jpg"):
        source = convert(source, tmp_path / name)
        assert name == "c.zarr" or fields(source.path) == expected


def test_a_comment_and_the_place_of_a_maker_note_are_kept(tmp_path):
    source = open_source(photograph(tmp_path / "in.jpg"))
    out = convert(convert(source, tmp_path / "a.png"), tmp_path / "out.jpg")
    with Image.open(source.path) as before, Image.open(out.path) as after:
        assert after.info["comment"] == "Box 12, é".encode()
        assert after.info["exif"].index(NOTE) == before.info["exif"].index(NOTE)
    with Image.open(convert(source, tmp_path / "out.tif").path) as picture:
        assert picture.tag_v2[270].encode("latin-1") == "Box 12, é".encode()


def test_a_new_encoding_of_light_drops_the_adobe_rgb_mark(tmp_path):
    details, _ = recoded(open_source(photograph(tmp_path / "in.jpg")).details, "srgb")
    write(tmp_path / "out.jpg", noise((1, 3, 5, 7)), details=details)
    with Image.open(tmp_path / "out.jpg") as picture:
        assert picture.getexif().get_ifd(CAMERA).keys() == {36867, 33434, 37500}


def test_exif_that_a_jpeg_cannot_hold_is_named(tmp_path):
    exif = Image.Exif()
    exif.update({271: "Cam", CAMERA: {37500: bytes(70_000)}})
    Image.fromarray(noise((9, 11))).save(tmp_path / "in.png", exif=exif)
    details = Details(tags=open_source(tmp_path / "in.png").details.tags)
    assert (
        write(tmp_path / "out.jpg", noise((1, 1, 5, 7)), details=details)
        .notices[0]
        .endswith("exif")
    )
    assert open_source(tmp_path / "out.jpg").details.tags == {"make": "Cam"}


def test_a_damaged_directory_loses_only_itself(tmp_path):
    data = photograph(tmp_path / "in.jpg").read_bytes()
    at = data.index(struct.pack("<HHI", GPS, 4, 1)) + 8
    (tmp_path / "in.jpg").write_bytes(data[:at] + b"\xff\xff\0\0" + data[at + 4 :])
    source = open_source(tmp_path / "in.jpg")
    assert "34853 is damaged" in source.notices[0]
    assert fields(convert(source, tmp_path / "out.jpg").path)[1][37500] == NOTE
