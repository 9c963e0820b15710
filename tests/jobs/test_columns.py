"""A list's columns set keys for their rows."""

import json

import pytest
import tifffile
from numpy.testing import assert_array_equal
from pictures import textured
from PIL import Image
from running import command

import bigenhance
from bigenhance import InputError
from bigenhance._config.load import load_pipeline
from bigenhance._jobs import columns
from bigenhance._jobs.members import batch_overrides, find_members

STEPS = ["ace", "unfade", "grade", "grade", {"lut": "usual.cube"}]


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Gives the overrides of a list's rows."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "box").mkdir()
    for name in ("usual.cube", "box/no. 1 #2.cube"):
        (tmp_path / name).write_text("LUT_1D_SIZE 2\n0 0 0\n1 1 1\n")

    def overrides(text):
        (tmp_path / "box/list.csv").write_text(text)
        found = batch_overrides("box/list.csv", load_pipeline({"steps": STEPS}))
        return [row.overrides for row in found]

    return overrides


@pytest.mark.parametrize(
    ("heading", "cell", "override"),
    [
        ("unfade.strength", "0,5", "unfade.strength=0.5"),
        (" Unfade . Strength\xa0", "50\xa0%", "unfade.strength=0.5"),
        ("unfade.strength", "0.125", "unfade.strength=0.125"),
        ("unfade.Keep hue", "TRUE", "unfade.keep_hue=true"),
        ("unfade.negative", "FALSCH", "unfade.negative=false"),
        ("unfade.neutral", "0,5 0,4 1,0", "unfade.neutral=[0.5, 0.4, 1.0]"),
        ("steps.0.alpha", "5,5E+00", "steps.0.alpha=5.5E+00"),
        ("steps[0].ace.alpha", "'7", "steps.0.alpha=7"),
        ("ace.method", "Grid", "ace.method=grid"),
        ("steps.2.offset", "\N{MINUS SIGN}0,1", "steps.2.offset=-0.1"),
        ("output.tile", "64.0", "output.tile=64"),
        ("output.tile", "1.024", "output.tile=1024"),
        ("output.tile", "1\N{NARROW NO-BREAK SPACE}024", "output.tile=1024"),
        ("output.bits", "16,0", "output.bits=16"),
        ("input.region", "0,10,200,300", "input.region=[0, 10, 200, 300]"),
        ("input.region", "[0, 10,200, 300]", "input.region=[0, 10, 200, 300]"),
        ("input.region", "AUTO", "input.region=auto"),
        ("input.region", "null", "input.region=null"),
        ("output.tile", "64,000", "output.tile=64"),
        ("temporal.cuts", "120", "temporal.cuts=[120]"),
        ("input.variable", "red band", 'input.variable="red band"'),
        ("input.variable", "red, green", 'input.variable=["red", "green"]'),
        ("input.variable", "007", 'input.variable="007"'),
    ],
)
def test_cells_as_spreadsheets_save_them(read, heading, cell, override):
    assert read(f"input;{heading}\na.tif;{cell}\nb.tif;\nc.tif\n") == [[override], [], []]


def test_a_length_keeps_its_per_cent_sign(read):
    assert read('input,ace.weight,ace.sigma\na.tif,gaussian,"2,5%"')[0][1] == "ace.sigma=2.5%"


@pytest.mark.parametrize("heading", ["lut.file", "input.mask"])
def test_a_path_is_relative_to_the_list(read, tmp_path, heading):
    [[found]] = read(f"input,{heading}\na.tif,no. 1 #2.cube")
    assert found == f"{heading}={json.dumps(str(tmp_path / 'box/no. 1 #2.cube'))}"


def test_other_columns_are_the_users_own(read):
    own = "notes,box no.,dc.title,grade,strength,Output quality,no.of.frames,Input no.,steps"
    assert read(f"input,{own}\na.tif{',x' * 9}") == [[]]


@pytest.mark.parametrize(
    ("heading", "words"),
    [
        ("unfade.strenght", "Did you mean 'unfade.strength'"),
        ("unfad.strength", "Did you mean 'unfade.strength'"),
        ("Unfade strength", "Did you mean 'unfade.strength'"),
        ("ouput.tile", "Did you mean 'output.tile'"),
        ("retinex.lower", "has no step 'retinex'"),
        ("grade.saturation", "'steps.2.saturation' or 'steps.3.saturation'"),
        ("steps.9.alpha", "is no key"),
        ("cluster.workers", "the same for every row"),
        ("output.path", "Call the column 'output'"),
        ("ace.alpha,steps.0.alpha", "the same key as 'ace.alpha'"),
    ],
)
def test_a_heading_that_is_nearly_a_key_is_refused(read, heading, words):
    with pytest.raises(InputError, match=rf"list\.csv:1: the column .*{words}"):
        read(f"input,{heading}\na.tif,\n")


@pytest.mark.parametrize(
    ("heading", "cell", "words"),
    [
        ("unfade.strength", "1.5", "from 0 to 1, not 1.5"),
        ("unfade.strength", "#N/A", "not '#N/A'"),
        ("ace.alpha", "50%", "may mean 50 or 0.5"),
        ("ace.alpha", '"1,024"', "Write 1024 or 1.0240"),
        ("output.tile", "1.024", "a whole number"),
        ("output.tile", "64.5", "a whole number"),
        ("input.region", "1 2 3", "top, left, bottom, right"),
        ("lut.file", "lost.cube", "is not there"),
    ],
)
def test_a_bad_cell_is_refused_with_its_place(read, heading, cell, words):
    with pytest.raises(InputError, match=rf"list\.csv:3, column '{heading}': .*{words}"):
        read(f"input,{heading}\na.tif,\nb.tif,{cell}\n")


def test_one_rows_output_is_never_anothers_second_file(tmp_path):
    (tmp_path / "mask.png").touch()
    (tmp_path / "list.csv").write_text(
        "input,output,input.mask\na.tif,mask.png,\nb.tif,c.png,mask.png"
    )
    with pytest.raises(InputError, match=r"mask\.png, which a row names"):
        bigenhance.run("ace", tmp_path / "list.csv", update=True)


def test_each_distinct_row_is_loaded_once(tmp_path, monkeypatch):
    loads, real = [], columns.changed
    monkeypatch.setattr(columns, "changed", lambda *given: loads.append(0) or real(*given))
    rows = (f"{n}.tif,{2 + n % 2},box {n}" for n in range(50))
    (tmp_path / "list.csv").write_text("\n".join(["input,ace.alpha,notes", *rows]))
    found = find_members(str(tmp_path / "list.csv"), "out/").pipelines(load_pipeline("ace"))
    assert ([own.steps[0].alpha for own in found], len(loads)) == ([2, 3] * 25, 2)


def test_a_run_and_a_preview_take_a_row_over_set(tmp_path, client, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "ab":
        tifffile.imwrite(f"{name}.tif", image := textured((20, 30, 3)) // 2)
    (tmp_path / "list.csv").write_text("input,equalize.strength\na.tif,0\nb.tif,\n")
    bigenhance.run("equalize", "list.csv", "out/", set=["equalize.strength=0.5"], client=client)
    assert_array_equal(tifffile.imread("out/a.tif"), image)
    assert_array_equal(tifffile.imread("out/b.tif"), bigenhance.equalize(image, strength=0.5))

    command("preview", "equalize", "-i", "list.csv", "--crop", "0,0,20,30")
    with Image.open("preview.png") as sheet:
        [facts] = map(json.loads, sheet.text.values())
        before, after = (sheet.crop(panel["box"]).tobytes() for panel in facts["panels"])
    assert before == after
