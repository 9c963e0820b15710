"""What ``hue_contrast`` does to the colours and the noise of faded pictures, beside ACE."""

from collections.abc import Callable

import hue_oracle
import numpy as np
import typer
from scipy import ndimage, optimize

import bigenhance
from benchmarks import suite
from benchmarks.bench import Bench
from benchmarks.tables import Table

METHODS = {
    "hue_contrast 1.5": lambda image: bigenhance.hue_contrast(image, contrast=1.5),
    "hue_contrast 2": lambda image: bigenhance.hue_contrast(image, contrast=2),
    "ace": bigenhance.ace,
}


def codes(values: np.ndarray) -> np.ndarray:
    return np.rint(255 * values.clip(0, 1)).astype(np.uint8)


def chroma(image: np.ndarray) -> np.ndarray:
    """Its angle is the hue of eq. 3."""
    return image @ np.exp(2j * np.pi * np.arange(3) / 3)


def fine(plane: np.ndarray) -> np.ndarray:
    return plane - ndimage.gaussian_filter(plane, 2)


def contrast_measure(shape: tuple[int, ...]) -> Callable[[np.ndarray], float]:
    measure = hue_oracle.Contrast(shape[:2], 0.05 * min(shape[:2]))
    return lambda image: measure(image.mean(axis=-1) / 255)


def colour_figures(before: np.ndarray, after: np.ndarray) -> tuple[float, ...]:
    """The contrast ratio, median hue drift, move of the mean, and share of fine chroma kept."""
    measure, old, new = contrast_measure(before.shape), chroma(before), chroma(after)
    coloured = abs(old) > 10
    drift = np.median(abs(np.angle(new[coloured] / old[coloured], deg=True)))
    old, new = fine(old), fine(new)
    kept = np.vdot(old, new).real / np.vdot(old, old).real
    return measure(after) / measure(before), drift, abs(after.mean() - before.mean()) / 255, kept


def noise_growth(picture: np.ndarray, deviation: float) -> tuple[float, float]:
    """In the flattest fifth of a darkened picture: ours, and an equal linear stretch's."""
    clean = 0.03 + 0.25 * picture
    edges = ndimage.gaussian_gradient_magnitude(clean.mean(axis=-1), 2)
    edges = ndimage.maximum_filter(edges, 7)
    flat = edges <= np.quantile(edges, 0.2)
    before = codes(clean + np.random.default_rng(0).normal(0, deviation, clean.shape))
    after, measure = bigenhance.hue_contrast(before), contrast_measure(before.shape)
    reached = measure(after)
    stretch = optimize.brentq(lambda gain: measure(gain * before) - reached, 1.0, 2.0, xtol=1e-3)
    old, new = (fine(image.mean(axis=-1))[flat].std() for image in (before, after))
    return new / old, stretch


def span(values: np.ndarray, digits: int) -> str:
    return f"{values.min():.{digits}f} to {values.max():.{digits}f}"


def hue(context: typer.Context, count: suite.Count = None, shrink: suite.Shrink = 1) -> None:
    """What hue_contrast does to colour and noise, beside ACE."""
    bench: Bench = context.obj
    found = suite.load(bench.kodak, count, shrink)
    pictures = [picture / 255 for picture in found.pictures.values()]
    faded = [codes(0.25 + 0.5 * picture) for picture in pictures]
    rows = []
    for name, method in METHODS.items():
        figures = np.transpose([colour_figures(image, method(image)) for image in faded])
        rows.append([name, *map(span, figures, (3, 2, 4, 2))])
    headings = ["", "contrast ratio", "hue drift, degrees", "mean moved", "fine chroma kept"]
    note = "The least and the most over the pictures, which are faded to half their contrast."
    bench.add(Table(f"Colour: {found.description}", headings, rows, [note]))

    rows = []
    for deviation in (0.005, 0.02, 0.05):
        ours, linear = np.transpose([noise_growth(picture, deviation) for picture in pictures])
        rows.append([str(deviation), span(ours, 2), span(linear, 2)])
    headings = ["noise added", "grows by", "with a linear stretch"]
    note = "In the flattest fifth of each darkened picture. Both reach the same contrast."
    bench.add(Table(f"Noise after `hue_contrast`: {found.description}", headings, rows, [note]))
