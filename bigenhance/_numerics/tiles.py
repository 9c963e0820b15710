"""The piece of an image that a recipe works on."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.windows import Window


@dataclass(frozen=True)
class Span:
    """The sample values that stand for black (0) and white (1)."""

    black: float = 0.0
    white: float = 1.0

    @property
    def width(self) -> float:
        return self.white - self.black

    def value(self, sample: float) -> float:
        return (float(sample) - self.black) / self.width

    def values(self, samples: Array) -> Floats:
        """``samples`` on the 0..1 scale, in float32. The result may be the same array."""
        if self == Span():
            return samples.astype(np.float32, copy=False)
        values = np.subtract(samples, np.float32(self.black), dtype=np.float32)
        values /= np.float32(self.width)
        return values


@dataclass(frozen=True)
class Tile:
    """The colour channels of a window, as ``(c, y, x)`` uint8, uint16 or float32.

    Samples stay as stored for as long as possible: integers are faster to read, their ties and
    ranks are exact, and floats keep their precision beside a far outlier. NaN is a missing sample.
    Each channel is contiguous, and recipes never write into it.
    """

    window: Window
    samples: Array
    span: Span = Span()

    def values(self, channel: int, window: Window | None = None) -> Floats:
        """One channel on the 0..1 scale, contiguous."""
        samples = self.samples[channel][(window or self.window).within(self.window)]
        return np.ascontiguousarray(self.span.values(samples))

    def crop(self, window: Window) -> "Tile":
        if window == self.window:
            return self
        samples = self.samples[:, *window.within(self.window)]
        if window.shape[1] != self.window.shape[1]:
            samples = np.ascontiguousarray(samples)
        return replace(self, window=window, samples=samples)

    def blank(self, window: Window) -> "Tile":
        """An unfilled float tile with the same channels."""
        return Tile(window, np.empty((len(self.samples), *window.shape), np.float32))


def fill_in_bands(out: Tile, pixels: int, samples: Callable[[Window], Array]) -> Tile:
    """Fill a blank tile about ``pixels`` at a time, so that the temporaries are small."""
    for band in out.window.bands(-(-out.samples[0].size // pixels)):
        out.samples[:, *band.within(out.window)] = samples(band)
    return out
