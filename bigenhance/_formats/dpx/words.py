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
    a, b, c = _short(shifts)
    for y in range(len(words)):
        # Where a row is contiguous this makes no copy, but tells the compiler of its stride.
        row, first = np.ascontiguousarray(words[y]), np.ascontiguousarray(thirds[0, y])
        second, third = np.ascontiguousarray(thirds[1, y]), np.ascontiguousarray(thirds[2, y])
        for x in range(len(row)):
            word = _swapped(row[x]) if swap else row[x]
            first[x], second[x], third[x] = word >> a & 1023, word >> b & 1023, word >> c & 1023
        if thirds.strides[2] != thirds.itemsize:
            for x in range(len(row)):
                thirds[0, y, x], thirds[1, y, x], thirds[2, y, x] = first[x], second[x], third[x]


@kernel
def join(thirds: Array, swap: bool, shifts: tuple[int, int, int]) -> Array:
    words, (a, b, c) = np.empty(thirds.shape[1:], np.uint32), _short(shifts)
    for y in range(len(words)):
        row, first = words[y], np.ascontiguousarray(thirds[0, y])
        second, third = np.ascontiguousarray(thirds[1, y]), np.ascontiguousarray(thirds[2, y])
        for x in range(len(row)):
            word = np.uint32(first[x] << a | second[x] << b | third[x] << c)
            row[x] = _swapped(word) if swap else word
    return words


@kernel
def _short(shifts: tuple[int, int, int]) -> tuple[np.uint32, np.uint32, np.uint32]:
    """Shifts that are known to be under 32 let the compiler keep to vectors of 32 bits."""
    return np.uint32(shifts[0] & 31), np.uint32(shifts[1] & 31), np.uint32(shifts[2] & 31)
