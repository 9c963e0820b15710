"""Whatever is taken from an earlier run is checked, and made again if it is damaged."""

import random
import shutil

import numpy as np
import pytest
import tifffile
import zarr
from pictures import textured
from running import prepare

from bigenhance._cluster.hosts import ThisThread
from bigenhance._engine.checkpoints import Checkpoint
from bigenhance._outputs import publishing

CASES = {  # the output's name, the frames, and settings
    "store": ("out.zarr", 1, []),
    "plain": ("out.tif", 1, []),
    "in place": ("out.tif", 1, ["output.tile=64"]),
    "pyramid": ("out.tif", 1, ["output.pyramid=true"]),
    "stack": ("out.zarr", 2, []),
    "reel": ("%d.png", 2, ["temporal.window=3"]),
    "small frames": ("%d.tif", 3, ["output.tile=1024"]),
}


class Killed(BaseException):
    pass


def runner(folder, case):
    name, frames, settings = CASES[case]
    stack = textured((20, 700, frames), np.uint16).transpose(2, 0, 1)
    source, steps = folder / "in.tif", ["screened_poisson"]
    if case == "in place":
        tifffile.imwrite(source, textured((200, 260, 4), np.float32), photometric="rgb")
        steps = []
    elif frames == 1:  # one strip, so that it is unpacked to scratch
        tifffile.imwrite(source, stack[0], compression="zlib", rowsperstrip=20)
    else:
        zarr.create_array(source := folder / "in.zarr", data=stack, dimension_names="tyx")
    pipeline = {"steps": steps, "output": {"tile": 160}}
    job = prepare(pipeline, source, folder / "out" / name, settings)
    return lambda: job.run(ThisThread({}), False)[0]


def stop(run, marks=None):
    """Run until a number of marks are written, or until all is ready to be published."""
    write, tickets = Checkpoint.write, iter(range(marks or 10**6))

    def kill(*_):
        raise Killed

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Killed):  # noqa: PT012
        patch.setattr(publishing, "publish", kill)
        patch.setattr(
            Checkpoint, "write", lambda *a: kill() if next(tickets, -1) < 0 else write(*a)
        )
        run()


def damage(path, rng):
    data = path.read_bytes()
    at = rng.randrange(len(data))
    rest = rng.choice([b"", bytes(len(data) - at), bytes([data[at] ^ 1]) + data[at + 1 :]])
    path.write_bytes(data[:at] + rest) if rng.random() < 0.9 else path.unlink()


def stored(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    own = ".provenance.json", ".sha256", "out.zarr/zarr.json"
    return {path: b"" if str(path).endswith(own) else path.read_bytes() for path in files}


@pytest.mark.parametrize("case", CASES)
def test_damage_at_any_moment_ends_in_the_same_bits(tmp_path, case):
    run, out, rng = runner(tmp_path, case), tmp_path / "out", random.Random(case)
    record, expected = run(), stored(out)
    marks = sum(stage["tasks"] for stage in record["stages"])
    for moment in (None, None, *rng.choices(range(2, marks), k=2)):
        shutil.rmtree(out)
        stop(run, moment)
        files = sorted(path for path in out.rglob("*") if path.is_file() and path.stat().st_size)
        for path in rng.sample(files, rng.choice([1, len(files) // 4, len(files) // 2])):
            damage(path, rng)
        again = run()
        assert stored(out) == expected
        assert again["statistics"] == record["statistics"]


@pytest.mark.parametrize(
    ("case", "damaged", "repeated"),
    [
        ("plain", ["scratch/*/output/0-0-1.npy"], {"write": 1}),
        ("store", ["new/*/out.zarr/image/c/0/1"], {"write": 1}),
        ("store", ["new/*/out.zarr/s1/image/c/0/0"], {"pyramid s1": 1}),
        ("plain", ["new/*/out.tif"], {"assemble TIFF": 1}),
        ("in place", ["scratch/*/output/64-0-1.npy"], {"write": 5, "output-check": 1}),
        ("store", ["scratch/*/results/frame-0@*.done"], {}),
        (
            "store",
            ["new/*/out.zarr/image/c/0/1", "scratch/*/frame-0@*/stored-*/0-0-1.npy"],
            {"write": 1, "screened_poisson-histogram 2": 1},
        ),
    ],
)
def test_only_what_is_damaged_is_made_again(tmp_path, case, damaged, repeated):
    stop(run := runner(tmp_path, case))
    for pattern in damaged:
        [path] = tmp_path.glob(f"out/*.partial/{pattern}")
        path.write_bytes(bytes(path.stat().st_size))
    record = run()
    tiles = {s["name"]: s["tasks"] for s in record["stages"] if "solve" not in s["name"]}
    assert {name: count for name, count in tiles.items() if count} == repeated
    assert f"{len(damaged)} of the unfinished work's files were damaged" in record["notices"][-1]
