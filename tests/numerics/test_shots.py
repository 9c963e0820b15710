import numpy as np
import pytest
from faded import STOCKS, blotched, flickering, make_reel, to_light, to_values
from numpy.testing import assert_allclose
from running import slowly
from skimage import data

from bigenhance._numerics import shots
from bigenhance.steps._shared.recipe import HIGH, LOW


def filmed(picture, count, pan=0, flicker=0.0, fade=0.0):
    rng = np.random.default_rng(count)
    for n in range(count):
        frame = picture[:192:2, pan * n : pan * n + 192 : 2].transpose(2, 0, 1) / 255 * 0.3 + 0.4
        frame = frame * (1 + flicker * rng.standard_normal() - fade * n)
        frame = frame + 0.02 * rng.standard_normal(frame.shape)
        frame[:, 40:44, 8 * (n % 11) :][..., :4] = 1
        yield shots.thumbnail(frame)


@pytest.mark.parametrize("keys", [{}, {"pan": 12}, {"flicker": 0.02}, {"fade": 0.03}])
def test_cuts_are_found_and_motion_is_not_one(keys):
    reel = [
        *filmed(data.coffee(), 12, **keys),
        *filmed(data.rocket(), 9),
        *filmed(data.chelsea(), 2),
    ]
    assert shots.find_cuts([*reel, *filmed(data.astronaut(), 7, **keys)]) == [12, 21, 23]


def test_steadying_drops_dust_follows_a_fade_and_stops_at_cuts():
    fade = np.linspace(0.9, 0.6, 40)
    bounds = np.stack([0.1 + 0 * fade, fade], axis=1)[:, np.newaxis]
    bounds[[3, 9, 10, 11, 25], 0, 1] = 1
    bounds[30:] += 5
    smooth = np.concatenate([shots.steady(s, 9, (LOW, HIGH)) for s in (bounds[:30], bounds[30:])])
    assert_allclose(
        smooth[:30, 0, 1], fade[:30], atol=fade[0] - fade[5]
    )  # it lags by half a window
    assert_allclose(smooth[:, 0, 0], bounds[:, 0, 0])


def test_an_empty_frame_spoils_no_other():
    values = np.ones((5, 1, 1))
    values[2] = np.nan
    assert_allclose(shots.steady(values, 99, (0.5,)), values)


def cuts_in(frames):
    noise = np.random.default_rng(0).normal(0, 0.004, frames.shape)
    points = (frames + noise)[:, ::2, ::2][:, :96, :96].transpose(0, 3, 1, 2)
    return shots.find_cuts([shots.thumbnail(frame) for frame in points])


@pytest.mark.parametrize("stock", ["red", *slowly("sound")])
def test_cuts_are_right_at_leader_titles_flicker_and_fades(stock):
    reel = make_reel([data.coffee(), data.astronaut(), data.chelsea(), data.rocket()], 192, 192, 3)
    reel |= {"flicker": flickering(reel["flicker"], 0.3), "fade": reel["fade"][4:-4]}
    reel["fade"] = np.concatenate([reel["fade"], reel["leader"] * 0, reel["fade"][::-2]])
    reel["crossing"][5] = 1  # a flash
    ends = np.cumsum([len(shot) for shot in reel.values()])
    assert cuts_in(STOCKS[stock].faded(np.concatenate([*reel.values()]))) == ends[:-1].tolist()


def held(picture, count, top=40, left=40):
    return np.stack([picture[top:, left:][:192, :192] / 255] * count)


@pytest.mark.parametrize("jump", [(0, 14), (9, -20), (-25, 5)])
@pytest.mark.parametrize("frames_away", [1, 2, 6])
def test_a_bump_of_the_camera_is_not_a_cut(jump, frames_away):
    away = held(data.astronaut(), frames_away, *np.add(40, jump))
    still = held(data.astronaut(), 6)
    assert cuts_in(np.concatenate([still, away, still, held(data.coffee(), 4)])) == [12 + len(away)]


def test_flicker_of_a_stop_neither_makes_cuts_nor_hides_them():
    pictures = data.coffee(), data.chelsea(), data.astronaut(), data.rocket()
    reel = np.concatenate([held(picture, 12) for picture in pictures])
    stops = np.repeat(np.random.default_rng(3).choice([-1, 0, 0, 1], 24), 2).reshape(-1, 1, 1, 1)
    assert cuts_in(blotched(to_values(to_light(reel) * 2.0**stops), 0.2)) == [12, 24, 36]


def test_what_two_shots_share_does_not_hide_their_cut():
    reel = np.concatenate([held(data.coffee(), 5), held(data.astronaut(), 5)])
    reel[:, :20] = reel[:, -20:] = 0
    reel[:, :, :50] = held(data.chelsea(), 1)[:, :, :50]
    assert cuts_in(reel) == [5]


def test_a_lasting_change_of_light_starts_a_shot():
    assert cuts_in(np.concatenate([held(data.coffee(), 8), held(data.coffee(), 8) / 2])) == [8]
