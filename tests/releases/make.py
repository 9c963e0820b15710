"""Record a release's interface, and make a few outputs with it. Run once for each release:

    PYTHONPATH=UNPACKED_RELEASE:tests python tests/releases/make.py tests/releases/NUMBER

Records hold absolute paths, so the outputs are made in /archive, which must not exist. It needs
Linux.
"""

import json
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import zarr
from distributed import Client
from PIL import Image
from reels import write_reel
from releases.interface import declared, observed
from ruamel.yaml import YAML
from running import COMMAND, LOOPBACK, pixels

import bigenhance

ARCHIVE = Path("/archive")
HASHED = """\
steps: []
steps: [ace]
steps: [screened_poisson]
steps: [retinex]
steps: [hue_contrast]
steps: [color_balance]
steps: [equalize]
steps: [transfer]
steps: [ace: {alpha: 3, weight: gaussian, sigma: 20%, levels: 16, cells: 4}]
steps: [ace: {method: polynomial, degree: 5, weight: uniform, normalize: gray_world}]
steps: [ace: {method: levels, weight: gaussian, sigma: 4}]
steps: [screened_poisson: {lambda: 1e-3, saturation: [1, 2]}, screened_poisson: {scale: 10%}]
steps: [retinex: {model: horn}]
steps: [retinex: {model: blake, lower: 1, upper: null, channel_std: 30, log: true, normalize: moments}]
steps: [hue_contrast: {contrast: 3, scale: 4, fidelity: 1, hue_coupling: 5, offset_penalty: 2, denoise: 0}]
steps: [color_balance: {saturation: [0.5, 2], mode: intensity}, equalize]
steps: [transfer: {from: cineon, to: srgb, invert: true, black: 90, white: 700, gamma: 0.5}]
{input: {region: [1, 2, 15, 18], dims: [y, x, c], range: [10, 240], nodata: 0, alpha_channel: false}, steps: []}
{input: {path: 0.zarr, variable: image, absent_chunks: error}, steps: [], output: {path: a.zarr, dtype: float32, tile: 16}}
{input: {path: frames/0.tif}, steps: [], output: {path: b.tif, dtype: uint16, pyramid: true, md5: true}}
{input: {path: frames/0.tif}, steps: [], output: {path: c.jpg, quality: 80}}
{input: {path: frames, sequence: true, region: auto}, steps: [color_balance], temporal: {window: 3}, output: {path: d.zarr}}
{input: {path: frames/%d.tif}, steps: [], temporal: {window: 4, cuts: [2]}, output: {path: e/%d.dpx, bits: 10}}
""".splitlines()  # noqa: E501
# The pipeline, input and output of each run, and the output's highest code.
RUNS = {
    "strip": ("{steps: [color_balance], output: {tile: 256}}", "strip.png", "strip.zarr", 255),
    "slide": ("{steps: [equalize], output: {md5: true}}", "slide.zarr", "slide.tif", 255),
    "reel": (
        "{steps: [color_balance], temporal: {window: 3}}",
        "reel/%06d.dpx",
        "reel/%06d.dpx",
        1023,
    ),
}
# The command, killed just before its Nth rename to a path that matches a pattern.
KILLED = """
import os, re, signal, sys
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # so its one worker is in this process
from bigenhance._cli import main

pattern, count, seen = sys.argv.pop(1), int(sys.argv.pop(1)), []

def watch(event, arguments):
    if event == "os.rename" and re.search(pattern, str(arguments[1])):
        seen.append(arguments[1])
        if len(seen) == count:
            os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(watch)
main()
"""


def picture(height, width, shift=0):
    """Dull 8-bit waves, with few enough values to keep them all clear of rounding ties."""
    y, x, c = np.indices((height, width, 3))
    wave = np.sin((x + shift) / (5 + 2 * c)) * np.cos(y / 4) * (0.5 + x / (2 * width))
    return (60 + 15 * c + 5 * np.round(10 + 10 * wave)).astype(np.uint8)


def write_inputs(folder):
    folder.mkdir()
    Image.fromarray(picture(12, 600) + np.arange(600, dtype=np.uint8)[:, None] % 2).save(
        folder / "strip.png"
    )
    slide = picture(23, 29)
    zarr.create_array(folder / "slide.zarr", data=slide, chunks=(16, 29, 3), dimension_names="yxc")
    flicker = (0, 9, 3, 15, 9)
    frames = [4 * picture(12, 16, n).astype(np.uint16) + lift for n, lift in enumerate(flicker)]
    write_reel(folder / "reel", frames)


def check_clear_of_ties(pipeline, source, top):
    """Another processor may change a float's last bits. That must not change a rounded sample."""
    with tempfile.TemporaryDirectory() as folder:
        floats = Path(folder, "floats.zarr")
        bigenhance.run(pipeline, source, floats, set=["output.dtype=float64", "output.md5=false"])
        margin = np.abs(pixels(floats) * top % 1 - 0.5).min()
    assert margin > 2e-6 * top, f"{source} comes within {margin} of a tie: change the picture"


def arguments(name, folder):
    _, source, output, _ = RUNS[name]
    places = "-i", ARCHIVE / "in" / source, "-o", ARCHIVE / folder / output
    return ["run", ARCHIVE / f"{name}.yaml", *places]


def kill(name, folder, pattern, count):
    line = [sys.executable, "-c", KILLED, pattern, str(count), *arguments(name, folder)]
    done = subprocess.run(line, cwd=ARCHIVE)
    assert done.returncode == -signal.SIGKILL


def write_archive(target):
    ARCHIVE.mkdir()
    try:
        write_inputs(ARCHIVE / "in")
        for name, (text, source, _, top) in RUNS.items():
            (pipeline := ARCHIVE / f"{name}.yaml").write_text(f"{text}\n")
            check_clear_of_ties(pipeline, ARCHIVE / "in" / source, top)
            subprocess.run([*COMMAND, *arguments(name, "out")], cwd=ARCHIVE, check=True)
        kill("strip", "killed-writing", r"strip\.zarr/image/c", 3)
        kill("reel", "killed-publishing", r"/reel/\d+\.dpx$", 3)
        shutil.copytree(ARCHIVE, target)
    finally:
        shutil.rmtree(ARCHIVE)


def write_interface(target):
    with (
        tempfile.TemporaryDirectory() as folder,
        Client(processes=False, n_workers=1, **LOOPBACK) as client,
    ):
        found = declared() | observed(HASHED, Path(folder), client)
    seen = {}

    def styled(value, depth):
        """One line for each argument or key, and an alias for a table that is repeated."""
        if isinstance(value, list) or (isinstance(value, dict) and _is_entry(value, depth)):
            return yaml.load(json.dumps(value).replace("Infinity", ".inf"))
        if not isinstance(value, dict):
            return value
        table = {key: styled(inner, depth + 1) for key, inner in value.items()}
        return seen.setdefault(json.dumps(value), table) if len(table) > 8 else table

    yaml = YAML()
    yaml.width = 1000
    yaml.dump(styled(found, 0), target)


def _is_entry(value, depth):
    return depth > 1 and not any(isinstance(inner, dict) for inner in value.values())


if __name__ == "__main__":
    release = Path(sys.argv[1])
    release.mkdir(exist_ok=True)
    write_archive(release / "archive")
    write_interface(release / "interface.yaml")
