import json
import os
import pty
import subprocess
import sys
import time

import jsonschema
import psutil
import pytest
import zarr
from numpy.testing import assert_array_equal
from pictures import textured
from running import COMMAND, command, contents, pixels

import bigenhance
from bigenhance._config.shipped import shipped
from bigenhance.steps._registry import BUILT_IN


def test_plan_run_and_info(scan, tmp_path):
    arguments = "ace", "-i", "scan.tif", "-o", "new [é]/out.zarr", "--set", "output.tile=64"
    before = contents(tmp_path)
    plan = command("plan", *arguments, cwd=tmp_path).stdout
    assert all(word in plan for word in ("measure for ace", "memory per worker", "files", "bytes"))
    assert "ace-histogram" not in plan
    assert "ace-histogram" in command("plan", *arguments, "--verbose", cwd=tmp_path).stdout
    assert list(tmp_path.iterdir()) == list(before)

    done = command("run", *arguments, cwd=tmp_path)
    assert done.stdout == ""
    assert "write: 12/12 tasks" in done.stderr
    shown = [line.partition(":")[0] for line in done.stderr.splitlines() if " tasks" in line]
    assert sorted(shown) == ["hash the input", "measure for ace", "write"]
    assert "\x1b" not in done.stderr
    assert "Warning" not in done.stderr
    assert "up to date" in command("run", *arguments, cwd=tmp_path).stderr

    output = tmp_path / "new [é]/out.zarr"
    assert json.loads(command("info", output, "--json").stdout)["output"]["location"] == str(output)
    assert "stretch_bounds" in command("info", output).stdout
    assert json.loads(command("info", scan[0], "--json").stdout)["shape"] == [150, 210, 3]


def test_plan_shows_the_job_script_and_the_drivers_memory(scan, tmp_path):
    keys = "-c", "slurm", "--set", "cluster.prologue=[module load python]"
    plan = command("plan", "ace", "-i", scan[0], "-o", "out.zarr", *keys, cwd=tmp_path).stdout
    assert all(text in plan for text in ("MiB for the driver", "#SBATCH", "module load python"))
    assert list(tmp_path.iterdir()) == [scan[0]]


@pytest.mark.parametrize("verb", ["plan", "run"])
def test_one_small_tile_is_held_to_this_machines_memory(tmp_path, verb):
    zarr.save_array(tmp_path / "in.zarr", textured((1000, 1000)))
    keys = "--set", "ace.levels=65536", "--set", "ace.cells=1000"
    said = command(verb, "ace", "-i", "in.zarr", "-o", "o.zarr", *keys, status=2, cwd=tmp_path)
    assert "ace.levels" in said.stderr


def test_a_terminal_gets_bars_with_an_eta(scan, tmp_path):
    ours, theirs = pty.openpty()
    line = [*COMMAND, "run", "equalize", "-i", scan[0], "-o", tmp_path / "out.png"]
    process = subprocess.Popen(line, stderr=theirs, env=os.environ | {"TERM": "xterm"})
    os.close(theirs)
    shown = b""
    while b"wrote" not in shown:
        shown += os.read(ours, 4096)
    assert process.wait() == 0
    os.close(ours)
    assert b"ETA" in shown


def test_list_and_short_help():
    lines = [line.split(None, 1) for line in command("list").stdout.splitlines() if line[:1] == " "]
    current = [name for name in shipped("pipeline") if "@" not in name]
    assert sorted(name for name, _ in lines) == sorted([*current, *shipped("config"), *BUILT_IN])
    assert all(text.endswith(".") and len(text) > 12 for _, text in lines)
    assert command("run", "-h").stdout == command("run", "--help").stdout


def test_the_shell_completes_commands_and_shipped_names(monkeypatch):
    monkeypatch.setenv("_BIGENHANCE_COMPLETE", "complete_bash")
    for typed, offered in {
        "ver": "verify",
        "run color-n": "color-negative",
        "run -c sl": "slurm",
    }.items():
        monkeypatch.setenv("COMP_WORDS", f"bigenhance {typed}")
        monkeypatch.setenv("COMP_CWORD", str(len(typed.split())))
        assert command().stdout.split() == [offered]


def test_schema():
    schema = json.loads(command("schema").stdout)
    jsonschema.validate({"steps": [{"screened_poisson": {"lambda": 1e-3}}]}, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"steps": [{"ace": {"alpah": 3}}]}, schema)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            ["run", "typo.yaml", "-i", "scan.tif", "-o", "o.zarr"],
            "typo.yaml:2: steps[0].ace has no key",
        ),
        (
            ["run", "ace", "-i", "\x1b[2Jabsent.tif", "-o", "o.zarr"],
            "\\x1b[2Jabsent.tif: no such file",
        ),
        (["run", "ace", "-i", "scan.tif"], "give -o"),
        (["run", "ace", "-i", "scan.tif", "-o", "scan.tif/o.zarr"], "input"),
        (["info", "typo.yaml"], "no known format"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(scan, tmp_path, arguments, message):
    (tmp_path / "typo.yaml").write_text("steps:\n  - ace: {alpah: 3}\n")
    [line] = command(*arguments, status=2, cwd=tmp_path).stderr.splitlines()
    assert line.startswith("error: ")
    assert message in line


@pytest.mark.parametrize(
    ("settings", "addresses"),
    [
        ([], set()),
        (["cluster.threads_per_worker=2"], {"127.0.0.1"}),
        (["cluster.workers=2"], {"127.0.0.1"}),
    ],
)
@pytest.mark.slow
def test_an_unguarded_script_runs_on_loopback_only(tmp_path, settings, addresses):
    image = textured((120, 190))
    zarr.save_array(tmp_path / "in.zarr", image)
    (tmp_path / "script.py").write_text(
        "import os, bigenhance\n"
        "before = dict(os.environ)\n"
        f"bigenhance.run('retinex', 'in.zarr', 'out.zarr', set={['output.tile=64', *settings]})\n"
        "assert not os.environ.items() ^ before.items(), os.environ.items() ^ before.items()\n"
    )
    process, listening = psutil.Popen([sys.executable, "script.py"], cwd=tmp_path), set()
    while process.poll() is None:
        try:
            for member in (process, *process.children(recursive=True)):
                listening |= {c.laddr.ip for c in member.net_connections() if c.status == "LISTEN"}
        except psutil.Error:
            pass
        time.sleep(0.05)
    assert process.wait() == 0
    assert listening == addresses
    assert_array_equal(pixels(tmp_path / "out.zarr"), bigenhance.retinex(image, tile=64))
