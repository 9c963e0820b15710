"""The pipelines and configs that come with the package."""

import re
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
# What ``list`` shows. Earlier releases' pipelines, such as haze@2, are in no group.
PIPELINE_GROUPS = {
    "Pipelines for slides and photographs": ("faded-slide", "color-negative", "haze", "unfade"),
    "Pipelines for film": ("faded-print-reel", "deflicker", "log-negative"),
    "Pipelines for pages and maps": ("uneven-document",),
    "Pipelines for converting": ("copy",),
    "Pipelines from the papers": (
        *("ace", "screened_poisson", "retinex", "land", "horn", "blake"),
        *("msrcr", "hue_contrast", "color_balance", "equalize"),
    ),
}


def shipped(kind: str) -> dict[str, Path]:
    """The shipped files of a kind, 'pipeline' or 'config', by name."""
    # An editable install also copies these into site-packages, where they go stale.
    in_wheel = _PACKAGE / "_shipped"
    folder = (in_wheel if in_wheel.is_dir() else _PACKAGE.parent) / f"{kind}s"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def summary(path: Path) -> str:
    """The first sentence of a shipped file's opening comment."""
    comment = path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
    return f"{re.split(r'[.] (?=[A-Z])', comment)[0].rstrip('.:')}."
