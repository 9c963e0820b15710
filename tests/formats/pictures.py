"""Test pictures, and the least that an engine does with sources and sinks."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.testing import assert_array_equal

from bigenhance._formats import open_source, plan_sink
from bigenhance._formats.base import Axes, Details, Header, Options
from bigenhance._numerics.windows import Window

RECORD = {"id": "run", "history": "enhanced"}


def noise(shape, dtype="uint8"):
    random = np.random.default_rng(sum(shape))
    dtype = np.dtype(dtype)
    if dtype.kind in "fb":
        return (random.random(shape) - 0.5).clip(0).astype(dtype)
    limits = np.iinfo(dtype)
    return random.integers(limits.min, limits.max, shape, dtype.name, True).astype(dtype)


def waves(shape):
    """Smooth (t, c, y, x) bytes, which JPEG keeps well. No two planes, or tiles, are alike."""
    t, c, y, x = np.indices(shape, sparse=True)
    return np.rint(128 + 60 * np.sin(x / 71 + c + t) + 60 * np.sin(y / 53 + 2 * c)).astype(np.uint8)


def pixels(source):
    """All frames as (t, c, y, x), having checked awkward windows against the whole."""
    axes = source.header.axes
    reader = pickle.loads(pickle.dumps(source.reader))
    whole = Window.whole(axes.image)
    frames = np.stack([reader.read(frame, whole) for frame in range(axes.frames)])
    assert frames.shape == (axes.frames, axes.channels, *axes.image)
    for window in whole.split((axes.image[0] // 2 + 1, axes.image[1] // 3 + 1)):
        part = reader.read(axes.frames - 1, window)
        assert part.dtype == source.header.dtype
        assert part.dtype.isnative
        assert_array_equal(part, frames[-1][:, *window.slices])
    return frames


def interleaved(source):
    """The only frame as (y, x, c)."""
    (frame,) = pixels(source)
    return frame.transpose(1, 2, 0)


def header_of(frames, **meaning):
    return Header(Axes(("t", "c", "y", "x"), frames.shape, 2, 3, 1), frames.dtype, **meaning)


def write(path, frames, header=None, details=None, tile=16, options=None):
    """Write (t, c, y, x) samples on threads, the first tile twice, and hold the plan to account."""
    before = set(path.parent.rglob("*"))
    scratch = path.parent / f"{path.name}.scratch"
    header, details = header or header_of(frames), details or Details()
    sink = plan_sink(path, header, details, tile, scratch, options=options or Options())
    assert set(path.parent.rglob("*")) == before
    sink.create()
    writer = pickle.loads(pickle.dumps(sink.writer))
    windows = list(Window.whole(frames.shape[2:]).split((tile, tile)))
    tiles = [(t, w, frames[t][:, *w.slices]) for t in range(len(frames)) for w in windows]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda arguments: writer.write(*arguments), tiles[:1] + tiles))
        for step in sink.rounds:
            jobs = pickle.loads(pickle.dumps(step.tasks()))
            assert len(jobs) == step.count
            list(pool.map(lambda job: job(), jobs[:1] + jobs))
    sink.seal(RECORD)

    made = [file for file in set(path.parent.rglob("*")) - before if file.is_file()]
    parked = [file for file in made if scratch in file.parents]
    assert len(made) - len(parked) == sink.files
    assert sum(file.stat().st_size for file in made if file not in parked) <= sink.size
    assert sum(file.stat().st_size for file in parked) <= sink.scratch
    return sink


def convert(source, path, tile=64):
    """Copy a source to an output, and open that."""
    write(path, pixels(source), source.header, source.details, tile)
    return open_source(path)
