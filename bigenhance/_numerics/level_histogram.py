"""A histogram for each cell of a grid: all that ACE's level grid needs to know of a channel."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, floor, log2, sqrt

import numpy as np

from bigenhance._numerics.cells import Cells, Patch, paste
from bigenhance._numerics.jit import Array, Floats, index, kernel
from bigenhance._numerics.tiles import Span
from bigenhance._numerics.windows import Window

# One 64-bit addition counts a sample in the high bits and sums its fraction in the low ones.
_FRACTION_BITS = 20
_COUNT_SHIFT = 42
_MOST_COUNTED = 2**21
_SHIFTS = 4096  # the number of offsets of the subsampling pattern
FINER = 16  # steps of the overall histogram between two levels


@dataclass(frozen=True)
class LevelSpacing:
    """The rule that spaces intensity levels: at multiples of 1 / (alpha m), m a power of two.

    The slope's corners then fall on levels, so sharing a sample between two levels is exact. And
    spacings nest: each tile fits one to its own range, and merging coarsens them to the one that
    fits the whole channel. A faded picture gets close levels without a pass to find its range.
    """

    alpha: float
    least: int  # the fewest intervals across the channel's range
    fewest_steps: int = 4  # the least m; 0 if there is no slope, and alpha only caps the density

    def steps(self, spread: float) -> float:
        """m, the intervals from the slope's centre to a corner, for values ``spread`` apart."""
        corners = self.alpha * spread
        # Within the slope's linear part any spacing is exact, so none needs to be finer than this.
        steps = max(self.fewest_steps, 2 ** ceil(log2(self.least / max(corners, 1))))
        most = min(self._most_intervals / max(corners, 1), 2**24 / self.alpha)
        return min(steps, 2.0 ** floor(log2(most)))

    @property
    def usual_levels(self) -> int:
        """The number of levels for a channel that fills 0..1."""
        return ceil(self.alpha * self.steps(1)) + 1

    @property
    def most_levels(self) -> int:
        steep = min(ceil(self.fewest_steps * self.alpha), self._most_intervals)
        return max(2 * self.least, steep) + 3

    @property
    def _most_intervals(self) -> int:
        return max(512, 2 * self.least)


@dataclass(frozen=True)
class Levels:
    """Levels ``first`` to ``first + count - 1`` of a spacing."""

    alpha: float
    steps: float
    first: int
    count: int

    @classmethod
    def between(cls, low: float, high: float, alpha: float, steps: float) -> "Levels":
        first = floor(low * alpha * steps)
        return cls(alpha, steps, first, max(ceil(high * alpha * steps) - first, 1) + 1)

    @property
    def finer(self) -> "Levels":
        return Levels(
            self.alpha, self.steps * FINER, self.first * FINER, (self.count - 1) * FINER + 1
        )

    def among(self, coarser: "Levels") -> Floats:
        """Each level's position on another spacing."""
        return (self.first + np.arange(self.count)) * (coarser.steps / self.steps) - coarser.first

    def locate(self, span: Span) -> tuple[np.float32, np.float32]:
        """The origin and gain that turn a sample into a position among the levels."""
        gain = self.alpha * self.steps / span.width
        return np.float32(span.black + self.first / gain), np.float32(gain)


@dataclass(frozen=True)
class Histogram:
    """The per-cell histograms of one channel, over part of an image."""

    levels: Levels
    weights: Patch  # (level, y, x)
    low: Patch  # each cell's extremes on the 0..1 scale; NaN where it has no sample
    high: Patch
    overall: Floats  # (finer level, 1, 1): one histogram for all cells, from a sample of the rows

    @property
    def extremes(self) -> tuple[float, float]:
        return _extremes(self.low.values, self.high.values)


def gather(
    samples: Array,
    span: Span,
    window: Window,
    cells: Cells,
    spacing: LevelSpacing,
    spread: float = 0,
    one_in: int = 1,
) -> Histogram:
    """Summarise one channel of a tile, on levels that suit a range of at least ``spread``.

    The weights count one pixel in ``one_in``, a power of two. The extremes are those of all.
    """
    covered = cells.covering(window)
    rows, columns = ((owners - owners[0]).astype(index) for owners in cells.owners(window))
    edges = np.searchsorted(columns, np.arange(covered.shape[1] + 1, dtype=index)).astype(index)
    low, high = (span.values(part) for part in _cell_extremes(samples, rows, edges))
    bottom, top = _extremes(low, high)
    steps = spacing.steps(max(top - bottom, spread))
    levels = Levels.between(bottom, top, spacing.alpha, steps)
    weights = np.zeros((levels.count, *covered.shape), np.float32)
    _accumulate(samples, *levels.locate(span), rows, columns, (*window[:2], one_in), weights)
    # An odd stride, so that both fields of interlaced video are sampled.
    every = ceil(min(15, cells.sides[0] / 2) * sqrt(one_in)) | 1
    some = np.ascontiguousarray(samples[-window.top % every :: every])
    overall = np.zeros((levels.finer.count, 1, 1), np.float32)
    _accumulate(some, *levels.finer.locate(span), 0 * rows, 0 * columns, (0, 0, 1), overall)
    return Histogram(
        levels, Patch(covered, weights), Patch(covered, low), Patch(covered, high), overall
    )


def merge(
    spacing: LevelSpacing, parts: Sequence[Histogram], cover: Window | None = None
) -> Histogram:
    """The sum of histograms. It is extended with empty cells to ``cover`` a window of the grid."""
    empty = [Patch(cover, np.full(cover.shape, np.nan, np.float32))] if cover else []
    low = paste([part.low for part in parts] + empty, np.fmin, np.nan)
    high = paste([part.high for part in parts] + empty, np.fmax, np.nan)
    bottom, top = _extremes(low.values, high.values)
    levels = Levels.between(bottom, top, spacing.alpha, spacing.steps(top - bottom))
    window = low.window
    weights = np.zeros((levels.count, *window.shape), np.float32)
    overall = np.zeros((levels.finer.count, 1, 1), np.float32)
    for part in parts:
        rows, columns = part.weights.window.within(window)
        _reshare(part.weights.values, part.levels.among(levels), weights, rows.start, columns.start)
        _reshare(part.overall, part.levels.finer.among(levels.finer), overall, 0, 0)
    return Histogram(levels, Patch(window, weights), low, high, overall)


def _extremes(low: Floats, high: Floats) -> tuple[float, float]:
    bottom, top = float(np.fmin.reduce(low, axis=None)), float(np.fmax.reduce(high, axis=None))
    return (bottom, top) if bottom <= top else (0.0, 0.0)


@kernel
def _cell_extremes(samples: Array, rows: Array, edges: Array) -> tuple[Floats, Floats]:
    height, width = samples.shape
    low = np.full((rows[-1] + 1, len(edges) - 1), np.nan, np.float32)
    high = low.copy()
    least, most = samples[0].copy(), samples[0].copy()
    for y in range(height):
        row = samples[y]
        fresh = y > 0 and rows[y] != rows[y - 1]
        for x in range(width):
            sample, a, b = row[x], least[x], most[x]
            least[x] = sample if fresh | (sample < a) | (a != a) else a
            most[x] = sample if fresh | (sample > b) | (b != b) else b
        if y == height - 1 or rows[y + 1] != rows[y]:
            lows, highs = low[rows[y]], high[rows[y]]
            for cell in range(len(lows)):
                a, b = least[edges[cell]], most[edges[cell]]
                for x in range(edges[cell], edges[cell + 1]):
                    a = least[x] if (least[x] < a) | (a != a) else a
                    b = most[x] if (most[x] > b) | (b != b) else b
                lows[cell], highs[cell] = a, b
    return low, high


@kernel
def _hash(number: int) -> np.uint32:
    """A hash: the finaliser of MurmurHash3."""
    mixed = np.uint32(number)
    mixed = np.uint32((mixed ^ mixed >> np.uint32(16)) * np.uint32(0x85EBCA6B))
    mixed = np.uint32((mixed ^ mixed >> np.uint32(13)) * np.uint32(0xC2B2AE35))
    return np.uint32(mixed ^ mixed >> np.uint32(16))


@kernel
def _accumulate(
    samples: Array,
    origin: float,
    gain: float,
    rows: Array,
    columns: Array,
    subsampling: tuple[int, int, int],
    weights: Floats,
) -> None:
    """Add samples to their cells' histograms, shared linearly between the two nearest levels.

    ``subsampling`` is the window's top and left in the image, and n: each column gives one sample
    in every n rows. A hash of the position picks the sample, so that the choice does not depend on
    the tiling and cannot alias with a pattern in the picture.
    """
    height, width = samples.shape
    count, _, across = weights.shape
    top, left, one_in = subsampling
    one = np.float32(1 << _FRACTION_BITS)
    last = np.float32(count - 1)
    sums = np.zeros(count * across + 1, np.int64)
    nowhere = index(count * across)  # the slot of missing samples
    eighth = (width + 7) // 8
    slots, fractions = np.full(8 * eighth, nowhere, index), np.zeros(8 * eighth, np.uint32)
    taken, turns = samples[0].copy(), np.zeros(width + _SHIFTS, np.uint8)
    has = np.zeros(width, np.uint8)
    for x in range(len(turns) if one_in > 1 else 0):
        turns[x] = _hash(left + x) & (one_in - 1)
    counted = 0
    for y in range(height):
        group, turn = divmod(top + y, one_in)
        # Each group shifts the pattern and rotates it, or the pattern's own bias would add up.
        rotation, shift = divmod(np.int64(_hash(~group)), _SHIFTS)
        row, chosen, now = samples[y], turns[shift:], np.uint8((turn + rotation) % one_in)
        for x in range(width):
            sample, before, due = row[x], taken[x], chosen[x] == now
            taken[x] = sample if due else before
            has[x] |= np.uint8(due)
        ends_cell = y == height - 1 or rows[y + 1] != rows[y]
        if turn < one_in - 1 and not ends_cell:
            continue
        for x in range(width):
            position = (np.float32(taken[x]) - origin) * gain
            present = (position == position) & (has[x] != 0)
            position = position if position > 0 else np.float32(0)
            position = position if position < last else last
            lower = np.int32(position)
            fractions[x] = np.int32((position - np.float32(lower)) * one + np.float32(0.5))
            slots[x] = index(lower * np.int32(across) + columns[x]) if present else nowhere
        has[:] = 0
        # Adjacent samples hit the same slot and stall the processor, so interleave eight runs.
        for x in range(eighth):
            for part in range(8):
                at = np.uint64(part * eighth + x)
                sums[slots[at]] += (1 << _COUNT_SHIFT) + np.int64(fractions[at])
        counted += width
        if ends_cell or counted + width > _MOST_COUNTED:
            for level in range(count):
                found = sums[level * across : (level + 1) * across]
                below, above = weights[level, rows[y]], weights[min(level + 1, count - 1), rows[y]]
                for x in range(across):
                    share = np.float32(found[x] & ((1 << _COUNT_SHIFT) - 1)) / one
                    below[x] += np.float32(found[x] >> _COUNT_SHIFT) - share
                    above[x] += share
            sums[:] = 0
            counted = 0


@kernel
def _reshare(source: Floats, positions: Floats, target: Floats, top: int, left: int) -> None:
    """Add weights from a finer spacing, sharing each level between the two around it."""
    _, height, width = source.shape
    for level in range(len(source)):
        position = min(max(positions[level], 0.0), len(target) - 1.0)
        below = int(position)
        above = np.float32(position - below)
        for to, share in ((below, np.float32(1) - above), (below + 1, above)):
            if share > 0:
                for y in range(height):
                    row, into = source[level, y], target[to, top + y, left : left + width]
                    for x in range(width):
                        into[x] += share * row[x]
