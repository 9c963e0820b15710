"""When jobs are submitted, replaced and given up, in made-up time."""

from itertools import pairwise

import pytest
from clusters import news  # noqa: F401

from bigenhance._cluster.queues.commands import Status, _status
from bigenhance._cluster.queues.watch import Watch, jobs_text

PENDING, RUNNING = Status("pending", "Priority"), Status("running", "RUNNING", "good")
FAILED, CANCELLED = Status("failed", "FAILED", "bad"), Status("ended", "CANCELLED")


class Site:
    """A queue in which `fate(number, age)` gives each job's status, or 'works'."""

    def __init__(self, least, most=None, lifetime=10**6):
        self.now, self.asked, self.cancelled = 0, [], []
        self.watch = Watch(least, most or least, lifetime, lambda: self.now)

    def run(self, seconds, fate, wanted=0, busy=()):
        watch = self.watch
        for _ in range(seconds):
            self.now += 1
            while watch.wants_job():
                watch.submitted(*[str(len(watch.jobs))] * 2)
            fates = {job.name: fate(int(job.id), self.now - job.submitted) for job in watch.live}
            for name, state in fates.items():
                if state == "works" and not watch.jobs[name].connected:
                    watch.joined(name)
                    watch.worked(name)
                elif state != "works" and watch.jobs[name].connected:
                    watch.left(name)
            if watch.wants_statuses():
                self.asked.append(self.now)
                watch.heard({n: RUNNING if s == "works" else s for n, s in fates.items()})
            for name in watch.steer(wanted, busy):
                watch.left(name)
            self.cancelled += [job.id for job in watch.to_cancel()]
            watch.report()
            if watch.failure:
                return watch.failure.message
        return None


def test_hundreds_of_jobs_take_a_few_lines_and_few_questions(news):  # noqa: F811
    site = Site(300)
    assert not site.run(600, lambda number, age: "works" if number < 200 and age > 9 else PENDING)
    assert news().splitlines() == [
        "300 jobs (0-299): submitted",
        "300 jobs (0-299): pending (Priority)",
        "200 jobs (0-199): started",
    ]
    gaps = [b - a for a, b in pairwise(site.asked)]
    assert gaps == sorted(gaps)
    assert (gaps[0], gaps[-1]) == (3, 30)


@pytest.mark.parametrize(("jobs", "delay"), [(1, 0), (1, 40), (300, 0), (300, 40)])
def test_jobs_that_keep_dying_stop_the_run(jobs, delay):
    site = Site(jobs)
    message = site.run(20 + 5 * delay, lambda _, age: FAILED if age >= delay else RUNNING)
    assert f"job {len(site.watch.jobs) - 1} on bad, was lost (FAILED)" in message
    assert len(site.watch.jobs) == max(jobs, 3)


@pytest.mark.parametrize("before", [PENDING, RUNNING, "works"])
@pytest.mark.parametrize("after", [CANCELLED, None])
def test_cancelling_every_job_once_only_replaces_them(before, after):
    site = Site(200)
    assert not site.run(100, lambda *_: before)
    assert not site.run(40, lambda number, _: after if number < 200 else PENDING)
    assert [int(job.id) for job in site.watch.live] == list(range(200, 400))


def test_a_bad_node_does_not_stop_slow_starters_or_their_replacements():
    site = Site(4)

    def fate(number, age):
        return FAILED if number > 2 else "works" if age > 50 else RUNNING

    assert not site.run(600, fate)
    assert len(site.watch.jobs) < 25
    successors = range(len(site.watch.jobs), len(site.watch.jobs) + 3)
    assert not site.run(
        600, lambda n, _: CANCELLED if n < 3 else PENDING if n in successors else FAILED
    )


def test_jobs_that_begin_to_die_late_stop_the_run_too():
    site = Site(3, lifetime=100)
    assert "keep ending" in site.run(160, lambda number, _: "works" if number < 3 else FAILED)


def test_idle_workers_retire_without_counting_as_lost():
    site = Site(1, lifetime=40)
    for number in range(5):
        site.run(1, lambda *_: RUNNING)
        site.watch.joined(str(number))
        site.now += 40
        assert site.watch.steer(0, ()) == [str(number)]
    assert (site.watch.failure, site.watch.losses) == (None, 0)
    assert site.cancelled == ["0", "1"]  # still in the queue a minute after retiring


def test_a_restarted_worker_keeps_its_job_and_a_vanished_one_does_not():
    site = Site(2)
    site.run(5, lambda *_: "works")
    site.run(5, lambda *_: RUNNING)
    site.run(15, lambda number, _: RUNNING if number else "works")
    assert [job["outcome"] for job in site.watch.record()] == [
        None,
        "lost (its worker went away)",
        None,
    ]
    assert site.cancelled == ["1"]


def test_spare_jobs_go_after_a_minute_and_pending_ones_first():
    site = Site(2, 4)

    def fate(number, _):
        return "works" if number else PENDING

    site.run(5, fate, wanted=9)
    site.run(59, fate)
    assert len(site.watch.live) == 4
    site.run(1, fate, busy={"3"})
    assert [job.id for job in site.watch.live] == ["1", "3"]
    assert (site.cancelled, site.watch.losses) == (["0"], 0)


def test_a_later_refusal_is_logged_once_and_tried_again(news):  # noqa: F811
    site = Site(2)
    site.watch.submitted("0", "0")
    for _ in range(9):
        site.watch.refused("too many jobs")
    assert not site.watch.wants_job()
    assert not site.run(60, lambda *_: PENDING)
    assert len(site.watch.live) == 2
    assert news().count("too many jobs") == 1


@pytest.mark.parametrize(
    ("reason", "passes", "stops"), [("BadConstraints", 60, 150), ("PartitionTimeLimit", 4, 15)]
)
def test_a_reason_stops_the_run_only_if_it_lasts(reason, passes, stops):
    refused = _status("slurm", {"state": "PENDING", "reason": reason})
    assert not Site(1).run(900, lambda _, age: refused if age % 300 < passes else PENDING)
    assert f"can never start ({reason})" in Site(1).run(stops, lambda *_: refused)


def test_a_job_that_goes_back_to_waiting_is_named(news):  # noqa: F811
    Site(1).run(30, lambda _, age: RUNNING if age < 9 else Status("pending", "H"))
    assert news().splitlines()[1:] == ["job 0 on good: started", "job 0 on good: pending (H)"]


def test_ids_are_grouped():
    assert jobs_text(["12", "8", "9", "10"]) == "4 jobs (8-10, 12)"
    assert jobs_text(["5.0", "6.0"]) == "2 jobs (5.0-6.0)"
    assert jobs_text(map(str, range(0, 999, 2))).endswith("16, 18, ..., 998)")
