"""ACE's slope function, its polynomial approximation, and its direct sum over a neighbourhood."""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from bigenhance._numerics.jit import Array, Floats, kernel
from bigenhance._numerics.weights import Gaussian
from bigenhance._numerics.windows import Shape, Window

_RUN = 512  # samples at a time, which stay in the first-level cache


def slope(difference: Floats, alpha: float) -> Floats:
    """s of Getreuer 2012, eq. 3."""
    return np.clip(alpha * difference, -1, 1)


@lru_cache
def minimax(alpha: float, degree: int) -> tuple[tuple[float, ...], float]:
    """The best odd polynomial for the slope (eq. 14): Chebyshev coefficients, and its error."""
    from scipy.optimize import linprog

    t = np.append(np.sin(np.linspace(0, np.pi / 2, 2000)), 1 / alpha)
    basis, target = chebyshev.chebvander(t, degree)[:, 1::2], slope(t, alpha)
    error = -np.ones((len(t), 1))
    best = linprog(
        np.append(np.zeros(basis.shape[1]), 1),
        A_ub=np.block([[basis, error], [-basis, error]]),
        b_ub=np.concatenate([target, -target]),
        bounds=(None, None),
    ).x
    coefficients = np.zeros(degree + 1)
    coefficients[1::2] = best[:-1]
    return tuple(coefficients.tolist()), float(best[-1])


def separated(coefficients: tuple[float, ...]) -> Floats:
    """A such that p(u - v) is the sum of A[j, k] T_j(2u - 1) T_k(2v - 1), for u and v in 0..1.

    This is eq. 13 in Chebyshev polynomials: its powers of I cancel too much for float32.
    """
    nodes = chebyshev.chebpts1(len(coefficients))
    inverse = np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1))
    return inverse @ chebyshev.chebval((nodes[:, np.newaxis] - nodes) / 2, coefficients) @ inverse.T


@kernel
def chebyshev_series(values: Floats, coefficients: Floats) -> Floats:
    """The sum of coefficients[j] T_j(2 value - 1), by Clenshaw's recurrence."""
    flat = values.ravel()
    out = np.empty(flat.size, np.float32)
    for start in range(0, flat.size, _RUN):
        t = 2.0 * flat[start : start + _RUN].astype(np.float64) - 1.0
        t = np.minimum(np.maximum(t, -1.0), 1.0)  # linear light may pass 1, where the fit ends
        current, previous = np.zeros(t.size), np.zeros(t.size)
        for coefficient in coefficients[:0:-1]:
            for i in range(t.size):
                current[i], previous[i] = (
                    coefficient + 2 * t[i] * current[i] - previous[i],
                    current[i],
                )
        out[start : start + _RUN] = coefficients[0] + t * current - previous
    return out.reshape(values.shape)


def direct_response(
    values: Floats, outer: Window, window: Window, image: Shape, alpha: float, weight: Gaussian
) -> Floats:
    """Eq. 9 summed directly, for a Gaussian so narrow that no approximation is faster."""
    # On the torus of a tiny image, each pixel is met once: at the nearest of its copies.
    y, x = np.meshgrid(
        *(np.arange(max(-weight.reach, 1 - n), min(weight.reach, n) + 1) for n in image),
        indexing="ij",
    )
    near = np.hypot(y, x) <= weight.reach
    y, x = y[near], x[near]
    weights = np.exp(-(y * y + x * x) / (2 * weight.sigma**2)).astype(np.float32)
    margins = [
        (weight.reach - part.start, weight.reach - (length - part.stop))
        for part, length in zip(window.within(outer), outer.shape, strict=True)
    ]
    padded = np.pad(values, margins, mode="symmetric")
    return _direct_sum(padded, weight.reach, y, x, weights, np.float32(alpha))


@kernel
def _direct_sum(
    padded: Floats, margin: int, down: Array, right: Array, weights: Floats, alpha: float
) -> Floats:
    height, width = padded.shape[0] - 2 * margin, padded.shape[1] - 2 * margin
    out = np.empty((height, width), np.float32)
    one, zero = np.float32(1), np.float32(0)
    for left in range(0, width, _RUN):
        run = min(_RUN, width - left)
        for y in range(height):
            centre = padded[y + margin, left + margin :]
            sums, totals = np.zeros(run, np.float32), np.zeros(run, np.float32)
            for tap in range(len(weights)):
                other = padded[y + margin + down[tap], left + margin + right[tap] :]
                for x in range(run):
                    s = alpha * (centre[x] - other[x])
                    weight = weights[tap] if s == s else zero
                    s = s if s > -one else -one
                    sums[x] += weight * (s if s < one else one)
                    totals[x] += weight
            out[y, left : left + run] = sums / totals
    return out
