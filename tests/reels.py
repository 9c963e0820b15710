"""DPX files packed by hand, with no code from the package."""

import struct

import numpy as np


def pack_rows(codes, bits, order=">", packing=1, padded=True):
    """The image data for (y, x, c) codes. Packing is 0 for none, 1 for method A and 2 for B."""
    rows = codes.reshape(len(codes), -1).astype(np.uint32)
    if bits in (10, 12) and packing == 0:
        stream = (rows[..., None] >> np.arange(bits) & 1).reshape(len(rows), -1)
        stream = np.pad(stream, ((0, 0), (0, -stream.shape[1] % 32))).astype(np.uint8)
        stored = np.packbits(stream, 1, bitorder="little").view("<u4").astype(f"{order}u4")
    elif bits == 10:
        rows = np.pad(rows, ((0, 0), (0, -rows.shape[1] % 3)))
        high, middle, low = rows[:, 0::3], rows[:, 1::3], rows[:, 2::3]
        if codes.shape[2] == 1:
            high, low = low, high
        stored = ((high << 20 | middle << 10 | low) << 2 * (packing == 1)).astype(f"{order}u4")
    else:
        rows = rows << 4 * (bits == 12 and packing == 1)
        stored = rows.astype("u1" if bits == 8 else f"{order}u2")
    data = stored.view(np.uint8)
    return np.pad(data, ((0, 0), (0, -data.shape[1] % 4 * padded))).tobytes()


def dpx_bytes(codes, bits=10, order=">", packing=1, padded=True, user=b"", fields=()):
    """A whole file. ``fields`` are (offset, struct format, value), and are written last."""
    height, width, channels = codes.shape
    data, start = pack_rows(codes, bits, order, packing, padded), 2048 + len(user)
    header = bytearray(2048)
    for unset, length in ((1408, 24), (1620, 24), (1712, 20), (1920, 11), (1932, 40)):
        header[unset : unset + length] = b"\xff" * length
    for offset, kind, value in (
        *((0, "I", 0x53445058), (4, "I", start), (8, "8s", b"V2.0"), (16, "I", start + len(data))),
        *((24, "I", 1664), (28, "I", 384), (32, "I", len(user)), (660, "I", 2**32 - 1)),
        *((770, "H", 1), (772, "I", width), (776, "I", height)),
        *((800, "B", {1: 6, 3: 50, 4: 51}[channels]), (801, "B", 1), (802, "B", 1)),
        *((803, "B", bits), (804, "H", packing if bits in (10, 12) else 0), (808, "I", start)),
        *fields,
    ):
        struct.pack_into(order + kind, header, offset, value)
    return bytes(header) + user + data


def timecode(number):
    """At 24 frames a second, from one o'clock."""
    seconds, frame = divmod(number, 24)
    return f"{1 + seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}:{frame:02}"


def write_reel(folder, frames, first=1, bits=10):
    """Write (y, x, 3) code arrays as ``%06d.dpx``, with running timecodes and keycodes."""
    folder.mkdir(parents=True, exist_ok=True)
    for number, codes in enumerate(frames, first):
        fields = [
            (1664, "12s", b"0243" + b"%02d123456" % (number % 16)),
            (1676, "4s", b"%04d" % (number // 16 % 10_000)),
            (1712, "I", number),
            (1724, "f", 24),
            (1920, "I", int(timecode(number).replace(":", ""), 16)),
        ]
        (folder / f"{number:06}.dpx").write_bytes(dpx_bytes(np.asarray(codes), bits, fields=fields))
    return folder
