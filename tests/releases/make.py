"""Record a release's interface, and make a few outputs with it. Run once for each release:

    PYTHONPATH=UNPACKED_RELEASE:tests python tests/releases/make.py tests/releases/NUMBER

Records hold absolute paths, so the outputs are made in /archive, which must not exist. It needs
Linux and FFmpeg.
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
from faded import STOCKS, codes
from PIL import Image
from reels import write_reel
from releases.interface import LOOK, declared, observed
from releases.runs import KILLS, RUNS, arguments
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
HASHED_SINCE_2 = """\
steps: [unfade, deflicker]
steps: [unfade: {neutral: [1, 2, 5, 6], base: [0.9, 0.8, 0.7], negative: true}]
steps: [msrcr]
steps: [msrcr: {mode: intensity}]
steps: [lut: {file: look.cube, interpolation: linear}]
steps: [ace: {strength: 0.5, max_gain: 2, keep_hue: true, keep_mean: true}]
{input: {region: auto, outside: enhance, extra_channels: enhance}, steps: [equalize]}
{input: {path: frames/%d.tif}, steps: [ace: {scope: shot}, unfade: {scope: all}, deflicker: {window: 3}], output: {path: f.mkv, frame_rate: 18}}
{input: {path: frames/%d.tif}, steps: [unfade], shots: [{frames: [0, 0], set: {unfade: {strength: 0.5}}}, {frames: [2, 2], steps: [equalize]}], output: {path: g.zarr}}
""".splitlines()  # noqa: E501
# A CDL that leaves 0..1 before its saturation, where it matters whether it clamps.
BRIGHT = """<ColorCorrection id="a"><SOPNode><Slope>1.43 1 1</Slope><Offset>0 0 0</Offset>
<Power>1 1 1</Power></SOPNode><SatNode><Saturation>0.7</Saturation></SatNode></ColorCorrection>"""
# The command, killed just before its Nth rename to a path that matches a pattern.
KILLED = """
import os, re, runpy, signal, sys
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # so its one worker is in this process

pattern, count, seen = sys.argv.pop(1), int(sys.argv.pop(1)), []

def watch(event, arguments):
    if event == "os.rename" and re.search(pattern, str(arguments[1])):
        seen.append(arguments[1])
        if len(seen) == count:
            os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(watch)
runpy.run_module("bigenhance", run_name="__main__")
"""


def picture(height, width, shift=0):
    """Dull 8-bit waves, with few enough values to keep them all clear of rounding ties."""
    y, x, c = np.indices((height, width, 3))
    wave = np.sin((x + shift) / (5 + 2 * c)) * np.cos(y / 4) * (0.5 + x / (2 * width))
    return (60 + 15 * c + 5 * np.round(10 + 10 * wave)).astype(np.uint8)


def write_inputs_1(folder):
    Image.fromarray(picture(12, 600) + np.arange(600, dtype=np.uint8)[:, None] % 2).save(
        folder / "strip.png"
    )
    slide = picture(23, 29)
    zarr.create_array(folder / "slide.zarr", data=slide, chunks=(16, 29, 3), dimension_names="yxc")
    flicker = (0, 9, 3, 15, 9)
    frames = [4 * picture(12, 16, n).astype(np.uint16) + lift for n, lift in enumerate(flicker)]
    write_reel(folder / "reel", frames)


def write_inputs_2(folder):
    def save(name, values, gain=1.0):
        (folder / name).parent.mkdir(exist_ok=True)
        Image.fromarray(codes(gain * STOCKS["red"].faded(values))).save(folder / name)

    def scene(shift):
        """Greys, and stripes of colour."""
        values = np.round((picture(32, 40, shift) - [60, 75, 90]) / 15) / 8 + 0.014
        return np.where(np.arange(40)[:, None] % 16 < 4, values, values[..., :1])

    for number in range(3):
        save(f"roll/{number}.png", scene(7 * number))
    for number, gain in enumerate([1, 1.06, 0.95, 1, 1.06, 1] * 2, 1):
        shot = scene(0) if number <= 6 else scene(14)[::-1]
        save(f"print/{number}.png", np.pad(shot, [(4, 4), (6, 6), (0, 0)]), gain)
    video = "-i", folder / "print/%d.png", "-c:v", "ffv1", "-pix_fmt", "bgr0", folder / "print.mkv"
    subprocess.run(["ffmpeg", "-v", "error", "-framerate", "24", *video], check=True)
    (folder.parent / "look.cube").write_text(LOOK)
    (folder.parent / "bright.cc").write_text(BRIGHT)


def check_clear_of_ties(pipeline, source, output, top):
    """Another processor may change a float's last bits. That must not change a rounded sample."""
    with tempfile.TemporaryDirectory() as folder:
        floats = Path(folder, "{stem}.zarr" if "{" in output.name else "floats.zarr")
        bigenhance.run(pipeline, source, floats, set=["output.dtype=float64", "output.md5=false"])
        margin = min(np.abs(pixels(each) * top % 1 - 0.5).min() for each in Path(folder).iterdir())
    assert margin > 2e-6 * top, f"{source} comes within {margin} of a tie: change the picture"


def command_line(release, name, folder):
    pipeline, source, output = arguments(ARCHIVE, release, name, folder)
    return ["run", pipeline, "-i", source, "-o", output]


def kill(release, name, folder, pattern, count):
    line = [sys.executable, "-c", KILLED, pattern, str(count), *command_line(release, name, folder)]
    done = subprocess.run(line, cwd=ARCHIVE)
    assert done.returncode == -signal.SIGKILL


def write_archive(release, target):
    (ARCHIVE / "in").mkdir(parents=True)
    try:
        {1: write_inputs_1, 2: write_inputs_2}[release](ARCHIVE / "in")
        for name, run in RUNS[release].items():
            pipeline, source, output = arguments(ARCHIVE, release, name)
            if isinstance(pipeline, Path):
                pipeline.write_text(f"{run.pipeline}\n")
            check_clear_of_ties(pipeline, source, output, run.top)
            subprocess.run([*COMMAND, *command_line(release, name, "out")], cwd=ARCHIVE, check=True)
        for name, folder, pattern, count in KILLS[release]:
            kill(release, name, folder, pattern, count)
        shutil.copytree(ARCHIVE, target)
    finally:
        shutil.rmtree(ARCHIVE)


def write_interface(release, target):
    hashed = HASHED + HASHED_SINCE_2 * (release >= 2)
    with (
        tempfile.TemporaryDirectory() as folder,
        Client(processes=False, n_workers=1, **LOOPBACK) as client,
    ):
        found = declared() | observed(hashed, Path(folder), client)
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
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    write_archive(int(folder.name), folder / "archive")
    write_interface(int(folder.name), folder / "interface.yaml")
