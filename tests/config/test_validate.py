from pathlib import Path

import numpy as np
import pytest

from bigenhance._config.load import load_config, load_pipeline
from bigenhance._config.pipeline import Input
from bigenhance._config.validate import validate, validate_step
from bigenhance._errors import InputError


def refusal(function, *arguments):
    with pytest.raises(InputError) as caught:
        function(*arguments)
    return str(caught.value)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("alpah: 5", " has no key 'alpah'. Did you mean 'alpha'?"),
        ("tile: 64", " has no key 'tile'. It belongs under 'output'. Check its indentation."),
        ("alpha: 0", ".alpha must be a number from 1 up, not 0."),
        ("alpha:", ".alpha must be a number from 1 up, not empty."),
        ("alpha: true", ".alpha must be a number from 1 up, not true."),
        ("alpha: .nan", ".alpha must be a number from 1 up, not nan. It must be finite."),
        ("alpha: '5'", ".alpha must be a number from 1 up, not '5'. Remove the quotes."),
        ("degree: 4", ".degree must be odd, such as 5, not 4."),
    ],
)
def test_a_message_names_file_line_key_value_and_fix(write, line, message):
    name = write(f"steps:\n  - ace:\n      method: grid\n      {line}\n")
    assert refusal(load_pipeline, name) == f"restore.yaml:4: steps[0].ace{message}"


@pytest.mark.parametrize(
    ("text", "ending"),
    [
        ("steps:\n- aec", "steps[0]: there is no step 'aec'. Did you mean 'ace'?"),
        ("steps:\n- \uff41\uff43\uff45", "Did you mean 'ace'?"),
        ("steps:\n- 5", "steps[0] must be a step, such as 'ace: {alpha: 5}', not 5."),
        ("steps:\n- ace:\n  alpha: 5", "Indent it further, so that it is under 'ace'."),
        ("steps:\n- ace:\n  smooth:", "Start each step with its own '- '."),
        ("steps: []\nace:", "It is a step: write '- ace:' under 'steps'."),
        ("steps: ace", "Put the items in [brackets], or start each one's line with '- '."),
        ("steps:\n- ace: {alpha:5}", "has no key 'alpha:5'. Put a space after the colon."),
        ("steps:\n- ace: alpha:5", "not 'alpha:5'. Put a space after the colon."),
        ("steps:\n- ace: {alpha: 5,5}", "Write decimals with a point, not a comma."),
        ("steps:\n- ace:\n    alpha: 5,5", "not '5,5'. Write decimals with a point, not a comma."),
        ("steps:\n- ace: {weight: gausian}", "not 'gausian'. Did you mean 'gaussian'?"),
        ("steps:\n- ace: {weight: gaussian}", "with 'weight: gaussian', such as 'sigma: 5%'."),
        ("steps:\n- ace: {levels: None}", "not 'None'. For no value, write null."),
        ("steps:\n- smooth: {lambda: -1}", "smooth.lambda must be a number from 0 up, not -1."),
        ("steps:\n- smooth: {lambda_: 1}", "has no key 'lambda_'. Did you mean 'lambda'?"),
        ("steps:\n- smooth: {saturation: [1, 60]}", "from 0 up and below 50, not [1, 60]."),
        ("steps: []\ninput: a.tif", "not 'a.tif'. Write it as {path: a.tif}."),
        ("steps: []\ninput: {path: 1942}", "must be text, not 1942. Put it in quotes."),
        ("steps: []\ninput: {path: ''}", "must name a file or a folder, not ''."),
        ("steps: []\ninput: {alpha_channel: no}", "must be true or false, not 'no'. Write false."),
        ("steps: []\ninput: {range: [9, 0]}", "with low below high, not [9, 0]."),
        ("steps: []\ninput: {range: [0, x]}", "input.range[1] must be a number, not 'x'."),
        ("steps: []\ninput: {dims: [y, y]}", "must name each axis once, not ['y', 'y']."),
        ("steps: []\noutput:\n  tile: 2,048", "from 8 to 16384, not '2,048'. Write 2048."),
        ("steps: []\noutput: {tile: 64.0}", "from 8 to 16384, not 64.0. Write 64."),
        (
            "steps: []\noutput: {zzz: 1}",
            "has no key 'zzz'. The keys are: path, dtype, tile, bits, pyramid, compression, "
            "quality, frame_rate, profile, md5.",
        ),
        ("input:\n  steps: []", "It belongs at the top level, with no indentation."),
        ("cluster: {}", "That key belongs in a config, which is given with -c."),
        ("input: {}", "`[]` only converts the image."),
    ],
)
def test_likely_fixes_in_a_pipeline(write, smooth, text, ending):
    message = refusal(load_pipeline, write(text))
    assert message.startswith(f"restore.yaml:{len(text.splitlines())}: ")
    assert message.endswith(ending)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("steps: []", "the config has no key 'steps'. That key belongs in a pipeline"),
        ("workers: 2", "the config has no key 'workers'. It belongs under 'cluster'"),
        ("cluster: {kind: lokal}", "cluster.kind must be 'local', 'scheduler', 'slurm', 'pbs'"),
        ("cluster: {queue: a}", "cluster has no key 'queue'. It belongs under 'cluster', with"),
        ("cluster: {kind: pbs, walltime: 60}", "cluster.walltime must be a time as HH:MM:SS"),
        ("cluster: {kind: pbs, walltime: 30:00}", "cluster.walltime must be HH:MM:SS"),
        ("cluster: {kind: pbs, lifetime: 3600}", "cluster needs a lifetime under its walltime"),
        ("cluster: {kind: pbs, workers: 3, max_workers: 2}", "cluster needs max_workers to be"),
        ("cluster: {kind: slurm, queue: a;b}", "cluster.queue must be a name"),
        ("cluster: {kind: slurm, interface: $(id)}", "cluster.interface must be a name"),
        ("cluster: {kind: slurm, log_directory: a b}", "cluster.log_directory must be a path"),
        ('cluster: {kind: lsf, directives: ["-a \'b"]}', "cluster.directives[0] must be one line"),
        ("cluster: {kind: oar, directives: [-t a id]}", "cluster needs each directive as"),
        ("cluster: {kind: htcondor, directives: [queue 9]}", "cluster needs each directive as"),
        ("cluster: {kind: scheduler, address: a, tls: {cert: b}}", "cluster.tls needs the key"),
        ("cluster: {kind: scheduler, address: a, tls: {ca_file: b, cert: b}}", "cluster has 'tls'"),
        ("cluster: {kind: scheduler}", "cluster needs the key 'address'."),
        ("cluster: {address: a}", "cluster has no key 'address'. It belongs under 'cluster', with"),
        ("cluster: {workers: 0}", "cluster.workers must be a whole number from 1 up, not 0."),
        ("cluster: {memory_per_worker: '1,5 GB'}", "cluster.memory_per_worker must be a size"),
        ("cluster: {memory_per_worker: true}", "cluster.memory_per_worker must be a size"),
        ("cluster: {memory_per_worker: 2 gigs}", "cluster.memory_per_worker must be a size"),
    ],
)
def test_faults_in_a_config(write, text, message):
    assert refusal(load_config, write(text)).startswith(f"restore.yaml:1: {message}")


@pytest.mark.parametrize("key", ["queue", "account", "interface", "log_directory", "directives"])
def test_no_text_leaves_its_line_in_a_job_script(key):
    value = ["-a\nid"] if key == "directives" else "a\n"
    assert f"cluster.{key}" in refusal(load_config, {"cluster": {"kind": "slurm", key: value}})


def test_python_values_are_accepted(smooth):
    step = validate_step("smooth", {"lambda_": np.float32(0.5), "saturation": (np.int64(1), 2)})
    assert (step.lambda_, step.saturation) == (0.5, (1, 2))
    found = validate(Input, {"path": Path("a.tif"), "range": np.array([0, 9])}, "input")
    assert found == Input(path="a.tif", range=(0, 9))


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("ace", {"alpah": 5}, "ace has no key 'alpah'. Did you mean 'alpha'?"),
        ("ace", {"alpha": np.float64(0)}, "ace.alpha must be a number from 1 up, not 0.0."),
        ("aec", {}, "there is no step 'aec'. Did you mean 'ace'?"),
        ("smooth", {"lambda": 1, "lambda_": 2}, "'lambda' is given twice. Keep one."),
    ],
)
def test_python_gets_the_same_words_with_no_place(smooth, name, arguments, message):
    assert refusal(validate_step, name, arguments) == message


def test_a_mapping_that_holds_itself_is_refused():
    spec = {}
    spec["input"] = spec
    assert "nested over 20 deep" in refusal(load_pipeline, spec)
