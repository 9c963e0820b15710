"""The page of one output, read as text."""

import json
import re
import shutil

import imagecodecs
import numpy as np
import pytest
import tifffile
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from object_store import SECRET, bucket, copy_files, object_store  # noqa: F401
from pictures import textured
from PIL import Image, ImageOps
from reels import write_reel
from report_pages import assert_counts, enhance, figures, images, part, report, text
from running import contents, pixels

import bigenhance
from bigenhance import InputError
from bigenhance._cluster import hosts as _site
from bigenhance._cluster.hosts import Cluster
from bigenhance._numerics.windows import Window
from bigenhance._storage import storage
from bigenhance._views.report import charts, single
from bigenhance._views.report.pictures import Size, upright


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr("bigenhance._engine.surveys._PIECE", 3 * 150**2)


@pytest.fixture
def made(scan, tmp_path):
    return enhance(scan[0], tmp_path / "out.tif"), tmp_path / "report.html"


@pytest.mark.parametrize(
    ("suffix", "read", "white"),
    [
        ("zarr", pixels, 65535),
        ("tif", tifffile.imread, 65535),
        ("png", imagecodecs.imread, 65535),
        ("jpg", lambda path: np.asarray(Image.open(path)), 255),
        ("exr", None, 1),
    ],
)
def test_counts_are_those_of_the_whole_image(scan, tmp_path, suffix, read, white):
    if read is None:
        exr = pytest.importorskip("OpenEXR")
        pytest.importorskip("OpenImageIO")

        def read(path):
            return exr.File(str(path)).channels()["RGB"].pixels

    output = enhance(scan[0], tmp_path / f"out.{suffix}", "output.tile=128")
    page = report(output, tmp_path / "report.html")
    found, after = figures(page), read(output)
    assert_counts(found["before"], scan[1], 0, 65535)
    assert_counts(found["after"], after, 0, white)
    assert_allclose(found["after"]["brightness"], after.mean(dtype=float) / white, rtol=1e-12)
    assert f"{(after[..., 1] >= white).mean():.2%}" in text(part(page, "tones"))
    assert "Undamaged" in page


def test_region_range_and_nodata_are_the_runs(tmp_path):
    image = textured((190, 170, 3), np.uint16) // 16
    image[40:70, 30:90, 1] = 0
    tifffile.imwrite(tmp_path / "in.tif", image, rowsperstrip=7, compression="zlib")
    keys = "input.region=[11, 20, 181, 160]", "input.range=[1500, 2500]", "input.nodata=0"
    output = enhance(tmp_path / "in.tif", tmp_path / "out.tif", *keys)
    page = report(output, tmp_path / "report.html")
    before, after = image[11:181, 20:160], tifffile.imread(output)[11:181, 20:160]
    assert_counts(figures(page)["before"], before, 1500, 2500, before > 0)
    # 0 marks a missing sample, so what was clipped to black is 1.
    assert figures(page)["after"]["black"] == (after == 1).sum(axis=(0, 1)).tolist() != [0] * 3
    assert "1,800 missing or transparent samples" in page


def test_floats_leave_out_nan_and_transparent_pixels(tmp_path):
    image = textured((90, 170, 4), np.float32) * 3 - 1
    image[..., 3], image[:20, :, 3], image[50, 7, 0] = 1, 0, np.nan
    tifffile.imwrite(tmp_path / "in.tif", image, photometric="rgb", extrasamples=["unassalpha"])
    output = enhance(tmp_path / "in.tif", tmp_path / "out.tif")
    colour = image[20:, :, :3]
    ends = float(np.nanmin(colour)), float(np.nanmax(colour))
    found = figures(report(output, tmp_path / "report.html"))
    assert_counts(found["before"], colour, *ends, np.isfinite(colour))
    assert_counts(found["after"], tifffile.imread(output)[20:, :, :3], 0, 1, np.isfinite(colour))


def test_a_selected_stack_is_paired_frame_by_frame(tmp_path):
    levels = np.arange(6, dtype=np.uint8).reshape(2, 3, 1, 1) * 40
    stack = xr.DataArray(np.broadcast_to(levels, (2, 3, 9, 11)), dims=("z", "t", "y", "x"))
    xr.Dataset({"a": stack * 0, "b": stack}).to_zarr(tmp_path / "in.zarr", consolidated=False)
    output = enhance(tmp_path / "in.zarr", tmp_path / "out.zarr", "input.variable=b", steps=())
    for side in figures(report(output, tmp_path / "report.html")).values():
        assert_allclose(side["brightness"], levels.ravel() / 255)


def test_crops_are_the_very_pixels_of_telling_places(tmp_path):
    image = np.full((520, 650), 128, np.uint8)
    image[:128, 384:512] = np.random.default_rng(0).integers(60, 200, (128, 128))
    image[384:512, :128], image[384:512, 512:640] = 10, 240
    Image.fromarray(image).save(tmp_path / "in.png")
    output = enhance(tmp_path / "in.png", tmp_path / "out.png", "output.tile=256")
    page, after = report(output, tmp_path / "report.html"), np.asarray(Image.open(output))
    wanted = {
        "A Most detail": (64, 448),
        "B Darkest": (448, 64),
        "C Brightest": (448, 576),
        "D Where tiles meet": (256, 256),
    }
    for title, (row, column) in wanted.items():
        crop = part(page, f"crop-{title[0]}")
        place = re.search(title + r" rows (\d+).(\d+), columns (\d+).(\d+)", text(crop))
        top, bottom, left, right = map(int, place.groups())
        assert (top + 64 <= row <= bottom - 63, left + 64 <= column <= right - 63) == (True, True)
        window = np.s_[top : bottom + 1, left : right + 1]
        assert_array_equal(images(crop), [image[window], after[window]])


@pytest.mark.parametrize("orientation", range(1, 9))
def test_marks_turn_with_the_picture(orientation):
    picture = Image.new("L", (200, 100))
    picture.paste(255, (20, 30, 60, 40))
    picture.getexif()[0x0112] = orientation
    turned = ImageOps.exif_transpose(picture)
    left, top, width, height = upright(Window(30, 20, 40, 60), (100, 200), orientation)
    box = np.array([left, top, left + width, top + height]) * (turned.size * 2) / 100
    assert_allclose(box, turned.getbbox())


def test_a_reel_has_its_brightness_and_cuts(tmp_path):
    pytest.importorskip("OpenImageIO")
    picture = textured((24, 32, 3), np.uint16) // 128
    reel = np.stack([picture + 9 * n + 300 * (n >= 3) for n in range(7)])
    source = write_reel(tmp_path / "reel", reel, first=101) / "%06d.dpx"
    keys = "temporal.window=3", "temporal.cuts=[104]"
    enhance(source, tmp_path / "out" / "%06d.dpx", *keys)
    moved = source.parent.rename(tmp_path / "moved")
    page = report(tmp_path / "out", tmp_path / "report.html", input=str(moved))
    assert_counts(figures(page)["before"], reel, 0, 1023)
    assert_allclose(figures(page)["before"]["brightness"], reel.mean(axis=(1, 2, 3)) / 1023)
    assert min(figures(page)["after"]["white"]) > 0
    assert "A new shot starts at frame 104." in page
    assert f'class="cut" x1="{300 / 7:.1f}%"' in page
    assert f"Flicker {9 / 1023:.2%} →" in text(page)
    assert re.search("Frame 102 shot 1.*Frame 106 shot 2", text(part(page, "frames")))
    with pytest.raises(InputError, match="inside the input"):
        report(tmp_path / "out", moved / "report.html", input=str(moved))


def test_a_long_timeline_keeps_a_flash_of_one_frame():
    brightness = np.full(100_000, 0.2)
    brightness[54_321], brightness[:500] = 0.6, np.nan
    chart = charts.line_chart([brightness])
    points = np.array(re.findall(r"([\d.]+) (-?[\d.]+)", chart.paths[0]), float)
    assert len(points) <= 2 * charts.WIDTH
    assert chart.levels[-1] == (0, 60)
    assert_allclose(points[points[:, 1].argmin()], [0.54321 * charts.WIDTH, 0], atol=0.1)


def test_an_input_that_is_gone_moved_or_changed(scan, made, tmp_path):
    moved = scan[0].rename(tmp_path / "moved.tif")
    page = report(*made)
    assert "is not there" in part(page, "no-before")
    assert figures(page)["before"] is None
    assert len(images(part(page, "overview"))) == 1

    page = report(*made, input=str(moved))
    assert "Its SHA-256 is the recorded one" in page
    assert len(images(part(page, "overview"))) == 2

    moved.write_bytes(moved.read_bytes().replace(b"tifffile.py", b"tifffile.PY"))
    page = report(*made, input=str(moved))
    assert "is not the recorded input: its SHA-256" in part(page, "no-before")
    assert figures(page)["before"] is None


def test_damage_is_told_and_does_not_stop_the_page(scan, tmp_path):
    output = enhance(scan[0], tmp_path / "out.zarr", "output.tile=128")
    shards = sorted(path for path in (output / "image" / "c").rglob("*") if path.is_file())
    shards[1].unlink()
    assert "rows 0:128, columns 128:210" in part(report(output, tmp_path / "r.html"), "faults")
    shards[0].write_bytes(b"rubbish")
    page = report(output, tmp_path / "r.html")
    assert "no pictures or figures" in part(page, "faults")
    assert part(page, "provenance")


def test_a_damaged_pyramid_is_done_without(tmp_path, monkeypatch):
    monkeypatch.setattr(single, "_OVERVIEW", Size(130, 10**6))
    tifffile.imwrite(tmp_path / "in.tif", textured((40, 520)))
    output = enhance(tmp_path / "in.tif", tmp_path / "out.zarr")
    sound = images(part(report(output, tmp_path / "r.html"), "overview"))
    next(path for path in (output / "s1/image/c").rglob("*") if path.is_file()).write_bytes(b"?")
    page = report(output, tmp_path / "r.html")
    assert "s1" in part(page, "faults")
    assert abs(images(part(page, "overview"))[1].mean() - sound[1].mean()) < 1


def test_the_whole_record_is_there_and_a_damaged_one_is_refused(made):
    sidecar = made[0].with_name("out.tif.provenance.json")
    record = json.loads(sidecar.read_text())
    shown = re.search(r'(?s)<pre id="record".*?</pre>', report(*made))[0]
    assert json.loads(text(shown)) == record
    del record["output"]["tile_sha256"]
    sidecar.write_text(json.dumps(record))
    with pytest.raises(InputError, match=r"damaged record.*tile_sha256"):
        report(*made)


def test_only_our_own_report_is_ever_replaced(scan, made, tmp_path):
    output, page = made
    ours = report(output, page)
    report(output, page)
    page.write_text(ours + "<p>Signed off</p>", encoding="utf-8")
    (tmp_path / "notes.html").write_text("<!DOCTYPE html>mine")
    (tmp_path / "link.html").symlink_to(page)
    (tmp_path / "store").mkdir()
    (tmp_path / "store" / "zarr.json").write_text("{}")
    (tmp_path / "alias").symlink_to(tmp_path / "store")
    shutil.copy(scan[0], tmp_path / "scan.html")
    before = contents(tmp_path)
    for name, reason in {
        "scan.tif": "must end in .html",
        "out.tif": "must end in .html",
        "scan.html": "not even --overwrite",
        "notes.html": "not even --overwrite",
        "link.html": "not even --overwrite",
        "alias/deep/report.html": "is inside",
        "out.tif.partial/report.html": "is inside",
        "out.tif/report.html": "is not a folder",
    }.items():
        with pytest.raises(InputError, match=reason):
            report(output, tmp_path / name, overwrite=True)
    with pytest.raises(InputError, match="has been edited"):
        report(output, page)
    assert contents(tmp_path) == before
    assert "Signed off" not in report(output, page, overwrite=True)


def test_only_a_large_image_starts_a_cluster_and_it_counts_alike(made, monkeypatch):
    started, session = [], Cluster.session
    monkeypatch.setattr(Cluster, "session", lambda *given: started.append(None) or session(*given))
    here = figures(report(*made))
    assert not started
    monkeypatch.setattr(_site, "_WORTH_A_CLUSTER", 0)
    assert figures(report(*made)) == here
    assert started


def test_from_a_bucket_to_a_bucket(bucket, scan, tmp_path):  # noqa: F811
    source, page = storage.locate(f"{bucket}/scan.tif"), storage.locate(f"{bucket}/report.html")
    storage.write_bytes(source, scan[0].read_bytes())
    made = enhance(scan[0], tmp_path / "out" / "a.tif")
    output = storage.locate(f"{bucket}/out/a.tif")
    copy_files((path, output.parent / path.name) for path in made.parent.iterdir())
    bigenhance.report(output, page, input=source)
    shown = storage.read_bytes(page).decode()
    assert_counts(figures(shown)["before"], scan[1], 0, 65535)
    assert SECRET not in shown
    bigenhance.report(f"{bucket}/out/{{stem}}.tif", page)
    assert "1 undamaged" in storage.read_bytes(page).decode()
