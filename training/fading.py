"""Simulated prints, slides and negatives, and the training of ``unfade``'s estimate.

    picture -> amounts of dye -> fading and stain -> spectrum -> scanner -> tone curve -> grain

Dyes and scanners are sums of Gaussian lobes, and all the amounts are invented. They range widely,
so that the network learns what photographs look like, and not one model of film.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from PIL import Image

from bigenhance._numerics import light
from bigenhance._numerics.network import softmax
from bigenhance.steps._unfade import estimate
from bigenhance.steps._unfade.estimate import CURVES, DEVIATION, KIND, KINDS, SIGNATURE
from training import perceptron, photographs

_WAVES = np.linspace(415, 680, 12, dtype=np.float32)
_SCORED = 64  # points of an example on which its error is measured
_TO_XYZ = np.float32([[0.434, 0.376, 0.190], [0.213, 0.715, 0.072], [0.018, 0.109, 0.873]])
# From cube roots of XYZ to L, a and b, weighted as CIEDE2000 weights them near grey.
_TO_LAB = np.float32([[0, 116 * 0.8, 0], [500 * 1.3, -500 * 1.3, 0], [0, 200, -200]])
_BLACK_GREY_WHITE = np.float32([[0.02] * 3, [0.46] * 3, [1] * 3])


def _lobes(peaks: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return np.float32(np.exp(-0.5 * ((_WAVES - peaks[:, None]) / widths[:, None]) ** 2))


@dataclass(frozen=True)
class _Film:
    """Three dyes in a scanner. Colours run along the last axis."""

    dyes: np.ndarray
    sensors: np.ndarray
    black: float  # the light that the scanner calls black

    @classmethod
    def at_random(cls, random: Generator) -> "_Film":
        peaks = random.normal([655, 545, 445], [10, 6, 6])
        dyes = _lobes(peaks, random.uniform([45, 32, 32], [65, 48, 45]))
        # Real dyes also absorb at shorter waves than their own.
        dyes += np.float32(random.uniform(0, [[0.22], [0.22], [0]])) * _lobes(
            np.full(3, 415), np.full(3, 45)
        )
        dyes += np.float32(random.uniform(0, 0.07, (3, 1)))
        breadth = random.random()
        peaks = random.normal(np.array([645, 535, 448]) - breadth * np.array([40, -5, 0]), 4)
        sensors = _lobes(peaks, 10 + breadth * np.array([20, 22, 12]))
        sensors /= sensors.sum(axis=1, keepdims=True)
        if random.random() < 0.35:  # colour management, which can take colours out of gamut
            mixing = np.float32(
                random.uniform(0, 0.25 * breadth, (3, 3))
                * [[0, 1, 0.3], [0.4, 0, 0.4], [0.1, 0.5, 0]]
            )
            sensors = sensors * (1 + mixing.sum(axis=1, keepdims=True)) - mixing @ sensors
        return cls(dyes, sensors.T, 10 ** -random.uniform(2.2, 3.4))

    def passed(self, amounts: np.ndarray, stain: np.ndarray | float = 0) -> np.ndarray:
        return np.exp(np.float32(-np.log(10)) * (amounts @ self.dyes + stain)) @ self.sensors

    def scanned(self, passed: np.ndarray) -> np.ndarray:
        return light.to_srgb((passed - self.black) / (1 - self.black))

    def amounts(self, picture: np.ndarray) -> np.ndarray:
        """The dye that scans nearly as this picture does."""
        wanted = -np.log10(light.from_srgb(picture) * (1 - self.black) + self.black)
        unmix = np.linalg.inv(self.dyes @ self.sensors)
        amounts = np.maximum(wanted @ unmix, 0)
        for _ in range(3):
            miss = wanted + np.log10(np.maximum(self.passed(amounts), self.black / 2))
            amounts = np.maximum(amounts + 0.8 * miss.clip(-0.4, 0.4) @ unmix, 0)
        return amounts


def _scenes(pictures: Sequence[Image.Image], random: Generator, graded: bool) -> np.ndarray:
    """``(picture, y, x, 3)``: one picture, or the scenes of a reel."""
    count = 1 if random.random() < 0.72 else round(np.exp(random.uniform(np.log(2), np.log(32))))
    side = 48 if count == 1 else 24
    scenes = [_scene(pictures, side, random, graded) for _ in range(count)]
    if random.random() < (0.02 if count == 1 else 0.25):  # leader, or a title
        scenes[0] = np.full_like(scenes[0], random.choice([0.003, 0.003, 0.003, random.random()]))
        scenes[0][: random.integers(2) * side // 8, : side // 2] = random.uniform(0.5, 1)
    # Flare in the camera, which may be slightly coloured, is not fading.
    flare = random.choice([0, 0.004, 0.015]) * random.random() * np.exp(random.normal(0, 0.15, 3))
    return np.float32(light.to_srgb(np.array(scenes) + flare))


def _scene(
    pictures: Sequence[Image.Image], side: int, random: Generator, graded: bool
) -> np.ndarray:
    """The light of a picture, altered so that the network cannot learn the pictures by heart."""
    first, second = (pictures[n] for n in random.integers(len(pictures), size=2))
    scene = photographs.view(first, (side, side), random, True)
    if random.random() < 0.3:
        rows = random.integers(side // 6, side // 2)
        scene[:rows] = photographs.view(second, (side, side), random, True)[:rows]
    if graded:  # as a laboratory would have, part of the way to a true black and a true white
        low, high = np.sort(scene.reshape(-1, 3), axis=0)[[side // 12, -1 - side // 12]]
        high = high.max() + random.uniform(0, 0.7) * (high - high.max())
        low, high = low * random.uniform(0.4, 0.9), 1 + (high - 1) * random.uniform(0.4, 0.95)
        scene = ((scene - low) / np.maximum(high - low, 0.3)).clip(0, 1)
    grey = scene.mean(axis=2, keepdims=True)
    mixing = np.eye(3) * random.uniform(0.8, 1.25) + random.normal(0, 0.07, (3, 3))
    scene = light.from_srgb(np.float32(grey + (scene - grey) @ mixing).clip(0, 1))
    exposures = 1, random.uniform(0.8, 1.25), random.uniform(0.06, 0.5)
    exposure = exposures[np.searchsorted([0.5, 0.97], random.random())]
    return scene ** random.uniform(0.85, 1.25) * exposure * np.exp(random.normal(0, 0.02, 3))


def _faded(scenes: np.ndarray, random: Generator) -> tuple[np.ndarray, np.ndarray]:
    """``(point, 3)`` values as they would have scanned when new, and as they do."""
    film = _Film.at_random(random)
    amounts = film.amounts(scenes)
    # Cyan usually goes first, and magenta last.
    kinds = [1, 0.25, 0.6], [0.35, 1, 0.65], [0.45, 0.3, 1], random.random(3)
    usual = kinds[random.choice(4, p=[0.45, 0.15, 0.12, 0.28])]
    loss = usual / np.max(usual) * np.exp(random.normal(0, [0.08, 0.3, 0.25]))
    severity = random.uniform(0.15, 0.88 if np.argmax(loss) == 0 else 0.65)
    left = np.float32(1 - severity * loss / loss.max())
    toe = random.uniform(-0.1, 0.7) * (random.random() < 0.4)  # thin dye may fade more
    kept = amounts * left ** (1 + np.float32(toe) * (1 - 2 * amounts / (amounts + 0.8)))
    stain = random.uniform(0, 0.1 + 0.3 * severity) * (random.random() < 0.8)
    stain *= np.exp((440 - _WAVES) / random.uniform(50, 130))
    passed = film.passed(kept, np.float32(stain))
    truth = film.scanned(film.passed(amounts))
    if random.random() < 0.5:
        return truth, film.scanned(passed)
    return truth, _mishandled(film.scanned(passed * _exposure(random)), random)


def _exposure(random: Generator) -> np.ndarray:
    """A gain for each channel of a scan that may be dim or tinted."""
    tint = random.normal(0, random.choice([0.02, 0.08, 0.2]), 3)
    dimming = random.choice([random.uniform(-0.05, 0.2), random.uniform(0.2, 0.9)], p=[0.5, 0.5])
    return np.float32(10 ** (tint - tint.max() - dimming))


def _mishandled(values: np.ndarray, random: Generator) -> np.ndarray:
    """What scanners and their software do to a faded picture. Each is done to only some."""

    def some(share: float, amount: np.ndarray | float) -> np.ndarray:
        return np.float32(amount * (random.random() < share))

    values = values + some(0.4, random.uniform(0, 1)) * values * (1 - values) * (2 * values - 1)
    grey = values.mean(axis=1, keepdims=True)
    values = (values + some(0.4, random.uniform(-0.15, 0.6)) * (values - grey)).clip(0, 1)
    # Automatic levels, for all channels together or for each.
    low, high = np.quantile(values[:-3:7], [0.005, 0.995], axis=0).astype(np.float32)
    low, high = (low, high) if random.random() < 0.5 else (low.min(), high.max())
    low, high = (
        some(0.4, random.uniform(0, 1.1)) * low,
        1 - some(0.25, random.random()) * (1 - high),
    )
    values = ((values - low) / np.maximum(high - low, 0.1)).clip(0, 1)
    values **= np.exp(some(0.5, random.normal(0.05, 0.15)) + some(0.5, random.normal(0, 0.17, 3)))
    return values + some(0.3, random.uniform(0, 0.15) * random.uniform(0.5, 1, 3)) * (1 - values)


def _monochrome(scenes: np.ndarray, random: Generator) -> np.ndarray:
    """Black-and-white film: plain, under a tint, or with its silver toned."""
    silver = light.density(scenes.mean(axis=-1, keepdims=True)) * random.uniform(0.6, 1.1)
    silver += random.uniform(0, 0.3) * random.integers(2)
    hue = [[0, 0.35, 1], random.random(3)][random.integers(2)]  # amber and sepia are the commonest
    hue = (hue + random.normal(0, 0.08, 3)).clip(0)
    hue = (hue - hue.min()) / (np.ptp(hue) + 1e-6)
    tint, tone = [(0.03, 0.01), (1, 0.04), (0.15, 0.15)][random.choice(3, p=[0.4, 0.45, 0.15])]
    densities = silver * (1 + tone * random.random() * hue) + tint * random.random() * hue
    flare = random.uniform(0, 0.006) * random.integers(2)
    values = light.to_srgb(10**-densities * random.uniform(0.4, 1.3) + flare - 0.002)
    return values ** np.exp(random.normal(0, 0.06, 3) * (tint + tone > 0.1))


def _negative(scenes: np.ndarray, random: Generator) -> np.ndarray:
    film = _Film.at_random(random)
    flare = np.float32(10 ** -random.uniform(1.7, 2.8))
    exposure = np.log10(light.from_srgb(scenes) / flare + 1)
    exposure += random.uniform(0, 0.6) * light.from_srgb(scenes) ** 2  # what a print compresses
    gammas = random.uniform(0.4, 0.75) * np.exp(random.normal([-0.05, 0, 0.08], 0.07))
    amounts = np.float32(exposure * gammas) @ np.linalg.inv(film.dyes @ film.sensors)
    mask = np.array([0.15, 0.5, 0.75]) * random.uniform(0.2, 1.4) + random.normal(0, 0.05, 3)
    passed = film.passed(amounts) * 10 ** -(mask - mask.min() + random.uniform(0, 0.4))
    values = film.scanned(passed)
    # A camera's tone curve, or none.
    return values + random.uniform(0, 1) * random.integers(2) * values * (1 - values) * (
        2 * values - 0.7
    )


def example(
    pictures: Sequence[Image.Image], random: Generator, negative: bool
) -> list[tuple[np.ndarray, ...]]:
    """A scan's features, kind and signature; and for some points, their x and true colour."""
    kind = "faded" if negative else random.choice(KINDS, p=[0.24, 0.68, 0.08])
    scenes = _scenes(pictures, random, graded=random.random() < (0.7 if kind == "faded" else 0.1))
    truth = np.vstack([scenes.reshape(-1, 3), _BLACK_GREY_WHITE])
    if negative:
        scan = _negative(truth, random)
    elif kind == "faded":
        truth, scan = _faded(truth, random)
    elif kind == "monochrome":
        scan = _monochrome(truth, random)
    else:
        film = _Film.at_random(random)
        scan = film.scanned(film.passed(film.amounts(truth))) if random.integers(2) else truth
    if kind == "sound" and np.ptp(scenes, axis=-1).mean() < 0.01:
        kind = "monochrome"
    black, grey, white = light.density(scan[-3:]) @ estimate.OPPONENTS.T
    grain = random.uniform(0, 0.006) * random.standard_normal(scenes.shape, np.float32)
    densities = light.density(np.float32(scan[:-3]).reshape(scenes.shape) + grain)
    if random.random() < 0.3:  # uneven fading, or uneven light
        y, x = np.ogrid[-1 : 1 : scenes.shape[1] * 1j, -1 : 1 : scenes.shape[2] * 1j]
        shapes = np.stack(np.broadcast_arrays(x, y, x**2 + y**2 - 2 / 3), axis=-1)
        densities = np.float32(densities * (1 + shapes @ random.normal(0, 0.015, (3, 3))))
    features, ends = estimate.features(densities.transpose(0, 3, 1, 2), negative)
    some = random.integers(len(truth) - 3, size=_SCORED)
    places = (densities.reshape(-1, 3)[some] - ends[:, 0]) / (ends[:, 1] - ends[:, 0])
    signature = [*black, *grey[1:], white[0], white[2] - white[1]]
    columns = (
        features,
        np.eye(3)[KINDS.index(kind)],
        signature,
        places,
        _lab(light.from_srgb(truth[some]))[0],
    )
    return [tuple(np.float32(column) for column in columns)]


def train(
    features: np.ndarray,
    kinds: np.ndarray,
    signatures: np.ndarray,
    places: np.ndarray,
    truths: np.ndarray,
    epochs: int,
) -> list[np.ndarray]:
    def loss(some: np.ndarray, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradient, faded = np.empty_like(outputs), kinds[some, 1]
        error, slope = _colour_error(outputs[:, CURVES], places[some], truths[some])
        gradient[:, CURVES] = slope * faded[:, np.newaxis]
        belief = softmax(outputs[:, KIND])
        gradient[:, KIND] = 3 * (belief - kinds[some])
        # The negative log likelihood of Laplace's distribution.
        deviation = estimate.deviations(outputs)
        miss = (outputs[:, SIGNATURE] - signatures[some]) / deviation
        gradient[:, SIGNATURE] = 0.1 * np.sign(miss) / deviation**0.5
        gradient[:, DEVIATION] = 0.1 * (1 - abs(miss)).clip(-5)
        surprise = -np.log((belief * kinds[some]).sum(axis=1) + 1e-9)
        parts = error * faded / faded.mean(), surprise, (abs(miss) + np.log(deviation)).mean(axis=1)
        return np.stack(parts, axis=1), gradient

    widths = 256, 128, DEVIATION.stop
    return perceptron.fit(features.__getitem__, loss, len(features), widths, epochs, 256, 0.1, 1.4)


def _lab(linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nearly CIELAB, and the slope of its cube roots."""
    roots = np.cbrt(linear @ _TO_XYZ.T + np.float32(0.006))
    return roots @ _TO_LAB.T, 1 / (3 * roots**2)


def _colour_error(
    outputs: np.ndarray, places: np.ndarray, truth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Nearly the mean CIEDE2000 of each example's curves, and its gradient."""
    white, black, bulge = (np.float32(estimate.USUAL) + outputs.reshape(-1, 1, 3, 3)).transpose(
        3, 0, 1, 2
    )
    inside = places.clip(0, 1)
    terms = 1 - places, places, inside * (1 - inside)
    densities = white * terms[0] + black * terms[1] + bulge * terms[2]
    passed = np.exp(np.float32(-np.log(10)) * densities.clip(-0.05, light.BLACK))
    lab, slopes = _lab(passed - np.float32(10**-light.BLACK))
    chroma = np.hypot(truth[..., 1:2], truth[..., 2:])
    weights = 1 / (1 + 0.025 * (chroma + 4) * np.float32([0, 1, 1]))
    miss = (lab - truth) * weights
    error = np.sqrt((miss**2).sum(axis=2, keepdims=True) + 0.1)
    slope = (miss * weights / error @ _TO_LAB * slopes) @ _TO_XYZ * passed * np.float32(-np.log(10))
    gradient = np.stack([(slope * term).mean(axis=1) for term in terms], axis=2)
    return error.mean(axis=(1, 2)), gradient.reshape(outputs.shape)
