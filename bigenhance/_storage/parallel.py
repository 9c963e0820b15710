"""Spreads work on many files over threads, or over tasks."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from itertools import islice
from typing import TypeVar

THREADS = 8
_BATCH, _PROBES, _BRIEF = 256, 4, 0.002  # items, items, and seconds for one
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def thread_map(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Map on a few threads, for work that mostly waits for storage."""
    results: list[_Result] = []
    rest, context = iter(items), copy_context()  # the context carries the receipt collector
    if len(batch := list(islice(rest, _BATCH))) < 2:
        return list(map(work, batch))
    with ThreadPoolExecutor(THREADS) as pool:
        while batch:
            results += pool.map(lambda item: context.copy().run(work, item), batch)
            # Brief work that never waits is slower on threads, which fight for Python's lock.
            while _is_brief(results, map(work, islice(rest, _PROBES))):
                results += map(work, islice(rest, _BATCH))
            batch = list(islice(rest, _BATCH))
    return results


def _is_brief(results: list[_Result], more: Iterator[_Result]) -> bool:
    """Add to the results. Says whether there were any, and they took little time and no waiting."""
    count, start, used = len(results), time.perf_counter(), time.thread_time()
    results += more
    most = min(1.5 * (time.thread_time() - used), _PROBES * _BRIEF)
    return len(results) > count and time.perf_counter() - start < most


def batches(sizes: Mapping[str, int], most_bytes: int, most_files: int) -> list[list[str]]:
    """Split files, in order, into groups that are each worth one task. Returns at least one."""
    groups: list[list[str]] = [[]]
    filled = 0
    for name, size in sizes.items():
        if filled >= most_bytes or len(groups[-1]) >= most_files:
            groups.append([])
            filled = 0
        groups[-1].append(name)
        filled += size
    return groups
