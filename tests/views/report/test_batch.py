"""The page of a batch, read as text."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from pictures import textured
from PIL import Image
from report_pages import enhance, images, part, report, text

from bigenhance import InputError
from bigenhance._views.report import batch, pictures
from bigenhance._views.report.outputs import Failure, Outputs, find_outputs
from bigenhance._views.report.page import render

NAMES = ["a/2.tif", "a/10.tif", "b/2.tif", "b/3.zarr"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    root = tmp_path_factory.mktemp("batch")
    for seed, name in enumerate(NAMES):
        source = (root / "in" / name).with_suffix(".tif")
        source.parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(source, textured((40, 60, 3), np.uint16, seed))
        enhance(source, root / "out" / name)
    failure = {"input": "in/b/4.tif", "output": f"{root}/out/b/4.tif", "error": "it is cut short"}
    (root / "out" / "bigenhance-failures.json").write_text(json.dumps({"failures": [failure]}))
    return root


def rows(page):
    return [text(row) for row in re.findall(r"<tr><th><bdi>.*", part(page, "outputs"))]


@pytest.mark.parametrize(
    ("asked", "names", "failures"),
    [
        ("out", NAMES, 1),
        ("out/**", NAMES, 1),
        ("out/{folder}/{stem}.tif", NAMES[:3], 1),
        ("out/*/*.zarr", NAMES[3:], 0),
        ("out/a/{name}", NAMES[:2], 0),
        ("out/b", NAMES[2:], 1),
    ],
)
def test_a_folder_a_glob_or_a_template(finished, asked, names, failures):
    found = find_outputs(f"{finished}/{asked}")
    assert found.paths == [finished / "out" / name for name in names]
    assert len(found.failures) == failures


@pytest.mark.parametrize("asked", ["in", "out/*.png", "nowhere/{stem}.tif"])
def test_no_outputs_is_an_error(finished, asked):
    with pytest.raises(InputError, match="no outputs of bigenhance"):
        find_outputs(f"{finished}/{asked}")


def test_thumbnails_shares_and_failures(finished, tmp_path, monkeypatch):
    page = report(finished / "out", tmp_path / "report.html")
    assert "in/b/4.tif it is cut short" in text(part(page, "failures"))
    assert "4 undamaged" in page
    before, after = (tifffile.imread(finished / side / NAMES[0]) for side in ("in", "out"))
    assert f"→ {(after == 0).mean(axis=(0, 1)).max():.2%}" in rows(page)[0]
    shown = images(part(page, "thumbnails"))
    assert len(shown) == 8
    for thumbnail, image in zip(shown, (before, after), strict=False):
        assert abs(thumbnail.mean() - image.mean() / 257) < 1
        assert abs(thumbnail.std() / (image.std() / 257) - 1) < 0.1
    monkeypatch.setattr(batch, "_LARGE", 0)
    assert rows(report(finished / "out", tmp_path / "report.html")) == rows(page)


def test_moved_inputs_are_told_apart_by_their_folders(finished, tmp_path):
    moved = shutil.copytree(finished / "in", tmp_path / "moved")
    shutil.copy(moved / "a/2.tif", moved / "a/10.tif")
    page = report(finished / "out", tmp_path / "report.html", input=str(moved))
    assert ["no before" in row for row in rows(page)] == [False, True, False, False]


def test_no_damage_stops_the_page(finished, tmp_path):
    out = shutil.copytree(finished / "out", tmp_path / "out")
    for name in ("cut", "lost", "odd"):
        for suffix in ("", ".provenance.json", ".sha256"):
            shutil.copy(out / f"a/2.tif{suffix}", out / f"{name}.tif{suffix}")
    (out / "cut.tif").write_bytes((out / "cut.tif").read_bytes()[:300])
    (out / "lost.tif").unlink()
    (out / "odd.tif.provenance.json").write_text('{"format": "bigenhance-provenance"}')
    (out / "a/10.tif.provenance.json").write_text("{")
    (out / "b/3.zarr/zarr.json").unlink()
    (out / "stopped.tif.partial").mkdir()
    (out / "foreign.png").write_bytes(b"")
    (out / "loop").symlink_to(out)
    (out / "bigenhance-failures.json").write_text("[")
    page = report(out, out / "report.html")
    unsound = [row.split()[0] for row in rows(page) if "not sound" in row]
    assert unsound == ["a/10.tif", "b/3.zarr", "cut.tif", "lost.tif", "odd.tif", "stopped.tif"]
    assert len(images(part(page, "thumbnails"))) == 4
    assert "is unfinished" in part(page, "faults")
    assert re.search("failures.json cannot be read.*foreign.png", text(part(page, "notices")))


def test_the_page_of_ten_thousand_is_under_20_mb_at_worst(finished):
    noise = np.random.default_rng(0).integers(0, 2, (256, 256, 3), np.uint8) * 255
    thumbnail = pictures._within(Image.fromarray(noise), batch.THUMBNAIL)
    most = batch.THUMBNAIL.bytes * 4 // 3
    assert len(thumbnail.url) <= most
    thumbnail = replace(thumbnail, url="x" * most)

    real, long = batch.examine_member(finished / "out" / NAMES[0], None), '"' * 250
    worst = replace(real, fault=long, no_before=long, before=(1e-5, 1e-5), after=(1 - 1e-5,) * 2)
    members = [real, *(replace(worst, path=finished / f"{n}{long}") for n in range(9_999))]
    members[7777] = replace(members[7777], before=(0, 0), after=(1, 1), changed=(9, 1, 0, 0, 0, 0))
    chosen = batch._chosen(members)
    assert len(chosen) == 200
    assert members[7777] in chosen
    assert members[-1] in chosen
    outputs = Outputs(finished, finished, [], [Failure(long, long, long)] * 10_000, [])
    gallery = [(each, [thumbnail] * 2) for each in chosen]
    page = render("batch.html", batch.summary(outputs, members, gallery))
    assert page.count("<tr><th><bdi>") == 10_000
    assert len(page.encode()) < 20e6
