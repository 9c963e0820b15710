"""A second decoder, and the least that an engine does with a sequence's sink."""

import pickle
import shutil
import subprocess
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from formats.pictures import RECORD, pixels

from bigenhance._formats import open_source, plan_sink
from bigenhance._formats.base import Options
from bigenhance._numerics.windows import Window

needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg on the PATH")


def codes(shape, bits):
    values = np.random.default_rng(bits).integers(0, 2**bits, shape)
    return values.astype("uint8" if bits == 8 else "uint16")


def ffmpeg_pixels(path, shape, bits):
    """(y, x, c), asked for in the decoder's own layout so that nothing is scaled."""
    height, width, channels = shape
    planar = bits in (10, 12, 32) and channels > 1
    family = {1: "gray", 3: "gbrp" if planar else "rgb", 4: "gbrap" if planar else "rgba"}[channels]
    depth = {8: "24" if channels == 3 else "", 16: f"{16 * channels}le", 32: "f32le"}
    command = ["ffmpeg", "-v", "error", "-i", path, "-f", "rawvideo", "-pix_fmt"]
    command += [family + depth.get(bits, f"{bits}le"), "-"]
    data = subprocess.run(command, capture_output=True, check=True).stdout
    values = np.frombuffer(data, {8: "u1", 32: "<f4"}.get(bits, "<u2"))
    if not planar:
        return values.reshape(shape)
    return values.reshape(channels, height, width)[[2, 0, 1, 3][:channels]].transpose(1, 2, 0)


def sent(value):
    return pickle.loads(pickle.dumps(value))


def copy(source, path, tile=64, **options):
    """Write a source to any output, scaled to the sink's depth. Gives the sink and the output."""
    scratch = path.parent.with_name(f"{path.parent.name} {path.suffix} scratch")
    details = replace(source.details, dataset_attrs={})  # a store's history of runs
    sink = plan_sink(path, source.header, details, tile, scratch, None, Options(**options))
    frames = pixels(source)
    if frames.dtype.kind == "u":
        old, new = (2 ** (h.bits or 8 * h.dtype.itemsize) - 1 for h in (source.header, sink.header))
        frames = np.rint(frames * (new / old)).astype(sink.header.dtype)
    sink.create()
    for number, frame in enumerate(frames):
        run = sent(sink.open_run)(range(number, number + 1)) if sink.open_run else nullcontext()
        with run as own:
            for window in Window.whole(frame.shape[1:]).split((tile, tile)):
                (own or sent(sink.writer)).write(number, window, frame[:, *window.slices])
        for _ in range(2):
            sent(sink.finish_frame)(number)
        sink.free_frame(number)
    for job in (job for step in sink.rounds for job in step.tasks()):
        sent(job)()
    sink.seal(RECORD)
    return sink, open_source(path)
