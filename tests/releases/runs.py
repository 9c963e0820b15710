"""The runs whose outputs are stored for each release, in ``NUMBER/archive``."""

from pathlib import Path
from typing import NamedTuple


class Run(NamedTuple):
    pipeline: str  # the name of a shipped pipeline, or the text of a file
    input: str  # below ``in``
    output: str  # below ``out``
    top: int = 255  # the output's highest code


RUNS = {
    1: {
        "strip": Run("{steps: [color_balance], output: {tile: 256}}", "strip.png", "strip.zarr"),
        "slide": Run("{steps: [equalize], output: {md5: true}}", "slide.zarr", "slide.tif"),
        "reel": Run(
            "{steps: [color_balance], temporal: {window: 3}}",
            "reel/%06d.dpx",
            "reel/%06d.dpx",
            1023,
        ),
    },
    2: {
        "slide": Run("faded-slide", "roll/0.png", "slide.tif"),
        "roll": Run("{steps: [unfade: {scope: all}]}", "roll", "roll/{stem}.png"),
        "look": Run("{steps: [lut: {file: look.cube}]}", "roll/1.png", "look.zarr"),
        "cdl": Run("{steps: [lut: {file: bright.cc}]}", "roll/1.png", "cdl.tif"),
        "print": Run("faded-print-reel", "print/%d.png", "print.mkv"),
        "flicker": Run("deflicker", "print.mkv", "flicker.zarr"),
        "shots": Run(
            "{steps: [unfade: {scope: shot}, deflicker: {window: 5}], shots: ["
            "{frames: [1, 3], set: {unfade: {strength: 0.5}}}, "
            "{frames: [11, 12], steps: [lut: {file: look.cube}]}]}",
            "print/%d.png",
            "shots/%d.png",
        ),
    },
}
# Runs that were killed: the run, its folder, and which rename to a matching path it did not make.
KILLS = {
    1: [
        ("strip", "killed-writing", r"strip\.zarr/image/c", 3),
        ("reel", "killed-publishing", r"/reel/\d+\.dpx$", 3),
    ],
    2: [("shots", "killed-writing", r"/\d+\.png$", 3)],
}


def arguments(archive: Path, release: int, name: str, folder: str = "out"):
    """The pipeline, the input and the output of a run."""
    run = RUNS[release][name]
    pipeline = archive / f"{name}.yaml" if run.pipeline.startswith("{") else run.pipeline
    return pipeline, archive / "in" / run.input, archive / folder / run.output
