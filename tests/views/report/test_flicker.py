"""Runs and reports name the flicker that remains."""

import numpy as np
import pytest
import tifffile
from faded import blotched, codes, flickering, to_light, to_values
from report_pages import enhance, part, report, text
from running import slowly
from skimage import data

from bigenhance._numerics import shots
from bigenhance._outputs.record import record_of

LOCAL = {"deflicker": {"local": True}}


def filmed(picture, count=16):
    frames = np.stack([picture[::4, ::4][:64, n : n + 96] / 320 for n in range(count)])
    return frames + np.random.default_rng(0).normal(0, 0.004, frames.shape)


CLEAN = filmed(data.coffee())


def told(folder, frames, steps, *settings):
    """What the run's notices and its report say."""
    for n, frame in enumerate(codes(frames), 100):
        tifffile.imwrite(folder / f"f{n}.tif", frame)
    output = enhance(folder / "f%d.tif", folder / "out/%d.tif", *settings, steps=steps)
    page = report(output, folder / "page.html")
    return " ".join(record_of(output)["notices"]), text(part(page, "concerns"))


@pytest.mark.parametrize("steps", [[LOCAL], *slowly(["deflicker"])], ids=str)
def test_clean_footage_with_cuts_leader_and_a_fade_is_not_flagged(tmp_path, steps):
    fade = filmed(data.astronaut()) * np.linspace(1.3, 0.2, 16).clip(0, 1).reshape(-1, 1, 1, 1)
    frames = np.concatenate([0 * CLEAN[:3], CLEAN, CLEAN[-1:].repeat(6, axis=0) / 2, fade])
    assert told(tmp_path, frames, steps) == ("", "")


def test_uneven_flicker_is_named_until_local_mends_it(tmp_path):
    frames = np.concatenate([filmed(data.astronaut(), 10), blotched(CLEAN)])
    notices, concerns = told(tmp_path, frames, ["deflicker"])
    assert "16 of 26 frames have a warning; in frame 110, flicker that varies" in notices
    assert "Frames 110 to 125" in concerns
    assert "varies across the frame: set deflicker.local=true" in concerns
    (again := tmp_path / "again").mkdir()
    assert told(again, frames, [LOCAL]) == ("", "")


def test_flicker_is_found_with_no_step_with_no_input_and_in_a_batch(tmp_path):
    _, concerns = told(tmp_path, flickering(CLEAN[..., 0], 0.1), [])
    assert "of the light remains: end the steps with 'deflicker" in concerns
    (tmp_path / "f100.tif").unlink()
    assert "flicker of" in text(part(report(tmp_path / "out", tmp_path / "page.html"), "concerns"))
    (tmp_path / "batch").mkdir()
    (tmp_path / "out").rename(tmp_path / "batch/reel")
    page = report(tmp_path / "batch", tmp_path / "page.html")
    assert "%d.tif flicker of" in text(part(page, "concerns"))


@pytest.mark.parametrize("step", ["deflicker", LOCAL], ids=str)
def test_a_jump_at_a_false_cut_is_named(tmp_path, step):
    exposures = np.repeat([-0.15, 0.15], 8) + np.tile([-0.1, 0.1], 8)
    frames = to_values(to_light(CLEAN) * np.exp(exposures).reshape(-1, 1, 1, 1))
    notices, concerns = told(tmp_path, frames, [step], "temporal.cuts=[108]")
    assert "in frame 108, flicker remains at a cut" in notices
    assert "Frames 107 to 108 In frame 108, flicker remains at a cut" in concerns
    assert "temporal.cuts" in notices
    assert "temporal.cuts" in concerns


def test_a_cut_that_an_earlier_release_found_at_a_bump_is_named(tmp_path, monkeypatch):
    bumped = np.concatenate([CLEAN[:8, 6:], CLEAN[8:, :-6]])
    assert told(tmp_path, bumped, ["deflicker"]) == ("", "")
    with monkeypatch.context() as earlier:
        earlier.setattr(shots, "find_cuts", lambda thumbnails: [8])
        output = enhance(tmp_path / "f%d.tif", tmp_path / "old/%d.tif", steps=["deflicker"])
    said = text(part(report(output, tmp_path / "page.html"), "concerns"))
    assert "In frame 108, flicker may remain at a false cut" in said
