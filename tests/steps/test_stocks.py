"""``unfade`` on reels with leader, splices and a reference, and what is said of its results."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from faded import STOCKS, codes, colour_error, filmed, to_light, to_values
from numpy.testing import assert_array_equal
from PIL import Image
from report_pages import enhance as run_here
from report_pages import part, report, text
from running import command
from skimage import data
from strips import SURROUNDS

import bigenhance
from bigenhance._outputs.record import record_of

PICTURES = [data.astronaut(), data.coffee(), data.chelsea(), data.rocket()]
PICTURES += [data.stereo_motorcycle()[0], data.astronaut()[::-1, 250:]]
TRUTH = np.concatenate([filmed(picture, 2, 2, 64, 96) for picture in PICTURES])
RED, GREEN = STOCKS["red"].scanned(TRUTH), STOCKS["green"].scanned(TRUTH[::-1, :, ::-1])
GREY = TRUTH[:2].mean(axis=3, keepdims=True).repeat(3, axis=3)
TINTED = codes(to_values(to_light(GREY) * [1, 0.55, 0.2]))
OTHER = np.concatenate([np.full_like(RED[:2], 8), np.full_like(RED[:2], 252), codes(GREY), TINTED])
POOLED = [{"unfade": {"scope": "all"}}]


def unfaded(frames, **keys):
    return bigenhance.unfade(frames, scope="all", dims=list("tyxc"), **keys)


def written(folder, frames):
    for n, frame in enumerate(frames, 100):
        tifffile.imwrite(folder / f"f{n}.tif", frame)
    return folder / "f%d.tif"


def test_leader_and_film_of_one_hue_do_not_vote_and_are_not_graded():
    result = unfaded(np.concatenate([OTHER, RED]))
    assert_array_equal(result[: len(OTHER)], OTHER)
    assert_array_equal(result[len(OTHER) :], unfaded(RED))


def test_black_leader_that_is_not_quite_grey_does_not_undo_the_grade():
    leader = np.broadcast_to(np.uint8([16, 8, 9]), RED[:1].shape)
    assert colour_error(unfaded(RED) / 255, unfaded(np.concatenate([leader, RED]))[1:] / 255) < 1


def test_each_stock_gets_one_grade_wherever_it_lies():
    result = unfaded(np.concatenate([RED, GREEN, RED]))
    assert_array_equal(result[:12], result[24:])
    assert_array_equal(result[12:24], unfaded(GREEN))
    assert colour_error(TRUTH, result[:12] / 255) < 6


def test_the_notice_the_record_the_report_and_the_export_show_the_stretches(tmp_path):
    source = written(tmp_path, np.concatenate([OTHER[:2], RED, GREEN]))
    record = record_of(output := run_here(source, tmp_path / "out/%d.tif", steps=POOLED))
    assert record["stocks"] == [
        {"frames": [100, 101], "stock": None},
        {"frames": [102, 113], "stock": 1},
        {"frames": [114, 125], "stock": 2},
    ]
    assert "frames 114 to 125 are of stock 2" in " ".join(record["notices"])
    page = text(report(output, tmp_path / "page.html"))
    assert "Frames 100 to 101: left as they were. Frames 102 to 113: stock 1." in page
    assert "cast remains" not in page
    lines = command("export", output, "-o", f"{tmp_path}/grade/").stdout
    assert "frames 100 to 101, not unfaded" in lines
    assert "frames 114 to 115, stock 2" in lines


@pytest.mark.parametrize("frame", [0, None])
def test_a_reference_of_another_size_sets_the_grade_of_its_stock_alone(tmp_path, frame):
    warmer = TRUTH * [1, 0.9, 0.8]
    Image.fromarray(codes(warmer[0])).resize((150, 100)).save(good := tmp_path / "good.png")
    reel = np.concatenate([RED, GREEN])
    result, plain = unfaded(reel, reference={"file": str(good), "frame": frame}), unfaded(reel)
    assert colour_error(warmer, result[:12] / 255) < 3 < colour_error(warmer, plain[:12] / 255)
    assert_array_equal(result[12:], plain[12:])


def test_a_bad_reference_is_named(tmp_path, caplog):
    def given(picture, **keys):
        Image.fromarray(picture).save(path := tmp_path / f"{picture.sum()}.png")
        return unfaded(RED, reference={"file": str(path), **keys})

    with pytest.raises(bigenhance.InputError, match="frame is 12, but the frames are 0 to 11"):
        given(codes(TRUTH[0]), frame=12)
    with pytest.raises(bigenhance.InputError, match="shows no picture"):
        given(OTHER[0])
    with pytest.raises(bigenhance.InputError, match="has 1 colour channels"):
        given(codes(TRUTH[0, ..., 0]))
    given(codes(TRUTH[6]), frame=0)
    assert "not framed as its frame is" in caplog.text


def test_stocks_a_reference_and_a_mask_give_the_same_bits_in_tiles_and_lazily(tmp_path, enhance):
    Image.fromarray(codes(TRUTH[0])).save(good := tmp_path / "good.png")
    Image.fromarray(np.tri(20, 30, 20, np.uint8) * 255).save(gate := tmp_path / "gate.png")
    steps = [{"unfade": {"scope": "all", "reference": {"file": str(good)}}}]
    reel, mask = np.concatenate([OTHER[:1], RED[::2], GREEN[::2]]), {"file": str(gate)}
    pipeline = {"steps": steps, "input": {"dims": list("tyxc"), "mask": mask}}
    expected = bigenhance.enhance(reel, pipeline)
    assert_array_equal(enhance(reel, steps, 64, mask=mask)[0], expected)
    assert_array_equal(bigenhance.enhance(da.from_array(reel, (5, 40, 50, 3)), pipeline), expected)


@pytest.mark.parametrize("name", SURROUNDS)
def test_a_surround_does_not_move_the_result(name):
    film, inside = SURROUNDS[name](scan := STOCKS["red"].scanned(data.coffee()[::2, ::2] / 255))
    alone, within = (bigenhance.enhance(own, "faded-slide") / 255 for own in (scan, film))
    assert colour_error(alone, within[inside]) < 1


def test_a_surround_that_is_counted_is_named_by_the_run_and_the_report(tmp_path):
    film, _ = SURROUNDS["mount"](STOCKS["red"].scanned(data.rocket()[::2, ::2] / 255))
    tifffile.imwrite(tmp_path / "scan.tif", film)
    output = run_here(tmp_path / "scan.tif", tmp_path / "out.tif", steps=["unfade"])
    assert "counted as picture. Set input.region" in " ".join(record_of(output)["notices"])
    assert "counted as picture" in text(part(report(output, tmp_path / "page.html"), "concerns"))


def test_a_cast_that_remains_is_named_by_the_report_also_in_a_batch(tmp_path):
    weak = [{"unfade": {"scope": "all", "strength": 0.1}}]
    output = run_here(written(tmp_path, RED), tmp_path / "batch/reel/%d.tif", steps=weak)
    for finished in output, tmp_path / "batch":
        said = text(part(report(finished, tmp_path / "page.html"), "concerns"))
        assert "a cast remains. Give unfade a 'neutral' or a 'reference'" in said


def test_real_overscans_come_out_as_their_pictures_alone_do(shared):
    for name, (top, left, bottom, right) in {
        "table": (103, 20, 613, 980),
        "tapadas": (61, 143, 465, 702),
        "tinted": (31, 74, 484, 678),
    }.items():
        scan = np.asarray(Image.open(shared / f"restoration/film/{name}.jpg"))
        inside = np.s_[top:bottom, left:right]
        whole, alone = (
            bigenhance.enhance(own, "faded-slide") / 255 for own in (scan, scan[inside])
        )
        assert colour_error(alone, whole[inside]) < 2
        assert (colour_error(alone, scan[inside] / 255) > 5) == (name != "tinted")
