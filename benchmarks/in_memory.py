"""``bigenhance.ace`` on 12 Mpx of 8-bit RGB, against the paper's algorithm in SciPy.

python benchmarks/in_memory.py
"""

import time
from collections.abc import Callable
from statistics import median

import numpy as np
from dask.system import CPU_COUNT
from scans import scan
from scipy import fft

import bigenhance

SHAPE = (3000, 4000)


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


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def main() -> None:
    image = np.ascontiguousarray(scan(SHAPE, slice(None), slice(None), np.uint8).transpose(1, 2, 0))
    difference = bigenhance.ace(image).astype(float) - paper(image)  # also loads the kernels
    theirs, ours = [], []
    for _ in range(5):
        theirs.append(seconds(lambda: paper(image)))
        ours += [seconds(lambda: bigenhance.ace(image)) for _ in range(9)]
    print(f"{CPU_COUNT} cores; the results differ by {difference.std():.1f} grey levels")
    print(f"8 levels in SciPy  {median(theirs):7.3f} s")
    print(f"bigenhance.ace     {median(ours):7.3f} s")
    print(f"ratio of medians   {median(theirs) / median(ours):7.1f}")


if __name__ == "__main__":
    main()
