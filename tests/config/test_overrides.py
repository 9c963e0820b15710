import pytest

from bigenhance._config.load import load_config, load_pipeline
from bigenhance._config.overrides import split_overrides
from bigenhance._errors import InputError
from bigenhance.steps._ace.step import Ace


@pytest.mark.parametrize(
    "key",
    ["steps.0.ace.alpha", "steps[0].ace.alpha", "steps.0.alpha", "steps.ace.alpha", "ace.alpha"],
)
@pytest.mark.parametrize("step", ["ace", "ace:", "ace: {alpha: 2}"])
def test_every_spelling_of_a_steps_key(write, key, step):
    assert load_pipeline(write(f"steps:\n- {step}"), [f"{key}=1e1"]).steps == (Ace(alpha=10),)


def test_values_are_yaml_and_the_last_one_wins():
    overrides = ["input.range=[0, 9]", "input.range.1=99", "input.variable=a=b", "steps=[]"]
    pipeline = load_pipeline("ace", overrides)
    assert (pipeline.input.range, pipeline.input.variable, pipeline.steps) == ((0, 99), "a=b", ())


def test_only_one_use_of_an_anchor_changes(write):
    name = write("steps:\n- &step {ace: &keys {alpha: 2}}\n- *step\n- ace: *keys")
    assert [step.alpha for step in load_pipeline(name, ["steps.1.alpha=7"]).steps] == [2, 7, 2]


def test_the_callers_mapping_is_left_alone():
    spec = {"steps": [{"ace": {"alpha": 2}}]}
    load_pipeline(spec, ["ace.alpha=3"])
    assert spec == {"steps": [{"ace": {"alpha": 2}}]}


def test_config_keys_reach_the_config():
    ours, theirs = split_overrides(["cluster.workers=2", "ace.alpha=3", "scratch=/fast"])
    assert (ours, theirs) == (["ace.alpha=3"], ["cluster.workers=2", "scratch=/fast"])
    assert load_config(None, theirs).cluster.workers == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ace.alpha", "write KEY=VALUE"),
        ("ace.alpha=3", "the pipeline has 2 'ace' steps. Write steps.0.alpha or steps.1.alpha."),
        ("smooth.lambda=1", "the pipeline has no step 'smooth'. Its steps are: ace, ace."),
        ("steps.0.smooth.lambda=1", "steps[0] is 'ace', not 'smooth'."),
        ("steps.2.alpha=3", "steps has no item 2. It has 2, numbered from 0."),
        ("steps.1.alpah=3", "steps[1].ace has no key 'alpah'. Did you mean 'alpha'?"),
        ("steps.1.alpha=0", "steps[1].ace.alpha must be a number from 1 up, not 0."),
        ("steps.0.weight=gaussian", "steps[0].ace needs 'sigma'"),
        ("aec.alpha=3", "the pipeline has no key 'aec'. Did you mean 'ace'?"),
        ("clustr.workers=2", "the pipeline has no key 'clustr'. Did you mean 'cluster'?"),
        ("tile=64", "the pipeline has no key 'tile'. It is the pipeline's output.tile."),
        ("output.tile.x=3", "output.tile is a single value, with no key 'x'."),
        ("output.path=scan #1.tif", "'#' would start a comment."),
        ("input.range=[0", "'[0' is not valid YAML."),
    ],
)
def test_faults_name_the_override(write, smooth, text, message):
    with pytest.raises(InputError) as caught:
        load_pipeline(write("steps: [ace, ace]\noutput: {tile: 64}"), [text])
    assert str(caught.value).startswith(f"--set {text}: {message}")
