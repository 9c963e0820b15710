import json

import numpy as np
import pytest
import tifffile
import xarray as xr
from faded import STOCKS, flickering
from pictures import textured
from PIL import Image, ImageDraw
from PIL.PngImagePlugin import PngInfo
from running import contents

import bigenhance
from bigenhance import InputError
from bigenhance._cli.commands import app
from bigenhance._formats.tiff.source import TiffReader
from bigenhance._views.preview import full_size, lettering, reel, stand_in, subject
from bigenhance._views.preview import panels as previews
from bigenhance._views.preview.command import write_preview
from bigenhance.steps._shared.base import Length, Step

KEY = "bigenhance-preview"
LARGE, FACTOR = (1024, 1536), 32  # and a panel of 32 x 48


@pytest.fixture
def look(tmp_path):
    """Previews, and returns the panels by their labels, and the notes."""

    def preview(pipeline, source, *settings, **keys):
        write_preview(pipeline, str(source), str(tmp_path / "look.png"), set=settings, **keys)
        with Image.open(tmp_path / "look.png") as sheet:
            facts = json.loads(sheet.text[KEY])
            panels = {p["label"]: np.asarray(sheet.crop(p["box"])) for p in facts["panels"]}
        return panels, " ".join(facts["notes"])

    return preview


@pytest.fixture
def small(tmp_path):
    tifffile.imwrite(tmp_path / "small.tif", image := textured((45, 67, 3)))
    return tmp_path / "small.tif", image


@pytest.fixture
def shrunk(monkeypatch):
    """Limits under which ``LARGE`` is handled as a gigapixel is."""
    monkeypatch.setattr(previews, "SIDE", LARGE[1] // FACTOR)
    monkeypatch.setattr(previews, "WHOLE_PIXELS", 0)
    monkeypatch.setattr(subject, "WHOLE_PIXELS", 0)
    monkeypatch.setattr(subject, "_BORDER_SIDE", 384)
    monkeypatch.setattr(stand_in, "READ_WHOLE", 0)
    monkeypatch.setattr(full_size, "_PROBE", 64)
    monkeypatch.setattr(full_size, "PROBED_SAMPLES", LARGE[0] * LARGE[1] // 5)


@pytest.fixture(scope="module")
def large():
    """Grey, faded and grainy, with a speck of dust that sets ACE's stretch."""
    scene = np.asarray(Image.fromarray(textured((64, 96), np.float32)).resize(LARGE[::-1]))
    image = 70 + 110 * scene + np.random.default_rng(1).normal(0, 3, LARGE)
    image[701:704, 333:336] = 250
    return image.round().astype(np.uint8)


def means(image, factor=FACTOR):
    return image.reshape(len(image) // factor, factor, -1, factor).mean(axis=(1, 3))


def distance(panel, full):
    return np.sqrt(np.mean((panel[..., 0] - means(full)) ** 2))


def write_pyramid(path, image, of=None, **layout):
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(image, subifds=1, compression="zstd", **(layout or {"tile": (64, 64)}))
        level = means(image if of is None else of, 8)
        tiff.write((level if image.dtype.kind == "f" else level.round()).astype(image.dtype))
    return path


def test_the_command_shows_a_small_image_exactly_and_writes_nothing_else(
    tmp_path, small, monkeypatch
):
    (tmp_path / "p.yaml").write_text(
        "input: {path: small.tif}\nsteps: [ace]\noutput: {path: o.zarr}"
    )
    monkeypatch.chdir(tmp_path)
    app(["preview", "p.yaml"], standalone_mode=False)
    assert {path.name for path in tmp_path.iterdir()} == {"small.tif", "p.yaml", "preview.png"}
    with Image.open(tmp_path / "preview.png") as sheet:
        before, after = (sheet.crop(p["box"]) for p in json.loads(sheet.text[KEY])["panels"])
    np.testing.assert_array_equal(before, small[1])
    np.testing.assert_array_equal(after, bigenhance.ace(small[1]))


@pytest.mark.usefixtures("shrunk")
class TestLargeImages:
    def test_ace_is_close_to_the_full_result_from_a_fifth_of_the_pixels(
        self, look, tmp_path, large, monkeypatch
    ):
        windows, read = [], TiffReader.read
        monkeypatch.setattr(TiffReader, "read", lambda *a: windows.append(a[2]) or read(*a))
        panels, notes = look("ace", write_pyramid(tmp_path / "a.tif", large))
        full = bigenhance.ace(large)
        naive = means(bigenhance.ace(means(large, 8).round().astype(np.uint8)), 4)
        assert distance(panels["after"], full) < 2 < 10 < np.std(naive - means(full))
        assert np.abs(panels["after"][..., 0] - means(full)).max() < 4  # no extreme shows
        assert distance(panels["before"], large) < 0.5
        assert sum(np.prod(window.shape) for window in windows) < 0.25 * large.size
        assert not notes

    @pytest.mark.parametrize(
        ("step", "keys"),
        [
            ("ace", {"weight": "gaussian", "sigma": 200}),
            ("screened_poisson", {"lambda": 1e-5}),
            ("screened_poisson", {"scale": "30%"}),
            ("color_balance", {"saturation": 1}),
            ("ace", {"weight": "gaussian", "sigma": 20, "as_megapixels": 0.01}),
            ("screened_poisson", {"scale": 10, "as_megapixels": 0.005}),
            ("msrcr", {"as_megapixels": 0.005}),
        ],
    )
    def test_lengths_and_tails_match_without_a_pyramid(self, look, tmp_path, large, step, keys):
        tifffile.imwrite(tmp_path / "a.tif", large, rowsperstrip=7, compression="zstd")
        panels, notes = look("ace", tmp_path / "a.tif", f"steps=[{json.dumps({step: keys})}]")
        python = {key.replace("lambda", "lambda_"): value for key, value in keys.items()}
        assert distance(panels["after"], getattr(bigenhance, step)(large, **python)) < 2
        assert not notes

    def test_a_copy_that_is_larger_than_the_preview_gets_a_note(self, look, tmp_path, large):
        path, keys = write_pyramid(tmp_path / "a.tif", large), {"scale": 100, "as_megapixels": 0.1}
        panels, notes = look("ace", path, f"steps=[{json.dumps({'screened_poisson': keys})}]")
        full = means(bigenhance.screened_poisson(large, **keys))
        assert np.corrcoef(panels["after"][..., 0].ravel(), full.ravel())[0, 1] > 0.999
        assert "screened_poisson.as_megapixels is more than a preview has" in notes

    def test_floats_with_gaps_in_a_region(self, look, tmp_path, large):
        image, inside = large * np.float32(4) - 90, np.s_[96:1024, 203:1400]
        image[256:320, 512:640] = np.nan
        path = write_pyramid(tmp_path / "a.tif", image)
        panels, notes = look("ace", path, "input.region=[96, 203, 1024, 1400]")
        low, high = np.nanmin(image[inside]), np.nanmax(image[inside])
        full = ((image - low) / (high - low)).clip(0, 1)
        full[inside] = bigenhance.ace(full[inside])
        assert np.sqrt(np.nanmean((panels["after"][..., 0] - 255 * means(full)) ** 2)) < 2
        assert set(np.unique(panels["after"][8:10, 16:20])) <= {102, 153}
        assert "outside 0..1" in notes

    def test_borders_are_found_and_left_alone(self, look, tmp_path, large):
        image, inside = np.full_like(large, 3), np.s_[128:-64, 160:-96]
        image[inside] = large[inside]
        panels, notes = look("ace", write_pyramid(tmp_path / "a.tif", image), "input.region=auto")
        image[inside] = bigenhance.ace(image[inside])
        assert distance(panels["after"], image) < 2
        assert "near input.region: [128, 160, 960, 1440]" in notes

    def test_thresholds_meet_no_imitated_grain(self, look, tmp_path, large):
        panels, _ = look("horn", write_pyramid(tmp_path / "a.tif", large))
        assert np.corrcoef(panels["after"].ravel(), panels["before"].ravel())[0, 1] > 0.99

    def test_a_halftone_is_doubted(self, look, tmp_path, large):
        dots = np.asarray(Image.fromarray(large).convert("1").convert("L"))
        assert (
            "detail that a reduced copy lacks"
            in look("ace", write_pyramid(tmp_path / "a.tif", dots))[1]
        )

    def test_a_stale_pyramid_is_not_believed(self, look, tmp_path, large, caplog):
        panels, _ = look("ace", write_pyramid(tmp_path / "a.tif", large, of=large // 2))
        assert distance(panels["before"], large) < 0.5
        assert "pyramid does not match" in caplog.text

    @pytest.mark.parametrize(
        ("pipeline", "layout", "words"),
        [
            ("retinex", {}, "retinex thresholds"),
            ("screened_poisson", {}, "screened_poisson at this scale"),
            ("ace", {"rowsperstrip": 1024}, "too slow to sample"),
        ],
    )
    def test_doubts_are_told(self, look, tmp_path, large, caplog, pipeline, layout, words):
        _, notes = look(pipeline, write_pyramid(tmp_path / "a.tif", large, **layout))
        assert words in notes
        assert words in caplog.text


def test_lengths_are_found_by_their_declaration():
    class Blur(Step):
        name = "blur"
        radius: Length = 40.0
        reach: Length | None = None
        share: Length = "5%"
        amount: float = 8.0

    assert Blur().reduced(8) == Blur(radius=5)
    assert Blur(reach=16).reduced(8) == Blur(radius=5, reach=2)
    assert Blur().caveat(8, (1000, 1000)) is None
    assert "blur.share" in Blur().caveat(8, (100, 1000))


def test_a_small_region_is_shown_alone_and_exactly(look, small):
    panels, notes = look("retinex", small[0], "input.region=[3, 5, 20, 31]")
    np.testing.assert_array_equal(panels["after"], bigenhance.retinex(small[1][3:20, 5:31]))
    assert "only input.region" in notes
    assert "thresholds" not in notes


def test_the_input_keys_are_honoured(look, tmp_path):
    image = textured((45, 67), np.uint16) // 16 + 1
    image[:9, :9] = 0
    dataset = xr.Dataset({"a": (("u", "v"), image.T), "b": (("u", "v"), image.T * 0)})
    dataset.to_zarr(tmp_path / "a.zarr", consolidated=False)
    keys = "variable=a", "dims=[x, y]", "range=[0, 4096]", "nodata=0"
    panels, _ = look("ace", tmp_path / "a.zarr", *(f"input.{key}" for key in keys))
    after = bigenhance.ace(image, range=(0, 4096), nodata=0) / 257
    for label, expected in (("before", image / 4096 * 255), ("after", after)):
        assert np.abs(panels[label][..., 0] - expected)[image > 0].max() <= 0.51
        assert set(np.unique(panels[label][:9, :9])) == {102, 153}


def test_frames_and_members_are_chosen(look, tmp_path):
    for folder in ("reel", "other"):
        (tmp_path / folder).mkdir()
        for n in range(8, 13):
            tifffile.imwrite(tmp_path / folder / f"{n}.tif", np.full((9, 11), n, np.uint8))
    (tmp_path / "list.csv").write_text("reel/9.tif\nother/9.tif\nreel/12.tif")

    def shown(source, *settings, **keys):
        panels, notes = look("ace", tmp_path / source, *settings, **keys)
        return panels["before"].max(), "graded alone here" in notes

    assert shown("reel/%d.tif", "temporal.window=3") == (10, False)
    assert shown("reel", "ace.scope=all") == (8, True)
    assert shown("reel", "input.sequence=true", frame=4) == (12, False)
    assert (shown("reel"), shown("*/*.tif", frame=7)) == ((8, False), (10, False))
    assert shown("list.csv", frame=2) == (12, False)
    for source in ("reel", "reel/%d.tif"):
        with pytest.raises(InputError, match="has 5 images; choose from 0 to 4"):
            shown(source, frame=5)


def test_a_reel_is_shown_by_its_shots_as_the_run_grades_them(look, tmp_path, monkeypatch):
    shots = [textured((40, 50, 3), seed=seed) / 255 * np.ones((5, 1, 1, 1)) for seed in range(3)]
    frames = STOCKS["red"].scanned(flickering(np.concatenate(shots)))
    for n, frame in enumerate(frames, 100):
        tifffile.imwrite(tmp_path / f"f{n}.tif", frame)
    settings = ["shots=[{frames: [110, 114], set: {unfade: {strength: 0.5}}}]"]
    labelled = xr.DataArray(frames, {"frame": ("t", np.arange(100, 115))}, list("tyxc"))
    expected = bigenhance.enhance(labelled, "faded-print-reel", set=settings).values
    panels, _ = look("faded-print-reel", tmp_path / "f%d.tif", *settings)
    assert len(panels) == 6
    for first in (0, 5, 10):
        assert (panels[f"before: frames {100 + first} to {104 + first}"] == frames[first + 2]).all()
        assert (panels[f"after: frame {102 + first}"] == expected[first + 2]).all()
    panels, _ = look("faded-print-reel", tmp_path / "f%d.tif", *settings, frame=6)
    assert (panels["after"] == expected[6]).all()

    for name, value in {"_READ_FRAMES": 0, "_STRETCHES": 2, "_STRETCH": 3}.items():
        monkeypatch.setattr(reel, name, value)
    panels, notes = look("faded-print-reel", tmp_path / "f%d.tif")
    assert "only 6 frames were searched" in notes
    assert [*panels][::2] == ["before: frames 102 to 104", "before: frames 110 to 112"]


def test_two_sweeps_make_a_table(look, small):
    sweep = ["color_balance.saturation=1, [0, 20]", "input.range=[0,255],[50,200],null"]
    panels, _ = look("color_balance", small[0], sweep=sweep)
    assert len(panels) == 7
    np.testing.assert_array_equal(
        panels["color_balance.saturation=[0, 20], input.range=[50,200]"],
        bigenhance.color_balance(small[1], saturation=(0, 20), range=(50, 200)),
    )


@pytest.mark.parametrize(
    ("sweep", "words"),
    [
        (["ace.alpha=3,0.5"], "--sweep ace.alpha=0.5"),
        (["ace.alpah=3,4"], "Did you mean 'alpha'"),
        (["ace.alpha=3,,4"], "write KEY=A,B,C"),
        (["ace.alpha"], "write KEY=A,B,C"),
        (["ace.alpha=3", "ace.alpha=4"], "same key twice"),
        (["ace.alpha=3", "ace.cells=4", "ace.levels=5"], "given 3 times"),
        (["ace.alpha=" + "2," * 999 + "2", "ace.cells=" + "2," * 999 + "2"], "limit of 36"),
        (["output.tile=64,128"], "cannot compare"),
        (["cluster.workers=1,2"], "cannot compare"),
        (["input.region=[0,0,9,9],[0,0,99,9]"], "has 45 rows and 67 columns"),
        (["input.nodata=0,300"], "no uint8 sample"),
    ],
)
def test_bad_sweeps_are_refused_before_any_pixel(look, small, monkeypatch, sweep, words):
    monkeypatch.setattr(TiffReader, "read", None)
    with pytest.raises(InputError, match=words):
        look("ace", small[0], sweep=sweep)


@pytest.mark.parametrize("name", ["look.png", "look.JPG"])
def test_only_a_preview_is_replaced_and_an_edited_one_only_if_asked(tmp_path, small, name):
    path = tmp_path / name
    write_preview("ace", str(small[0]), str(path))
    first = path.read_bytes()
    write_preview("equalize", str(small[0]), str(path))
    assert path.read_bytes() != first

    def refused(source, target, words, *settings):
        before = contents(tmp_path)
        with pytest.raises(InputError, match=words):
            write_preview("ace", str(source), str(target), set=settings, overwrite=True)
        assert contents(tmp_path) == before

    refused(path, path, "is the input")
    refused(small[0], path, "output.path", f"output.path={path}")
    refused(small[0], tmp_path / "look.tif", "end -o with")
    (tmp_path / "link.png").symlink_to(path)
    refused(small[0], tmp_path / "link.png", "not even --overwrite")
    with Image.open(path) as sheet:
        chunks = PngInfo()
        chunks.add_text(KEY, sheet.info.get(KEY, ""))
        ImageDraw.Draw(sheet).text((20, 70), "too red", "red")
        sheet.save(path, pnginfo=chunks)
    refused(tmp_path, path, "is an input")
    with pytest.raises(InputError, match="has been edited"):
        write_preview("ace", str(small[0]), str(path))
    write_preview("ace", str(small[0]), str(path), overwrite=True)
    assert path.read_bytes() == first
    (record := tmp_path / f"{name}.provenance.json").write_text("{}")  # as beside a run's output
    refused(small[0], path, "not even --overwrite")
    record.unlink()
    path.write_text("notes")
    refused(small[0], path, "not even --overwrite")


def test_a_steps_warning_is_on_the_picture_and_logged_once(look, small, caplog):
    _, notes = look("ace", small[0], "steps=[{hue_contrast: {contrast: 30}}]")
    assert "contrast" in notes
    assert caplog.messages == [notes]
    _, swept = look("ace", small[0], "steps=[hue_contrast]", sweep=["hue_contrast.contrast=1,30"])
    assert swept == f"with hue_contrast.contrast=30, {notes}"


def test_a_batchs_names_need_not_suit_any_output(look, tmp_path, small):
    small[0].rename(tmp_path / "100%done.tif")
    np.testing.assert_array_equal(look("ace", tmp_path)[0]["before"], small[1])


def test_a_preview_among_a_batch_is_not_a_member(look, tmp_path, small):
    for _ in range(2):
        np.testing.assert_array_equal(look("ace", tmp_path)[0]["before"], small[1])


@pytest.mark.parametrize("text", ["W" * 5000, "写真 صورة 🎞", "a\nb\x1b[2J\udcff", "e\u0301" * 90])
def test_any_text_keeps_to_its_line(text):
    for line in (lettering.fitted(text, 200), *lettering.wrapped(text, 200)):
        assert line.isprintable()
        assert 0 < lettering.font().getlength(line) <= 200
    assert lettering.fitted("写", 200) != lettering.fitted("真", 200)
