"""Grey scans with known surrounds, and the training of ``borders``. All sizes are invented."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage

from bigenhance._numerics import borders
from bigenhance._numerics.network import softmax
from bigenhance._numerics.windows import spread
from training import perceptron, photographs

_SMALLEST = 96  # side of a scan; smaller ones have too few lines


def example(pictures: Sequence[Image.Image], random: Generator) -> list[tuple[np.ndarray, ...]]:
    """For each side of a scan: its lines' features, and how well each would do as the first."""
    image, widths = scan(pictures, random)
    rows, columns = (spread(n, borders.POINTS) for n in image.shape)
    found = []
    sides = borders.sides_of(image[:, columns], image[rows].T) or ()
    for lines, width in zip(sides, widths, strict=False):
        places, features = borders.line_places(len(lines)), borders.line_features(lines)
        if width <= places[-2]:
            wanted = np.zeros(borders.DEEPEST, np.float16)
            first = np.searchsorted(places, width)
            wanted[first : first + 2] = (0.85, 0.15) if width else (1, 0)
            padded = np.pad(features, ((0, borders.DEEPEST - len(places)), (0, 0)), "edge")
            found.append((np.float16(padded), wanted))
    return found


def train(features: np.ndarray, wanted: np.ndarray, epochs: int) -> list[np.ndarray]:
    def loss(some: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        belief = softmax(scores[..., 0] * (np.arange(borders.DEEPEST) > 0))
        return -(wanted[some] * np.log(belief + 1e-9)).sum(axis=1), (belief - wanted[some]) * (
            np.arange(borders.DEEPEST) > 0
        )

    def in_context(some: np.ndarray) -> np.ndarray:
        return borders.in_context(np.float32(features[some]))

    return perceptron.fit(in_context, loss, len(features), (64, 32, 1), epochs, 64, 0.1)


def scan(pictures: Sequence[Image.Image], random: Generator) -> tuple[np.ndarray, list[int]]:
    """A scan, and the width of its surround at the top, left, bottom and right."""
    picture, shape = pictures[random.integers(len(pictures))], random.integers(_SMALLEST, 170, 2)
    image = photographs.view(picture, tuple(shape), random, random.random() < 0.3).mean(axis=2)
    image = (image * random.choice([1, 1, 1, 0.4, 1.4])).clip(0, 1) ** random.uniform(0.7, 1.6)
    if random.random() < 0.15:
        y, x = np.ogrid[-1 : 1 : shape[0] * 1j, -1 : 1 : shape[1] * 1j]
        image = image * np.exp(-random.uniform(0, 1.2) * (x**2 + y**2))
    kind = random.choice(["none", "plain", "film"], p=[0.3, 0.25, 0.45])
    # The film's densest and clearest tones. In a negative, unexposed film is clear.
    black, white = random.choice([0.02, 0.15, 0.45]) * random.random(), random.uniform(0.6, 1)
    tones = (white, black) if random.random() < 0.15 else (black, white)
    canvas = _Canvas(image * (tones[1] - tones[0]) + tones[0], random)
    if kind == "film":
        canvas.add_film(*tones)
    for _ in range(random.integers(2) + (kind == "plain") if kind != "none" else 0):
        canvas.add_mount()
    canvas.roughen()
    image, widths = _as_scanned(canvas.image, random), canvas.widths
    return (
        (image.T, [widths[n] for n in (1, 0, 3, 2)]) if random.random() < 0.3 else (image, widths)
    )


def _as_scanned(image: np.ndarray, random: Generator) -> np.ndarray:
    """Uneven light, fog, scratches and grain, on picture and surround alike."""

    def field(cells: np.ndarray) -> np.ndarray:
        coarse = Image.fromarray(random.standard_normal(cells, np.float32))
        return np.asarray(coarse.resize(image.shape[::-1], Image.Resampling.BICUBIC))

    def amount(*choices: float) -> float:
        return random.choice(choices) * random.random()

    image = image * (1 + amount(0, 0.08) * field(random.integers(2, 6, 2)))
    image += amount(0, 0.01, 0.03) * (field(random.integers(2, 8, 2)) + 1)
    image += amount(0, 0.008) * field(random.integers(3, 60, 2))
    if random.random() < 0.15:
        image[:, random.integers(image.shape[1])] += random.normal(0, 0.05)
    image += amount(0, 0.002, 0.01, 0.03) * random.standard_normal(image.shape, np.float32)
    return np.rint(image.clip(0, 1) * 765) / 765


class _Canvas:
    """A picture that surrounds are added to, from the inside out."""

    def __init__(self, picture: np.ndarray, random: Generator) -> None:
        self.image, self.shape, self.random, self.widths = picture, picture.shape, random, [0] * 4

    def add(self, side: int, strip: np.ndarray) -> None:
        """Add lines, which run outwards, to the top, left, bottom or right."""
        strip = strip[::-1] if side < 2 else strip
        parts = [strip.T if side % 2 else strip, self.image]
        self.image = np.concatenate(parts[:: 1 if side < 2 else -1], axis=side % 2)
        self.widths[side] += len(strip)

    def plain(self, side: int, most: float, tone: float) -> np.ndarray:
        width = round(self.shape[side % 2] * most * self.random.random() ** 1.5)
        return np.full((width, self.image.shape[1 - side % 2]), tone)

    def add_mount(self) -> None:
        """A mount, bars or bare light: on all sides, or on some."""
        random = self.random
        tone = random.choice(
            [0.03 * random.random(), 0.12 * random.random(), 1, random.random()],
            p=[0.4, 0.25, 0.25, 0.1],
        )
        sides = [range(4), range(4), (0, 2), (1, 3), np.flatnonzero(random.random(4) < 0.5)]
        most = random.choice([0.04, 0.2, 0.7])
        for side in sides[random.integers(5)]:
            strip = self.plain(side, most, tone)
            shading = 1 + random.normal(0, 0.05) * np.linspace(-1, 1, strip.shape[1])
            self.add(side, strip * shading if tone < 1 else strip)

    def add_film(self, unexposed: float, exposed: float) -> None:
        """Frame lines, the next frames, a soundtrack, perforations and edge print."""
        random, picture = self.random, self.image
        if unexposed < exposed and random.random() < 0.5:
            unexposed *= random.random()
        line = self.plain(0, random.choice([0.02, 0.2]), unexposed)
        if not len(line):  # finer than a pixel
            line = picture[:1] + random.uniform(0, 0.8) * (unexposed - picture[:1])
        for side, following in (0, picture[::-1]), (2, picture):
            if random.random() < 0.9:
                self.add(side, line)
                self.add(side, following[: len(self.plain(0, 0.3 * (random.random() < 0.6), 0))])
        for side in 1, 3:
            self.add(side, self.plain(side, 0.08, unexposed))
            if random.random() < 0.3:
                self.add(side, self._soundtrack(unexposed, exposed))
                self.add(side, self.plain(side, 0.04, unexposed))
            if random.random() < 0.6:
                self._add_perforations(side, unexposed, exposed)

    def _soundtrack(self, unexposed: float, exposed: float) -> np.ndarray:
        random, length = self.random, len(self.image)
        width = round(self.shape[1] * random.uniform(0.05, 0.14))
        wave = ndimage.gaussian_filter1d(random.normal(size=length), random.uniform(0.3, 3))
        wave = random.uniform(0.3, 0.7) + wave / wave.std() * random.uniform(0, 0.2)
        across = abs(np.linspace(0, random.integers(1, 3), width) % 1 - 0.5)[:, np.newaxis] * 2
        clear = across < wave if random.random() < 0.75 else np.tile(wave.clip(0, 1), (width, 1))
        return unexposed + clear * (random.choice([exposed, 1]) - unexposed)

    def _add_perforations(self, side: int, unexposed: float, exposed: float) -> None:
        random, length = self.random, len(self.image)
        base = unexposed if random.random() < 0.6 else random.uniform(0.1, 0.9)
        strip = np.full((round(self.shape[1] * random.uniform(0.03, 0.3)), length), base)
        if random.random() < 0.4:  # edge print
            marks = ndimage.gaussian_filter(random.normal(size=strip.shape), 1.5) > 0.1
            strip[len(strip) // 3 :][marks[len(strip) // 3 :]] = random.choice([exposed, 0.1, 0.7])
        before = self.widths[side]
        self.add(side, strip)
        # One hole to a frame in Super 8 and 16 mm, and four in 35 mm. It may cut into the picture.
        pitch = self.shape[0] * random.uniform(1, 1.15) / random.choice([1, 4])
        tall = min(pitch * random.uniform(0.3, 0.5), self.shape[0] * random.uniform(0.15, 0.3))
        rows = (np.arange(length) + random.uniform(0, pitch)) % pitch < tall
        end = len(strip) + round(self.shape[1] * random.uniform(-0.05, 0.05))
        start = max(end - round(self.shape[1] * random.uniform(0.06, 0.14)), 0)
        view = self.image if side == 1 else self.image[:, ::-1]
        view[rows, start:end] = random.choice([1, random.uniform(0.7, 1), 0.02], p=[0.6, 0.3, 0.1])
        self.widths[side] += max(end - len(strip) - before, 0)

    def roughen(self) -> None:
        """Round corners, ragged or slanting edges, blur and flare."""
        random, image, reach = self.random, self.image, 0.0
        y, x = np.indices(image.shape, float)
        if random.random() < 0.3 and all(self.widths):
            radius = random.uniform(2, 10)
            top, left, bottom, right = np.add(self.widths, radius)
            beyond = np.hypot(y - y.clip(top, y.max() - bottom), x - x.clip(left, x.max() - right))
            corners = (beyond > radius) & (beyond < 1.5 * radius)
            corners &= (y != y.clip(top, y.max() - bottom)) & (x != x.clip(left, x.max() - right))
            image = np.where(corners, image[self.widths[0] - 1, image.shape[1] // 2], image)
        if random.random() < 0.45:
            slant, ragged = random.normal(0, 0.007), random.choice([0, 1.2]) * random.random()
            waves = (ndimage.gaussian_filter1d(random.normal(size=n), 2) for n in image.shape)
            along_y, along_x = (ragged * wave / abs(wave).max() for wave in waves)
            moved = (
                y + slant * (x - x.mean()) + along_x,
                x - slant * (y - y.mean()) + along_y[:, None],
            )
            image = ndimage.map_coordinates(image, moved, order=1, mode="nearest")
            reach += ragged + abs(slant) * max(self.shape) / 2
        if random.random() < 0.5:
            image = ndimage.gaussian_filter(image, blur := random.uniform(0.3, 1.3))
            reach += blur
        if random.random() < 0.5:
            glow = ndimage.uniform_filter(image, random.integers(5, 60))
            image = image + random.uniform(0, 0.15) * (glow - image)
        self.image, self.widths = image, [n and n + round(reach) for n in self.widths]
