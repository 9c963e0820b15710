import json
import subprocess
from contextlib import suppress
from pathlib import Path

import imagecodecs
import pytest
from numpy.testing import assert_array_equal
from pictures import textured
from running import command, contents, pixels

import bigenhance
from bigenhance._cluster.checked_workers import CheckedWorkers
from bigenhance._cluster.progress import Progress
from bigenhance._cluster.runner import OnCluster
from bigenhance._engine.graph import Graph
from bigenhance._jobs import batch as _batch
from bigenhance._jobs.members import find_members
from bigenhance._views.report.outputs import find_outputs

NAMES = ["2.png", "10.PNG", "é [b], 1.png"]


@pytest.fixture
def scans(tmp_path):
    folder = tmp_path / "box [1]"
    folder.mkdir()
    for seed, name in enumerate(NAMES):
        (folder / name).write_bytes(imagecodecs.png_encode(textured((40, 50, 3), seed=seed)))
    for litter in ("Thumbs.db", "._2.png", "notes.txt"):
        (folder / litter).write_text("litter")
    return folder


def test_one_bad_file_does_not_stop_the_rest(scans, tmp_path):
    good = (scans / "2.png").read_bytes()
    (scans / "cut.png").write_bytes(good[:500])
    (scans / "empty.tif").touch()
    arguments = "ace", "-i", scans, "-o", tmp_path / "out/{stem}.tif"
    assert command("plan", *arguments).stdout.count("will fail") == 2
    assert not (tmp_path / "out").exists()

    said = command("run", *arguments, status=1).stderr
    assert "3 written, 0 up to date, 2 failed" in said
    assert "notes.txt" in said
    report = json.loads((tmp_path / "out/bigenhance-failures.json").read_text())
    assert [f["input"] for f in report["failures"]] == [f"{scans}/cut.png", f"{scans}/empty.tif"]
    assert "cut short" in report["failures"][0]["error"]
    for seed, name in enumerate(NAMES):
        result = imagecodecs.tiff_decode((tmp_path / f"out/{name[:-4]}.tif").read_bytes())
        assert_array_equal(result, bigenhance.ace(textured((40, 50, 3), seed=seed)))
    manifests = sorted((tmp_path / "out").glob("*.sha256"))
    checked = subprocess.check_output(["sha256sum", "-c", *manifests], cwd=tmp_path / "out")
    assert checked.count(b": OK") == 6

    (scans / "cut.png").write_bytes(good)
    (scans / "empty.tif").unlink()
    assert "1 written, 3 up to date, 0 failed" in command("run", *arguments).stderr
    assert len(list((tmp_path / "out").iterdir())) == 4 * 3


def test_large_images_are_shared_and_failures_raise(scans, tmp_path, client, monkeypatch):
    monkeypatch.setattr(_batch, "_SMALL", 5000)
    large = textured((150, 170))
    (scans / "large.png").write_bytes(imagecodecs.png_encode(large))
    (scans / "bad.png").write_text("no picture")
    with pytest.raises(bigenhance.BatchError) as caught:
        bigenhance.run(
            "equalize", scans, f"{tmp_path}/{{name}}.zarr", client=client, set=["output.tile=64"]
        )
    assert (caught.value.summary["written"], len(caught.value.summary["failures"])) == (4, 1)
    assert_array_equal(pixels(tmp_path / "large.png.zarr"), bigenhance.equalize(large))


@pytest.mark.parametrize("template", ["{stem}-ace.png", "{stem}.zarr"])
def test_results_among_the_inputs_are_not_enhanced_again(scans, client, template):
    for expected in ((3, 0), (0, 3)):
        summary = bigenhance.run("ace", scans, f"{scans}/{template}", client=client)
        assert (summary["written"], summary["up_to_date"]) == expected


@pytest.mark.parametrize("second", ["b.zarr", "b.zarr/image", "link.zarr"])
def test_one_rows_output_is_never_anothers_input(scans, client, second):
    bigenhance.run("equalize", scans / "2.png", scans / "b.zarr", client=client)
    (scans / "link.zarr").symlink_to("b.zarr")
    (scans / "list.csv").write_text(f"input,output\n2.png,b.zarr\n{second},c.zarr\n")
    before = contents(scans)
    with pytest.raises(bigenhance.InputError, match="the input"):
        bigenhance.run("ace", scans / "list.csv", overwrite=True, client=client)
    assert contents(scans) == before


def test_an_output_made_from_something_else_is_an_input_like_any_other(scans, client):
    bigenhance.run("equalize", scans / "10.PNG", scans / "2-ace.png", client=client)
    with pytest.raises(bigenhance.InputError, match=r"lies in the input .*2-ace\.png"):
        bigenhance.run("ace", scans, f"{scans}/{{stem}}-ace.png", overwrite=True, client=client)


def test_batches_into_one_folder_keep_their_own_failures(tmp_path, client):
    def failing():
        lists = tmp_path.glob("out/bigenhance-failures*.json")
        return {Path(f["input"]).name for p in lists for f in json.loads(p.read_text())["failures"]}

    def run(box):
        with suppress(bigenhance.BatchError):
            bigenhance.run("ace", tmp_path / box, f"{tmp_path}/out/", client=client)

    for box in "ab":
        (tmp_path / box).mkdir()
        (tmp_path / box / f"{box}.png").write_text("no picture")
        run(box)
    assert failing() == {"a.png", "b.png"}
    assert len(find_outputs(str(tmp_path / "out")).failures) == 2
    (tmp_path / "a/a.png").write_bytes(imagecodecs.png_encode(textured((9, 9))))
    run("a")
    assert failing() == {"b.png"}
    run("b")
    assert len(list(tmp_path.glob("out/bigenhance-failures*"))) == 1


def test_a_glob_enters_each_folder_once(scans, tmp_path):
    (scans / "deep").mkdir()
    (scans / "deep/1.png").touch()
    for name, target in {"deep/loop": scans, "alias": scans / "deep"}.items():
        (scans / name).symlink_to(target)
    found = find_members(f"{scans}/**/[12].png", f"{tmp_path}/out/{{folder}}/{{stem}}.tif")
    assert [source for source, _ in found.pairs] == [scans / "2.png", scans / "deep/1.png"]


def test_tasks_in_flight_are_bounded(client):
    made, most, checked = [], 0, CheckedWorkers(client, wait=60)

    def graphs():
        for n in range(200):
            made.append(Graph("bounded", n))
            made[-1].group("enhance")(abs, n)
            yield made[-1]

    checked.require({}, {})
    for done, _ in enumerate(OnCluster(checked, Progress({}), threads=2)(graphs())):
        most = max(most, len(made) - done)
    checked.close()
    assert (len(made), most) == (200, 5)


@pytest.mark.parametrize(
    ("template", "message"),
    [
        ("out.zarr", "would both be written"),
        ("{stem}.zarr", "would both be written"),  # 2.png and 2.tif
        ("box [1]/{name}", "is or lies in the input"),
        ("{steem}.zarr", "{steem}, which is none of"),
    ],
)
def test_bad_templates_are_refused_up_front(scans, tmp_path, template, message):
    (scans / "2.tif").write_text("never opened")
    before = contents(tmp_path)
    with pytest.raises(bigenhance.InputError, match=message):
        bigenhance.run("ace", scans, tmp_path / template)
    assert contents(tmp_path) == before


def test_names_that_differ_only_in_case_collide(tmp_path):
    for name in ("a.png", "A.tif"):
        (tmp_path / name).touch()
    with pytest.raises(bigenhance.InputError, match="would both be written"):
        find_members(str(tmp_path), "out/{stem}.zarr")


def test_globs_keep_the_folders_and_stay_out_of_stores(scans, tmp_path):
    for name in ("a/b/deep.png", "a/store.zarr/inside.png"):
        (scans / name).parent.mkdir(parents=True)
        (scans / name).touch()
    found = find_members(f"{scans}/**/*.png", f"{tmp_path}/out/{{folder}}/{{stem}}.tif")
    names = [target.relative_to(tmp_path).as_posix() for _, target in found.pairs]
    assert names == ["out/2.tif", "out/a/b/deep.tif", "out/é [b], 1.tif"]
    assert found.folder == tmp_path / "out"
    assert not find_members(str(scans / NAMES[2]), "out/{stem}.tif").batch


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        'input,shelf\r\nbox [1]/2.png,A\r\n"box [1]/é [b], 1.png",B\r\n',
        "sep=;\nScans of May;\nShelf; Input \nA;box [1]\\2.png\n;\nB;box [1]/é [b], 1.png\n",
        "box [1]/2.png\n\nbox [1]/é [b], 1.png",
    ],
)
def test_lists_as_spreadsheets_save_them(scans, tmp_path, text, encoding):
    (tmp_path / "list.csv").write_bytes(text.encode(encoding))
    found = find_members(str(tmp_path / "list.csv"), "out/{stem}.zarr")
    assert [source for source, _ in found.pairs] == [scans / NAMES[0], scans / NAMES[2]]


def test_a_list_names_outputs_or_fills_the_template(scans, tmp_path):
    (tmp_path / "list.csv").write_text("input,output,id\na.tif,new/a.png,7\nb.tif,,8\n")
    found = find_members(str(tmp_path / "list.csv"), f"{tmp_path}/{{id}}.zarr")
    assert [target for _, target in found.pairs] == [tmp_path / "new/a.png", tmp_path / "8.zarr"]


def test_per_cent_signs_in_names_stay_text(scans, tmp_path, client):
    (scans / "2.png").rename(scans / "50%done.png")
    bigenhance.run("equalize", scans, f"{tmp_path}/No. 5/", client=client)
    assert (tmp_path / "No. 5/50%done.png").is_file()
    (scans / "50%done.png").rename(scans / "50%d.png")
    with pytest.raises(bigenhance.InputError, match="would be taken for a pattern"):
        bigenhance.run("equalize", scans, f"{tmp_path}/{{stem}}.tif")


def test_a_column_with_a_space_fills_the_template_unless_it_is_empty(tmp_path):
    (tmp_path / "list.csv").write_text("Input,Shelf mark\na.tif,B 7\n")
    template = f"{tmp_path}/{{Shelf mark}}.jpg"
    assert find_members(str(tmp_path / "list.csv"), template).pairs[0][1].name == "B 7.jpg"
    (tmp_path / "list.csv").write_text("Input,Shelf mark\na.tif,\n")
    with pytest.raises(bigenhance.InputError, match="is empty for"):
        find_members(str(tmp_path / "list.csv"), template)
