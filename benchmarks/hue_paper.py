"""Algorithm 1 of Pierre et al. 2016 on a whole image, in float32 with transforms on all cores.

It minimises the same energy as ``hue_contrast``, which that step's module gives.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import hue_oracle
import imagecodecs
import numpy as np

import bigenhance
from benchmarks.papers import filtered, frequencies
from bigenhance._formats.record import read_record

ITERATIONS = 1000  # in the paper's experiments
_SETTLED = 1e-6  # the largest move of a sample in one iteration
_MOST_ITERATIONS = 50_000


@dataclass(frozen=True)
class Weights:
    contrast: float
    scale: float
    """The Gaussian's deviation, as a share of the short side."""
    fidelity: float
    mu: float
    lambda_: float
    variation: float


def enhanced(image: np.ndarray, folder: Path) -> tuple[np.ndarray, Weights]:
    """bigenhance's result, and the weights that its record says it used."""
    source, target = folder / "before.png", folder / "after.png"
    imagecodecs.imwrite(source, image)
    bigenhance.run("hue_contrast", source, target)
    record = read_record(target)
    keys = record["pipeline"]["steps"][0]["hue_contrast"]
    found = record["statistics"][0]["steps"][0]["hue_contrast"]
    scale = found["sigma_pixels"] / min(image.shape[:2])
    costs = keys["fidelity"], keys["hue_coupling"], keys["offset_penalty"], found["total_variation"]
    return imagecodecs.imread(target), Weights(keys["contrast"], scale, *costs)


def settled(image: np.ndarray, weights: Weights) -> tuple[np.ndarray, int]:
    """The 8-bit result once it stops moving, and the iterations that took."""
    for count, (before, u) in enumerate(pairwise(algorithm_1(image, weights)), 1):
        if np.abs(u - before).max() < _SETTLED:
            return np.rint(255 * u.clip(0, 1)).astype(np.uint8).transpose(1, 2, 0), count
        if count == _MOST_ITERATIONS:
            break
    raise SystemExit(f"Algorithm 1 did not settle in {_MOST_ITERATIONS:,} iterations")


def algorithm_1(image: np.ndarray, weights: Weights) -> Iterator[np.ndarray]:
    """The ``(c, y, x)`` image at the start, and after each of endless iterations."""
    u = np.ascontiguousarray(image.transpose(2, 0, 1)) / np.float32(255)
    i0 = u.mean(axis=0)
    a = np.divide(u, i0, out=np.ones_like(u), where=i0 > 0)
    deviation = weights.scale * min(i0.shape)
    down, across = (np.exp(-((deviation * f) ** 2) / 2) for f in frequencies(i0.shape))
    gaussian = down * across
    gaussian[gaussian < 1e-12] = 0  # subnormal numbers would slow the transforms
    terms = hue_oracle.Contrast((1, 1), 1).terms.astype(np.float32)
    original = _contrast(i0, gaussian, terms)[0]
    target, alpha = weights.contrast * original, 1 / (weights.fidelity * original)

    # Steps as long as Chambolle and Pock allow.
    norm = 9 * (float(a.max()) ** 2 + 3)
    lipschitz = max(3 * weights.mu, weights.lambda_) + 2 + 24 * weights.contrast / weights.fidelity
    sigma, tau = 0.3 * lipschitz / norm, 1 / (1.3 * lipschitz)

    x, d = np.stack([i0] * 3), np.zeros_like(i0)
    q_down, q_across, q_range = np.zeros((3, *u.shape), np.float32)
    while True:
        yield u
        intensity = u.mean(axis=0)
        measure, slope = _contrast(intensity, gaussian, terms)
        push = intensity - i0 + alpha * (measure - target) * slope
        back = q_range - q_down - q_across
        back[:, 1:] += q_down[:, :-1]
        back[:, :, 1:] += q_across[:, :, :-1]
        x -= tau * (weights.mu * (3 * x - x.sum(axis=0)) + a * (back + push / 3))  # eq. 10
        d -= tau * (weights.lambda_ * d + push + back.sum(axis=0))  # eq. 11
        before, u = u, a * x + d
        ahead = sigma * (2 * u - before)
        q_down[:, :-1] += np.diff(ahead, axis=1)
        q_across[:, :, :-1] += np.diff(ahead, axis=2)
        length = np.sqrt(sum(np.einsum("cyx,cyx->yx", q, q) for q in (q_down, q_across)))
        shrink = weights.variation / np.maximum(length, weights.variation or 1)
        q_down *= shrink
        q_across *= shrink
        q_range += ahead
        q_range -= q_range.clip(0, sigma)


def _contrast(
    intensity: np.ndarray, gaussian: np.ndarray, terms: np.ndarray
) -> tuple[float, np.ndarray]:
    """The smoothed measure and its gradient, from one convolution for each power."""
    centred = intensity - 0.5
    powers = np.ones((len(terms), *intensity.shape), np.float32)
    for n in range(1, len(terms)):
        np.multiply(powers[n - 1], centred, out=powers[n])
    factors = np.tensordot(terms[:, 1:], filtered(powers[1:], gaussian), 1)
    factors += terms[:, :1, None]  # the zeroth power needs no convolution
    measure = float(np.einsum("nyx,nyx->yx", factors, powers).mean())
    factors[1:] *= 2 * np.arange(1, len(terms), dtype=np.float32)[:, None, None]
    return measure, np.einsum("nyx,nyx->yx", factors[1:], powers[:-1])
