"""A batch of Kodak-sized PNG files, three of them broken, against a bare two-process loop.

python benchmarks/batch.py FOLDER [COUNT [SUFFIX]] [--no-loop]
"""

import json
import os
import shutil
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import imagecodecs
import numpy as np
from on_disk import command
from scans import scan

import bigenhance


def make_inputs(folder: Path, count: int) -> None:
    folder.mkdir(parents=True)
    for n in range(count):
        path = folder / f"{n:05}.png"
        if n < 24:
            image = scan(
                (1024, 1536), slice(20 * n, 20 * n + 512), slice(30 * n, 30 * n + 768), np.uint8
            )
            imagecodecs.imwrite(path, np.ascontiguousarray(image.transpose(1, 2, 0)))
        elif n - 30 not in (0, count // 3, count // 2):
            os.link(folder / f"{n % 24:05}.png", path)
        else:
            path.write_bytes((folder / "00000.png").read_bytes()[: n * n % 5000])


def bare(target: Path, suffix: str, source: Path) -> None:
    with suppress(imagecodecs.PngError, ValueError):
        image = imagecodecs.png_decode(source.read_bytes())
        imagecodecs.imwrite(target / f"{source.stem}.{suffix}", bigenhance.ace(image))


def main(folder: str, count: str = "1000", suffix: str = "png") -> None:
    inputs, outputs = Path(folder, "batch-in"), Path(folder, "batch-out")
    make_inputs(inputs, int(count))
    template = outputs / f"{{stem}}.{suffix}"
    spent, peaks = command("run", "ace", "-i", inputs, "-o", template, status=1)
    failures = json.loads((outputs / "bigenhance-failures.json").read_text())["failures"]
    print(f"{len(list(outputs.glob(f'*.{suffix}'))):,} outputs in {spent:.1f} s")
    print("failed:", *(Path(failure["input"]).name for failure in failures))
    print(
        f"peak memory: driver {peaks[0] / 2**20:.0f} MiB, workers {max(peaks[1:]) / 2**20:.0f} MiB"
    )
    shutil.rmtree(outputs)
    if "--no-loop" not in sys.argv:
        outputs.mkdir()
        start = time.perf_counter()
        with ProcessPoolExecutor(2) as pool:
            list(pool.map(partial(bare, outputs, suffix), sorted(inputs.iterdir()), chunksize=8))
        loop = time.perf_counter() - start
        print(f"bare loop: {loop:.1f} s; the batch takes {spent / loop:.2f} times as long")
        shutil.rmtree(outputs)
    shutil.rmtree(inputs)


if __name__ == "__main__":
    main(*(word for word in sys.argv[1:] if word != "--no-loop"))
