"""Graphs on threads of the calling process."""

import threading
import time
from functools import partial

import pytest

from bigenhance._cluster.progress import Progress
from bigenhance._engine import runner
from bigenhance._engine.runner import OnThreads, run_each


def test_graphs_share_the_threads_and_are_counted():
    meeting, progress = threading.Barrier(3, timeout=60), Progress({"job": 30})

    def job(n):
        meeting.wait()
        return n * n, threading.get_ident()

    found = dict(
        run_each(OnThreads(3, progress), "job", [partial(job, n) for n in range(30)], True)
    )
    assert {n: square for n, (square, _) in found.items()} == {n: n * n for n in range(30)}
    assert len({thread for _, thread in found.values()}) == 3
    assert progress.done == {"job": 30}


def test_a_failure_waits_for_running_tasks_and_starts_no_more():
    started, ended, running = [], [], threading.Event()

    def job(n):
        started.append(n)
        if len(started) == 2:
            running.set()
        if n == started[0]:
            running.wait(60)
            raise ValueError("bad tile")
        time.sleep(0.2)
        ended.append(n)

    with pytest.raises(ValueError, match="bad tile"):
        list(run_each(OnThreads(2), "job", [partial(job, n) for n in range(50)]))
    assert sorted(ended) == sorted(started[1:])
    assert len(started) < 10


def test_a_stuck_task_does_not_hold_up_a_failure(monkeypatch):
    monkeypatch.setattr(runner, "_PATIENCE", 0.1)
    meeting, release = threading.Barrier(2, timeout=60), threading.Event()
    jobs = [lambda: (meeting.wait(), release.wait()), lambda: (meeting.wait(), 1 / 0)]
    with pytest.raises(ZeroDivisionError):
        list(run_each(OnThreads(2), "job", jobs))
    release.set()
