"""ACE on 240 frames of 2K 10-bit DPX, against reading and rewriting them with OpenImageIO.

python benchmarks/reel.py FOLDER [FRAMES]
"""

import shutil
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import OpenImageIO as oiio
from dask.system import CPU_COUNT
from on_disk import command
from scans import scan

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from reels import write_reel


def rewrite(folder: Path, path: Path) -> None:
    source = oiio.ImageInput.open(str(path))
    target = oiio.ImageOutput.create(str(folder / path.name))
    target.open(str(folder / path.name), source.spec())
    target.write_image(source.read_image(oiio.UINT16))
    target.close()


def main(folder: str, count: str = "240") -> None:
    reel, out = Path(folder, "reel"), Path(folder, "reel-out")
    wide = scan((1556, 2048 + int(count)), slice(None), slice(None), np.uint16) >> 6
    write_reel(reel, (wide[:, :, n : n + 2048].transpose(1, 2, 0) for n in range(int(count))))
    out.mkdir()
    start = time.perf_counter()
    with ProcessPoolExecutor(CPU_COUNT) as pool:
        list(pool.map(partial(rewrite, out), sorted(reel.iterdir())))
    plain = time.perf_counter() - start
    print(f"read and rewrite  {plain:6.1f} s")
    for name, window in (("ace", 1), ("ace, steadied", 9)):
        shutil.rmtree(out)
        line = "run", "ace", "-i", reel / "%06d.dpx", "-o", out, f"--set=temporal.window={window}"
        spent, peaks = command(*line)
        print(f"{name:17} {spent:6.1f} s {spent / plain:5.2f} x {max(peaks) / 2**20:5.0f} MiB")
    shutil.rmtree(out)
    shutil.rmtree(reel)


if __name__ == "__main__":
    main(*sys.argv[1:])
