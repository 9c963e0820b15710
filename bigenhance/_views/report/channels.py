"""Histograms and clipped shares, before and after, channel by channel."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bigenhance._views.report import charts
from bigenhance._views.report.census import Imagery
from bigenhance._views.report.findings import Side
from bigenhance._views.report.tones import Tones

_PLAIN = {1: ["Grey"], 3: ["Red", "Green", "Blue"]}


@dataclass(frozen=True)
class Figures:
    """One channel's statistics, before or after. The mean and shares are from 0 to 1, or NaN."""

    outline: str
    mean: float
    black: float
    white: float
    black_count: int
    white_count: int


@dataclass(frozen=True)
class Channel:
    name: str
    hue: str  # a class of the style sheet
    before: Figures | None
    after: Figures


def channels(before: Side | None, after: Side) -> list[Channel]:
    sides = [side.census.tones for side in (after, before) if side]
    found = []
    for c, name in enumerate(_names(after.imagery)):
        outlines = charts.histograms([tones.histogram[c] for tones in sides])
        new, *old = (_figures(tones, c, line) for tones, line in zip(sides, outlines, strict=True))
        hue = name.lower() if name.capitalize() in _PLAIN[3] else "plain"
        found.append(Channel(name, hue, old[0] if old else None, new))
    return found


def worst(side: Side | None) -> tuple[float, float] | None:
    """The greatest share of any channel at black, and at white."""
    return tuple(np.fmax.reduce(side.census.tones.clipped, axis=1).tolist()) if side else None


def exact(side: Side | None) -> dict[str, Any] | None:
    """The numbers behind the charts, as JSON."""
    if side is None:
        return None
    tones, frames = side.census.tones, side.census.brightness.tolist()
    return {
        "histogram": tones.histogram.tolist(),
        "black": tones.black.tolist(),
        "white": tones.white.tolist(),
        "brightness": [None if np.isnan(value) else value for value in frames],
    }


def _figures(tones: Tones, c: int, outline: str) -> Figures:
    black, white = tones.clipped[:, c].tolist()
    counts = int(tones.black[c]), int(tones.white[c])
    return Figures(outline, float(tones.means[c]), black, white, *counts)


def _names(imagery: Imagery) -> list[str]:
    colours, listed = imagery.decoder.colours, imagery.source.details.tags.get("channels", ())
    plain = _PLAIN.get(len(colours)) or [f"Channel {c}" for c in colours]
    return [
        str(listed[c].get("label") or name) if c < len(listed) else name
        for c, name in zip(colours, plain, strict=True)
    ]
