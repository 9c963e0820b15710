"""Decodes sound, places it by its timestamps, and encodes it at one rate and in one layout.

A gap of over 15 ms is filled with silence, and an overlap is cut from the later sound. If the clock
starts again, each recording stays with its picture. A track that changes gets its highest rate and
most channels. In AAC, channels with no layout get one without a bass channel, so that all are
heard; MP4 takes 16. Matroska keeps a layout as the tag CHANNEL_LAYOUT, which players do not read.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bigenhance._formats.base import Samples, Tracks
from bigenhance._formats.sequence.names import first_few
from bigenhance._formats.video.library import Damage, av, reading

LAYOUT_TAG = "CHANNEL_LAYOUT"  # Matroska has no element for it
_JITTER = 0.015  # seconds by which a timestamp may be off: less than a packet of AAC
# Layouts with no bass channel, which FFmpeg's defaults have, and which AAC would filter.
_FULL_RANGE = {1: "mono", 2: "stereo", 8: "octagonal", 16: "hexadecagonal"}
_FULL_RANGE |= {count: f"{count}.0" for count in range(3, 8)}
_BASS = 0b1000  # in a mask of channels
_PLACES = [channel.name for channel in av.AudioLayout(hex(2**18 - 1)).channels]  # in a mask's order


@dataclass(frozen=True)
class AudioFormat:
    rate: int
    layout: str  # FFmpeg's name, which is as "3 channels" if they have no places

    @classmethod
    def of(cls, stream: Any, frame: Any = None) -> "AudioFormat":
        """The form of a frame, or else the one that its stream states."""
        own = stream.codec_context if frame is None else frame
        form = cls(own.sample_rate, own.layout.name)
        with suppress(KeyError, ValueError):
            tagged = av.AudioLayout(stream.metadata[LAYOUT_TAG])
            if not form.is_named and tagged.nb_channels == form.channels:
                return cls(form.rate, tagged.name)
        return form

    @property
    def is_named(self) -> bool:
        return not self.layout.endswith("channels")

    @property
    def channels(self) -> int:
        named = self.is_named
        return av.AudioLayout(self.layout).nb_channels if named else int(self.layout.split()[0])

    @property
    def full_range(self) -> str:
        """A layout of as many channels, in which each is heard in full."""
        return _FULL_RANGE.get(self.channels, hex(2 ** (self.channels + 1) - 1 - _BASS))

    @property
    def named(self) -> str:
        return self.layout if self.is_named else self.full_range

    @property
    def in_order(self) -> str:
        """The same places in FFmpeg's order, which AAC needs. QuickTime allows any."""
        own = {channel.name for channel in av.AudioLayout(self.named).channels}
        places = [place for place in _PLACES if place in own]
        return av.AudioLayout("+".join(places)).name if len(places) == self.channels else self.named

    def __str__(self) -> str:
        return f"{self.rate} Hz {self.layout if self.channels > 2 else self.named}"


class _Piece(NamedTuple):
    frame: Any
    start: float  # seconds
    jump: float  # the length of a gap before it, or if negative, of an overlap


class _Decoder:
    """Gives each frame its time. Frames follow each other unless their timestamps clearly jump."""

    def __init__(self, stream: Any, restarts: Sequence[float]) -> None:
        self.stream, self.restarted = stream, False
        self.end: float | None = None
        self.damage: list[float | None] = []  # the time of each packet that was skipped
        self._shifts, self._tick = [0.0, *restarts], float(stream.time_base)
        self._held: Any = None

    def decode(self, packet: Any) -> Iterator[_Piece]:
        """``packet`` is None at the end."""
        try:
            with reading():
                frames = self.stream.codec_context.decode(packet)
        except Damage:
            frames = []
            self.damage.append(self.end)
        for following in frames + [None] * (packet is None):
            frame, self._held = self._held, following
            if frame is not None:
                yield self._placed(frame, following)

    def _placed(self, frame: Any, following: Any) -> _Piece:
        start = (frame.pts or 0) * self._tick if self.end is None else self.end
        length, (jump, restarts) = frame.samples / frame.sample_rate, self._jump(frame, start)
        if restarts:
            self._shifts, self.restarted = self._shifts[1:], True
        # One wrong timestamp is no jump: the next frame must be out of place too.
        after = jump if following is None else self._jump(following, start + length)[0]
        jump *= min(abs(jump), abs(after)) > _JITTER
        self.end = start + jump + length
        return _Piece(frame, start + jump, jump)

    def _jump(self, frame: Any, expected: float) -> tuple[float, bool]:
        """How late a frame is, and whether that is by the clock of the next recording."""
        if frame.pts is None:
            return 0, False
        jumps = [frame.pts * self._tick + shift - expected for shift in self._shifts[:2]]
        return (jumps[-1], True) if abs(jumps[-1]) < abs(jumps[0]) else (jumps[0], False)


class AudioScan:
    """Finds where a track's timing or form changes."""

    def __init__(self, stream: Any, tracks: Tracks) -> None:
        self._decoder, self._origin = _Decoder(stream, tracks.restarts), float(tracks.start)
        self._forms: list[AudioFormat] = []
        self._events: list[str] = []

    def add(self, packet: Any) -> None:
        for frame, start, jump in self._decoder.decode(packet):
            if jump > 0:
                self._events.append(f"a gap of {jump:.3f} s at {self._time(start - jump)}")
            elif jump < 0:
                self._events.append(f"an overlap of {-jump:.3f} s at {self._time(start)} (cut out)")
            if [form := AudioFormat.of(self._decoder.stream, frame)] != self._forms[-1:]:
                if self._forms:
                    self._events.append(f"a change to {form} at {self._time(start)}")
                self._forms.append(form)

    @property
    def is_steady(self) -> bool:
        return not (self._events or self._decoder.restarted)

    @property
    def form(self) -> AudioFormat:
        """The highest rate and the most channels."""
        forms = self._forms or [AudioFormat.of(self._decoder.stream)]
        return AudioFormat(max(f.rate for f in forms), max(forms, key=lambda f: f.channels).layout)

    def remarks(self) -> Iterator[str]:
        if self._events:
            yield f"has {first_few(self._events)}, and is placed by its timestamps"
        if damage := self._decoder.damage:
            yield f"cannot be decoded at {first_few([*dict.fromkeys(map(self._time, damage))])}"

    def _time(self, seconds: float | None) -> str:
        return "its start" if seconds is None else f"{seconds - self._origin:.3f} s"


class Converter:
    """Encodes a track as one unbroken run of samples from the time 0."""

    def __init__(self, source: Any, target: Any, restarts: Sequence[float]) -> None:
        self._decoder, self._target = _Decoder(source, restarts), target
        self._form, self._format = AudioFormat.of(target), target.codec_context.format.packed.name
        self._graph: Any = None
        self._given: tuple[AudioFormat, str] | None = None  # what the graph takes
        self._written = self._surplus = 0  # samples; the surplus is still to be dropped

    def encode(self, packet: Any) -> Iterator[Any]:
        """``packet`` is None at the end."""
        for frame, start, jump in self._decoder.decode(packet):
            given = AudioFormat.of(self._decoder.stream, frame), frame.format.name
            if jump or given != self._given:
                yield from self._convert(None)
                self._graph, self._given = self._filters(frame, given[0]), given
                yield from self._go_to(round(start * self._form.rate))
            frame.pts = None
            yield from self._convert(frame)
        if packet is None:
            yield from self._convert(None)
            yield from self._target.encode()

    def _filters(self, frame: Any, given: AudioFormat) -> Any:
        graph, form = av.filter.Graph(), self._form
        graph.threads = 1
        source = graph.add(
            "abuffer",
            sample_rate=str(given.rate),
            sample_fmt=frame.format.name,
            channel_layout=frame.layout.name,
        )
        # Channels go to their places. If there are as many but in other places, they keep order.
        is_renamed = given.channels == form.channels and given.in_order != form.in_order
        places = form.named if is_renamed else given.named
        order = "|".join(map(str, range(given.channels)))
        graph.link_nodes(
            source,
            graph.add("channelmap", map=order, channel_layout=places),
            graph.add("aresample", f"{form.rate}:lfe_mix_level=1"),
            graph.add("aformat", sample_fmts=self._format, channel_layouts=form.named),
            graph.add("abuffersink"),
        ).configure()
        return graph

    def _go_to(self, sample: int) -> Iterator[Any]:
        self._surplus = max(self._written - sample, 0)
        dtype = av.audio.frame.format_dtypes[self._format]
        while (count := min(sample - self._written, self._form.rate)) > 0:
            yield from self._write(np.zeros((count, self._form.channels), dtype))

    def _convert(self, frame: Any) -> Iterator[Any]:
        if self._graph is None:
            return
        self._graph.push(frame)
        while True:
            try:
                samples = self._graph.pull().to_ndarray().reshape(-1, self._form.channels)
            except (BlockingIOError, EOFError):
                return
            dropped = min(self._surplus, len(samples))
            self._surplus -= dropped
            if dropped < len(samples):
                yield from self._write(samples[dropped:])

    def _write(self, samples: Samples) -> list[Any]:
        frame = av.AudioFrame.from_ndarray(samples.reshape(1, -1), self._format, self._form.layout)
        frame.sample_rate, frame.pts = self._form.rate, self._written
        frame.time_base = self._target.codec_context.time_base
        self._written += len(samples)
        return self._target.encode(frame)
