"""FFmpeg's frames to planes of grey or RGB, and back.

Chroma is bicubic, at the stream's chroma position. FFmpeg's default conversion is rougher, and
about a level darker. Grey and RGB are read as stored, so a limited range stays limited.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats.base import Samples
from bigenhance._formats.video.library import av
from bigenhance._numerics.windows import Shape

# The codes of ITU-T H.273, and FFmpeg's for range.
RGB, BT709, UNSPECIFIED, BT601 = 0, 1, 2, 6
LIMITED, FULL = 1, 2
WEIGHTS = {  # of red and blue in luma, for each matrix
    BT709: (0.2126, 0.0722),
    4: (0.30, 0.11),
    5: (0.299, 0.114),
    BT601: (0.299, 0.114),
    7: (0.212, 0.087),
    9: (0.2627, 0.0593),
}
SCALING = "bicubic+accurate_rnd+full_chroma_int+full_chroma_inp+bitexact"
_FLAGS = sum(
    av.video.reformatter.Interpolation[name]
    for name in ("BICUBIC", "ACCURATE_RND", "FULL_CHR_H_INT", "FULL_CHR_H_INP", "BITEXACT")
)
_GBR = [2, 0, 1, 3]  # the plane that holds each of red, green, blue and alpha
_BAND = 2**16  # pixels that are converted at once


@dataclass(frozen=True)
class Coding:
    """How a stream's samples stand for colours."""

    image: Shape
    format: str  # FFmpeg's name
    colours: int
    alpha: bool
    bits: int  # 32 for floats
    matrix: int  # RGB for grey too
    range: int

    @classmethod
    def of(cls, frame: Any, usual: "Coding | None" = None) -> "Coding":
        """A frame's coding. What it leaves unsaid is as ``usual``, or else as players guess."""
        form = frame.format
        parts = [part for part in form.components if not part.is_alpha]
        colours = 1 if len(parts) == 1 and not form.has_palette else 3
        alpha = len(parts) < len(form.components) and not form.has_palette
        bits = 16 if form.is_bayer and form.bits_per_pixel > 8 else max(8, parts[0].bits)
        bits = 32 if "f16" in form.name else bits
        matrix, span = RGB, frame.color_range or FULL
        if form.name.startswith("xyz"):
            raise InputError("its colours are CIE XYZ; convert them to RGB first")
        if colours == 3 and not (form.is_rgb or form.has_palette):
            is_small = frame.height <= 576 and frame.width < 1280
            matrix = frame.colorspace
            if matrix in (RGB, UNSPECIFIED):
                matrix = usual.matrix if usual else BT601 if is_small else BT709
            if matrix not in (*WEIGHTS, RGB):
                raise InputError(f"its colours use matrix {matrix} of H.273; convert them to RGB")
            span = frame.color_range or (usual.range if usual else LIMITED)
        return cls((frame.height, frame.width), form.name, colours, alpha, bits, matrix, span)

    @property
    def channels(self) -> int:
        return self.colours + self.alpha

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype("u1" if self.bits == 8 else "u2" if self.bits <= 16 else "f4")

    def __str__(self) -> str:
        return f"{self.image[1]} x {self.image[0]} {self.format}"


def planar(family: str, bits: int) -> str:
    """FFmpeg's name for a family of formats, such as ``gbrp``, at a depth."""
    if family == "ya" and bits == 8:
        return "ya8"
    return family + {8: "", 32: "f32le"}.get(bits, f"{bits}le")


def to_planes(frame: Any, coding: Coding, reformatter: Any) -> Samples:
    """A frame as ``(c, y, x)`` samples of its own depth."""

    def planes_as(family: str, span: int) -> list[Samples]:
        form = planar(family, coding.bits)
        ranges = {"src_color_range": coding.range, "dst_color_range": span}
        if form == frame.format.name:
            return _planes(frame, coding.dtype)
        made = reformatter.reformat(frame, format=form, interpolation=_FLAGS, threads=1, **ranges)
        return _planes(made, coding.dtype)

    if coding.colours == 1:
        return np.stack(planes_as("ya" if coding.alpha else "gray", coding.range))
    frame.colorspace, a = coding.matrix, "a" * coding.alpha
    if coding.matrix == RGB or coding.bits == 8:
        planes = planes_as(f"gbr{a}p", coding.range if coding.matrix == RGB else FULL)
        return np.stack([planes[n] for n in _GBR[: coding.channels]])
    # Beyond 8 bits, FFmpeg's own conversion is 0.4% too dark: white becomes 1020 of 1023.
    samples = np.stack(planes_as(f"yuv{a}444p", coding.range))
    forward = _to_ycbcr(coding, 2**coding.bits - 1)
    _transform(np.linalg.inv(forward), samples, samples, coding.bits)
    return samples


def to_frame(samples: Samples, white: int, coding: Coding, levels: tuple[float, float]) -> Any:
    """``(c, y, x)`` samples as a frame of the coding's depth and matrix, with all its chroma.

    ``levels`` are the colours' black and white, as parts of ``white``.
    """
    a, planes = "a" * coding.alpha, list(samples[: coding.channels])
    if coding.matrix != RGB:
        coded = np.empty((3 + coding.alpha, *coding.image), coding.dtype)
        colours = np.broadcast_to(samples[: coding.colours], (3, *coding.image))
        affine = _to_ycbcr(coding, white * (levels[1] - levels[0]))
        affine[:, 3] -= white * levels[0] * affine[:, :3].sum(axis=1)
        _transform(affine, colours, coded, coding.bits)
        form, planes = planar(f"yuv{a}444p", coding.bits), list(coded)
        if coding.alpha:
            coded[3] = np.rint(samples[-1] * np.float32((2**coding.bits - 1) / white))
    elif coding.colours == 3:
        form, planes = planar(f"gbr{a}p", coding.bits), [planes[n] for n in (1, 2, 0)] + planes[3:]
    else:
        form = coding.format
    frame = av.VideoFrame(*coding.image[::-1], form)
    for target, plane in zip(_planes(frame, coding.dtype), planes, strict=True):
        target[:] = plane
    return frame


def _planes(frame: Any, dtype: np.dtype[Any]) -> list[Samples]:
    """Views of a frame's planes, from the top down. Grey with alpha is the one packed format."""
    step = 2 if frame.format.name.startswith("ya") else 1
    rows = (np.frombuffer(plane, dtype).reshape(frame.height, -1) for plane in frame.planes)
    return [each[:, n : step * frame.width : step] for each in rows for n in range(step)]


def _to_ycbcr(coding: Coding, white: float) -> Samples:
    """The affine map from (R, G, B, 1) to the codes (Y', Cb, Cr, 1), as in H.273, section 8.3."""
    red, blue = WEIGHTS[coding.matrix]
    luma, unit = np.array([red, 1 - red - blue, blue]), 2 ** (coding.bits - 8)
    rows = [luma, (np.eye(3)[2] - luma) / (2 - 2 * blue), (np.eye(3)[0] - luma) / (2 - 2 * red)]
    limited = coding.range == LIMITED
    gains = np.array([219, 224, 224]) * unit if limited else np.full(3, 2**coding.bits - 1)
    offsets = np.array([16 * limited, 128, 128]) * unit
    return np.r_[np.c_[np.array(rows) * gains[:, None] / white, offsets], [[0, 0, 0, 1]]]


def _transform(affine: Samples, source: Samples, out: Samples, bits: int) -> None:
    """Map the first three planes, rounding and clipping. ``out`` may be ``source``."""
    rows = max(1, _BAND // source.shape[2])
    for top in range(0, source.shape[1], rows):
        a, b, c = source[:3, top : top + rows].astype(np.float32)
        # Not a matrix product, whose rounding differs from one processor to another.
        for plane, (p, q, r, offset) in zip(out, affine[:3].astype(np.float32), strict=False):
            mixed = p * a + q * b + r * c + offset
            plane[top : top + rows] = np.rint(mixed, out=mixed).clip(0, 2**bits - 1, out=mixed)
