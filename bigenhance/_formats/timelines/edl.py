"""The clock by which a reel's edits are counted, and a CMX 3600 list of its shots."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from bigenhance._formats.base import Details
from bigenhance._formats.video.timing import exact_rate, first_timecode, frame_rate, timecodes

RATES = [exact_rate(rate) for rate in (24, 25, 30, 23.976, 29.97, 48, 47.952, 50, 60, 59.94)]


@dataclass(frozen=True)
class Clock:
    rate: Fraction
    first: str | None  # the first frame's timecode, with ";" for drop-frame
    guess: str | None = None  # why the rate is not the reel's own

    @classmethod
    def of(cls, details: Details) -> "Clock":
        known = frame_rate(details)
        if known and known in RATES:
            return cls(known, first_timecode(details, known))
        why = f"timecode has no rate of {float(known):g}" if known else "the reel has no frame rate"
        return cls(RATES[0], None, why)


def edl_text(title: str, clock: Clock, ends: Sequence[int], luts: Sequence[str]) -> str:
    """An event for each shot, which runs from one of ``ends`` to the next, with its LUT's name."""
    first = clock.first or "00:00:00:00"
    times = timecodes(first, clock.rate, ends[-1] + 1)
    name = "".join(letter if " " <= letter <= "~" else "_" for letter in title)[:70]
    lines = [f"TITLE: {name}", f"FCM: {'DROP' if ';' in first else 'NON-DROP'} FRAME"]
    for n, lut in enumerate(luts):
        span = f"{times[ends[n]]} {times[ends[n + 1]]}"
        event = f"{n + 1:03}  AX       V     C        {span} {span}"
        lines += ["", event, f"* FROM CLIP NAME: {name}", f"* LUT: {lut}"]
    return "\n".join([*lines, ""])
