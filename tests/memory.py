"""Measuring what a piece of work allocates."""

import tracemalloc


def peak_memory(work):
    """The least peak of three runs: one run may include an import, or another thread's work."""
    peaks = []
    for _ in range(3):
        tracemalloc.start()
        work()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return min(peaks)
