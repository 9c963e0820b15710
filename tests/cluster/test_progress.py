from datetime import timedelta

from bigenhance._cluster import progress as _progress


def test_an_estimate_waits_for_a_pace_and_leaves_out_the_queue(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(_progress.time, "monotonic", lambda: clock[0])
    progress = _progress.Progress({"write": 100})

    def after(seconds, tasks=1):
        for _ in range(tasks):
            clock[0] += seconds
            progress.advance("write")
        return progress.left("write")

    assert after(3600) is None
    assert after(2, 3) is None
    assert after(2, 6) == timedelta(seconds=2 * 90)
    progress.start_again()
    progress.skip("write", 11)  # one ended as its worker went
    assert after(3600) is None
    assert after(1, 8) == timedelta(seconds=80)
    assert [progress.stages()[0][key] for key in ("tasks", "resumed")] == [19, 1]
