"""Finds ``unfade``'s curves from densities, given as ``(c, point)``.

Among many pictures, something is white, something is black and much is grey. One picture need have
none of these, so each rule here softens with fewer pictures, and all of them wait for evidence of
fading. The constants were chosen on simulated fades of 32 photographs, and on six faded slides.
"""

from typing import Any

import numpy as np

from bigenhance._numerics.jit import Floats
from bigenhance._numerics.light import BLACK

# A channel's curve is: lightest, darkest, white, black, bulge.
UNCHANGED = np.array([0, BLACK, 0, BLACK, 0])
MOST_GAIN = 6.0
_MAGENTA = np.array([-0.5, 1, -0.5])  # the densities of a cast between green and magenta
_WARM = np.array([-1.0, 0, 1])  # and between blue and orange
_MOST_STAIN = 0.75  # a picture with nothing lighter than this was taken in the dark
_MID_GREY = 0.75
_BLANK = 0.2  # a range of densities that holds no picture
_MOST_POINTS = 2**14  # for the mid-tones


def curves(pictures: Floats, neutral: Floats | None, base: Floats | None, negative: bool) -> Floats:
    """``(c, 5)`` curves for ``(picture, c, y, x)`` densities, and those of the user's patches."""
    channels, count = pictures.shape[1], _distinct(pictures)
    points = np.hstack([_without_mask(own.reshape(channels, -1)) for own in pictures])
    same = np.tile(UNCHANGED, (channels, 1))
    if not points.size:
        return same
    lightest, darkest = np.quantile(points, [0.001 / min(count, 3), 0.999], axis=1).astype(float)
    substance = np.clip(np.ptp([lightest, darkest], axis=0).max() / _BLANK - 1, 0, 1)
    mid = _mid_tones(points, lightest, darkest)
    given = negative or neutral is not None or base is not None
    trust = substance * (1 if given else _evidence(lightest, darkest, mid, count))
    if not (trust or base is not None):
        return same

    white = np.full(channels, 0.03 / count)
    black = BLACK - (0.22 - (0.08 * _WARM if channels == 3 else np.zeros(channels))) / count
    if base is not None:
        lightest, darkest = base, np.maximum(darkest, base + _BLANK)
    if negative:  # thin film is the scene's black
        lightest, darkest = darkest, lightest
    elif base is None:  # highlights are often coloured, and a night is meant
        white += 0.35 / count * (lightest - lightest.min()) + max(lightest.min() - _MOST_STAIN, 0)
    short = np.maximum((black - white) / MOST_GAIN - abs(darkest - lightest), 0)
    if negative:
        lightest = lightest + short
    else:
        darkest = darkest + short
    found = np.stack([lightest, darkest, white, black, np.zeros(channels)], axis=1)

    if channels == 3 and mid.size and substance:
        found[:, 4] = _bulges(found, mid, count)
        if neutral is None:
            found[:, 4] += _against_cast(found, mid) / count
    # A negative holds more range than a print shows, and a dim scan's few highlights are mostly
    # specks. So in those, the ends alone do not set the exposure.
    dim = 0.7 * np.clip((lightest.min() - 0.25) / 0.3, 0, 1) / count * (base is None)
    if substance:
        bulge = _printed(found, points[:, :: points.shape[1] // _MOST_POINTS | 1])
        found[:, 4] += bulge if negative else dim * min(bulge, 0)
    for _ in range(1 if neutral is None else 20):
        found[:, 2:] += 0 if neutral is None else _through_grey(found, neutral)
        reach = 0.9 * abs(found[:, 3] - found[:, 2])
        found[:, 4] = found[:, 4].clip(-reach, reach)  # so that the curve never turns back
    if base is None and not negative:
        found[:, 2:] = trust * found[:, 2:] + (1 - trust) * found[:, [0, 1, 4]] * [1, 1, 0]
    empty = (np.ptp(points, axis=1, keepdims=True) == 0) & (base is None)
    return np.where(empty, same, found.round(3))


def applied(curve: Floats, densities: Floats) -> Floats:
    lightest, darkest, white, black, bulge = curve
    x = (densities - lightest) / (darkest - lightest)
    inside = np.clip(x, 0, 1)
    return white + (black - white) * x + bulge * inside * (1 - inside)


def gains(found: Floats) -> Floats:
    return (found[:, 3] - found[:, 2]) / (found[:, 1] - found[:, 0])


def described(found: Floats) -> dict[str, Any]:
    return dict(zip(("lightest", "darkest", "white", "black", "bulge"), found.T, strict=True))


def middle(patch: Floats) -> Floats | None:
    """Each channel's median, or None if a channel has no samples."""
    present = [values[np.isfinite(values)] for values in patch]
    return np.array([np.median(own) for own in present], float) if all(map(len, present)) else None


def _each(found: Floats, densities: Floats) -> Floats:
    return applied(found.T[..., np.newaxis], densities)


def _distinct(pictures: Floats) -> float:
    """How many different pictures these are worth: the participation ratio of their likeness."""
    grey = np.nan_to_num(pictures[..., ::4, ::4].mean(axis=1, dtype=float))
    grey = grey.reshape(len(grey), -1) - grey.mean(axis=(1, 2))[:, np.newaxis]
    grey = grey[grey.std(axis=1) > _BLANK / 4]
    if not len(grey):
        return 1.0
    # Not a matrix product, whose last bits would follow the number of threads.
    grey /= np.sqrt((grey**2).sum(axis=1, keepdims=True))
    return len(grey) ** 2 / float((np.einsum("ik,jk->ij", grey, grey) ** 2).sum())


def _without_mask(points: Floats) -> Floats:
    """The points that are present, less any dust or mount that is far darker than the picture."""
    points = points[:, np.isfinite(points).all(axis=0)]
    thinnest = points.min(axis=0)
    opaque = thinnest > 1.9
    if opaque.any() and opaque.mean() < 0.5:
        usual = np.quantile(thinnest[~opaque], 0.99)
        return points[:, thinnest < usual + 0.25] if usual < 1.2 else points
    return points


def _mid_tones(points: Floats, lightest: Floats, darkest: Floats) -> Floats:
    some = points[:, :: points.shape[1] // _MOST_POINTS | 1].astype(float)
    tone, reach = some.mean(axis=0) - lightest.mean(), (darkest - lightest).mean()
    return some[:, (tone > 0.15 * reach) & (tone < 0.7 * reach)]


def _evidence(lightest: Floats, darkest: Floats, mid: Floats, count: float) -> float:
    """From 0 to 1: how surely these pictures have faded. Sound ones keep each sign under a half."""
    stain = lightest.min()
    signs = [min(stain, max(1.2 - stain, 0)) / 0.4, max(2.1 - darkest.min(), 0)]
    if len(lightest) == 3 and mid.size:
        signs += [darkest @ _MAGENTA / 0.3, _coldness(mid, 0.05).max() / 0.1]
    return float(np.clip(2 * np.linalg.norm(signs) * np.sqrt(count) - 1, 0, 1))


def _coldness(mid: Floats, share: float) -> Floats:
    """How much denser red is than green, and green than blue, in all but a share of the points.

    A sound picture may well be warm all over, but it nearly always has some grey or warm parts.
    """
    return np.maximum(np.quantile(-np.diff(mid, axis=0), share, axis=1), 0)


def _bulges(found: Floats, mid: Floats, count: float) -> Floats:
    """Bulges in proportion to each dye's loss, by the amount that makes the most points grey."""
    restored = abs(gains(found))
    unit = (restored / restored.min() - 1) * (found[:, 3] - found[:, 2])
    tones = mid.mean(axis=0).argsort(kind="stable").argsort() * 8 // mid.shape[1]

    def greys(amount: float) -> float:
        result = _each(np.column_stack([found[:, :4], amount * unit]), mid)
        chroma = ((result - result.mean(axis=0)) ** 2).sum(axis=0)
        # Greys at every tone count for more than one large, nearly grey thing.
        by_tone = np.bincount(tones, 1 / (1 + chroma / 0.03**2))
        return float((by_tone ** (1 / 3)).sum() ** 3 * (1 - 0.1 * amount))

    best = max(np.linspace(0, 0.8, 17), key=greys) if count > 1 else 0
    return (best + (0.1 - best) / count**2) * unit


def _against_cast(found: Floats, mid: Floats) -> Floats:
    """Bulges that make a quarter of the mid-tones warm, and remove most green or magenta."""
    result = _each(found, mid)
    shift = np.cumsum([0, *_coldness(result, 0.27)])
    shift[1] -= 0.8 * np.median(_MAGENTA @ (result + shift[:, np.newaxis]))
    x = np.clip((mid - found[:, [0]]) / (found[:, [1]] - found[:, [0]]), 0, 1)
    return (shift - shift.mean()) / np.maximum(np.median(x * (1 - x), axis=1), 0.05)


def _printed(found: Floats, points: Floats) -> float:
    """A bulge for all channels that takes the median most of the way to mid-grey."""
    x = np.median((points - found[:, [0]]) / (found[:, [1]] - found[:, [0]])).clip(0.1, 0.9)
    bulge = 0.7 * (_MID_GREY - np.median(_each(found, points))) / (x * (1 - x))
    return float(np.clip(bulge, -0.6 * BLACK, 0.6 * BLACK))


def _through_grey(found: Floats, neutral: Floats) -> Floats:
    """The changes to white, black and the bulge that make a patch grey, mostly by the nearest."""
    result = _each(found, neutral[:, np.newaxis])[:, 0]
    x = np.clip((neutral - found[:, 0]) / (found[:, 1] - found[:, 0]), 0, 1)
    effects = np.stack([1 - x, x, x * (1 - x)], axis=1)
    shares = np.stack([(1 - x) ** 4, x**4, 8 * x * (1 - x)], axis=1)
    return shares * ((result.mean() - result) / (shares * effects).sum(axis=1))[:, np.newaxis]
