"""Simulated fading of film whose original is known. The constants are invented, not measured."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from PIL import Image, ImageDraw
from skimage.color import deltaE_ciede2000, rgb2lab


def to_light(values):
    return np.where(values > 0.04045, ((np.abs(values) + 0.055) / 1.055) ** 2.4, values / 12.92)


def to_values(light):
    light = np.clip(light, 0, 1)
    return np.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)


def codes(values):
    return np.rint(255 * np.clip(values, 0, 1)).astype(np.uint8)


@dataclass(frozen=True)
class Stock:
    kept: tuple[float, float, float]  # of the cyan, magenta and yellow dyes
    stain: tuple[float, float, float]
    impurity: float = 0.12  # how much of each dye the neighbouring channels see
    toe: float = 0.0  # how much more thin dye fades than dense dye

    def faded(self, values):
        seen = np.eye(3) + self.impurity * np.array([[0, 0.8, 0.1], [1, 0, 0.7], [0.3, 1.4, 0]])
        seen /= seen.sum(axis=1, keepdims=True)
        dyes = -np.log10((to_light(values) + 0.004) / 1.004) @ np.linalg.inv(seen).T
        loss = (1 - np.array(self.kept)) * (1 + self.toe * np.cos(dyes.clip(0, 2.4) * np.pi / 2.4))
        return to_values(1.004 * 10 ** -((dyes * (1 - loss)) @ seen.T + self.stain) - 0.004)

    def scanned(self, values, seed=0):
        grain = np.random.default_rng(seed).normal(0, 0.004, np.shape(values))
        return codes(self.faded(values) + grain)


STOCKS = {
    "sound": Stock((1, 1, 1), (0, 0, 0)),
    "slight": Stock((0.8, 0.94, 0.85), (0.02, 0.04, 0.09), 0.08),
    "red": Stock((0.42, 0.86, 0.7), (0.04, 0.06, 0.14)),
    "green": Stock((0.88, 0.58, 0.74), (0.04, 0.03, 0.11), 0.18),
    "red, bent": Stock((0.45, 0.9, 0.62), (0.03, 0.08, 0.16), 0.2, 0.2),
}


def as_negative(values):
    """A scan of a colour negative with an orange mask, and the colour of its clear base."""
    mask, exposure = np.array([0.17, 0.48, 0.74]), np.log10(to_light(values) * 250 + 1)
    return codes(to_values(10 ** -(mask + [0.56, 0.6, 0.66] * exposure))), to_values(10**-mask)


def filmed(picture, count, speed, height=160, width=240):
    """A pan over an 8-bit picture, at ``speed`` pixels a frame."""
    image = Image.fromarray(picture)
    scale = max(height / image.height, (width + count * speed) / image.width)
    wide = np.asarray(image.resize([round(n * scale) for n in image.size], Image.BOX))
    rows = wide[(len(wide) - height) // 2 :][:height] / np.float32(255)
    return np.stack([rows[:, n * speed :][:, :width] for n in range(count)])


def make_reel(pictures, height=160, width=240, scene=8):
    """The shots of a reel by name, each ``(t, y, x, 3)`` from 0 to 1."""

    pan = partial(filmed, height=height, width=width)
    title = Image.new("RGB", (width, height), (11, 11, 11))
    ImageDraw.Draw(title).text((width // 4, height // 3), "Reel 2", "white", font_size=height // 5)
    crossing = pan(pictures[-1], 12, 0)
    for n, frame in enumerate(crossing):
        frame[height // 3 :, n * width // 14 :][:, : width // 4] = 0.1, 0.15, 0.5
    return {
        "leader": np.full((6, height, width, 3), 11 / 255),
        "title": np.tile(np.asarray(title) / 255, (6, 1, 1, 1)),
        **{f"scene {n}": pan(picture, scene, 2) for n, picture in enumerate(pictures)},
        "night": to_values(to_light(pan(pictures[1], 6, 2)) / 12),
        "crossing": crossing,
        "flicker": to_values(to_light(pan(pictures[0], 28, 1)) * 0.75),
        "fade": pan(pictures[2], 28, 0)
        * np.interp(range(28), [4, 23], [1, 0]).reshape(-1, 1, 1, 1),
    }


def flickering(frames, deviation=0.08, seed=7):
    gains = np.exp(np.random.default_rng(seed).normal(0, deviation, len(frames)))
    return to_values(to_light(frames) * gains.reshape(-1, *[1] * (frames.ndim - 1)))


def blotched(frames, deviation=0.08, seed=0):
    """Flicker that varies across ``(t, y, x, c)`` frames: a few wide, soft patches in each."""
    rng = np.random.default_rng(seed)
    y, x = np.meshgrid(*(np.linspace(0, 1, n) for n in frames.shape[1:3]), indexing="ij")
    rows, columns = rng.uniform(-0.1, 1.1, (2, 6, len(frames), 1, 1))
    patches = np.exp(-((y - rows) ** 2 + (x - columns) ** 2) / 0.1)
    field = (rng.standard_normal(rows.shape) * patches).sum(axis=0)
    field -= field.mean(axis=(1, 2), keepdims=True)
    return to_values(to_light(frames) * np.exp(deviation * field / field.std())[..., np.newaxis])


def scan_of(reel, stock):
    shots = {**reel, "flicker": flickering(reel["flicker"])}
    return np.concatenate([stock.scanned(shot, n) for n, shot in enumerate(shots.values())])


def colour_error(original, result):
    """Mean CIEDE2000 of values from 0 to 1."""
    labs = (rgb2lab(image[..., ::3, ::3, :]) for image in (original, result))
    return float(deltaE_ciede2000(*labs).mean())


def scores(reel, restored):
    """How far 8-bit frames are from the reel: in levels, unless the name has a unit."""
    ends = np.cumsum([len(shot) for shot in reel.values()])[:-1]
    got = dict(zip(reel, np.split(restored / 255, ends), strict=True))
    means = {name: 255 * shot.mean(axis=(1, 2, 3)) for name, shot in got.items()}
    true = {name: 255 * shot.mean(axis=(1, 2, 3)) for name, shot in reel.items()}
    unsteady = 255 * flickering(reel["flicker"]).mean(axis=(1, 2, 3))
    jitter = [np.abs(np.diff(own - true["flicker"])).mean() for own in (means["flicker"], unsteady)]
    fades = [
        (own["fade"] - own["fade"][-1]) / (own["fade"][0] - own["fade"][-1])
        for own in (means, true)
    ]
    above = got["crossing"][:, : restored.shape[1] // 4].mean(axis=(1, 2))
    scenes = [name for name in reel if name.startswith("scene")]
    return {
        "colour, CIEDE2000": np.mean([colour_error(reel[name], got[name]) for name in scenes]),
        "leader's error": np.abs(means["leader"] - true["leader"]).mean(),
        "leader's noise": 255 * got["leader"].std(axis=(1, 2)).mean(),
        "night's error": np.abs(means["night"] - true["night"]).mean(),
        "background's shift": 255 * np.ptp(above, axis=0).max(),
        "flicker left, %": 100 * jitter[0] / jitter[1],
        "fade's error, %": 100 * np.abs(fades[0] - fades[1]).max(),
    }


def stretched(image):
    """Each channel between its 0.1% and 99.9% points, from 0 to 1."""
    low, high = np.quantile(image, [0.001, 0.999], axis=(0, 1))
    return ((image - low) / (high - low)).clip(0, 1)
