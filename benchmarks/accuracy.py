"""The default ACE against exact ACE, in grey levels RMS, on a folder of 8-bit RGB pictures.

python benchmarks/accuracy.py KODAK_FOLDER [CASE ...]
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import imagecodecs
import numpy as np

import bigenhance

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import oracles

# A name, the share of the range that the picture is faded to, and the keys of `ace`.
CASES = {
    "default": (1, {}),
    **{f"faded-{share}": (share, {}) for share in (0.1, 0.25, 0.3, 0.45, 0.6, 0.9)},
    **{f"alpha-{alpha}": (1, {"alpha": alpha}) for alpha in (1.3, 2.5, 4.7, 7.3, 20)},
    "uniform": (1, {"weight": "uniform"}),
    **{f"sigma-{s}": (1, {"weight": "gaussian", "sigma": s}) for s in (2, 8, 25, 100, 400)},
}


def errors(path: Path, case: str) -> tuple[float, float]:
    """Of the default method, and of the paper's 8 levels."""
    share, keys = CASES[case]
    codes = np.rint(imagecodecs.imread(path) * float(share) + 160 * (1 - share))
    image = (codes / 255).astype(np.float32)
    exact = oracles.per_channel(lambda c: oracles.stretched(oracles.ace_exact(c, **keys)), image)
    ours, paper = (bigenhance.ace(image, method=method, **keys) for method in ("grid", "levels"))
    return oracles.grey_levels_rms(ours, exact), oracles.grey_levels_rms(paper, exact)


def main(folder: str, *cases: str) -> None:
    paths = sorted(Path(folder).glob("*.png"))
    print(f"{'case':12} {'median':>7} {'worst':>7} {'8 levels, median':>17}")
    with ProcessPoolExecutor() as pool:
        for case in cases or CASES:
            ours, paper = np.transpose(list(pool.map(errors, paths, [case] * len(paths))))
            worst = paths[ours.argmax()].name
            figures = f"{np.median(ours):7.3f} {ours.max():7.3f} {np.median(paper):17.2f}"
            print(f"{case:12} {figures}  {worst}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
