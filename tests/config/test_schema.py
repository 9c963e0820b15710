import pytest
from jsonschema import Draft202012Validator

from bigenhance._config.load import load_pipeline
from bigenhance._config.parse import parse
from bigenhance._config.schema import pipeline_schema, reference_tables
from bigenhance._config.shipped import shipped
from bigenhance._errors import InputError


def accepted(values):
    return Draft202012Validator(pipeline_schema()).is_valid(values)


def test_the_schema_is_a_schema():
    Draft202012Validator.check_schema(pipeline_schema())


@pytest.mark.parametrize("name", shipped("pipeline"))
def test_shipped_pipelines_match_as_written_and_as_resolved(name):
    assert accepted(parse(shipped("pipeline")[name].read_text("utf-8"), name).plain())
    assert accepted(load_pipeline(name).model_dump(mode="json", by_alias=True))


@pytest.mark.parametrize(
    "text",
    [
        "steps: []\ninput:\noutput:",
        "steps:\n- ace\n- ace:\n- ace: {}",
        "steps: [ace: {weight: gaussian, sigma: 5%}]",
        "steps: [smooth: {lambda: 1e-4, saturation: [1, 2]}]",
        "steps: []\ninput: {path: a.tif, dims: [y, x], range: [0, 1], alpha_channel: false}",
    ],
)
def test_schema_and_loader_both_accept(smooth, text):
    values = parse(text, "test").plain()
    assert accepted(values)
    assert load_pipeline(values)


@pytest.mark.parametrize(
    "text",
    [
        "input: {}",
        "steps: [aec]",
        "steps: [{}]",
        "steps: [{ace: {}, smooth: {}}]",
        "steps: [ace: {alpah: 5}]",
        "steps: [ace: {alpha: 0}]",
        "steps: [smooth: {saturation: [1, 2, 3]}]",
        "steps: []\noutput: {tile: 4}",
        "steps: []\ncluster: {}",
    ],
)
def test_schema_and_loader_both_refuse(smooth, text):
    values = parse(text, "test").plain()
    assert not accepted(values)
    with pytest.raises(InputError):
        load_pipeline(values)


def test_reference_tables_come_from_the_models(smooth):
    tables = reference_tables()
    assert "| `lambda` | `0.01` | The strength. | a number from 0 up |" in tables
    assert "| `address` | required |" in tables
    assert "| `uint8`, `uint16`, `float32` or `float64` |" in tables
    assert "|  |" not in tables, "every key needs a docstring"
