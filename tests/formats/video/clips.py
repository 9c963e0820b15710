"""Clips made and read by the ffmpeg program, which is another build than PyAV's."""

import json
import subprocess

import numpy as np

from bigenhance._numerics.windows import Window

# FFmpeg's careful conversion, with chroma where H.264 and MPEG-2 have it.
CAREFUL = "flags=bicubic+accurate_rnd+full_chroma_int+full_chroma_inp+bitexact"
LEFT = f"in_h_chr_pos=0:in_v_chr_pos=128:{CAREFUL}"
OPEN_GOP = (
    "-c:v libx264 -x264-params keyint=18:open-gop=1:bframes=3:b-adapt=0:scenecut=0:repeat-headers=1"
)
FFV1 = "-c:v ffv1 -level 3 -g 1 -slicecrc 1"
GAPS = "-vf select='mod(n,7)*mod(n,5)' -vsync vfr"
TONE = "-f lavfi -i sine=r=48000:d=1.2"


def ffmpeg(*words):
    """Run it. Strings are split at spaces, and paths are not."""
    line = [w for word in words for w in (word.split() if isinstance(word, str) else [str(word)])]
    done = subprocess.run(["ffmpeg", "-v", "error", "-y", *line], capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def clip(path, *options, frames=30, size="96x64", rate=25):
    picture = f"testsrc2=s={size}:r={rate},trim=end_frame={frames}"
    ffmpeg("-f lavfi -i", picture, *options, path)
    return path


def joined(path, *parts):
    path.write_bytes(b"".join(part.read_bytes() for part in parts))
    return path


def probe(path, *sections):
    line = ["ffprobe", "-v", "error", "-of", "json", *(f"-show_{name}" for name in sections), path]
    return json.loads(subprocess.run(line, capture_output=True, check=True).stdout)


def checksums(path, streams="0:v 0:a?"):
    """Each decoded frame's time, size and MD5."""
    maps = [f"-map {each}" for each in streams.split()]
    lines = ffmpeg("-i", path, *maps, "-vsync passthrough -c:a pcm_s32le -f framemd5 -")
    return [line for line in lines.decode().splitlines() if not line.startswith("#software")]


def rgb(path, image, scale=LEFT):
    """FFmpeg's frames as (t, c, y, x)."""
    data = ffmpeg("-i", path, f"-vsync passthrough -vf scale={scale} -f rawvideo -pix_fmt rgb24 -")
    return np.frombuffer(data, np.uint8).reshape(-1, *image, 3).transpose(0, 3, 1, 2)


def frames(source, order=None):
    axes = source.header.axes
    order = range(axes.frames) if order is None else order
    return np.array([source.reader.read(n, Window.whole(axes.image)) for n in order])
