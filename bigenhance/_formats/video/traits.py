"""What one frame says of itself, which may differ from what its stream says."""

import re
from typing import Any

from bigenhance._formats.video.decoding import Decoded
from bigenhance._formats.video.library import av, louder

FIELDS = {"P": "progressive", "T": "top field first", "B": "bottom field first"}
_SHOWN = re.compile(r"sar:(\d+)/(\d+) .* i:(\w)")
# In DV (IEC 61834), packs of five bytes start with their kind. Blocks have 80 bytes.
_DV_TIMECODE, _DV_CAPTIONS = 0x13, 0x65
_SUBCODE = 80 + 6
_VIDEO_PACKS = [80 * block + 3 + 5 * pack for block in (3, 4, 5) for pack in range(15)]


def aspect_and_fields(frame: Any) -> tuple[str, str]:
    """The pixel aspect and a key of ``FIELDS``. PyAV shows them only to filters."""
    graph, size = av.filter.Graph(), f"{frame.width}x{frame.height}"
    graph.threads = 1
    source = graph.add("buffer", video_size=size, pix_fmt=frame.format.name, time_base="1")
    graph.link_nodes(source, graph.add("showinfo", "checksum=0"), graph.add("buffersink"))
    graph.configure()
    with louder(), av.logging.Capture() as lines:
        graph.push(frame)
        graph.pull()
    [(wide, tall, fields)] = _SHOWN.findall("".join(text for _, _, text in lines))
    return f"{wide}:{tall}" if int(wide) else "unknown", fields


def dv_timecode(decoded: Decoded) -> str | None:
    """As stored, with flags among its digits. FFmpeg reads it only from a bare DV file."""
    pack = _dv_pack(decoded, _SUBCODE)
    return pack[:0:-1].hex(":") if pack[0] == _DV_TIMECODE else None


def own_timecode(decoded: Decoded) -> str | None:
    """The timecode in the picture's data. Encoders that are given none count from zero."""
    text = dv_timecode(decoded) or decoded.frame.metadata.get("timecode")
    return text if text and text.strip("0:;") else None


def has_dv_captions(decoded: Decoded) -> bool:
    packs = (_dv_pack(decoded, at) for at in _VIDEO_PACKS)
    return any(pack[0] == _DV_CAPTIONS and pack[1:].strip(b"\0\x80\xff") for pack in packs)


def _dv_pack(decoded: Decoded, at: int) -> bytes:
    packet = decoded.latest
    is_dv = packet is not None and packet.stream.codec_context.name == "dvvideo"
    return bytes(memoryview(packet)[at : at + 5]) if is_dv else bytes(5)
