from copy import deepcopy
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from ruamel.yaml import YAML

from bigenhance._config.editing import EditedStep, edited, text_of
from bigenhance._config.load import keys_in, load_pipeline
from bigenhance._config.pipeline import Pipeline

TEXT = """\
# Box 7.
input:
  path: scans/a.tif   # the best one

steps:
  # Dyes first.
  - unfade:
      strength: 0.8   # not too much
      negative: false
  - ace: {alpha: 3}  # some bite

  # The trim.
  - grade
output: {dtype: uint8}  # for the web
# The end.
"""


def changed(text, change, place=Path("p.yaml")):
    """``change`` takes the keys besides the steps, and the steps."""
    old = keys_in(Pipeline, text, place).plain()
    named = [{own: None} if isinstance(own, str) else deepcopy(own) for own in old["steps"]]
    steps = [
        EditedStep({k: v or {} for k, v in own.items()}, n, True) for n, own in enumerate(named)
    ]
    change(new := deepcopy(old), steps)
    new["steps"] = [step.keys for step in steps if step.on]
    result = edited(text, old, new, steps)
    assert load_pipeline(keys_in(Pipeline, result, place)) == load_pipeline(new)
    return result


def test_nothing_changed_is_the_same_text():
    assert changed(TEXT, lambda keys, steps: None) == TEXT


def test_one_key_changes_one_line():
    def change(keys, steps):
        steps[0].keys["unfade"]["strength"] = 0.5

    assert changed(TEXT, change) == TEXT.replace("0.8", "0.5")


def test_comments_move_with_their_steps_and_a_step_that_is_off_becomes_one():
    def change(keys, steps):
        steps[:] = steps[2], steps[1]._replace(on=False), steps[0]
        steps[0].keys["grade"]["lights"] = [1, 0, -1]
        steps.append(EditedStep({"equalize": {}}, None, True))
        keys["input"]["region"] = [1, 2, 30, 40]
        keys["temporal"] = {"cuts": [5]}

    assert (
        changed(TEXT, change)
        == """\
# Box 7.
input:
  path: scans/a.tif   # the best one
  region: [1, 2, 30, 40]

steps:

  # The trim.
  - grade: {lights: [1, 0, -1]}
  # - ace: {alpha: 3}  # some bite
  # Dyes first.
  - unfade:
      strength: 0.8   # not too much
      negative: false
  - equalize
temporal:
  cuts: [5]
output: {dtype: uint8}  # for the web
# The end.
"""
    )


def test_a_relative_path_stays_when_its_step_changes(tmp_path):
    (tmp_path / "white.png").write_bytes(b"any")
    (place := tmp_path / "p.yaml").write_text(text := "steps:\n- flatten: {field: white.png}\n")

    def change(keys, steps):
        steps[0].keys["flatten"]["linear"] = True

    assert changed(text, change, place) == "steps:\n- flatten: {field: white.png, linear: true}\n"


LAYOUTS = [
    TEXT,
    "steps: [unfade, ace, grade]  # Dyes first.",
    "%YAML 1.2\n---\n# Dyes first.\nsteps:\n- unfade\n- ace:\n    alpha: 3\n- grade:\n...\n",
    '{"steps": [{"unfade": {}}, "ace", "grade"]}  # Dyes first.\n',
    "steps:\n    - unfade: &soft {strength: 0.5}  # Dyes first.\n"
    "    - ace: *soft\n    - grade: {<<: *soft}\n",
    "  steps:\n   -   unfade # Dyes first.\n   -\n     ace:\n   - 'grade'\n"
    "  input: {path: 'a #1.tif'}\n",
    "steps: [\n  unfade,  # Dyes first.\n  ace,\n  grade\n]\ninput:\n",
]


@pytest.mark.parametrize("text", LAYOUTS)
@given(
    order=st.lists(st.integers(0, 2), unique=True),
    strengths=st.lists(st.sampled_from([None, 0.25, 1e-7]), min_size=3, max_size=3),
    on=st.lists(st.booleans(), min_size=3, max_size=3),
    region=st.sampled_from([None, "auto", [0, 0, 5, 5]]),
)
def test_any_edit_of_any_layout_means_the_new_keys_and_keeps_every_comment(
    text, order, strengths, on, region
):
    def change(keys, steps):
        for step, strength in zip(steps, strengths, strict=True):
            [own] = step.keys.values()
            own.pop("strength", None) if strength is None else own.update(strength=strength)
        steps[:] = [steps[n]._replace(on=on[n]) for n in order]
        keys["input"] = (keys.get("input") or {}) | {"region": region}

    result = changed(text, change)
    assert YAML(typ="safe").load(result)["input"]["region"] == region
    comments = ["# " + line.split("# ")[-1] for line in text.splitlines() if "# " in line]
    assert [result.count(comment) for comment in comments] == [1] * len(comments)


def test_a_comment_in_a_legacy_code_page_is_kept():
    assert text_of("# Café\r\nsteps: []".encode("cp1252")) == "# Café\nsteps: []\n"
