"""Exact counts of an image's samples: a histogram, and how many are clipped.

Black and white are the run's range for the input, and the full scale for the output. The 256 bins
are equal, and the end ones include what lies beyond. A sample is clipped at or beyond black or
white, or at the value beside it if that is nodata.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigenhance._numerics.jit import Array
from bigenhance._numerics.tiles import Span

BINS = 256
_PATCH, _GRAIN_BINS, _BINS_AN_OCTAVE = 8, 128, 8


@dataclass(frozen=True)
class Tones:
    """Each field has a row for each channel. Missing samples are in none of them."""

    histogram: Array  # BINS equal bins from black to white; the end ones take what lies beyond
    black: Array  # samples at or below black
    white: Array  # at or above white
    total: Array  # the sum of the samples, each scaled and clipped to 0..1
    patches: Array  # a histogram of the deviation within small patches, by its logarithm

    @property
    def grain(self) -> float:
        """The median deviation within a patch, on the scale 0..1."""
        counts = self.patches.sum(axis=0).cumsum()
        middle = np.searchsorted(counts, counts[-1] / 2)
        return float(2 ** ((middle - _GRAIN_BINS) / _BINS_AN_OCTAVE))

    @property
    def samples(self) -> Array:
        return self.histogram.sum(axis=1)

    @property
    def means(self) -> Array:
        return _ratio(self.total, self.samples)

    @property
    def brightness(self) -> float:
        """The mean of every channel's samples."""
        return float(_ratio(self.total.sum(), self.samples.sum()))

    @property
    def clipped(self) -> Array:
        """The shares at black and at white, as ``(2, c)``."""
        return _ratio(np.stack([self.black, self.white]), self.samples)


def count_tones(colour: Array, missing: Array | None, span: Span, ends: Span) -> Tones:
    """Count ``(c, y, x)`` samples on the scale ``span``. Those at or past ``ends`` are clipped."""
    planes = colour if missing is None else (p[~m] for p, m in zip(colour, missing, strict=True))
    rows = [_count(plane.ravel(), span, ends) for plane in planes]
    histogram, black, white, total = map(np.array, zip(*rows, strict=True))
    return Tones(histogram, black, white, total, _patches(colour, missing, span))


def add_tones(parts: Sequence[Tones]) -> Tones:
    fields = (vars(part).values() for part in parts)
    return Tones(*(np.sum(same, axis=0) for same in zip(*fields, strict=True)))


def _count(samples: Array, span: Span, ends: Span) -> tuple[Array, int, int, float]:
    if samples.dtype.char in "BH":
        # The rest is then done once for each code, not for each sample.
        repeats = np.bincount(samples)
        samples = np.flatnonzero(repeats)
        repeats = repeats[samples]
    else:
        repeats = np.ones(len(samples), np.int64)
    exact = samples.astype(np.float64)
    values = (exact.clip(span.black, span.white) - span.black) / span.width
    bins = np.minimum(values * BINS, BINS - 1).astype(np.intp)
    return (
        np.bincount(bins, repeats, BINS).astype(np.int64),
        int(repeats[exact <= ends.black].sum()),
        int(repeats[exact >= ends.white].sum()),
        float((values * repeats).sum()),
    )


def _patches(colour: Array, missing: Array | None, span: Span) -> Array:
    """Count the patches along the top of these samples, which is enough for a median."""
    part = slice(None), slice(_PATCH), slice(colour.shape[2] // _PATCH * _PATCH)
    values = (colour[part].astype(float).clip(span.black, span.white) - span.black) / span.width
    if missing is not None:
        values[missing[part]] = np.nan
    found = values.reshape(*values.shape[:2], -1 if values.size else 0, _PATCH).std(axis=(1, 3))
    bins = np.rint(np.log2(np.maximum(found, 1e-9)) * _BINS_AN_OCTAVE + _GRAIN_BINS).clip(0)
    return np.array([np.bincount(b[b == b].astype(int), minlength=_GRAIN_BINS) for b in bins])


def _ratio(part: Array, whole: Array) -> Array:
    """``part / whole``, or NaN where ``whole`` is 0."""
    return part / np.where(whole > 0, whole, np.nan)
