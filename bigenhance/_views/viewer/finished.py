"""Finished outputs, each beside its input."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from bigenhance._engine.digests import Listing
from bigenhance._engine.planning.plan import frame_numbers
from bigenhance._engine.samples import Decoder
from bigenhance._errors import InputError
from bigenhance._storage import storage
from bigenhance._views.report.census import Imagery
from bigenhance._views.report.run import FinishedRun
from bigenhance._views.viewer.images import Cache, Layer, Opened
from bigenhance._views.viewer.session import Session, View


class Finished(Session):
    def __init__(self, outputs: Sequence[Path], moved: str | None) -> None:
        """``moved`` is the input's new place, or a folder with the inputs of a batch."""
        super().__init__([output.name for output in outputs])
        self._outputs, self._moved = outputs, moved
        self._pairs = Cache(1, lambda _: 1)

    def opening(self) -> dict[str, Any]:
        return {"pipeline": None, "steps": [], "input": []}

    def prepare(self, view: View) -> None:
        opened = partial(_Pair, self._outputs[view.member], self._moved, len(self._outputs) > 1)
        is_other = view.is_aside and view.member != self.view.member
        pair = opened() if is_other else self._pairs.get(view.member, opened)
        view.opened, view.solve = pair.before, pair.fill_in


class _Pair:
    def __init__(self, output: Path, moved: str | None, in_batch: bool) -> None:
        self._run = run = FinishedRun.of(output)
        if moved and in_batch:
            moved = str(storage.locate(moved) / storage.locate(run.source).name)
        self._doubts, before = [], None
        try:
            before = run.before(moved or run.source)
        except InputError as error:
            if moved and not in_batch:
                raise
            self._doubts.append(f"both sides show the output, since {error}")
        after = run.after(before)
        self._frames, self._after = [frame for frame, _ in after.frames], _opened(after)
        self.before = _opened(before) if before else self._after
        if before and Listing.of_source(before.source).size != run.record["input"]["bytes"]:
            self._doubts.append(f"{before.source.path} has changed since this output was made")

    def fill_in(self, view: View) -> None:
        run, numbers = self._run, frame_numbers(self.before.source)
        starts = set(run.cuts or ())
        view.region, view.cuts = run.region, [n for n, own in enumerate(numbers) if own in starts]
        number = numbers[view.frame]
        view.stock = next(
            (own.stock for own in run.stocks if own.frames[0] <= number <= own.frames[1]), None
        )
        steps = run.record["statistics"][view.frame]["steps"]
        warnings = [notes.get("warning") for step in steps for notes in step.values()]
        view.concerns += [*self._doubts, *map(str, filter(None, warnings))]
        view.notices += [
            str(own) for own in run.record.get("notices", ()) if own not in view.concerns
        ]
        view.after_at, view.after = self._layer, self._layer(view.frame)
        view.is_complete = True

    def _layer(self, frame: int) -> Layer:
        return self._after.layer(self._frames[frame])


def _opened(imagery: Imagery) -> Opened:
    spans = {span for _, span in imagery.frames}
    decoder = Decoder(imagery.decoder.header, *spans) if len(spans) == 1 else imagery.decoder
    return Opened(imagery.source, decoder, None)
