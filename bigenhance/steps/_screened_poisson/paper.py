"""Stretches an evenly lit page: its paper to white, and its ink, if it has any, to black."""

from functools import partial

import numpy as np

from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.ranks import Counts
from bigenhance.steps._shared import normalize
from bigenhance.steps._shared.distribution import Distribution, measure
from bigenhance.steps._shared.normalize import Line
from bigenhance.steps._shared.recipe import MIDDLE, Image

_FAINTEST_INK = 0.2  # anything nearer to the paper than this is not stretched to black
# In deviations of the paper's grain: how far below the paper white lies, and black at least.
_WHITE, _BLACK = 3, 15
_GRAIN_BESIDE_INK, _MOST_GRAIN = 0.012, 0.03  # more than this is something on the page
_LIGHT_INK = 0.3  # marks this much lighter than the page are writing, as on a negative microfilm
_SPECKS, _DEVIATION = 1e-4, 0.1587  # shares of the page


def whitened(image: Image, saturation: float | tuple[float, float]) -> Image:
    """Stretch a page. ``saturation``, or the first of two, is the percentage that becomes black."""
    dark = _SPECKS, float(np.ravel(saturation)[0]) / 100, _DEVIATION
    shares = (*dark, 0.5, *(1 - share for share in reversed(dark)))
    found = measure(image, partial(_divide, shares), 5 * 2**16)
    bounds = image.steady(found.take("bounds", _bounds, shares), MIDDLE, MIDDLE)
    image.note("bounds_after", bounds)
    image.note("warning", image.solve("warning", _warning, bounds))
    return normalize.rescale(image, image.solve("lines", _lines, bounds))


def _ranks(shares: tuple[float, ...], total: int) -> list[int]:
    return [int(share * (total - 1)) for share in shares]


def _divide(shares: tuple[float, ...], counts: Counts) -> Array:
    bits = np.zeros(2**16, np.uint8)
    if total := counts.total:
        bits[counts.holding(_ranks(shares, total))] = 16
    return bits


def _bounds(found: list[Distribution], shares: tuple[float, ...]) -> Floats:
    bounds = np.full((len(found), 2), np.nan)
    for own, channel in zip(bounds, found, strict=True):
        if total := channel.counts.total:
            values = (
                channel.samples(_ranks(shares, total)) - channel.span.black
            ) / channel.span.width
            below, above = values[3] - values[0], values[-1] - values[3]
            light_ink = above > max(_LIGHT_INK, 2 * below)
            ends = -_dark_ink(-values[::-1])[::-1] if light_ink else _dark_ink(values)
            own[:] = channel.span.black + ends * channel.span.width
    return bounds


def _dark_ink(quantiles: Floats) -> Floats:
    _, ink, _, paper, above, *_ = quantiles
    # The page's mean is 0, so ink lifts the paper beside it. That spread is not grain.
    grain = max(above - paper - 1.5 * max(paper, 0), 0)
    grain = min(grain, _GRAIN_BESIDE_INK if paper - ink > _FAINTEST_INK else _MOST_GRAIN)
    black = paper - max(paper - ink, _FAINTEST_INK, _BLACK * grain)
    return np.array([black, max(min(paper, 0) - _WHITE * grain, (black + paper) / 2)])


def _warning(bounds: Floats) -> str | None:
    if (bounds[:, 1] < -_WHITE * 2 * _GRAIN_BESIDE_INK).any():
        return "the page's strong, even texture was taken for the paper's grain, and removed"
    return None


def _lines(bounds: Floats) -> list[Line]:
    return [Line(low, high - low) for low, high in bounds.tolist()]
