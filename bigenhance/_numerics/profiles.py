"""Colour spaces, as ICC profiles describe them. LittleCMS interprets the profiles.

Each space converts to and from linear light with sRGB's primaries, in which a colour outside sRGB
has a channel below 0 or above 1. The intent is relative colorimetric.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from io import BytesIO
from itertools import product

import imagecodecs
import numpy as np

from bigenhance._numerics import light
from bigenhance._numerics.jit import Floats, kernel
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Window

SRGB_POINTS = 0.3127, 0.329, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06  # white, red, green and blue
_KINDS = {1: "gray", 3: "rgb"}
_RELATIVE_COLORIMETRIC = 1
_RAMP = np.linspace(0, 1, 4097, dtype=np.float32)
_SAME = 0.004  # in light: a profile this near to sRGB everywhere is one of its many versions


@cache
def srgb_profile(channels: int = 3) -> bytes:
    if channels == 3:
        return _dated(imagecodecs.cms_profile("srgb"))
    curve = np.rint(65535 * light.from_srgb(np.linspace(0, 1, 1024))).astype(np.uint16)
    return _dated(imagecodecs.cms_profile("gray", transferfunction=curve))


@lru_cache(maxsize=8)
def gamma_profile(channels: int, gamma: float, points: Sequence[float] = SRGB_POINTS) -> bytes:
    """``points`` has the x and y of white, red, green and blue."""
    if channels == 1:
        return _dated(imagecodecs.cms_profile("gray", gamma=gamma))
    white, *primaries = ((*points[n : n + 2], 1) for n in range(0, 8, 2))
    corners = [n for primary in primaries for n in primary]
    return _dated(imagecodecs.cms_profile("rgb", whitepoint=white, primaries=corners, gamma=gamma))


def _dated(profile: bytes) -> bytes:
    """With the time of its making fixed, the same pixels give the same bytes."""
    return profile[:24] + np.array([2000, 1, 1, 0, 0, 0], ">u2").tobytes() + profile[36:]


def name_of(profile: bytes) -> str:
    from PIL import ImageCms

    try:
        return ImageCms.getProfileDescription(BytesIO(profile)).strip() or "with no name"
    except (ImageCms.PyCMSError, OSError, ValueError):
        return "damaged"


@dataclass(frozen=True)
class Space:
    """Arrays are ``(c, y, x)``, with no NaN."""

    profile: bytes
    channels: int

    def is_usable(self) -> bool:
        """Whether LittleCMS can read the profile, both ways, for this many channels."""
        if self.channels not in _KINDS:
            return False
        try:
            _transformed(_probes(self.channels), _linear(self.channels), self.profile)
            return bool(np.isfinite(self.to_light(_probes(self.channels))).all())
        except imagecodecs.CmsError:
            return False

    def is_srgb(self) -> bool:
        probes = _probes(self.channels)
        return bool(abs(self.to_light(probes) - light.from_srgb(probes)).max() < _SAME)

    def greys(self) -> Floats:
        """For each level of 255, the sRGB value that it stands for."""
        ramp = np.tile(np.linspace(0, 1, 256, dtype=np.float32), (self.channels, 1, 1))
        return light.to_srgb(self.to_light(ramp).mean(axis=0)[0])

    def to_light(self, values: Floats) -> Floats:
        if not (tables := _tables(self)):
            return _transformed(values, self.profile, _linear(self.channels))
        return _mixed(_looked_up(values, tables[0], False), tables[1])

    def from_light(self, linear: Floats) -> Floats:
        if not (tables := _tables(self)):
            return _transformed(linear, _linear(self.channels), self.profile).clip(0, 1)
        return _looked_up(_mixed(linear, tables[2]), tables[3], True)


@dataclass(frozen=True)
class Conversion:
    """From the input's space to the one that the steps see, and from their result to the output's.

    A space of None is sRGB. If ``managed``, the steps see sRGB values, clipped to its gamut, and
    what was clipped is added to their result.
    """

    source: Space | None
    result: Space | None
    target: Space | None
    managed: bool

    def for_steps(self, tile: Tile, window: Window) -> Tile:
        return Tile(window, as_srgb(self.source, tile.span.values(tile.samples)))

    def for_output(self, result: Tile, given: Tile) -> Tile:
        after, before = (own.span.values(own.samples) for own in (result, given))
        linear, unchanged = _to_light(self.result, after), np.False_
        if self.managed:
            original = _to_light(self.source, before)
            linear += _beyond_gamut(original, linear)
            if self.source == self.target:
                unchanged = (after == light.to_srgb(original)).all(axis=0)
        values = self.target.from_light(linear) if self.target else light.to_srgb(linear)
        values = np.where(unchanged, before, values)
        return Tile(result.window, np.where(np.isnan(after), after, values))


def as_srgb(space: Space | None, values: Floats) -> Floats:
    """Clipped to its gamut. NaN stays."""
    if space is None:
        return values
    return np.where(np.isnan(values), values, light.to_srgb(_to_light(space, values)))


def _to_light(space: Space | None, values: Floats) -> Floats:
    values = np.nan_to_num(values)
    return space.to_light(values) if space else light.from_srgb(values)


def _beyond_gamut(original: Floats, result: Floats) -> Floats:
    """What the steps did not see of a colour, as far as they have kept its chroma."""
    seen = original.clip(0, 1)
    was, now = seen - seen.mean(axis=0), result - result.mean(axis=0)
    kept = (was * now).sum(axis=0) / ((was * was).sum(axis=0) + np.float32(1e-12))
    return (original - seen) * kept.clip(0, 2)


def _linear(channels: int) -> bytes:
    return gamma_profile(channels, 1.0)


def _probes(channels: int) -> Floats:
    return np.array([*product(np.linspace(0, 1, 7), repeat=channels)], np.float32).T[:, np.newaxis]


def _transformed(values: Floats, source: bytes, target: bytes) -> Floats:
    kind, pixels = _KINDS[len(values)], np.ascontiguousarray(values.transpose(1, 2, 0), np.float32)
    found = imagecodecs.cms_transform(
        pixels.reshape(1, -1, 3) if kind == "rgb" else pixels.reshape(1, -1),
        source,
        target,
        colorspace=kind,
        outcolorspace=kind,
        intent=_RELATIVE_COLORIMETRIC,
    )
    return np.ascontiguousarray(found.reshape(pixels.shape).transpose(2, 0, 1))


@lru_cache(maxsize=8)
def _tables(space: Space) -> tuple[Floats, Floats, Floats, Floats] | None:
    """Curves, a matrix and the inverses of both, if those do what LittleCMS does: it is slower."""
    count, linear = space.channels, _linear(space.channels)
    ramps = _transformed(np.eye(count)[..., np.newaxis] * _RAMP, space.profile, linear)
    matrix = ramps[..., -1]
    if not abs(np.linalg.det(matrix)) > 1e-4:
        return None
    unmix = np.linalg.inv(matrix)
    curves = np.einsum("co,ocv->cv", unmix, ramps)
    probes = _probes(count)
    found = _mixed(_looked_up(probes, curves, False), matrix)
    error = abs(found - _transformed(probes, space.profile, linear)).max()
    if not error < 1e-4 or (np.diff(curves) < -1e-6).any():
        return None
    # The inverse curves are steep near black, so they go by the square root of the light.
    inverses = [np.interp(_RAMP**2, curve, _RAMP) for curve in curves]
    return curves, np.ascontiguousarray(matrix), unmix, np.array(inverses, np.float32)


def _mixed(planes: Floats, matrix: Floats) -> Floats:
    # Not a matrix product, whose last bits would follow the shape of the tile.
    return np.array([sum(map(np.multiply, row, planes)) for row in matrix])


@kernel
def _looked_up(values: Floats, tables: Floats, by_root: bool) -> Floats:
    out, last = np.empty(values.shape, np.float32), tables.shape[1] - 1
    for c, table in enumerate(tables):
        for y in range(values.shape[1]):
            for x in range(values.shape[2]):
                value = min(max(values[c, y, x], 0), 1)
                place = last * (np.sqrt(value) if by_root else value)
                at = min(int(place), last - 1)
                out[c, y, x] = table[at] + (place - at) * (table[at + 1] - table[at])
    return out
