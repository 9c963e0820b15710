"""The dtype and range policy: from stored samples to tiles on the 0..1 scale, and back."""

from dataclasses import dataclass, replace
from math import frexp, ldexp
from typing import Any

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats import masks
from bigenhance._formats.base import Header, Samples
from bigenhance._numerics import pointwise
from bigenhance._numerics.profiles import Conversion
from bigenhance._numerics.tiles import Span, Tile
from bigenhance._numerics.windows import Window

_NEAR = 2**-22  # GDAL takes a float for nodata if they differ by less than this part of their sum


def full_scale(header: Header) -> Span | None:
    """The black and white that the sample type implies, or None if it implies none."""
    dtype = header.dtype
    if dtype.kind == "f":
        return Span()
    if dtype.itemsize > (4 if dtype.kind == "u" else 2):
        return None  # in practice these hold counts, not pictures that fill them
    limits = np.iinfo(dtype)
    return Span(limits.min, 2**header.bits - 1 if header.bits else limits.max)


@dataclass(frozen=True)
class Decoder:
    """Turns stored samples into the colour channels that steps see."""

    header: Header
    limits: Span | None = None  # ``input.range``

    def __post_init__(self) -> None:
        dtype, nodata = self.header.dtype, self.header.nodata
        if dtype.kind not in "uif" or dtype.itemsize > 8:
            raise InputError(f"{dtype} samples are no picture; convert them to integers or floats")
        if self.limits is None and full_scale(self.header) is None:
            raise InputError(
                f"{dtype} samples do not say where black and white are; "
                "set input.range, such as [0, 255]"
            )
        if nodata is not None and dtype.kind != "f":
            limits = np.iinfo(dtype)
            if nodata != int(nodata) or not limits.min <= nodata <= limits.max:
                raise InputError(f"input.nodata is {nodata:g}, which no {dtype} sample can be")

    @classmethod
    def of(
        cls, header: Header, limits: tuple[float, float] | None, nodata: float | None = None
    ) -> "Decoder":
        """A decoder in which ``input.range`` and ``input.nodata`` override the header."""
        header = header if nodata is None else replace(header, nodata=nodata)
        return cls(header, Span(*limits) if limits else None)

    @property
    def span(self) -> Span:
        return self.limits or full_scale(self.header) or Span()

    @property
    def needs_survey(self) -> bool:
        return self.header.dtype.kind == "f" and self.limits is None

    @property
    def may_be_underfilled(self) -> bool:
        return self.header.dtype.kind in "ui" and self.limits is None and self.span.white > 1023

    def notices(self, spans: list[Span], peak: float | None) -> list[str]:
        """What the user should know of the input's range, once all of it was seen."""
        if self.needs_survey and (odd := [span for span in spans if span != Span()]):
            low, high = min(span.black for span in odd), max(span.white for span in odd)
            return [
                f"samples run from {low:g} to {high:g}, outside 0..1, so each image's own extremes "
                "are taken as black and white; set input.range to choose others"
            ]
        if peak is not None and 0 < peak <= self.span.width / 4:
            signed = f", and black is {self.span.black:.0f}" if self.span.black else ""
            return [
                f"the greatest sample is {peak:.0f} of a possible {self.span.white:.0f}{signed}. "
                "If the data has fewer bits than its container, set input.range: "
                f"[0, {2 ** int(peak).bit_length() - 1}]"
            ]
        return []

    @property
    def colours(self) -> list[int]:
        return self.header.colours

    @property
    def gaps(self) -> bool:
        header = self.header
        return header.dtype.kind == "f" or header.nodata is not None or header.alpha is not None

    @property
    def integers(self) -> bool:
        return not self.gaps and self._keeps_codes

    @property
    def _keeps_codes(self) -> bool:
        whole = self.span.black % 1 == self.span.white % 1 == 0
        return self.header.dtype.char in "BH" and whole and not self.header.premultiplied

    def survey(self, stored: Tile, window: Window) -> tuple[float, float]:
        """The least and greatest sample present."""
        colour, missing = self.straight_colour(stored.samples)
        if missing is not None:
            colour = colour[~missing]
        return (float(colour.min()), float(colour.max())) if colour.size else (np.inf, -np.inf)

    def decode(self, stored: Tile, window: Window, span: Span) -> Tile:
        colour, missing = self.straight_colour(stored.samples)
        if self._keeps_codes and missing is None:
            samples = colour
            if not colour[0].flags.c_contiguous:
                samples = np.empty(colour.shape, colour.dtype)
                pointwise.copy_planes(colour, samples)
            if self.limits:
                top = np.iinfo(samples.dtype).max
                low, high = (int(min(max(n, 0), top)) for n in (span.black, span.white))
                samples = samples.clip(low, high)
            return Tile(window, samples, span)

        if colour.dtype.itemsize > 2 and span != Span():
            colour, span = _within_float32(colour, span)
        samples = np.empty(colour.shape, np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            pointwise.copy_planes(colour, samples)
        if self.limits:
            samples.clip(span.black, span.white, out=samples)
        if missing is not None:
            samples[missing] = np.nan
        return Tile(window, samples, span)

    def opacity(self, stored: Samples) -> Samples:
        assert self.header.alpha is not None
        return (full_scale(self.header) or self.span).values(stored[self.header.alpha])

    def unmeasured(self, colour: Samples) -> Samples:
        """A mask of the samples that are NaN, infinite or nodata. Transparency is ignored."""
        missing = ~np.isfinite(colour)
        if self.header.nodata is not None:
            missing |= _is_nodata(colour, self.header.nodata)
        return missing

    def straight_colour(self, stored: Samples) -> tuple[Samples, Samples | None]:
        """Colour that is not premultiplied, and a mask of missing samples or None if none is."""
        alpha = self.header.alpha
        colour = stored if alpha is None and not self.header.passed else stored[self.colours]
        if not self.gaps:
            return colour, None
        missing = self.unmeasured(colour)
        if alpha is not None:
            opacity = self.opacity(stored)
            missing |= ~(opacity > 0)
            if self.header.premultiplied:
                colour = colour / np.where(opacity > 0, opacity, 1)
        return colour, missing if missing.any() else None


def _is_nodata(samples: Samples, nodata: float) -> Samples:
    """Floats need only be near, as in GDAL: files often give their nodata with too few digits."""
    with np.errstate(over="ignore", invalid="ignore"):
        mark = samples.dtype.type(nodata)
        found = samples == mark
        if samples.dtype.kind == "f" and samples.dtype.itemsize > 2 and mark:
            found |= abs(samples - mark) < _NEAR * abs(samples + mark)
    return found


def _within_float32(colour: Samples, span: Span) -> tuple[Samples, Span]:
    """Shift and scale samples that float32 would blur, or whose differences would overflow it."""
    # An offset is dropped only when it dwarfs the range: black may be one far outlier.
    offset = span.black if abs(span.black) > 2 * span.width else 0.0
    # Scaled no more than needed, so that small samples beside a huge one do not vanish.
    exponent = frexp(span.white / 2 - span.black / 2)[1]
    scale = ldexp(1, min(max(exponent, -40), 100) - exponent)
    if offset == 0 and scale == 1:
        return colour, span
    moved = Span((span.black - offset) * scale, (span.white - offset) * scale)
    return (colour.astype(np.float64) - offset) * scale, moved


def surveyed_span(extremes: tuple[float, float]) -> Span:
    """Floats inside 0..1 are taken as they are; others span their finite extremes."""
    low, high = extremes
    if low > high or (low >= 0 and high <= 1):
        return Span()
    # A constant outside 0..1 becomes the nearer end of the scale.
    return Span(low, high) if low < high else Span(min(low, 0), max(high, 0))


def output_header(
    header: Header, dtype: np.dtype[Any] | None, unmarked_gaps: bool = False
) -> Header:
    """The input's header with the output's dtype, and a nodata value that this dtype can hold."""
    dtype = header.dtype if dtype is None else dtype
    nodata = header.nodata
    if dtype.kind == "f":
        fits = (
            nodata is not None and header.dtype.kind == "f" and abs(nodata) <= np.finfo(dtype).max
        )
        nodata = nodata if fits else None
    elif dtype != header.dtype and (nodata is not None or unmarked_gaps):
        white = header.dtype.kind != "f" and nodata == np.iinfo(header.dtype).max
        nodata = np.iinfo(dtype).max if white else 0
    return replace(
        header, dtype=dtype, bits=header.bits if dtype == header.dtype else None, nodata=nodata
    )


@dataclass(frozen=True)
class Encoder:
    """Turns a step's result into the output's samples, with one rounding to nearest."""

    decoder: Decoder
    header: Header
    conversion: Conversion | None = None

    @property
    def span(self) -> Span:
        return full_scale(self.header) or self.decoder.span

    @property
    def needs_stored(self) -> bool:
        return (
            self.decoder.gaps
            or bool(self.header.passed or self.conversion)
            or self._finer_than_float32
        )

    @property
    def plain_codes(self) -> bool:
        """Whether encoding is no more than scaling and rounding."""
        return self.header.dtype.char in "BH" and self.span.white > 1 and not self.needs_stored

    @property
    def _finer_than_float32(self) -> bool:
        return self.header.dtype.itemsize > 2 and self.header.dtype != np.float32

    def encode(self, result: Tile, stored: Tile | None, span: Span, planes: Samples) -> None:
        """Fill contiguous planes. Alpha and missing samples come from ``stored``, the input's."""
        if self.conversion:
            assert stored
            given = self.decoder.decode(stored, stored.window, span)
            result = self.conversion.for_output(result, given)
        for i, channel in enumerate(self.decoder.colours):
            values = result.values(i)
            if stored is not None and self.header.premultiplied:
                values = values * self.decoder.opacity(stored.samples)
            self._store(values, planes[channel])
        if stored is not None and self.needs_stored:
            self._restore(result, stored, span, planes)

    def _store(self, values: Samples, out: Samples) -> None:
        if out.dtype.kind == "f":
            out[...] = values
        elif out.dtype.char in "BH" and values.dtype == np.float32:
            pointwise.quantise(values, np.float32(self.span.white), out)
        else:
            inside = np.nan_to_num(values.astype(np.float64)).clip(0, 1)
            out[...] = np.rint(self.span.black + inside * self.span.width)

    def _restore(self, result: Tile, stored: Tile, span: Span, planes: Samples) -> None:
        source, nodata = self.decoder.header, self.header.nodata
        for channel in source.passed:
            planes[channel] = self._converted(stored.samples[channel], full_scale(source) or span)
        if (alpha := self.header.alpha) is not None and source.alpha_kind == "opacity":
            planes[alpha] = self._converted(stored.samples[alpha], full_scale(source) or span)
        elif alpha is not None:
            masked, valid = masks.mask_values(self.header)
            planes[alpha] = np.where(self.decoder.opacity(stored.samples) > 0, valid, masked)
        before = None
        alike = source.premultiplied == self.header.premultiplied and not self.decoder.limits
        if self._finer_than_float32 and alike:
            before = self.decoder.decode(stored, stored.window, span)
        for i, channel in enumerate(self.decoder.colours):
            original, plane = stored.samples[channel], planes[channel]
            if before is not None:
                # Samples that the steps did not change keep their precision beyond float32.
                same = result.values(i) == before.values(i)
                plane[same] = self._converted(original[same], span)
            missing = np.isnan(result.samples[i])
            if missing.any():
                plane[missing] = self._converted(original[missing], span)
            if nodata is not None:
                plane[_is_nodata(plane, nodata)] = beside(nodata, self.span, plane.dtype)
            if missing.any():
                unmeasured = self.decoder.unmeasured(original)
                if plane.dtype.kind == "f":
                    unmeasured &= np.isfinite(original)  # NaN and infinities stay as they are
                if unmeasured.any():
                    plane[unmeasured] = np.nan if nodata is None else nodata
            if source.alpha_kind == "padding":  # as it will be read back
                plane[~(self.decoder.opacity(stored.samples) > 0)] = 0

    def _converted(self, original: Samples, span: Span) -> Samples:
        if original.dtype == self.header.dtype and span == self.span:
            return original
        out = np.empty(original.shape, self.header.dtype)
        with np.errstate(over="ignore"):
            self._store((original.astype(np.float64) - span.black) / span.width, out)
        return out


def beside(nodata: float, span: Span, dtype: np.dtype[Any]) -> float:
    """A sample value just beside ``nodata``, for valid samples that would be taken for it."""
    step = 1 if nodata < span.white else -1
    if dtype.kind != "f":
        return nodata + step
    return nodata + step * max(
        float(abs(np.spacing(dtype.type(nodata)))),
        4 * _NEAR * abs(nodata),
        np.finfo(dtype).tiny.item(),
    )
