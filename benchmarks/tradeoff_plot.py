"""Draws time against error: a faint mark for each picture, and a labelled one for the median."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogLocator, NullFormatter

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_STYLES = {
    "polynomial": ("Polynomial slope, degrees 3 to 11 (p)", "#D55E00", "D", 5),
    "levels": ("Interpolation, 4 to 12 levels (i)", "#0072B2", "o", 5.5),
    "grid": ("Level grid, bigenhance's default", "#009E73", "*", 13),
}
_LABEL_POINTS = 8.5
# Where a label may stand, in points from its mark, best first.
_PLACES = [(12, 8), (-12, -8), (0, 12), (0, -12), (15, 0), (-15, 0), (12, -8), (-12, 8)]


@dataclass(frozen=True)
class Cloud:
    """One variant's results on every picture."""

    label: str
    method: str
    seconds: np.ndarray
    errors: np.ndarray

    @property
    def median(self) -> tuple[float, float]:
        return 1000 * float(np.median(self.seconds)), float(np.median(self.errors))


def draw(clouds: Sequence[Cloud], pictures: str, path: Path) -> None:
    """Write ``path``, and an SVG file beside it."""
    figure = Figure(figsize=(7.5, 5), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.12, h_pad=0.12)
    axes = figure.add_subplot(xscale="log", yscale="log")
    for method, (name, colour, marker, size) in _STYLES.items():
        family = [cloud for cloud in clouds if cloud.method == method]
        for cloud in family:
            axes.scatter(1000 * cloud.seconds, cloud.errors, 8, colour, alpha=0.3, linewidths=0)
        axes.plot(
            *np.transpose([cloud.median for cloud in family]),
            color=colour,
            marker=marker,
            markersize=size,
            markeredgecolor="white",
            markeredgewidth=0.5,
            linewidth=1 if len(family) > 1 else 0,
            label=name,
        )
    axes.set_xlabel("Time for one picture (ms)")
    axes.set_ylabel("RMS error from exact ACE (grey levels of 255)")
    axes.set_title("ACE: time against error", loc="left", fontweight="bold", pad=22)
    caption = f"{pictures}. Dots are pictures; large marks are medians."
    axes.text(0, 1.025, caption, transform=axes.transAxes, fontsize=8.5, color="0.35")
    for axis, ticks in ((axes.xaxis, (1, 2, 3, 5, 7)), (axes.yaxis, (1, 2, 5))):
        axis.set_major_locator(LogLocator(subs=ticks))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    axes.margins(0.07)
    axes.grid(color="0.92", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower right", fontsize=9, edgecolor="none", framealpha=1)
    figure.draw_without_rendering()
    _label(axes, clouds)
    figure.savefig(path, dpi=200)
    figure.savefig(path.with_suffix(".svg"))


def _label(axes: Axes, clouds: Sequence[Cloud]) -> None:
    """Times differ between machines, so each label looks for a place clear of marks and labels."""
    marks = axes.transData.transform([cloud.median for cloud in clouds]) * 72 / axes.figure.dpi
    taken = list(marks)
    for cloud, mark in zip(clouds, marks, strict=True):
        # As in the paper, odd numbers of levels go unlabelled.
        if cloud.method == "levels" and int(cloud.label[1:]) % 2:
            continue
        places = np.array(_PLACES) * (-1 if cloud.method == "levels" else 1)
        gaps = np.abs((mark + places)[:, None] - taken) / (1.5 * _LABEL_POINTS, _LABEL_POINTS)
        place = places[gaps.max(axis=2).min(axis=1).clip(max=0.9).argmax()]
        taken.append(mark + place)
        axes.annotate(
            cloud.label,
            cloud.median,
            place,
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=_LABEL_POINTS,
            color=_STYLES[cloud.method][1],
            path_effects=[withStroke(linewidth=2, foreground="white")],
        )
