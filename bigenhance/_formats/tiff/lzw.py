"""TIFF's LZW, a piece at a time. imagecodecs can only decode a strip whole."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bigenhance._numerics.jit import kernel

_CLEAR, _END, _FIRST, _CODES = 256, 257, 258, 4096
# Between two clear codes, each string is at most one byte longer than the longest before it.
_LONGEST_RUN = _CODES * _CODES // 2
OUTPUT_BYTES = _LONGEST_RUN + 2**20


def decode(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """Decode a strip from its pieces, pausing at clear codes, where no state has to be kept."""
    out, data, bit = np.empty(OUTPUT_BYTES, np.uint8), b"", 0
    more = True
    while more:
        piece = next(pieces, b"")
        data, bit, more = data[bit // 8 :] + piece, bit % 8, bool(piece)
        while True:
            reached, size, ended = _runs(np.frombuffer(data, np.uint8), bit, out, not more)
            yield out[:size].tobytes()
            if ended:
                return
            if reached == bit:
                break
            bit = reached


@kernel
def _runs(
    data: NDArray[np.uint8], bit: int, out: NDArray[np.uint8], last: bool
) -> tuple[int, int, bool]:
    """Decode up to a clear code. Returns the bit reached, the bytes written, and if at the end."""
    # Every string in the table has been written before, so it is kept as a place in ``out``.
    starts, lengths = np.zeros(_CODES, np.int64), np.zeros(_CODES, np.int64)
    reached, kept, size, free, width = bit, 0, 0, _FIRST, 9
    while bit + width <= 8 * len(data):
        at = bit >> 3
        word = np.int64(data[at]) << 16 | np.int64(data[at + 1]) << 8
        word |= np.int64(data[at + 2]) if at + 2 < len(data) else 0
        code = word >> (24 - width - (bit & 7)) & (1 << width) - 1
        bit += width
        if code == _END:
            return bit, size, True
        if code == _CLEAR:
            reached, kept, free, width = bit, size, _FIRST, 9
            if size + _LONGEST_RUN > len(out):
                return reached, kept, False
            continue
        length = 1 if code < _CLEAR else lengths[code]
        if code >= free or size + length > len(out):
            raise ValueError("damaged or old-style LZW")
        if code < _CLEAR:
            out[size] = code
        else:
            start = starts[code]
            for i in range(length):  # byte by byte: the newest string overlaps its own copy
                out[size + i] = out[start + i]
        if free < _CODES:
            starts[free], lengths[free] = size, length + 1
            free += 1
            width += int(free == 1 << width and width < 12)
        size += length
    return (bit, size, True) if last else (reached, kept, False)
