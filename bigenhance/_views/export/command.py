"""From a finished run to one LUT or CDL, or to a LUT for each shot and an EDL."""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from bigenhance._cluster.hosts import Cluster
from bigenhance._config.cluster import Config
from bigenhance._engine.planning.frame_groups import sample_of, shots_of
from bigenhance._engine.planning.plan import frame_numbers
from bigenhance._engine.sharing import Sharing
from bigenhance._engine.sweeps import Work
from bigenhance._errors import InputError
from bigenhance._formats.timelines import Clock, edl_text
from bigenhance._jobs.request import FixedStatistics, plan_of
from bigenhance._numerics.jit import Floats
from bigenhance._outputs.finding import locate_output
from bigenhance._storage import storage
from bigenhance._storage.faults import as_user_errors
from bigenhance._views.describe import counted
from bigenhance._views.export import cdl, files, fit
from bigenhance._views.export.fit import colours
from bigenhance._views.replacing import check_place
from bigenhance._views.report.census import Imagery
from bigenhance._views.report.findings import check_input
from bigenhance._views.report.run import FinishedRun

_PIXELS = 2**18  # for each LUT: half to fit it, and half to measure it
_FRAMES_A_SHOT, _FRAMES_A_REEL = 8, 64
_SIZES = 33, 65  # the second is taken if it is much nearer
_NEAR = 1.0  # levels of 255
_SHOT, _EDL = "shot-{:04}.cube", "grade.edl"
_log = logging.getLogger("bigenhance")


def write_grade(finished: str, output: str, input: str | None, overwrite: bool) -> list[str]:
    """Write the files, and return a line for each LUT that says how far it is from the run."""
    with as_user_errors():
        run, target = FinishedRun.of(locate_output(finished)), storage.locate(output)
        if target.suffix.lower() in (".cc", ".ccc"):
            return [_write_cdl(run, target, input or run.source, overwrite)]
        single = target.suffix.lower() == ".cube"
        if not single and (storage.is_file(target) or (target.suffix and output[-1] not in "/\\")):
            raise InputError(
                f"{output}: give -o a name that ends in .cube, .cc or .ccc, or a folder ending in /"
            )
        before = run.before(input or run.source)
        check_place(target if single else target / _EDL, before.source.path)
        if len(before.decoder.colours) not in (1, 3):
            raise InputError(f"a LUT is for grey or RGB, but {run.output} has other channels")
        check_input(run, before, partial(Cluster(Config()).reading, 0, {}))
        after, every = run.after(before), range(len(run.spans))
        shots = [every] if single else shots_of(every, _cuts(run, before))
        paths = [target] if single else [target / _SHOT.format(n + 1) for n in range(len(shots))]
        stale = [] if single else _earlier(target, paths)
        _check_unnamed(run, [*paths, *stale])
        for path in (*paths, *stale, *[target / _EDL] * (not single)):
            files.EXPORT.check_free(path, overwrite)

        numbers, lines, errors = frame_numbers(before.source), [], []
        for path, shot in zip(paths, shots, strict=True):
            some = sample_of(shot, _FRAMES_A_REEL if single else _FRAMES_A_SHOT)
            table, mean, high = _fitted(before, after, some)
            first, last = numbers[shot[0]], numbers[shot[-1]]
            frames = f"frames {first} to {last}, {_stock_of(run, first, last)}" * (len(every) > 1)
            said = (
                f"{frames}{mean:.2f} levels of 255 from the run on average; 99% within {high:.1f}"
            )
            data = files.cube(table, [f"The grade of run {run.record['run_id']}", said])
            files.EXPORT.write(path, data, overwrite)
            lines.append(f"{path}: {said}")
            errors.append(mean)
        if not single:
            clock = Clock.of(after.source.details)
            if clock.guess:
                _log.warning("%s, so the EDL counts 24 frames a second", clock.guess)
            ends, names = [*(shot[0] for shot in shots), len(every)], [path.name for path in paths]
            text = edl_text(before.source.path.name, clock, ends, names)
            files.EXPORT.write(target / _EDL, files.edl(text), overwrite)
            lines.append(f"{target / _EDL}: {counted(len(shots), 'event')}")
        for path in stale:
            storage.remove(path)
    if far := sum(error > _NEAR for error in errors):
        advice = ". A LUT for each shot may be nearer: give -o a folder" * (
            single and len(every) > 1
        )
        _log.warning(
            f"{far:,} of {len(errors):,} LUTs are over a level from the run, by up to "
            f"{max(errors):.1f} on average: no LUT follows a change from place to place or from "
            f"frame to frame, or a lossy output's errors{advice}"
        )
    return lines


def _write_cdl(run: FinishedRun, target: Path, source: str, overwrite: bool) -> str:
    """Write the step ``grade``: as one correction in a .cc, or one for each shot in a .ccc."""
    cdl.check_graded(run)
    by_shot, every = target.suffix.lower() == ".ccc", range(len(run.spans))
    before, shots = None, None
    if len(every) > 1 and (by_shot or run.pipeline.shots):  # the input has the frames' numbers
        before = run.before(source)
        check_input(run, before, partial(Cluster(Config()).reading, 0, {}))
        numbers = frame_numbers(before.source)
        shots = [[numbers[n] for n in shot] for shot in shots_of(every, _cuts(run, before))]
    check_place(target, before.source.path if before else None)
    _check_unnamed(run, [target])
    text, left_out = cdl.document(run, shots, by_shot)
    files.EXPORT.write(target, files.xml(text), overwrite)
    if left_out:
        _log.warning(
            f"the CDL holds the step grade alone, and leaves out {', '.join(left_out)}. "
            "To get all that the run did, give -o a .cube or a folder"
        )
    said = "only the step grade" if left_out else "exactly what the run did"
    return f"{target}: {counted(len(shots) if by_shot and shots else 1, 'correction')}, {said}"


def _cuts(run: FinishedRun, before: Imagery) -> Sequence[int]:
    """Where a shot or a stock starts, as indices. If the run needed no cuts, they are found now."""
    listed = {*(run.cuts or ()), *(stretch.frames[0] for stretch in run.stocks[1:])}
    found = {n for n, number in enumerate(frame_numbers(before.source)) if number in listed}
    if run.cuts is None and len(run.spans) > 1:
        shots = [shot.model_copy(update={"set": None, "steps": ()}) for shot in run.pipeline.shots]
        plain = run.pipeline.model_copy(update={"steps": (), "shots": shots})
        plan = plan_of(before.source, plain, FixedStatistics(region=run.region))
        found.update(Sharing(plan, Work()).cuts())
    return sorted(found)


def _stock_of(run: FinishedRun, first: int, last: int) -> str:
    """Words for the stock of these frames, if the reel has several and they are of one."""
    for (start, end), stock in run.stocks * (len(run.stocks) > 1):
        if start <= first and last <= end:
            return f"stock {stock}, " if stock else "not unfaded, "
    return ""


def _check_unnamed(run: FinishedRun, paths: Sequence[Path]) -> None:
    named = {storage.real(storage.locate(own.file)) for own in run.pipeline.named_files}
    if taken := [path for path in paths if storage.real(path) in named]:
        raise InputError(
            f"{taken[0]} is a file that the run's pipeline names, which a replay needs; "
            "give -o another name"
        )


def _earlier(folder: Path, wanted: Sequence[Path]) -> list[Path]:
    """The LUTs of an earlier export with more shots."""
    names = storage.entries(folder) if storage.is_folder(folder) else {}
    found = (folder / n for n in names if n.startswith("shot-") and n.endswith(".cube"))
    return [path for path in {*found} - {*wanted} if files.EXPORT.state(path) != "foreign"]


def _fitted(before: Imagery, after: Imagery, frames: Sequence[int]) -> tuple[Floats, float, float]:
    """The nearest LUT, and the mean and the 99th percentile of its error in levels of 255."""
    old, new = (
        np.vstack([colours(side, frame, _PIXELS // len(frames)) for frame in frames]).astype(float)
        for side in (before, after)
    )
    present = np.isfinite(old + new).all(axis=1)
    old, new, best = old[present], new[present], None
    if len(old) < 2:
        raise InputError(f"frame {frames[0]} and those after it have no pixels to fit a LUT to")
    for size in _SIZES:
        table = fit.nearest_lut(old[::2], new[::2], size)
        error = 255 * np.abs(fit.applied(table, old[1::2]) - new[1::2])
        if best is None or error.mean() < 0.8 * best[1]:
            best = table, float(error.mean()), float(np.quantile(error, 0.99))
        if not _NEAR / 2 < best[1] < 4 * _NEAR:
            break
    assert best
    return best
