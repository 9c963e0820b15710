"""A table look-up in vector instructions. numba has no vector types, so this is LLVM's own IR,
which it compiles for whatever the processor has."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

LANES = 16


def _fetch_fours(typing: Any, table: Any, slots: Any, at: Any, planes: Any, pitch: Any) -> Any:
    """``planes[k * pitch + x] = table[slots[x] + k]`` for k below 4 and ``LANES`` x from ``at``.

    ``table`` and ``planes`` are contiguous float32, and ``slots`` uint32. Nothing is checked.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        wide = ir.IntType(64)

        def address(which: int, offset: Any, count: int = 0) -> Any:
            array = context.make_array(signature.args[which])(context, builder, arguments[which])
            item = builder.gep(array.data, [offset])
            vector = ir.VectorType(ir.FloatType(), count).as_pointer()
            return builder.bitcast(item, vector) if count else item

        def shuffle(first: Any, second: Any, order: Sequence[int]) -> Any:
            mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order))
            return builder.shuffle_vector(first, second, mask)

        def joined(parts: list[Any]) -> Any:
            if len(parts) == 1:
                return parts[0]
            first, second = joined(parts[: len(parts) // 2]), joined(parts[len(parts) // 2 :])
            return shuffle(first, second, range(2 * first.type.count))

        def zipped(first: Any, second: Any, *picks: int) -> Any:
            """Shuffle each group of four lanes alike: picks 0-3 are ``first``, 4-7 ``second``."""
            starts = range(0, LANES, 4)
            return shuffle(
                first, second, [s + p % 4 + p // 4 * LANES for s in starts for p in picks]
            )

        start, step = arguments[2], arguments[4]
        found = (builder.load(address(1, builder.add(start, wide(x)))) for x in range(LANES))
        fours = [builder.load(address(0, builder.zext(slot, wide), 4), align=4) for slot in found]
        # A 4 x 4 transposition in each group of four lanes.
        a, b, c, d = (joined(fours[row::4]) for row in range(4))
        halves = [(zipped(a, b, *p), zipped(c, d, *p)) for p in ((0, 4, 1, 5), (2, 6, 3, 7))]
        columns = (zipped(*half, *p) for half in halves for p in ((0, 1, 4, 5), (2, 3, 6, 7)))
        for k, column in enumerate(columns):
            offset = builder.add(start, builder.mul(step, wide(k)))
            builder.store(column, address(3, offset, LANES), align=4)

    return numba.void(table, slots, numba.int64, planes, numba.int64), generate


fetch_fours: Callable[..., None] = intrinsic(_fetch_fours)
