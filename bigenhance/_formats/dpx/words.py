"""Three 10-bit codes to a 32-bit word, and back: most of the cost of reading and writing DPX."""

import numpy as np

from bigenhance._numerics.jit import Array, kernel


@kernel
def _swapped(word: np.uint32) -> np.uint32:
    ends = word << np.uint32(24) | word >> np.uint32(24)
    middle = (word & np.uint32(0xFF00)) << np.uint32(8) | word >> np.uint32(8) & np.uint32(0xFF00)
    return np.uint32(ends | middle)


@kernel
def split(words: Array, swap: bool, shifts: tuple[int, int, int], thirds: Array) -> None:
    """Fill ``(3, y, x)`` codes. ``swap`` says that the words are in the other byte order."""
    for y in range(len(words)):
        row, codes = np.ascontiguousarray(words[y]), np.empty(words.shape[1], np.uint16)
        for third, shift in enumerate(shifts):
            for x in range(len(row)):
                codes[x] = (_swapped(row[x]) if swap else row[x]) >> np.uint32(shift) & 1023
            _put(codes, thirds[third, y])


@kernel
def _put(codes: Array, out: Array) -> None:
    if out.strides[0] == out.itemsize:
        dense = np.ascontiguousarray(out)  # no copy: it tells the compiler of the stride
        for x in range(len(codes)):
            dense[x] = codes[x]
    else:
        for x in range(len(codes)):
            out[x] = codes[x]


@kernel
def join(thirds: Array, swap: bool, shifts: tuple[int, int, int]) -> Array:
    words = np.empty(thirds.shape[1:], np.uint32)
    a, b, c = np.uint32(shifts[0]), np.uint32(shifts[1]), np.uint32(shifts[2])
    for y, row in enumerate(words):
        first, second = np.ascontiguousarray(thirds[0, y]), np.ascontiguousarray(thirds[1, y])
        third = np.ascontiguousarray(thirds[2, y])
        for x in range(len(row)):
            word = np.uint32(first[x] << a | second[x] << b | third[x] << c)
            row[x] = _swapped(word) if swap else word
    return words
