"""Regions, steadying and sequences, from file to file."""

import subprocess

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from pictures import textured
from reels import write_reel
from running import command, contents, pixels
from skimage import data

import bigenhance
from bigenhance._formats import open_source
from bigenhance._numerics.windows import Window


@pytest.mark.parametrize(
    ("step", "tile"),
    [("ace", 2048), ("ace", 50), ("retinex", 64), ({"hue_contrast": {"scale": 20}}, 90)],
)
def test_a_region_is_enhanced_as_if_cropped_and_the_rest_is_copied(enhance, step, tile):
    image, region = textured((150, 210, 4), np.uint16), Window(55, 13, 149, 170)
    image[60:70, 20:30, 3] = 0
    result, _ = enhance(image, [step], tile, region=list(region), range=[9000, 50000])
    expected = image.copy()
    expected[region.slices] = enhance(image[region.slices], [step], tile, range=[9000, 50000])[0]
    assert_array_equal(result, expected)


@pytest.mark.parametrize(("gain", "dtype"), [(1, "f4"), (16, "u2")])
def test_around_a_region_a_change_of_type_follows_the_range(tmp_path, client, gain, dtype):
    codes = textured((40, 50))
    zarr.create_array(tmp_path / "in.zarr", data=codes.astype(dtype) * gain)
    keys = {"region": [5, 5, 30, 30], "range": [0, 255 * gain]}
    pipeline = {"steps": ["ace"], "input": keys, "output": {"dtype": "uint8"}}
    bigenhance.run(pipeline, tmp_path / "in.zarr", tmp_path / "out.zarr", client=client)
    assert_array_equal(pixels(tmp_path / "out.zarr")[30:], codes[30:])


def grainy(values, seed=0):
    noise = 0.015 * np.random.default_rng(seed).standard_normal(values.shape)
    return np.rint((values + noise).clip(0, 1) * 65535).astype(np.uint16)


@pytest.mark.parametrize("tile", [2048, 128])
def test_plain_borders_are_found(enhance, tile):
    masked = np.pad(data.chelsea() / 400 + 0.25, ((9, 21), (30, 0), (0, 0)), constant_values=0.03)
    mounted = np.pad(masked, ((12, 5), (7, 18), (0, 0)), constant_values=0.97)
    mounted[2:4, 100:103] = 0
    _, record = enhance(grainy(mounted), ["equalize"], tile, region="auto")
    assert record["region"] == [21, 37, 321, 488]


@pytest.mark.parametrize("picture", [data.rocket, data.coffee, data.astronaut])
def test_sky_and_shadow_are_no_border(enhance, picture):
    _, record = enhance(picture(), ["equalize"], region="auto")
    assert record["region"] == [0, 0, *picture().shape[:2]]
    assert record["notices"] == ["no plain border was found"]


def test_bad_regions_and_cuts_name_the_key(enhance):
    with pytest.raises(bigenhance.InputError, match=r"input\.region .* 20 rows and 30 columns"):
        enhance(textured((20, 30, 3)), region=[0, 0, 30, 20])
    with pytest.raises(
        bigenhance.InputError, match=r"temporal\.cuts has 7, but the frames are 0 to 1"
    ):
        enhance(np.zeros((2, 9, 9, 3), np.uint8), temporal={"window": 3, "cuts": [7]})


def shot(picture, count, dusty=()):
    frames = np.stack([grainy(picture[:280:3, :400:3] / 255 * 0.25 + 0.4, n) for n in range(count)])
    for n in dusty:
        frames[n, 5 + n : 13 + n, 6:14] = 65535
    return frames


@pytest.mark.parametrize("step", ["ace", "color_balance", "screened_poisson", "retinex"])
def test_dust_does_not_make_a_shot_flicker(enhance, step):
    frames = shot(data.chelsea(), 13, dusty=[2, 5, 6, 9, 10, 11])

    def jump(result):
        return np.abs(np.diff(result[:, 50:, 50:].mean(axis=(1, 2, 3)))).max()

    steady, record = enhance(frames, [step], temporal={"window": 9})
    assert record["cuts"] == []
    assert jump(steady) < jump(enhance(frames, [step])[0]) / (5 if step != "retinex" else 1)


@pytest.mark.parametrize(("tile", "cuts"), [(2048, "auto"), (100, [5])])
def test_nothing_crosses_a_cut(enhance, tile, cuts):
    shots = shot(data.chelsea(), 5, dusty=[4]), shot(data.coffee(), 4, dusty=[1])
    steps = ["equalize", {"ace": {"alpha": 3}}] if cuts == "auto" else ["color_balance"]
    together, record = enhance(np.concatenate(shots), steps, tile, {"window": 5, "cuts": cuts})
    assert record["cuts"] == [5]
    alone = [enhance(frames, steps, tile, {"window": 5})[0] for frames in shots]
    assert_array_equal(together, np.concatenate(alone))


@pytest.mark.parametrize(
    "step", ["ace", "equalize", {"retinex": {"normalize": "moments"}}], ids=str
)
def test_a_moving_thing_leaves_no_ghost(enhance, step):
    frames = np.stack([np.roll(textured((60, 80, 3)), 9 * n, axis=1) for n in range(5)])
    steady, _ = enhance(frames, [step], temporal={"window": 5, "cuts": []})
    # Each frame is the frame-by-frame result under one tone curve: nothing spatial is shared.
    alone = enhance(frames, [step])[0]
    for ours, theirs in zip(steady, alone, strict=True):
        assert np.corrcoef(ours[..., 0].ravel(), theirs[..., 0].ravel())[0, 1] > 0.999


def test_twelve_bits_in_sixteen_get_a_warning(enhance):
    image = textured((40, 50, 3), np.uint16) >> 4
    assert "input.range: [0, 4095]" in enhance(image, tile=32)[1]["notices"][0]
    for frames, scope in (image, "image"), (np.stack([image] * 2), "all"):
        assert "[0, 4095]" in enhance(frames, [{"unfade": {"scope": scope}}])[1]["notices"][0]
    assert enhance(image, range=[0, 4095])[1]["notices"] == enhance(image << 4)[1]["notices"] == []


@pytest.fixture
def reel(tmp_path):
    frames = [textured((40, 52, 3), np.uint16, seed) >> 6 for seed in range(4)]
    write_reel(tmp_path / "réel [1]", frames, first=98)
    return tmp_path / "réel [1]", np.stack(frames)


def frames_of(pattern):
    source = open_source(pattern)
    whole = Window.whole(source.header.axes.image)
    read = [
        source.reader.read(n, whole).transpose(1, 2, 0) for n in range(source.header.axes.frames)
    ]
    return np.stack(read), source.details


@pytest.mark.parametrize("by_zarr", [False, True])
def test_no_steps_give_the_same_reel_back(reel, tmp_path, client, by_zarr):
    source, output = reel[0] / "%06d.dpx", tmp_path / "out/%06d.dpx"
    expected = frames_of(source)[1]
    if by_zarr:
        bigenhance.run({"steps": []}, source, source := tmp_path / "reel.zarr", client=client)
    record = bigenhance.run(
        {"steps": []}, source, output, client=client, set=[f"output.tile={32 if by_zarr else 2048}"]
    )
    samples, details = frames_of(output)
    assert_array_equal(samples, reel[1])
    assert details.tags == expected.tags
    assert [notice for notice in record["notices"] if not notice.endswith(": history")] == []
    for name, coordinate in expected.coords.items():
        assert_array_equal(details.coords[name].values, coordinate.values)


def test_a_reel_is_verified_replayed_and_replaced(reel, tmp_path):
    out, arguments = tmp_path / "out", ["faded-print-reel", "-i", reel[0], "-o", tmp_path / "out"]
    command("run", *arguments)
    assert sorted(path.name for path in out.glob("*.dpx")) == [
        f"{n:06}.dpx" for n in range(98, 102)
    ]
    assert (
        subprocess.check_output(["sha256sum", "-c", "%06d.dpx.sha256"], cwd=out).count(b"OK") == 5
    )
    assert "up to date" in command("run", *arguments).stderr
    assert "the same" in command("replay", out / "%06d.dpx", "-o", tmp_path / "again").stdout

    (out / "000099.dpx").unlink()
    assert command("verify", out, status=1).stdout == "000099.dpx is missing\n"
    (reel[0] / "000101.dpx").unlink()
    command("run", *arguments, "--overwrite")
    assert len(list(out.glob("*.dpx"))) == 3
    command("verify", out / "%06d.dpx")


def test_a_reel_that_is_run_as_a_batch_says_so_first(reel, tmp_path, client, caplog):
    arguments, keys = ("equalize", reel[0], f"{tmp_path}/out/"), {"client": client}
    bigenhance.run(*arguments, set=["temporal.window=3"], **keys)
    assert "stop and set input.sequence: true" in caplog.messages[0]
    with pytest.raises(
        bigenhance.InputError, match="as an image of its own, not as part of a reel"
    ):
        bigenhance.run(*arguments, set=["input.sequence=true"], overwrite=True, **keys)


def test_an_unfinished_reel_is_known_by_its_folder(tmp_path):
    (tmp_path / "%06d.dpx.partial").mkdir()
    assert "%06d.dpx is unfinished" in command("info", tmp_path, status=1).stderr


def test_frames_are_never_written_over(reel, tmp_path):
    write_reel(tmp_path / "theirs", reel[1][:1], first=7)
    before = contents(tmp_path)
    for source, output, message in [
        (reel[0], reel[0] / "new/%04d.tif", "inside the input"),
        (reel[0] / "%06d.dpx", reel[0] / "%06d.dpx", "is the input"),
        (reel[0] / "%06d.dpx", reel[0] / "000099.dpx", "is the input|frames"),
        (reel[0], tmp_path / "theirs", "not even --overwrite"),
    ]:
        with pytest.raises(bigenhance.InputError, match=message):
            bigenhance.run("ace", source, output, set=["input.sequence=true"], overwrite=True)
    assert contents(tmp_path) == before


def test_tiff_frames_keep_their_numbers(tmp_path, client):
    frames = {n: textured((30, 40, 3), np.uint16, n) for n in (9, 10, 11)}
    for number, frame in frames.items():
        tifffile.imwrite(tmp_path / f"f{number}.tif", frame)
    bigenhance.run("ace", tmp_path / "f%d.tif", tmp_path / "new-{stem}.tif", client=client)
    for number, frame in frames.items():
        assert_allclose(tifffile.imread(tmp_path / f"new-f{number}.tif"), bigenhance.ace(frame))


def test_frames_with_gaps_keep_their_numbers_and_are_reported(tmp_path, client):
    for number in 2, 4, 10:
        tifffile.imwrite(tmp_path / f"{number}.tif", np.full((16, 16), number, np.uint8))
    pipeline, output = {"steps": [], "input": {"missing_frames": "skip"}}, tmp_path / "out/%d.tif"
    bigenhance.run(pipeline, tmp_path / "%d.tif", output, client=client)
    found = {path.name: tifffile.imread(path).max() for path in output.parent.glob("*.tif")}
    assert found == {"2.tif": 2, "4.tif": 4, "10.tif": 10}
    command("report", output, "-o", tmp_path / "report.html")
    assert "Frame 10" in (tmp_path / "report.html").read_text()
