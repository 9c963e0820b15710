"""One grade for pictures that faded alike, from their densities as ``(picture, c, y, x)``."""

from dataclasses import dataclass

import numpy as np

from bigenhance._numerics import borders, light
from bigenhance._numerics.jit import Floats
from bigenhance._numerics.light import BLACK
from bigenhance._numerics.windows import Window
from bigenhance.steps._unfade import curves
from bigenhance.steps._unfade.estimate import distinct, estimate

_BLANK = 0.15  # a range of densities that holds no picture
_CLEAR = 0.03  # the density that clear film is given
# Up to the first probability of fading a picture stays as it is, and from the second it is graded
# in full.
_DOUBTFUL = 0.45, 0.75
# Times the odds: for one picture that is warm all over, as many sound ones are; and for several
# pictures, whose estimate is nearer and so harms less.
_WARY, _BOLDER = 0.25, 2.5
_GREYER = 1.2  # a bulge towards grey: the network leaves some of a real blue or green cast
_NIGHT = 0.8, 1.1  # densities: a picture with nothing lighter may be, or is, meant to be dark
_SURE = 0.85  # the probability from which a result is said to have a cast
_DIMMEST_WHITE = 0.18  # the density that a faded picture's lightest part may keep
_DENSE, _SLIGHT = 1.6, 13  # a density that passes for black, and a slight change in levels
# A gate's shadow or a mount's fringe may lie along the edges, and further in at the corners. So
# only a superellipse counts: its margin, as a share of half a side, and its exponent.
_MARGIN, _SQUARE = 0.02, 8
_CAST, _MATTERS = 6, 4  # levels of 255: a cast that shows, and a change worth a warning

_NO_PICTURE = "unfade found too little in the picture to invert it. Give it a 'base'"
_TINTED = "unfade left what seems to be tinted or toned film. If it has faded, give it a 'neutral'"
_UNSURE = (
    "unfade is unsure whether the picture has faded, so a cast may remain. "
    "Give it a 'neutral' or a 'reference'"
)
_GONE = "too little is left of a dye for unfade to bring it all back, so a cast may remain"
CAST_REMAINS = (
    "a cast remains. Give unfade a 'neutral' or a 'reference', or trim it with a 'grade' step"
)
SURROUND_COUNTED = (
    "a surround seems to have been counted as picture. "
    "Set input.region, to auto or by hand, or input.mask"
)


@dataclass(frozen=True)
class Known:
    """What is known of the film, besides its pictures."""

    neutral: Floats | None
    base: Floats | None
    negative: bool
    black: Floats | None  # a frame of black leader that has faded


def grade(pictures: Floats, known: Known) -> tuple[Floats, str | None]:
    """The curves, and any warning."""
    found, warning = _estimated(pictures, known)
    if known.base is not None or known.neutral is not None:
        for _ in range(20):  # each of these moves the others a little
            if known.base is not None:
                found = curves.through(found, known.base, BLACK if known.negative else _CLEAR)
            if known.neutral is not None:
                grey = curves.each_applied(found, known.neutral).mean()
                found = curves.through(found, known.neutral, grey)
            found = curves.limited(found)
        warning = None if warning in (_TINTED, _UNSURE, CAST_REMAINS) else warning
    return (found if (found == curves.UNCHANGED).all() else found.round(3)), warning


def is_blank(pictures: Floats) -> bool:
    points = _thinned(pictures).swapaxes(0, 1).reshape(pictures.shape[1], -1)
    points = points[:, np.isfinite(points).all(axis=0)]
    if not points.size:
        return True
    low, high = np.quantile(points, [0.01, 0.99], axis=1)
    # Near black, the least noise is a wide range of densities.
    return bool(((high - low < _BLANK) | (light.from_density(low) < 0.08)).all())


def without_dust(picture: Floats) -> Floats:
    """NaN in place of any dust or mount that is far darker than all of the picture."""
    thinnest = picture.min(axis=0)
    opaque, rest = thinnest > 1.9, thinnest <= 1.9
    if 0 < opaque.sum() < rest.sum() and (usual := np.quantile(thinnest[rest], 0.99)) < 1.2:
        return np.where(thinnest < usual + 0.25, picture, np.nan)
    return picture


def has_cast(pictures: Floats) -> bool:
    """Whether these still look faded, by an amount that shows in their colour."""
    if pictures.shape[1] != 3 or is_blank(pictures):
        return False
    found, points = estimate(pictures), pictures.swapaxes(0, 1)[..., ::4, ::4]
    shift = light.from_density(curves.each_applied(found.curves, points)) - light.from_density(
        points
    )
    shift = np.nanmean(shift.reshape(3, -1), axis=1)
    return bool(found.kind[1] > _SURE and 255 * shift.std() > _CAST)


def picture_in(pictures: Floats) -> Window:
    """The part of these that is no surround. They must have ``borders.POINTS`` a side."""
    greys = light.from_density(pictures[:: -(-len(pictures) // 5)]).mean(axis=1)
    seen = [borders.evidence(grey, grey.T) for grey in greys if np.isfinite(grey).all()]
    return borders.find_picture(seen, Window.whole(greys.shape[1:])).window


def has_surround(pictures: Floats, negative: bool) -> bool:
    """Whether these show a surround that changes their grade."""
    inner = pictures[..., *picture_in(pictures).slices]
    if inner.shape == pictures.shape or is_blank(inner):
        return False
    points = inner.swapaxes(0, 1)[..., ::4, ::4]
    known = Known(None, None, negative, None)
    results = (curves.each_applied(_trusted(own, known)[0], points) for own in (pictures, inner))
    return curves.distance(*results) > _MATTERS


def _thinned(pictures: Floats) -> Floats:
    """Many pictures need fewer points each."""
    return pictures[..., ::2, ::2] if len(pictures) > 8 else pictures


def _estimated(pictures: Floats, known: Known) -> tuple[Floats, str | None]:
    if is_blank(pictures):
        found = curves.unchanged(pictures.shape[1])
        if known.negative and known.base is not None:
            found[:, :2] = np.column_stack([known.base + BLACK / 2, known.base])
        return found, _NO_PICTURE if known.negative and known.base is None else None
    if pictures.shape[1] != 3:
        return _stretch(pictures, known.negative), None
    surrounded, pictures = has_surround(pictures, known.negative), _thinned(pictures)
    found, kind = _trusted(pictures, known)
    result = curves.each_applied(found, pictures.swapaxes(0, 1)).swapaxes(0, 1).clip(0, BLACK)
    chroma = np.nanmean(np.ptp(light.from_density(pictures[..., ::4, ::4]), axis=1))
    signs = {
        SURROUND_COUNTED: surrounded,
        _GONE: (abs(curves.gains(found)) > curves.MOST_GAIN - 0.01).any(),
        _TINTED: kind[2] > 0.5 and 255 * chroma > _CAST,
        _UNSURE: _DOUBTFUL[0] < kind[1] < _DOUBTFUL[1],
        CAST_REMAINS: has_cast(result),
    }
    return found, next((text for text, shows in signs.items() if shows), None)


def _trusted(pictures: Floats, known: Known) -> tuple[Floats, Floats]:
    """The estimate, as far as fading is likely; and how likely each kind of film is."""
    if known.black is not None:
        step = known.black.shape[-1] // pictures.shape[-1]
        pictures = np.concatenate([pictures, known.black[np.newaxis, :, ::step, ::step]])
    y, x = (abs(np.linspace(-1, 1, n)) / (1 - _MARGIN) for n in pictures.shape[2:])
    inner = np.where(np.add.outer(y**_SQUARE, x**_SQUARE) < 1, pictures, np.nan)
    pictures = np.stack([*map(without_dust, pictures if is_blank(inner) else inner)])
    found, kind, *_ = estimate(pictures, known.negative)
    if known.negative or known.black is not None:
        return curves.limited(found), np.array([0, 1, 0])
    return _guarded(found, kind, pictures, known.neutral is not None)


def _guarded(
    found: Floats, kind: Floats, pictures: Floats, has_grey: bool
) -> tuple[Floats, Floats]:
    """Allows for where real pictures differ from the simulated ones. See the constants."""
    count, middle = distinct(pictures), np.nanmedian(pictures, axis=(0, 2, 3))
    warm, (lightest, darkest) = (np.diff(middle) > 0).all(), found[:, :2].min(axis=0)
    kind[1] *= np.interp(count, [1, 3], [_WARY if warm else 1, _BOLDER])
    kind /= kind.sum()
    faded = kind[1] + has_grey * kind[2]  # nobody names something grey in tinted film
    night = float(np.interp(lightest, _NIGHT, [0, 1]))
    trust = float(np.interp(faded, _DOUBTFUL, [0, 1])) * (1 - night * (darkest > _DENSE))
    if not trust:
        return curves.unchanged(3), kind

    whites = found[:, 2] if warm else found[:, 2].clip(max=_DIMMEST_WHITE)
    found[:, 2] = np.maximum(whites, night * (lightest - _DIMMEST_WHITE))
    if middle.argmin() != 0:
        tone = curves.each_applied(found, middle)
        found[:, 4] += _GREYER / count * (tone.mean() - tone).clip(-0.2, 0.2)
    found = curves.limited(found)
    if warm:  # a picture that has both a white and a black cannot have lost much
        lacking = max(lightest, 0) + max(_DENSE - darkest, 0)
        most = count * _SLIGHT * (1 + 4 * lacking) * np.interp(faded, [0.95, 1], [1, 1.5])
        points = pictures.swapaxes(0, 1)[..., ::4, ::4]
        change = curves.distance(curves.each_applied(found, points), points)
        trust = min(trust, most / max(change, most))
    return curves.weakened(found, trust), kind


def _stretch(pictures: Floats, negative: bool) -> Floats:
    """For channels that are not RGB: each from clear to black, if the film has no black left."""
    points = pictures.swapaxes(0, 1).reshape(pictures.shape[1], -1)
    ends = np.nanquantile(points, [0.001, 0.999], axis=1).T.astype(float)
    trust = 1 if negative else float(np.interp(ends[:, 1].min(), [1.1, 1.6], [1, 0]))
    found = np.column_stack(
        [ends[:, ::-1] if negative else ends, np.tile([_CLEAR, BLACK - 0.2, 0], (len(ends), 1))]
    )
    usable = (np.ptp(ends, axis=1, keepdims=True) > 0) & (trust > 0)
    return np.where(usable, curves.limited(curves.weakened(found, trust)), curves.UNCHANGED)
