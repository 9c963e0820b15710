"""The curves that make a frame look like a reference, such as the same frame of a better print."""

from collections.abc import Sequence

import numpy as np

from bigenhance._numerics import light
from bigenhance._numerics.jit import Floats
from bigenhance.steps._unfade import curves

LIKE = 0.8  # the correlation from which two pictures are taken to be framed alike
_SHARES = np.linspace(0.005, 0.995, 100)
_TONES = np.linspace(-0.1, 1.1, 13)  # where the estimate holds the curve, beyond the frame's range
_HOLD = 0.01  # the weight of the estimate, beside 1 for the reference


def best_pair(frames: Sequence[Floats], framings: Floats) -> tuple[int, int, float]:
    """The frame and the framing of the reference that are most alike, and their correlation."""
    found = np.array([[_correlation(frame, own) for own in framings] for frame in frames])
    frame, framing = np.unravel_index(found.argmax(), found.shape)
    return int(frame), int(framing), float(found.max())


def matched(estimated: Floats, frame: Floats, reference: Floats) -> Floats:
    """Curves that take each channel's quantiles to the reference's. All are densities.

    Quantiles need no registration. Where the frame has no tones, the estimate decides.
    """
    frame, reference = _smoothed(frame), _smoothed(reference)
    present = np.isfinite(frame + reference).all(axis=0)
    found = estimated.copy()
    for curve, own, good in zip(found, frame[:, present], reference[:, present], strict=True):
        held = curve[0] + _TONES * (curve[1] - curve[0])
        given = np.concatenate([np.quantile(own, _SHARES), held])
        wanted = np.quantile(good, _SHARES)[:: 1 if curve[1] > curve[0] else -1]
        wanted = np.concatenate([wanted, curves.applied(curve, held)])
        weights = np.repeat([1 / len(_SHARES), _HOLD / len(held)], [len(_SHARES), len(held)])
        # The eye's scale is nearer to sRGB values than to densities.
        weights = np.sqrt(weights) * (light.from_density(wanted) + 0.05)
        terms = np.array([curves.applied(np.r_[curve[:2], unit], given) for unit in np.eye(3)])
        curve[2:] = np.linalg.lstsq((terms * weights).T, wanted * weights)[0]
    return curves.limited(found).round(3)


def _smoothed(picture: Floats) -> Floats:
    """Means of 4 x 4 points, in which a difference of sharpness or grain no longer shows."""
    return picture.reshape(len(picture), -1, 4, picture.shape[2] // 4, 4).mean(
        axis=(2, 4), dtype=float
    )


def _correlation(one: Floats, other: Floats) -> float:
    """Either may be a negative."""
    greys = np.array([_smoothed(own).mean(axis=0).ravel() for own in (one, other)])
    greys = greys[:, np.isfinite(greys).all(axis=0)]
    greys -= greys.sum(axis=1, keepdims=True) / max(greys.shape[1], 1)
    return float(abs(greys.prod(axis=0).sum()) / np.sqrt((greys**2).sum(axis=1).prod() + 1e-12))
