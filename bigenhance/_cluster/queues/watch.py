"""The state of a run's queued jobs, and when to submit or end them. It runs no commands.

A job is wasted if it ends before its worker has finished a task, unless it was retired or no
longer needed. Its replacement waits longer after each such end. Once one slot has wasted three
jobs in a row, or ten jobs have crashed, with no worker at work meanwhile, nothing more is
submitted, and the run fails unless one of the jobs that are left gets to work.
"""

import logging
import random
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import groupby
from math import inf
from typing import Any

from bigenhance._cluster.queues.commands import Status

_log = logging.getLogger("bigenhance")
_IN_A_ROW, _CRASHES = 3, 10
_STAGGER = 0.1  # of the lifetime
# Seconds.
_SOON, _SELDOM = 2.0, 30.0  # between polls of the queue
_REJOIN = 15  # for a nanny to restart its worker, which saves queueing again
_LEAVE = 60  # for a retired worker to hand over its results and exit
_IDLE = 60  # before a spare job is given up: a new one would have to queue
_LONGEST_PAUSE = 60  # before a submission, after wasted or refused ones


@dataclass
class QueuedJob:
    name: str  # of its worker
    id: str
    submitted: float
    wasted: tuple[float, ...]  # end times of the wasted jobs that preceded it in its slot
    started: float | None = None
    ended: float | None = None
    node: str | None = None
    outcome: str | None = None
    connected: bool = False
    worked: bool = False
    retire_at: float = inf
    rejoin_by: float = inf
    cancel_at: float = inf
    queued: bool = True  # as far as we know, the queue still has it
    unlisted: int = 0  # polls in a row that did not list it
    status: Status = field(default_factory=lambda: Status("pending"))
    since: float = 0  # when the queue first gave this status
    lasted: float = 0  # from then until it last gave it
    reasons: set[str] = field(default_factory=set)  # reasons for pending that were already logged


@dataclass(frozen=True)
class Failure:
    message: str
    job: QueuedJob | None = None  # the job whose log explains the failure


class Watch:
    def __init__(
        self, least: int, most: int, lifetime: float, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.least, self.most, self.lifetime, self.clock = least, most, lifetime, clock
        self.jobs: dict[str, QueuedJob] = {}  # by worker name
        self.failure: Failure | None = None
        self.losses = 0
        self._target = least
        self._vacancies: list[tuple[float, ...]] = []  # `wasted`, for jobs yet to be submitted
        self._crashes: list[float] = []
        self._last_wasted: QueuedJob | None = None
        self._last_work = -inf
        self._all_needed = clock()
        self._refusals: list[str] = []  # in a row
        self._submit_at = -inf
        self._asked, self._interval = clock(), _SOON
        self._news: defaultdict[str, list[QueuedJob]] = defaultdict(list)

    @property
    def live(self) -> list[QueuedJob]:
        return [job for job in self.jobs.values() if job.ended is None]

    def wants_job(self) -> bool:
        now = self.clock()
        if self.failure or self._keeps_failing() or now < self._submit_at:
            return False
        paused = sum(_refill_at(wasted) > now for wasted in self._vacancies)
        return len(self.live) + paused < self._target

    def submitted(self, name: str, job_id: str) -> None:
        now = self.clock()
        wasted = next((wasted for wasted in self._vacancies if _refill_at(wasted) <= now), ())
        if wasted:
            self._vacancies.remove(wasted)
            self._interval = _SOON
        self.jobs[name] = job = QueuedJob(name, job_id, now, wasted)
        self._refusals.clear()
        self._news["submitted"].append(job)

    def refused(self, message: str) -> None:
        if not self.jobs:
            self.failure = Failure(message)
        elif message not in self._refusals:
            _log.warning("%s; trying again", message)
        self._refusals.append(message)
        self._submit_at = self.clock() + _pause(len(self._refusals))

    def joined(self, name: str) -> None:
        if (job := self.jobs.get(name)) and job.ended is None:
            self._start(job)
            job.connected, job.rejoin_by = True, inf
            lifetime = self.lifetime * (1 - _STAGGER * random.random())
            job.retire_at = min(job.retire_at, self.clock() + lifetime)

    def worked(self, name: str) -> None:
        if job := self.jobs.get(name):
            job.worked, self._last_work = True, self.clock()

    def left(self, name: str) -> None:
        if job := self.jobs.get(name):
            job.connected, job.rejoin_by = False, self.clock() + _REJOIN
            if job.ended is None:
                self._interval = _SOON

    def dismissed(self, name: str, reason: str) -> None:
        if (job := self.jobs[name]).ended is None:
            job.worked = False
            self._lose(job, reason, crashed=True)

    def wants_statuses(self) -> bool:
        return self.clock() >= self._asked + self._interval

    def heard(self, statuses: Mapping[str, Status | None]) -> None:
        """Apply a poll's statuses, by worker name. None means that the queue omitted the job."""
        self._asked, self._interval = self.clock(), min(1.5 * self._interval, _SELDOM)
        for name, status in statuses.items():
            job = self.jobs[name]
            job.unlisted = 0 if status or job.connected else job.unlisted + 1
            if status:
                self._update(job, status)
            elif job.unlisted > 1:  # a queue may be slow to list a new job
                self._update(job, Status("ended", "gone from the queue"))
            elif job.unlisted and job.ended is None:
                self._interval = _SOON

    def steer(self, wanted: int, busy: Collection[str]) -> list[str]:
        """End expired, lost and spare jobs. Returns the names of the workers to retire."""
        now, before = self.clock(), self.live
        self._target = min(max(wanted, self.least), self.most)
        for job in before:
            if job.connected and (job.worked or now >= job.retire_at):
                self._last_work = now
            if job.connected and now >= job.retire_at:
                self._end(job, "retired", grace=_LEAVE)
            elif now >= job.rejoin_by:
                self._lose(job, "its worker went away")
        spare = len(self.live) - self._target
        if spare <= 0:
            self._all_needed = now
        elif now >= self._all_needed + _IDLE:
            idle = [job for job in reversed(self.live) if job.name not in busy]
            for job in sorted(idle, key=lambda job: job.connected)[:spare]:
                self._end(job, "no longer needed", grace=_LEAVE if job.connected else 0)
        self.failure = self.failure or self._fatal_failure()
        return [job.name for job in before if job.ended is not None and job.connected]

    def to_cancel(self) -> list[QueuedJob]:
        """The jobs that are due to be cancelled. Each is returned only once."""
        now = self.clock()
        due = [job for job in self.jobs.values() if job.queued and now >= job.cancel_at]
        for job in due:
            job.cancel_at = inf
        return due

    def finish(self) -> None:
        for job in self.live:
            job.ended, job.outcome = self.clock(), "cancelled as the run ended"

    def report(self) -> None:
        """Log what has happened since the last call, one line for each kind of event."""
        news, self._news = self._news, defaultdict(list)
        for event, jobs in news.items():
            nodes = sorted({job.node for job in jobs if job.node})
            place = f" on {', '.join(nodes)}" if len(nodes) < 4 else f" on {len(nodes)} nodes"
            known = event != "submitted" and all(job.node for job in jobs)
            _log.info("%s%s: %s", jobs_text(job.id for job in jobs), place if known else "", event)

    def record(self) -> list[dict[str, Any]]:
        offset = time.time() - self.clock()

        def stamp(moment: float | None) -> str | None:
            if moment is None:
                return None
            return datetime.fromtimestamp(offset + moment, UTC).isoformat(timespec="seconds")

        return [
            {"id": job.id, "node": job.node, "outcome": job.outcome}
            | {event: stamp(getattr(job, event)) for event in ("submitted", "started", "ended")}
            for job in list(self.jobs.values())
        ]

    def _update(self, job: QueuedJob, status: Status) -> None:
        job.since = job.since if status == job.status else self.clock()
        job.lasted = self.clock() - job.since
        job.status, job.node = status, status.node or job.node
        job.queued = status.phase not in ("ended", "failed")
        if job.ended is not None:
            return
        if status.phase == "pending":
            if status.words and status.words not in job.reasons and not job.connected:
                job.reasons.add(status.words)
                self._news[f"pending ({status.words})"].append(job)
        elif status.phase == "running":
            self._start(job)
        elif status.phase == "ending":
            self._interval = min(self._interval, 2 * _SOON)
        else:
            self._lose(job, status.words, crashed=status.phase != "ended")

    def _start(self, job: QueuedJob) -> None:
        if job.started is None:
            job.started = self.clock()
            self._news["started"].append(job)

    def _end(self, job: QueuedJob, outcome: str, grace: float = 0) -> None:
        job.ended, job.outcome, job.cancel_at = self.clock(), outcome, self.clock() + grace
        self._news[outcome].append(job)

    def _lose(self, job: QueuedJob, how: str, crashed: bool = False) -> None:
        self._end(job, f"lost ({how})")
        self.losses += 1
        self._interval = _SOON
        if not job.worked:
            self._last_wasted = job
            self._vacancies.append((*job.wasted, self.clock()))
            if crashed:
                self._crashes.append(self.clock())

    def _keeps_failing(self) -> bool:
        def since_work(ends: Iterable[float]) -> int:
            return sum(end > self._last_work for end in ends)

        in_a_row = max(map(since_work, self._vacancies), default=0)
        return in_a_row >= _IN_A_ROW or since_work(self._crashes) >= _CRASHES

    def _fatal_failure(self) -> Failure | None:
        live = self.live
        if any(job.started is not None for job in live):
            return None
        for job in live:
            if job.status.key and job.lasted >= job.status.patience:
                advice = f"Change cluster.{job.status.key}"
                return Failure(f"job {job.id} can never start ({job.status.words}). {advice}")
        # If any job has worked, one that is still pending may get a better node.
        hope = self._last_work > -inf and any(not job.wasted for job in live)
        if hope or not (last := self._last_wasted) or not self._keeps_failing():
            return None
        place = f" on {last.node}" if last.node else ""
        return Failure(
            f"jobs keep ending before they do any work. The last, job {last.id}{place}, "
            f"was {last.outcome}",
            last,
        )


def _pause(failures: int) -> float:
    return min(2 ** min(failures, 10), _LONGEST_PAUSE)


def _refill_at(wasted: tuple[float, ...]) -> float:
    return wasted[-1] + (_pause(len(wasted) - 1) if len(wasted) > 1 else 0)


def jobs_text(ids: Iterable[str]) -> str:
    """Job ids as text: 'job 7', or '5 jobs (7-9, 12, 20)'."""
    ordered = sorted(ids, key=float)
    if len(ordered) == 1:
        return f"job {ordered[0]}"
    runs = groupby(enumerate(ordered), key=lambda pair: float(pair[1]) - pair[0])
    spans = [[job_id for _, job_id in run] for _, run in runs]
    words = [span[0] if len(span) == 1 else f"{span[0]}-{span[-1]}" for span in spans]
    if len(words) > 12:
        words[10:-1] = ["..."]
    return f"{len(ordered)} jobs ({', '.join(words)})"
