"""Values that frames share: ``scope``, settings by shot, and what a repaired frame costs."""

from unittest.mock import patch

import dask
import dask.array as da
import numpy as np
import pytest
import tifffile
from distributed import Client
from faded import STOCKS, blotched, codes, flickering
from numpy.testing import assert_allclose, assert_array_equal
from pictures import textured
from running import LOOPBACK, command, pixels, prepare
from skimage import data

import bigenhance
from bigenhance._cluster.hosts import ThisThread
from bigenhance._engine import sharing
from bigenhance._engine.checkpoints import Checkpoint

DIMS = list("tyxc")
EVERYTHING = [
    {"unfade": {"scope": "all"}},
    "deflicker",
    {"color_balance": {"scope": "shot", "strength": 0.5, "max_gain": 2, "keep_mean": True}},
]


def shot(picture, count):
    frames = np.stack([picture[:300:5, 4 * n :: 5][:, :80] / 255 for n in range(count)])
    return STOCKS["red"].scanned(flickering(frames))


REEL = np.concatenate([shot(data.coffee(), 5), shot(data.astronaut(), 4)])


def on_array(frames, steps, **more):
    return bigenhance.enhance(frames, {"steps": steps, "input": {"dims": DIMS}} | more)


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
@pytest.mark.parametrize(("name", "tolerance"), [("color_balance", 0), ("equalize", 1e-3)])
def test_pooled_ranks_are_those_of_the_frames_side_by_side(name, tolerance, dtype):
    frames = np.stack([textured((30, 40, 3), dtype, n) for n in range(3)])
    frames[1] = frames[1] / 2
    step = getattr(bigenhance, name)
    expected = step(np.concatenate(frames)).reshape(frames.shape)
    assert_allclose(step(frames, scope="all", dims=DIMS), expected, atol=tolerance)


@pytest.mark.parametrize("name", ["ace", "screened_poisson", "retinex", "msrcr", "hue_contrast"])
def test_pooling_copies_of_a_picture_gives_its_own_result(name):
    step, picture = getattr(bigenhance, name), textured((40, 50, 3))
    assert_allclose(step(np.stack([picture] * 2), scope="all", dims=DIMS)[1], step(picture), atol=1)


def test_ace_by_shot_cannot_pump():
    frames = np.stack([textured((50, 70, 3))] * 6)
    for n, frame in enumerate(frames):
        frame[25:, : 10 * n] = 10
    alone, pooled = (bigenhance.ace(frames, scope=s, dims=DIMS)[:, :25] for s in ("image", "shot"))
    assert np.ptp(alone, axis=0).max() > 10
    assert not np.ptp(pooled, axis=0).any()


def test_the_empty_slices_of_a_stack_stay_dark_also_in_floats():
    stack = np.random.default_rng(0).normal(100, 4, (4, 40, 50))
    stack[2, 10:20, 10:20] += 2000
    for frames in stack.astype(np.uint16), stack:
        result = bigenhance.ace(frames, scope="all", dims=list("zyx"))
        assert result[[0, 1, 3]].max() < 0.2 * result.max()


def test_uneven_flicker_and_a_grade_give_the_same_bits_however_they_run(
    tmp_path, enhance, monkeypatch
):
    frames = codes(blotched(np.tile(REEL[:5] / 255, (14, 1, 1, 1))))
    trim = {"grade": {"power": 0.9, "saturation": 1.2}}
    steps = [{"deflicker": {"local": True, "window": 5}}, trim]
    expected = on_array(frames, steps)
    assert np.abs(expected - on_array(frames, [trim]).astype(int)).mean() > 2
    write_frames(tmp_path, frames)
    monkeypatch.setattr(sharing, "_CHUNK", 3)
    for moment in ("steady-1-0-40@", "frame-60@"):
        with pytest.raises(Stopped):
            run_reel(tmp_path, steps, stop=moment)
    run_reel(tmp_path, steps)
    assert_array_equal(read_frames(tmp_path, 70), expected)

    expected = on_array(few := frames[:4], steps)
    assert_array_equal(enhance(few, steps, 48)[0], expected)
    assert_array_equal(on_array(da.from_array(few, (2, 25, 33, 3)), steps).compute(), expected)


def test_each_shot_is_pooled_as_if_alone(enhance):
    steps = [{"ace": {"scope": "shot"}}]
    together, record = enhance(REEL, steps)
    assert_array_equal(together, np.concatenate([on_array(s, steps) for s in (REEL[:5], REEL[5:])]))
    assert {tuple(entry["over"]) for entry in record["pooled"]} == {(0, 4), (5, 8)}


def test_the_bits_are_the_same_in_any_tiles_from_files_and_lazily(enhance):
    expected = on_array(REEL, EVERYTHING)
    for tile in (2048, 48):
        assert_array_equal(enhance(REEL, EVERYTHING, tile)[0], expected)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it was computed")):
        lazy = on_array(da.from_array(REEL, (2, 25, 33, 3)), EVERYTHING[:2], output={"tile": 40})
    assert_array_equal(lazy.compute(), on_array(REEL, EVERYTHING[:2]))


@pytest.mark.parametrize("scope", ["image", pytest.param("shot", marks=pytest.mark.slow)])
def test_a_long_reel_is_taken_in_chunks_with_the_same_bits(tmp_path, monkeypatch, scope):
    monkeypatch.setattr(sharing, "_CHUNK", 1)
    shots = [
        textured((24, 24), seed=n) / 255 * np.ones((k, 1, 1)) for n, k in enumerate([26, 3, 21])
    ]
    write_frames(tmp_path, frames := codes(flickering(np.concatenate(shots))))
    steps = [{"deflicker": {"window": 5}}, {"color_balance": {"scope": scope}}]
    assert run_reel(tmp_path, steps, "temporal.window=3")["cuts"] == [26, 29]
    expected = on_array(frames[..., np.newaxis], steps, temporal={"window": 3})
    assert_array_equal(read_frames(tmp_path, 50), expected[..., 0])


@pytest.mark.parametrize("name", ["ace", "color_balance", "unfade"])
def test_statistics_can_come_from_the_picture_while_all_is_graded(enhance, name):
    framed = np.pad(REEL[0], ((6, 6), (10, 10), (0, 0)), constant_values=REEL[0, 0, 0, 1])
    other = framed.copy()
    other[:6] = 255
    keys = {"region": [6, 10, 66, 90], "outside": "enhance"}
    one, two = (enhance(image, [name], 48, **keys)[0] for image in (framed, other))
    assert_array_equal(one[6:], two[6:])
    assert (one[66:] != framed[66:]).any()


def test_a_range_of_frames_has_its_own_keys_or_none(enhance, tmp_path, client):
    steps = [{"unfade": {"scope": "all"}}]
    weaker = {"frames": [2, 3], "set": {"unfade": {"strength": 0.5}}}
    result = on_array(REEL, steps, shots=[weaker])
    half = on_array(REEL, [{"unfade": {"scope": "all", "strength": 0.5}}])
    assert_array_equal(result[2:4], half[2:4])
    assert_array_equal(result[4:], on_array(REEL, steps)[4:])

    shots = [{"frames": [7, 8], "steps": ["equalize"]}, {"frames": [0, 1], "steps": []}, weaker]
    enhance(REEL, [])
    pipeline = {"steps": [*steps, "deflicker"], "shots": shots}
    record = bigenhance.run(pipeline, tmp_path / "0.zarr", tmp_path / "a.zarr", client=client)
    assert_array_equal(result := pixels(tmp_path / "a.zarr"), on_array(REEL, **pipeline))
    assert_array_equal(result[:2], REEL[:2])
    assert_array_equal(result[8], bigenhance.equalize(REEL[8]))
    assert record["cuts"] == [2, 4, 5, 7]
    assert "frames: [7, 8]" in command("info", tmp_path / "a.zarr").stdout


def test_shots_that_differ_only_after_a_pool_share_it(enhance, tmp_path):
    enhance(REEL, [])
    shots = [{"frames": [n, n], "set": {"unfade": {"strength": (n + 1) / 10}}} for n in range(9)]
    pipeline = {"steps": [{"unfade": {"scope": "all"}}], "shots": shots}
    record = bigenhance.run(pipeline, tmp_path / "0.zarr", tmp_path / "a.zarr")
    assert [s["tasks"] for s in record["stages"] if s["name"] == "pool 1"] == [len(REEL)]
    half = on_array(REEL, [{"unfade": {"scope": "all", "strength": 0.5}}])
    assert_array_equal(pixels(tmp_path / "a.zarr")[4], half[4])


@pytest.mark.parametrize(
    ("shots", "message"),
    [
        ("{frames: [1, 2], set: {ace: {alpah: 2}}}", r"p.yaml:3: shots\[0\].set.ace .* 'alpha'"),
        ("{frames: [1, 2], set: {ace: {strength: 2}}}", r"p.yaml:3: .*strength must be"),
        ("{frames: [1, 2], set: {unfade: {}}}", r"p.yaml:3: .*the steps are: ace"),
        ("{frames: [1, 2], steps: [acee]}", r"p.yaml:3: .*no step 'acee'"),
        ("{frames: [1, 2]}", r"p.yaml:3: .*either 'set' or 'steps'"),
        ("{frames: [3, 2], steps: []}", r"\[first, last\]"),
        ("{frames: [1, 4], steps: []}\n- {frames: [4, 5], steps: []}", r"p.yaml:4: frame 4 is in"),
        ("{frames: [5, 9], steps: []}", r"shots\[0\].frames has 9, but the frames are 0 to 8"),
    ],
)
def test_bad_shots_are_named(tmp_path, shots, message):
    (tmp_path / "p.yaml").write_text(f"steps: [ace]\nshots:\n- {shots}")
    with pytest.raises(bigenhance.InputError, match=message):
        bigenhance.enhance(REEL, tmp_path / "p.yaml", set="input.dims=[t, y, x, c]")


class Stopped(BaseException):
    pass


def run_reel(folder, steps, *settings, output="out/%d.tif", stop=None):
    """Run on this thread. With ``stop``, end before the first mark whose name has that."""
    job, write = (
        prepare({"steps": steps}, folder / "in/%d.tif", folder / output, settings),
        Checkpoint.write,
    )

    def write_or_stop(mark, written):
        if stop and stop in mark.name:
            raise Stopped
        write(mark, written)

    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(Checkpoint, "write", write_or_stop)
        return job.run(ThisThread({}), False)[0]


def write_frames(folder, frames, first=0):
    (folder / "in").mkdir(exist_ok=True)
    for n, frame in enumerate(frames, first):
        tifffile.imwrite(folder / f"in/{n}.tif", frame)


def read_frames(folder, count):
    return np.stack([tifffile.imread(folder / f"out/{n}.tif") for n in range(count)])


@pytest.mark.parametrize("tile", [2048, pytest.param(48, marks=pytest.mark.slow)])
def test_a_run_resumes_in_every_sweep(tmp_path, tile):
    write_frames(tmp_path, REEL)
    steps, setting = [*EVERYTHING[:2], {"ace": {"scope": "shot"}}], f"output.tile={tile}"
    for moment in ("cuts-4@", "results/pool-1", "steady-1-0-6@", "results/pool-2-0-5@", "frame-7@"):
        with pytest.raises(Stopped):
            run_reel(tmp_path, steps, setting, stop=moment)
    done = {stage["name"]: stage["tasks"] for stage in run_reel(tmp_path, steps, setting)["stages"]}
    assert done["pool 1"] == done["steady 1"] == done["pool 2"] == 0
    assert_array_equal(read_frames(tmp_path, 9), on_array(REEL, steps, output={"tile": tile}))


@pytest.mark.parametrize(("value", "again"), [(128, 2), (255, 9)])
def test_a_repaired_frame_costs_the_others_only_if_the_mapping_changed(tmp_path, value, again):
    frames, steps = REEL.copy(), [{"color_balance": {"scope": "all"}}]
    frames[3, 20:30, 20:30] = 140
    write_frames(tmp_path, frames)
    with pytest.raises(Stopped):
        run_reel(tmp_path, steps, stop="frame-8@")
    frames[3, 20:30, 20:30] = value
    write_frames(tmp_path, frames[3:4], first=3)
    record = run_reel(tmp_path, steps)
    assert [s["tasks"] for s in record["stages"] if s["name"] == "enhance"] == [again]
    assert_array_equal(read_frames(tmp_path, 9), on_array(frames, steps))
    [notice] = record["notices"]
    assert "some frames have changed" in notice
    command("verify", tmp_path / "out")


def test_a_repaired_frame_reaches_the_pyramid(tmp_path):
    frames = codes(np.random.default_rng(0).random((2, 20, 600)))
    write_frames(tmp_path, frames)
    with (
        patch("bigenhance._outputs.publishing.publish", side_effect=Stopped),
        pytest.raises(Stopped),
    ):
        run_reel(tmp_path, [], output="out.zarr")
    write_frames(tmp_path, frames[:1], first=1)
    run_reel(tmp_path, [], output="out.zarr")
    assert_array_equal(pixels(tmp_path / "out.zarr"), frames[[0, 0]])
    command("verify", tmp_path / "out.zarr")


@pytest.mark.slow
def test_a_steered_reel_has_the_same_bits_after_a_resume_and_on_worker_processes(tmp_path):
    write_frames(tmp_path, np.concatenate([0 * REEL[:1], REEL]))
    tifffile.imwrite(good := tmp_path / "good.tif", data.coffee()[:300, :400])
    tifffile.imwrite(gate := tmp_path / "gate.tif", 255 * np.tri(6, 8, 6, np.uint8))
    steps = [
        {"flatten": {"scope": "all"}},
        {"unfade": {"scope": "all", "reference": {"file": str(good), "frame": 1}}},
        {"deflicker": {"local": True}},
        {"grade": {"lights": [2, 0, -1]}},
    ]
    keys = [f"input.mask={gate}", "output.tile=48"]
    for moment in ("pool-2", "steady-1", "frame-4@"):
        with pytest.raises(Stopped):
            run_reel(tmp_path, steps, *keys, stop=moment)
    resumed = run_reel(tmp_path, steps, *keys)
    with Client(n_workers=2, threads_per_worker=1, set_as_default=False, **LOOPBACK) as client:
        places = tmp_path / "in/%d.tif", tmp_path / "other/%d.tif"
        whole = bigenhance.run({"steps": steps}, *places, set=keys, client=client)
    assert any(stage["resumed"] for stage in resumed["stages"])
    assert resumed["output"]["pixels_sha256"] == whole["output"]["pixels_sha256"]
