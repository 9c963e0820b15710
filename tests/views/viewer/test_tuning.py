"""What the server shows is what a run gives; and what it solves, saves and leaves alone."""

import gc
import io
import shlex
import shutil
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import tifffile
import zarr
from clusters import running_scheduler, until
from numpy.testing import assert_allclose, assert_array_equal
from pictures import textured
from PIL import Image, ImageCms
from running import command, pixels, slowly
from viewing import step, viewing

import bigenhance
from bigenhance._cluster.hosts import Cluster
from bigenhance._config.load import load_config
from bigenhance._jobs.members import BatchInput
from bigenhance._views.viewer.document import Document
from bigenhance._views.viewer.tuning import Tuning


def changed(viewer, *steps, **sections):
    return viewer.put("pipeline", viewer.draft() | {"steps": [*steps], **sections})


def run_saved(viewer, folder):
    """Save, and run the command that the page shows."""
    words = shlex.split(viewer.put("file", viewer.draft())["command"])
    command(*words[1:], cwd=folder)


def test_a_saved_pipeline_gives_the_samples_that_were_shown(slide, tmp_path):
    steps = step("unfade"), step("ace", strength=0.5, max_gain=3), step("grade", saturation=1.2)
    with viewing("copy", "-i", slide, "--set", "output.tile=300", cwd=tmp_path) as viewer:
        changed(viewer, *steps[:-1])
        viewer.solved()
        changed(viewer, *steps, input={"region": [20, 30, 650, 1000]})
        viewer.solved()
        changed(viewer, *steps[:-1], step(steps[-1]["name"], strength=0.7))
        shown, small = viewer.picture(), viewer.picture(size="275,")
        samples = viewer.get("samples/600,300,1,1")
        run_saved(viewer, tmp_path)
    result = tifffile.imread(tmp_path / "restored/slide.tif")
    assert_array_equal(shown, np.rint(result / 257))
    assert_allclose(small, result.reshape(175, 4, 275, 4, 3).mean(axis=(1, 3)) / 257, atol=0.51)
    assert samples == {
        "before": tifffile.imread(slide)[300, 600].tolist(),
        "after": result[300, 600].tolist(),
    }


@pytest.mark.slow
def test_chained_convolutions_are_within_a_level_of_the_run(slide, tmp_path):
    """A run stores each one's result by tiles, and a window computes it again, with other halos."""
    with viewing("copy", "-i", slide, "--set", "output.tile=300", cwd=tmp_path) as viewer:
        changed(viewer, step("screened_poisson"), step("retinex"), step("color_balance"))
        shown = viewer.picture()
        run_saved(viewer, tmp_path)
    errors = np.abs(shown - np.rint(tifffile.imread(tmp_path / "restored/slide.tif") / 257))
    assert errors.max() <= 1
    assert errors.mean() < 1e-3


@pytest.mark.parametrize("has_pyramid", [True, *slowly(False)])
def test_a_large_image_has_a_close_stand_in_and_exact_reductions(tmp_path, has_pyramid):
    image = np.asarray(Image.fromarray(textured((300, 1100, 3)) // 2).resize((4400, 1200)))
    image = image + np.random.default_rng(0).integers(0, 16, image.shape, np.uint8)
    if has_pyramid:
        bigenhance.run("copy", image, tmp_path / "in.zarr")
    else:
        zarr.create_array(
            tmp_path / "in.zarr", data=image, chunks=(512, 512, 3), dimension_names="yxc"
        )
    with viewing("ace", "-i", "in.zarr", cwd=tmp_path) as viewer:
        shown, before = viewer.picture(size="1100,"), viewer.picture("before", size="1100,")
        close = viewer.picture(region="2000,500,300,300")
        run_saved(viewer, tmp_path)
        changed(viewer, step("ace", alpha=5.001))
        _, headers, body = viewer.ask("iiif/after/full/2200,/0/default.png?quick")
        assert headers["Bigenhance-Exact"] == "false"
        rough = np.asarray(Image.open(io.BytesIO(body)))
    result = pixels(tmp_path / "restored/in.zarr")
    assert_array_equal(close, result[500:800, 2000:2300])
    for found, full in ((shown, result), (before, image)):
        assert_allclose(found, full.reshape(300, 4, 1100, 4, 3).mean(axis=(1, 3)), atol=1)
    assert np.abs(rough - result.reshape(600, 2, 2200, 2, 3).mean(axis=(1, 3))).mean() < 4


def test_earlier_steps_are_not_solved_again_and_a_newer_change_cancels(slide, tmp_path, spy):
    with viewing("copy", "-i", slide, "--set", "output.tile=100", cwd=tmp_path) as viewer:
        (tmp_path / "hold-2").touch()
        changed(viewer, spy(1), spy(2))
        until(lambda: spy.processes(2))
        stage, share = viewer.get("status")["progress"]
        assert (stage.partition(",")[0], share < 1) == ("Measuring the image", True)
        changed(viewer, spy(1), spy(3), step("grade", slope=2))
        (tmp_path / "hold-2").unlink()
        viewer.solved()
        changed(viewer, spy(1), spy(3), step("grade", slope=3))
        assert viewer.solved()["error"] is None
    assert len(spy.processes(1)) == len(spy.processes(3)) == 7 * 11
    assert len(spy.processes(2)) < 30


@pytest.mark.slow
@pytest.mark.parametrize("images", [1, 2])
def test_what_is_no_longer_shown_is_freed(reel, images, request):
    members = [BatchInput(reel / f"{101 + n}.png", []) for n in range(images)]
    request.addfinalizer(gc.enable)
    gc.disable()  # Python's own collections come too seldom to count on
    with Cluster(load_config(None, [])) as cluster, ThreadPoolExecutor(1) as thread:
        session = Tuning(Document("copy", []), members, images > 1, cluster)
        session.start()
        view, opened = weakref.ref(session.view), weakref.ref(session.view.opened)
        session.show(images - 1, 0)
        session.lock.wait = Mock(side_effect=KeyboardInterrupt)  # once it has nothing to do
        assert isinstance(thread.submit(session.work).exception(), KeyboardInterrupt)
    assert session.view.is_complete
    assert view() is None
    assert opened() is (session.view.opened if images == 1 else None)


def test_a_trim_of_a_shot_measures_no_frame_again(reel, tmp_path, spy):
    with viewing(
        "faded-print-reel", "-i", reel, "--set", "output.tile=512", cwd=tmp_path
    ) as viewer:
        steps = spy(1, scope="all"), step("deflicker"), step("grade")
        changed(viewer, *steps)
        until(lambda: viewer.solved()["strip"]["checked"] == 2)
        measured = len(spy.processes(1))
        changed(viewer, *steps, shots=[{"frames": [113, 124], "set": {"grade": {"lights": 3}}}])
        assert viewer.solved()["error"] is None
    assert len(spy.processes(1)) == measured == 24


@pytest.mark.slow
def test_a_config_solves_on_its_cluster(slide, tmp_path, spy):
    with running_scheduler(tmp_path) as scheduler:
        (tmp_path / "c.yaml").write_text(
            f"cluster: {{kind: scheduler, address: '{scheduler.address}'}}"
        )
        with viewing(
            "copy", "-i", slide, "-c", "c.yaml", "--set", "output.tile=400", cwd=tmp_path
        ) as viewer:
            changed(viewer, spy(1), step("equalize"))
            shown = viewer.picture()
            assert viewer.get("opening")["pipeline"]["command"].endswith("-c c.yaml")
    assert len(spy.processes(1)) == 6
    assert viewer.process.pid not in spy.processes(1)
    assert_array_equal(shown, np.rint(bigenhance.equalize(tifffile.imread(slide)) / 257))


def test_each_frame_of_a_reel_is_the_runs(reel, tmp_path):
    with viewing("faded-print-reel", "-i", reel, cwd=tmp_path) as viewer:
        draft, shown = viewer.draft(), {}
        shots = [{"frames": [101, 106], "set": {"unfade": {"strength": 0.5}}}]
        changed(viewer, *draft["steps"], shots=shots, temporal={"window": 5})
        for frame in (0, 6, 11, 12, 23):
            viewer.put("place", [0, frame])
            shown[frame] = viewer.picture()
        assert viewer.solved()["image"]["reel"]["cuts"] == [107, 113]
        assert viewer.ask("frames/after/12")[0] == 200
        assert viewer.ask("frames/after/11")[0] == 400
        run_saved(viewer, tmp_path)
    for frame, picture in shown.items():
        assert_array_equal(picture, Image.open(tmp_path / f"restored/{101 + frame}.png"))


@pytest.mark.slow
def test_a_pooled_list_is_the_runs_with_each_rows_keys(reel, tmp_path):
    rows = [f"{reel}/{110 + n}.png,{'0.6' * (n == 3)}" for n in range(5)]
    (tmp_path / "list.csv").write_text("\n".join(["input,unfade.strength", *rows]))
    with viewing("faded-slide", "-i", "list.csv", "--set=unfade.scope=all", cwd=tmp_path) as viewer:
        viewer.put("place", [3, 0])
        shown = viewer.picture()
        run_saved(viewer, tmp_path)
    assert_array_equal(shown, tifffile.imread(tmp_path / "restored/113.tif"))


def test_pictures_are_in_srgb(tmp_path, shared):
    profile = next((shared / "images/icc").glob("*[Pp]ro[Pp]hoto*"))
    picture = Image.fromarray(textured((40, 60, 3)) // 3 + 80)
    picture.save(tmp_path / "wide.png", icc_profile=profile.read_bytes())
    wanted = ImageCms.profileToProfile(picture, str(profile), ImageCms.createProfile("sRGB"), 1)
    with viewing("copy", "-i", "wide.png", cwd=tmp_path) as viewer:
        for side in ("before", "after"):
            assert np.abs(np.int16(viewer.picture(side)) - wanted).mean() < 0.5


def test_saving_never_replaces_what_changed_meanwhile(slide, tmp_path):
    (real := tmp_path / "real.yaml").write_bytes(b"# Mine.\r\nsteps: [equalize]\r\n")
    real.chmod(0o640)
    (tmp_path / "p.yaml").symlink_to(real)
    with viewing("p.yaml", "-i", slide, cwd=tmp_path) as viewer:
        changed(viewer, step("grade", slope=2))
        viewer.put("file", viewer.draft())
        assert real.read_bytes() == b"# Mine.\r\nsteps:\r\n  - grade: {slope: 2}\r\n"
        assert real.stat().st_mode & 0o777 == 0o640

        real.chmod(0o440)
        assert "write-protected" in viewer.put("file", viewer.draft(), 400)
        real.chmod(0o640)
        real.write_bytes(theirs := real.read_bytes().replace(b"Mine", b"Ours"))
        changed(viewer, step("grade", slope=3))
        assert "changed by something else" in viewer.put("file", viewer.draft(), 400)
        status, said = viewer.stop()
    assert real.read_bytes() == theirs
    assert {path.name for path in tmp_path.iterdir()} == {"real.yaml", "p.yaml"}
    assert status == 0
    assert "not saved" in said
    assert "grade: {slope: 3}" in said


def test_a_shipped_pipeline_is_saved_under_a_free_name(slide, tmp_path):
    (tmp_path / "copy.yaml").write_text("mine")
    with viewing("copy", "-i", slide, cwd=tmp_path) as viewer:
        (tmp_path / "copy-2.yaml").write_text("taken since")
        viewer.put("file", viewer.draft(), 400)
        assert (tmp_path / "copy-2.yaml").read_text() == "taken since"
        (tmp_path / "copy-2.yaml").unlink()
        assert Path(viewer.put("file", viewer.draft())["path"]).name == "copy-2.yaml"
    assert (tmp_path / "copy.yaml").read_text() == "mine"


def test_an_input_that_changes_is_not_mixed_with_the_old_one(slide, tmp_path):
    zarr.create_array(
        tmp_path / "in.zarr",
        data=np.stack([textured((50, 60))] * 3),
        chunks=(1, 50, 60),
        dimension_names="zyx",
    )
    with viewing("equalize", "-i", "in.zarr", "--set", "temporal.cuts=[]", cwd=tmp_path) as viewer:
        viewer.solved()
        zarr.open_array(tmp_path / "in.zarr")[:] = 7
        viewer.put("place", [0, 0])
        assert "changed" in viewer.solved()["error"]


@pytest.mark.parametrize("suffix", [".zarr", *slowly(".tif")])
def test_an_output_is_shown_beside_its_input_or_alone(slide, tmp_path, suffix):
    source, output = Path(shutil.copy(slide, tmp_path)), tmp_path / f"out{suffix}"
    bigenhance.run("equalize", source, output)
    wanted = np.rint(bigenhance.equalize(tifffile.imread(slide)) / 257)
    with viewing(output) as viewer:
        assert_array_equal(viewer.picture(), wanted)
        assert_array_equal(viewer.picture("before"), np.rint(tifffile.imread(slide) / 257))
        assert "cannot be changed" in viewer.put("file", {}, 405)
    source.unlink()
    with viewing(output) as viewer:
        assert "both sides show the output" in viewer.solved()["concerns"][0]
        assert_array_equal(viewer.picture(), wanted)


@pytest.mark.slow
def test_a_finished_reel_has_its_shots_and_a_finished_batch_its_images(reel, tmp_path):
    bigenhance.run("faded-print-reel", reel, tmp_path / "reel")
    with viewing(tmp_path / "reel") as viewer:
        until(lambda: viewer.solved()["strip"]["checked"] == 2)
        assert [item["stock"] for item in viewer.get("status")["strip"]["items"]] == [1, 1]
        assert_array_equal(viewer.picture(), Image.open(tmp_path / "reel/113.png"))
        assert viewer.ask("frames/after/20")[0] == 200
    bigenhance.run("equalize", f"{reel}/10[1-3].png", f"{tmp_path}/batch/")
    with viewing(tmp_path / "batch") as viewer:
        assert viewer.put("place", [2, 0])["name"] == "103.png"
        assert_array_equal(viewer.picture("before"), Image.open(reel / "103.png"))
        assert_array_equal(viewer.picture(), Image.open(tmp_path / "batch/103.png"))
