import os
import pickle
from pathlib import Path

import pytest

from bigenhance._config.cluster import Config, Local, Scheduler
from bigenhance._config.load import load_config, load_pipeline
from bigenhance._config.pipeline import Pipeline
from bigenhance._config.shipped import shipped
from bigenhance._errors import InputError
from bigenhance.steps._ace.step import Ace


@pytest.mark.parametrize("step", ["ace: {alpha: 5}", "ace: {}", "ace:", "ace"])
def test_every_form_of_a_step(write, step):
    assert load_pipeline(write(f"steps:\n  - {step}\n")).steps == (Ace(),)


def test_sections_may_be_empty(write):
    assert load_pipeline(write("input:\nsteps: []\noutput:\n")) == Pipeline(steps=[])
    assert load_config(write("cluster:\n")) == load_config(None) == Config(cluster=Local())


def test_a_dump_is_the_yaml_form_with_defaults_and_reads_back(write, smooth):
    text = "input: {dims: [y, x], range: [0, 9]}\nsteps: [ace, smooth: {saturation: [1, 2]}]"
    pipeline = load_pipeline(write(text))
    dump = pipeline.model_dump(mode="json", by_alias=True)
    assert dump["steps"][0]["ace"]["alpha"] == 5
    assert dump["steps"][1] == {"smooth": {"lambda": 0.01, "saturation": [1, 2]}}
    assert dump["output"].items() >= {"path": None, "dtype": None, "tile": 2048}.items()
    assert Pipeline.model_validate(dump) == load_pipeline(dump) == pipeline


def test_a_pipeline_can_be_sent_to_workers():
    pipeline = load_pipeline({"steps": [Ace(alpha=3)]})
    assert pickle.loads(pickle.dumps(pipeline)) == Pipeline(steps=[Ace(alpha=3)])


@pytest.mark.parametrize(
    ("written", "count"),
    [("2GiB", 2**31), ("500 MB", 500_000_000), ("1.5gib", 3 * 2**29), ("2e9", 2 * 10**9), (77, 77)],
)
def test_memory_is_held_in_bytes(write, written, count):
    cluster = load_config(write(f"cluster: {{memory_per_worker: {written}}}")).cluster
    assert type(cluster.memory_per_worker) is int
    assert cluster.memory_per_worker == count


def test_kind_picks_the_cluster(write):
    config = load_config(write("cluster: {kind: scheduler, address: tcp://127.0.0.1:8786}"))
    assert config.cluster == Scheduler(address="tcp://127.0.0.1:8786")


def test_paths_start_from_where_they_were_written(write):
    here = Path.cwd()
    name = write("input: {path: a.tif}\nsteps: []\noutput: {path: b.zarr}", "job/p.yaml")
    pipeline = load_pipeline(name, ["output.path=c.zarr"])
    assert pipeline.input.path == str(here / "job/a.tif")
    assert pipeline.output.path == str(here / "c.zarr")
    assert load_config(write("scratch: ../tmp", "job/c.yaml")).scratch == str(here / "tmp")
    text = "cluster: {kind: scheduler, address: tls://a, tls: {ca_file: ca, cert: ../me}}"
    tls = load_config(write(text, "job/c.yaml")).cluster.tls
    assert (tls.ca_file, tls.cert) == (str(here / "job/ca"), str(here / "me"))
    assert load_config({"scratch": Path("tmp")}).scratch == str(here / "tmp")


def test_home_expands_and_urls_stay(write, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    pipeline = load_pipeline(write("input: {path: ~/a.tif}\nsteps: []\noutput: {path: s3://b//c}"))
    assert pipeline.input.path == str(tmp_path / "home/a.tif")
    assert pipeline.output.path == "s3://b//c"


def test_a_file_name_need_not_be_unicode():
    name = os.fsdecode(b"/scans/caf\xe9.tif")
    assert load_pipeline({"input": {"path": name}, "steps": []}).input.path == name


def test_shipped_files_are_the_checkouts_and_load():
    assert shipped("pipeline")["ace"] == Path(__file__).resolve().parents[2] / "pipelines/ace.yaml"
    assert all(load_pipeline(name) for name in shipped("pipeline"))
    assert all(load_config(name) for name in shipped("config"))
    assert load_config("local") == Config()
    assert load_config("workstation").cluster == Local(workers=2, memory_per_worker=2**31)


def test_a_wheel_has_its_own_shipped_files(write, monkeypatch, tmp_path):
    (tmp_path / "_shipped").mkdir()
    write("steps: []", "_shipped/pipelines/copy.yaml")
    monkeypatch.setattr("bigenhance._config.shipped._PACKAGE", tmp_path)
    assert load_pipeline("copy").steps == ()


def test_a_file_hides_a_shipped_name_but_a_folder_does_not(write):
    assert load_pipeline(write("steps: []", "ace")).steps == ()
    Path("local").mkdir()
    assert load_config("local") == Config()


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("aec", r"'aec' is neither a file nor a shipped pipeline \(.*ace.*\). Did you mean 'ace'"),
        ("local", "That is a config, which is given with -c"),
        (".", "is a folder, not a pipeline file"),
    ],
)
def test_what_is_not_a_pipeline_file(write, spec, message):
    with pytest.raises(InputError, match=message):
        load_pipeline(spec)
