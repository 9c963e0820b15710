"""The local part of Pierre et al. 2016, eq. 8: hue, offset, range and total variation.

Given the contrast term's pull, only total variation ties pixels together. So its dual p is iterated
(FISTA; Beck and Teboulle 2009), and for each p every pixel is solved outright. With f = div p,
A = u0 / I0 and x_RGB and d eliminated, a pixel inside the range has

    I - pull(I) = I0 + A.f
    u = u0 + A (I - I0) + E S (f - A.f / 3),    E = 1 - A 1' / 3,    S = A^2 / 3 mu + 1 1' / lambda

S is how far the hue and offset terms give way, and E takes that movement's intensity out again.
"""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from bigenhance._numerics.jit import Floats, kernel
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Window
from bigenhance.steps._hue_contrast.contrast import POWERS, Pull

HALO = 16
_SIDE = 208  # of a block with its halo
_TOLERANCE = 0.5 / 255
_MOST_ROUNDS = 400

# A block's planes lie side by side in each row of one array, at these columns. Constant distances
# show the compiler that they do not overlap, without which it would not vectorise.
_PITCH = _SIDE + 16
_U0, _A, _U, _NEW, _DOWN, _RIGHT, _LAST_DOWN, _LAST_RIGHT = range(0, 24 * _PITCH, 3 * _PITCH)
_I0, _I, _GIVE, _PULLED, _NORM, _HAS_DOWN, _HAS_RIGHT, _PULL = range(
    24 * _PITCH, 32 * _PITCH, _PITCH
)
_ROW = _PULL + (POWERS - 1) * _PITCH
_G, _B = _PITCH, 2 * _PITCH  # offsets of a plane's green and blue parts from its red
_ZERO, _ONE, _THIRD = np.float32(0), np.float32(1), np.float32(1 / 3)
_RIGID = np.float32(1e-5)  # a response below this is rounding error
_Given = tuple[np.float32, np.float32, np.float32]  # the pull's centre, 1 / 3 mu and 1 / lambda


@dataclass(frozen=True)
class Weights:
    """The weights of the terms of eq. 8, relative to the fidelity term."""

    hue: float
    offset: float
    variation: float


def solve(
    tile: Tile, window: Window, pull: Pull, weights: Weights, unconverged: float = 0.0
) -> tuple[Tile, Floats]:
    """The solution u on a window, and the input that would give its intensity under eq. 2 alone.

    Each block iterates until its samples seem to have converged. ``unconverged`` is the share of
    samples that may still be moving.
    """
    # Weak smoothing needs a tighter tolerance, or the contrast misses its target. With no
    # smoothing only Newton's method is left, whose precision is cheap.
    tolerance = min(_TOLERANCE, max(4 * weights.variation, 1e-4))
    result, plain = tile.blank(window), np.empty(window.shape, np.float32)
    halo = HALO if weights.variation else 0
    # A row of zeros above and below spares the loops their first and last cases.
    state = _aligned((_SIDE + 2) * _ROW).reshape(-1, _ROW)
    given = (
        np.float32(pull.centre),
        np.float32(1 / (3 * weights.hue)),
        np.float32(1 / weights.offset),
    )
    for block in window.split((_SIDE - 2 * halo,) * 2):
        outer = block.grown(halo, pull.cells.image)
        height, width = outer.shape
        rows, columns = block.within(outer)
        values = np.ascontiguousarray(tile.span.values(tile.samples[:, *outer.within(tile.window)]))
        _load(state, values)
        _interpolate(state, *pull.around(outer))
        own = rows.start, rows.stop, columns.start, columns.stop
        stop = tolerance, unconverged * 3 * block.shape[0] * block.shape[1]
        _iterate(state, height, width, own, given, np.float32(weights.variation), stop)
        planes = state[1:].reshape(_SIDE + 1, -1, _PITCH)[rows, :, columns].transpose(1, 0, 2)
        solved, before = planes[_U // _PITCH :][: len(values)], values[:, rows, columns]
        missing = np.isnan(before).any(axis=0)
        result.samples[:, *block.within(window)] = np.where(missing, before, solved)
        unpulled = planes[_I // _PITCH] - planes[_PULLED // _PITCH]
        plain[block.within(window)] = np.where(missing, np.nan, unpulled)
    return result, plain


def _aligned(size: int) -> Floats:
    """An empty float32 array that starts on a cache line, so that no vector straddles two."""
    room = np.empty(size + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :][:size]


@kernel
def _load(state: Floats, values: Floats) -> None:
    """Initialise ``state`` from the input. Absent channels get the intensity, so grey is eq. 2."""
    channels, height, width = values.shape
    state[0, :_PULL] = state[height + 1, :_PULL] = 0
    for y in range(height):
        row, above = state[y + 1], state[y]
        row[:_PULL] = 0
        for c in range(channels):
            source = values[c, y]
            for x in range(width):
                row[_U0 + c * _PITCH + x] = source[x]
        for c in range(channels, 3):
            for x in range(width):
                row[_U0 + c * _PITCH + x] = (row[_U0 + x] + row[_U0 + (c - 1) * _PITCH + x]) / 2
        for x in range(width):
            r, g, b = row[_U0 + x], row[_U0 + _G + x], row[_U0 + _B + x]
            present = r + g + b == r + g + b
            r, g, b = (_inside(r), _inside(g), _inside(b)) if present else (_ZERO, _ZERO, _ZERO)
            intensity = (r + g + b) * _THIRD
            lit = intensity > np.float32(1e-30)
            row[_U0 + x], row[_U0 + _G + x], row[_U0 + _B + x] = r, g, b
            row[_A + x] = r / intensity if lit else _ONE
            row[_A + _G + x] = g / intensity if lit else _ONE
            row[_A + _B + x] = b / intensity if lit else _ONE
            row[_I0 + x] = row[_I + x] = intensity
            row[_HAS_DOWN + x] = present
        for x in range(width - 1):
            row[_HAS_RIGHT + x] = row[_HAS_DOWN + x] * row[_HAS_DOWN + x + 1]
        for x in range(width):
            above[_HAS_DOWN + x] *= row[_HAS_DOWN + x]
    state[height, _HAS_DOWN : _HAS_DOWN + _PITCH] = 0


@kernel
def _inside(value: np.float32) -> np.float32:
    """Clipped to 0..1, where NaN is 0."""
    value = value if value > 0 else _ZERO
    return value if value < 1 else _ONE


@kernel
def _interpolate(state: Floats, coefficients: Floats, rows: Floats, columns: Floats) -> None:
    """The pull's coefficients at each pixel, bilinearly."""
    powers, height, width = coefficients.shape
    across = np.zeros((height, powers, _PITCH), np.float32)
    for x in range(len(columns)):
        left = int(columns[x])
        right, share = min(left + 1, width - 1), np.float32(columns[x] - left)
        for y in range(height):
            for power in range(powers):
                here, there = coefficients[power, y, left], coefficients[power, y, right]
                across[y, power, x] = here + share * (there - here)
    for y in range(len(rows)):
        top = int(rows[y])
        upper, lower = across[top].ravel(), across[min(top + 1, height - 1)].ravel()
        out, share = state[y + 1, _PULL:], np.float32(rows[y] - top)
        for x in range(len(upper)):
            out[x] = upper[x] + share * (lower[x] - upper[x])


@kernel
def _iterate(
    state: Floats,
    height: int,
    width: int,
    own: tuple[int, ...],
    given: _Given,
    radius: np.float32,
    stop: tuple[float, float],
) -> None:
    """Iterate until the block's ``own`` pixels, those outside the halo, have converged."""
    (top, bottom, left, right), (tolerance, unconverged) = own, stop
    flat, pace = state.reshape(-1), 1.0
    for done in range(1, _MOST_ROUNDS + 1):
        before, pace = pace, (1 + sqrt(1 + 4 * pace * pace)) / 2
        # FISTA's error falls as 1 / rounds, so it is about that many times the last move.
        least, moving = np.float32(tolerance / done), 0
        for y in range(height + 1):
            rows = flat[y * _ROW :]
            if y < height:
                if _solve_row(rows, width, given):
                    _confine_row(rows[_ROW:], width, given)
                if top <= y < bottom:
                    moving += _moving(rows[_ROW + left :], right - left, least)
                _accept_row(rows[_ROW:], width)
            if y > 0 and radius > 0:
                _ascend_row(rows, width, radius, np.float32((before - 1) / pace))
        if moving <= unconverged and done > 1:
            break


@kernel
def _solve_row(rows: Floats, width: int, given: _Given) -> int:
    """A Newton step on the second of ``rows``, at the current dual. Counts pixels out of range."""
    centre, hue, offset = given
    outside = np.int32(0)
    for x in range(width):
        at = _ROW + x
        fr = _divergence(rows, x)
        fg = _divergence(rows, x + _G)
        fb = _divergence(rows, x + _B)
        ar, ag, ab = rows[at + _A], rows[at + _A + _G], rows[at + _A + _B]
        now, first = rows[at + _I], rows[at + _I0]
        pulled, slope = rows[at + _PULL + (POWERS - 2) * _PITCH], _ZERO
        for power in range(POWERS - 3, -1, -1):
            slope = slope * (now - centre) + pulled
            pulled = pulled * (now - centre) + rows[at + _PULL + power * _PITCH]
        give = _ONE / (_ONE - slope)
        force = ar * fr + ag * fg + ab * fb
        rise = now - first + give * (first - now + force + pulled)
        shift = offset * (fr + fg + fb - force)
        r = hue * ar * ar * (fr - force * _THIRD) + shift
        g = hue * ag * ag * (fg - force * _THIRD) + shift
        b = hue * ab * ab * (fb - force * _THIRD) + shift
        rise -= (r + g + b) * _THIRD
        r += rows[at + _U0] + ar * rise
        g += rows[at + _U0 + _G] + ag * rise
        b += rows[at + _U0 + _B] + ab * rise
        rows[at + _NEW], rows[at + _NEW + _G], rows[at + _NEW + _B] = r, g, b
        rows[at + _GIVE], rows[at + _PULLED] = give, pulled
        # The trace of the pixel's response to f bounds the dual's step.
        squares, cubes = ar * ar + ag * ag + ab * ab, ar * ar * ar + ag * ag * ag + ab * ab * ab
        across = squares + (squares * squares * _THIRD - cubes - cubes) * _THIRD
        rows[at + _NORM] = give * squares + hue * across + offset * (squares - np.float32(3))
        outside = np.int32(outside + ((r < 0) | (g < 0) | (b < 0) | (r > 1) | (g > 1) | (b > 1)))
    return int(outside)


@kernel
def _divergence(rows: Floats, x: int) -> np.float32:
    at = _ROW + x
    return rows[at + _DOWN] - rows[x + _DOWN] + rows[at + _RIGHT] - rows[at + _RIGHT - 1]


@kernel
def _confine_row(row: Floats, width: int, given: _Given) -> None:
    """Project pixels into 0..1 at least cost: clamp the worst channel, and adjust the others."""
    _, hue, offset = given
    for x in range(width):
        r, g, b = row[x + _NEW], row[x + _NEW + _G], row[x + _NEW + _B]
        if (r >= 0) & (g >= 0) & (b >= 0) & (r <= 1) & (g <= 1) & (b <= 1):
            continue
        # The pixel's response to a force, give A A' + E S E', is a symmetric matrix.
        ar, ag, ab = row[x + _A], row[x + _A + _G], row[x + _A + _B]
        sr, sg, sb = hue * ar * ar, hue * ag * ag, hue * ab * ab
        along = row[x + _GIVE] + (sr + sg + sb) * _THIRD * _THIRD
        rr = sr + _response(ar, sr, ar, sr, along, offset)
        gg = sg + _response(ag, sg, ag, sg, along, offset)
        bb = sb + _response(ab, sb, ab, sb, along, offset)
        rg = _response(ar, sr, ag, sg, along, offset)
        rb = _response(ar, sr, ab, sb, along, offset)
        gb = _response(ag, sg, ab, sb, along, offset)
        for _ in range(3):
            er, eg, eb = r - _inside(r), g - _inside(g), b - _inside(b)
            cost, excess, own, kr, kg, kb = _ZERO, _ZERO, _ONE, _ZERO, _ZERO, _ZERO
            if er * er > cost * rr and rr > _RIGID:
                cost, excess, own, kr, kg, kb = er * er / rr, er, rr, rr, rg, rb
            if eg * eg > cost * gg and gg > _RIGID:
                cost, excess, own, kr, kg, kb = eg * eg / gg, eg, gg, rg, gg, gb
            if eb * eb > cost * bb and bb > _RIGID:
                cost, excess, own, kr, kg, kb = eb * eb / bb, eb, bb, rb, gb, bb
            if not excess:
                break
            pr, pg, pb = kr / own, kg / own, kb / own
            r, g, b = r - pr * excess, g - pg * excess, b - pb * excess
            rr, gg, bb = rr - pr * kr, gg - pg * kg, bb - pb * kb
            rg, rb, gb = rg - pr * kg, rb - pr * kb, gb - pg * kb
        row[x + _NEW], row[x + _NEW + _G], row[x + _NEW + _B] = _inside(r), _inside(g), _inside(b)


@kernel
def _response(
    a: np.float32,
    s: np.float32,
    b: np.float32,
    t: np.float32,
    along: np.float32,
    offset: np.float32,
) -> np.float32:
    return along * a * b - (a * t + b * s) * _THIRD + offset * (_ONE - a) * (_ONE - b)


@kernel
def _moving(row: Floats, width: int, least: np.float32) -> int:
    count = np.int32(0)
    for x in range(width):
        for c in (0, _G, _B):
            count = np.int32(count + (abs(row[x + _NEW + c] - row[x + _U + c]) > least))
    return int(count)


@kernel
def _accept_row(row: Floats, width: int) -> None:
    for x in range(width):
        r, g, b = row[x + _NEW], row[x + _NEW + _G], row[x + _NEW + _B]
        row[x + _U], row[x + _U + _G], row[x + _U + _B] = r, g, b
        before, row[x + _I] = row[x + _I], (r + g + b) * _THIRD
        row[x + _PULLED] += (_ONE - _ONE / row[x + _GIVE]) * (row[x + _I] - before)


@kernel
def _ascend_row(rows: Floats, width: int, radius: np.float32, momentum: np.float32) -> None:
    """Update the first row's dual: a gradient step, projection onto its ball, then momentum."""
    for x in range(width):
        below, beside = rows[x + _NORM + _ROW], rows[x + _NORM + 1]
        step = np.float32(0.25) / (rows[x + _NORM] + (below if below > beside else beside))
        down, right = step * rows[x + _HAS_DOWN], step * rows[x + _HAS_RIGHT]
        dr, rr = _ascended(rows, x, down, right)
        dg, rg = _ascended(rows, x + _G, down, right)
        db, rb = _ascended(rows, x + _B, down, right)
        length = np.sqrt(dr * dr + rr * rr + dg * dg + rg * rg + db * db + rb * rb)
        shrink = radius / (length if length > radius else radius)
        _advance(rows, x, dr * shrink, rr * shrink, momentum)
        _advance(rows, x + _G, dg * shrink, rg * shrink, momentum)
        _advance(rows, x + _B, db * shrink, rb * shrink, momentum)


@kernel
def _ascended(
    rows: Floats, x: int, down: np.float32, right: np.float32
) -> tuple[np.float32, np.float32]:
    here = rows[x + _U]
    return (
        rows[x + _DOWN] + down * (rows[x + _U + _ROW] - here),
        rows[x + _RIGHT] + right * (rows[x + _U + 1] - here),
    )


@kernel
def _advance(
    rows: Floats, x: int, down: np.float32, right: np.float32, momentum: np.float32
) -> None:
    rows[x + _DOWN] = down + momentum * (down - rows[x + _LAST_DOWN])
    rows[x + _RIGHT] = right + momentum * (right - rows[x + _LAST_RIGHT])
    rows[x + _LAST_DOWN], rows[x + _LAST_RIGHT] = down, right
