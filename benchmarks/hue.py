"""What ``hue_contrast`` does to a folder of 8-bit RGB pictures at half contrast, beside ACE.

python benchmarks/hue.py KODAK_FOLDER
"""

import sys
from pathlib import Path

import imagecodecs
import numpy as np
from scipy import ndimage, optimize

import bigenhance

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import hue_oracle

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


def contrast_measure(shape: tuple[int, ...]):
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
    return f"{values.min():.{digits}f} to {values.max():.{digits}f}".rjust(18)


def main(folder: str) -> None:
    pictures = [imagecodecs.imread(path) / 255 for path in sorted(Path(folder).glob("*.png"))]
    faded = [codes(0.25 + 0.5 * picture) for picture in pictures]
    headings = "contrast ratio", "hue drift, deg", "mean moved", "fine chroma kept"
    print(" " * 17, *(heading.rjust(18) for heading in headings))
    for name, method in METHODS.items():
        figures = np.transpose([colour_figures(image, method(image)) for image in faded])
        print(f"{name:17}", *map(span, figures, (3, 2, 4, 2)), flush=True)
    print(f"\n{'noise added':17} {'grows by':>18} {'linear stretch':>18}")
    for deviation in (0.005, 0.02, 0.05):
        ours, linear = np.transpose([noise_growth(picture, deviation) for picture in pictures])
        print(f"{deviation:<17}", span(ours, 2), span(linear, 2), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
