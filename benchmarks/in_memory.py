"""Each method on an 8-bit RGB array, against a copy, the paper's algorithm in SciPy, and CLAHE."""

from collections.abc import Callable
from functools import partial
from typing import Annotated

import cv2
import numpy as np
import oracles
import typer
from dask.system import CPU_COUNT
from scipy import fft

import bigenhance
from benchmarks import hue_paper, papers
from benchmarks.bench import Bench
from benchmarks.scans import rgb_scan
from benchmarks.tables import Table, duration, figure, megapixels
from benchmarks.timing import Rounds, Timing, interleave, status, timed

_SAMPLING = 0.3  # seconds: a faster call is repeated for this long in each round
_CLIP_LIMIT, _CLAHE_TILES = 2, (8, 8)
_HUE_CHECK = (36, 48)  # small enough for Algorithm 1 to run to its end


def paper(image: np.ndarray, alpha: float = 5, levels: int = 8) -> np.ndarray:
    """Getreuer 2012, section 5, on the whole image in float32, with the transforms on all cores."""
    y, x = (np.arange(n + 1, dtype=np.float32) for n in image.shape[:2])
    distance = np.hypot(y[:, None], x)
    distance[0, 0] = np.inf
    omega = fft.dctn(1 / distance, 1, workers=CPU_COUNT)[:-1, :-1]
    result = np.empty_like(image)
    for c in range(image.shape[2]):
        values = image[..., c] / np.float32(255)
        low, step = values.min(), np.ptp(values) / (levels - 1)
        position, response = (values - low) / step, np.zeros_like(values)
        for j in range(levels):
            spectrum = fft.dctn(
                np.clip(alpha * (low + j * step - values), -1, 1), workers=CPU_COUNT
            )
            spectrum *= omega
            convolved = fft.idctn(spectrum, workers=CPU_COUNT, overwrite_x=True)
            response += np.maximum(1 - np.abs(position - j), 0) * convolved
        result[..., c] = np.rint((response - response.min()) * (255 / np.ptp(response)))
    return result


_WHOLE_IMAGE = {
    "ace": paper,
    "screened_poisson": papers.screened_poisson,
    "retinex": papers.retinex,
    "color_balance": papers.color_balance,
    "equalize": papers.equalize,
}
METHODS = (*_WHOLE_IMAGE, "hue_contrast")


def clahe(image: np.ndarray) -> np.ndarray:
    equalizer = cv2.createCLAHE(_CLIP_LIMIT, _CLAHE_TILES)
    return cv2.merge([equalizer.apply(channel) for channel in cv2.split(image)])


def memory(
    context: typer.Context,
    methods: Annotated[
        list[str] | None, typer.Argument(help=f"By default, all of {', '.join(METHODS)}.")
    ] = None,
    width: Annotated[int, typer.Option(min=64, help="The height is three quarters of it.")] = 4000,
    rounds: Rounds = 3,
) -> None:
    """Each method on an array, against a copy, SciPy and CLAHE."""
    bench: Bench = context.obj
    methods = methods or list(METHODS)
    if unknown := [name for name in methods if name not in METHODS]:
        raise typer.BadParameter(f"no method '{unknown[0]}'. Choose from {', '.join(METHODS)}")
    cv2.setNumThreads(CPU_COUNT)
    image = rgb_scan((width * 3 // 4, width))
    calls: dict[str, Callable[[], object]] = {"copy": image.copy, "CLAHE": partial(clahe, image)}
    differences, notes = {}, []
    clahe(image)
    for name in methods:
        status(f"comparing results: {name}")
        calls[name] = partial(getattr(bigenhance, name), image)
        ours = calls[name]()  # also loads the kernels
        if name == "hue_contrast":
            with bench.scratch() as folder:
                small, weights = hue_paper.enhanced(rgb_scan(_HUE_CHECK), folder)
            settled, steps = hue_paper.settled(rgb_scan(_HUE_CHECK), weights)
            differences[name] = _difference(small, settled)
            iterates = hue_paper.algorithm_1(image, weights)
            next(iterates)  # the input, once the set-up is done
            calls[f"{name} in SciPy"] = partial(next, iterates)
            notes.append(
                f"The SciPy time of `hue_contrast` is scaled: single iterations of Algorithm 1 are "
                f"timed, and their median is multiplied by the paper's {hue_paper.ITERATIONS}. Its "
                f"difference is from the picture at {_HUE_CHECK[1]} x {_HUE_CHECK[0]}, where the "
                f"same code is run until it settles, in {steps:,} iterations."
            )
        else:
            calls[f"{name} in SciPy"] = partial(_WHOLE_IMAGE[name], image)
            theirs = calls[f"{name} in SciPy"]()
            differences[name] = _difference(ours, theirs)
        if name == "ace":
            same = _difference(bigenhance.ace(image, method="levels"), theirs)
            notes.append(
                "ACE in SciPy is the paper's approximation by 8 levels, which `ace` does not make. "
                f"With `method: levels`, which does, the difference is {same}."
            )
    trials = {name: partial(timed, call, _SAMPLING) for name, call in calls.items()}
    bench.add(_table(image, interleave(trials, rounds), differences, notes))


def _difference(ours: np.ndarray, theirs: np.ndarray) -> str:
    a, b = (codes / np.float32(255) for codes in (ours, theirs))
    return f"{oracles.grey_levels_rms(a, b):.2f} RMS, at most {255 * np.abs(a - b).max():.0f}"


def _table(
    image: np.ndarray, timings: dict[str, Timing], differences: dict[str, str], notes: list[str]
) -> Table:
    rows = []
    for name in ("copy", "CLAHE", *differences):
        seconds, versus = timings[name].seconds, ["", "", ""]
        if name in differences:
            scale = hue_paper.ITERATIONS if name == "hue_contrast" else 1
            theirs = scale * timings[f"{name} in SciPy"].seconds
            shown = duration(theirs) + " (scaled)" * (scale > 1)
            versus = [shown, figure(theirs / seconds), differences[name]]
        ratios = (figure(seconds / timings[other].seconds) for other in ("copy", "CLAHE"))
        rows.append([name, duration(seconds), *ratios, *versus])
    method = (
        f"Interleaved rounds: {len(timings['copy'].runs)}. The copy is NumPy's, on one core. "
        f"CLAHE is OpenCV's on each channel, on {CPU_COUNT} threads, with a clip limit of "
        f"{_CLIP_LIMIT} and {_CLAHE_TILES[0]} x {_CLAHE_TILES[1]} tiles; splitting and merging the "
        "channels is timed too. SciPy is the paper's algorithm on the whole image in float32, with "
        "the transforms on all cores. Differences between its result and ours are in grey levels."
    )
    return Table(
        f"In memory: {megapixels(*image.shape[:2])} of 8-bit RGB",
        ["", "median", "x copy", "x CLAHE", "SciPy", "SciPy / ours", "difference"],
        rows,
        [method, *notes],
    )
