"""What the page is looking at, and the work that makes it exact.

Requests replace the ``View``. One thread, in ``Session.work``, solves the newest, and then looks
at the other shots or images for the strip.

That thread also collects garbage. Replaced views, opened images and cancelled solves are cycles of
few objects with large arrays. Python goes by the count of objects, and would leave gigabytes.
"""

import gc
import os
import sys
import threading
import time
import traceback
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from math import prod
from typing import Any

from PIL import Image

from bigenhance._engine.planning.plan import frame_numbers
from bigenhance._errors import InputError, printable
from bigenhance._formats.video.timing import frame_rate
from bigenhance._numerics.windows import Shape, Window
from bigenhance._storage.faults import message_of
from bigenhance._views.viewer.iiif import encoded
from bigenhance._views.viewer.images import QUICK_PIXELS, Layer, Opened, thumbnail
from bigenhance._views.viewer.memo import Cancelled, Progress
from bigenhance._views.viewer.stand_in import StandIn
from bigenhance._views.viewer.strip import Look, Place, Strip

_THUMBNAIL = 160  # pixels on the long side
_CHECKED_PIXELS = 2**27  # a larger image is solved only when it is shown
_QUIET, _MOST_WAIT = 0.05, 1  # seconds: with no picture to draw before a solve reads; and at most
_ASKED = 0.3  # seconds after a change, by which the page has asked for its pictures
_USUAL_RATE = 24
_NICENESS = 15  # so that a long task of a solve does not hold up the page


@dataclass
class View:
    """One frame of one image or reel, and as much of its result as is known so far."""

    member: int
    frame: int
    opened: Opened | None = None  # whatever is shown as "before"
    version: int = 0
    born: float = field(default_factory=time.monotonic)
    progress: Progress = field(default_factory=Progress)
    stand_in: Callable[[], StandIn] | None = None
    solve: Callable[["View"], None] = lambda view: None  # fills in the rest
    cuts: Sequence[int] | None = None  # the index of each frame that starts a new shot
    region: Window | None = None
    after: Layer | None = None
    after_at: Callable[[int], Layer] | None = None  # for any frame of this shot
    is_complete: bool = False  # whether ``after`` has its reduced levels too
    is_aside: bool = False  # whether it is for the strip alone
    stock: int | None = None
    notices: list[str] = field(default_factory=list)
    concerns: list[str] = field(default_factory=list)  # notices that call for a look
    error: str | None = None

    @property
    def shot(self) -> range:
        assert self.opened
        starts = [0, *(self.cuts or ()), self.opened.frames]
        after = bisect_right(starts, self.frame)
        return range(starts[after - 1], starts[after])

    @property
    def exact_pixels(self) -> int:
        """The largest window of the exact result that can be drawn now."""
        if self.after is None:
            return 0
        return prod(self.after.image) if self.is_complete else QUICK_PIXELS

    def before(self, window: Window, shape: Shape) -> Image.Image:
        if self.opened is None:
            raise InputError(self.error)
        return self.opened.picture(self.frame, window, shape)

    @contextmanager
    def failing(self) -> Iterator[None]:
        """Keep any failure for the page to show."""
        try:
            yield
        except Cancelled:
            raise
        except Exception as error:
            self.error = failure_text(error)


def failure_text(error: Exception) -> str:
    """The server outlives a failure, so the traceback that the user asked for is printed here."""
    if os.environ.get("BIGENHANCE_DEBUG"):
        traceback.print_exception(error)
    return message_of(error)


class Session(ABC):
    def __init__(self, names: Sequence[str]) -> None:
        self.names = names  # of the batch's images, or of the one input
        self.settings = 0  # counts the changes that may alter every result
        self.lock = threading.Condition()  # guards the replacing of ``view``
        self._versions, self._looks = count(1), dict[Place, Look]()
        self._drawing: set[object] = set()
        self._last_drawn = 0.0
        self._cuts: Sequence[int] = ()  # the last that were known
        self.view = View(0, 0)

    @abstractmethod
    def prepare(self, view: View) -> None:
        """Open a view's image, and say how it is solved. This reads no pixel."""

    def start(self) -> None:
        """Show the first image, or the middle of a reel. A lone input that fails is refused."""
        first = View(0, 0)
        if len(self.names) == 1:
            self.prepare(first)
        self.show(0, first.opened.frames // 2 if first.opened else 0)

    def show(self, member: int, frame: int) -> None:
        if not 0 <= member < len(self.names):
            raise InputError(f"there is no image {member}")
        with self.lock:
            view = View(member, frame, version=next(self._versions))
            with view.failing():
                self.prepare(view)
            if view.opened and not 0 <= frame < view.opened.frames:
                raise InputError(f"there is no frame {frame}")
            view.progress.give_way = partial(self._give_way, view)
            self.view.progress.cancelled.set()
            self.view = view
            self.lock.notify_all()

    def work(self) -> None:
        """Solve each newest view, until the thread is interrupted."""
        if sys.platform == "linux":  # where it lowers only this thread, and those that it starts
            os.nice(_NICENESS)
        view = None
        while True:
            with self.lock:
                while view is self.view:
                    self.lock.wait(0.5)  # wakes, since Windows does not interrupt a wait
                view = self.view
            with suppress(Cancelled):
                self._solve(view)
                self._look_around(view)
            gc.collect()

    @contextmanager
    def drawing(self) -> Iterator[None]:
        """Within this, the page is waiting for a picture, and the solve pauses."""
        self._drawing.add(own := object())
        try:
            yield
        finally:
            self._last_drawn = time.monotonic()
            self._drawing.discard(own)

    def prepare_stand_in(self) -> None:
        view = self.view
        if view.stand_in and view.opened and prod(view.opened.image) > QUICK_PIXELS:
            with self.drawing():
                view.stand_in()

    def _give_way(self, view: View, pixels: int) -> None:
        """Wait before reading so many pixels. A large read also waits for the page to ask."""
        end = time.monotonic() + _MOST_WAIT
        if pixels > QUICK_PIXELS // 4 and view.opened and prod(view.opened.image) > QUICK_PIXELS:
            view.progress.cancelled.wait(max(view.born + _ASKED - time.monotonic(), 0))
        while self._drawing or view.born < self._last_drawn > time.monotonic() - _QUIET:
            if view.progress.cancelled.wait(0.01) or time.monotonic() > end:
                return

    def _solve(self, view: View) -> None:
        if not view.error:
            with view.failing():
                view.solve(view)

    # --- The strip ---

    def _strip(self, view: View) -> Strip | None:
        shown = view.member, view.frame
        if len(self.names) > 1:
            return Strip(self.names, (), (), shown)
        if view.opened is None or view.opened.frames == 1:
            return None
        self._cuts = self._cuts if view.cuts is None else view.cuts
        starts = [0, *self._cuts, view.opened.frames]
        return Strip(self.names, starts, frame_numbers(view.opened.source), shown)

    def _look_around(self, view: View) -> None:
        strip, settings = self._strip(view), self.settings
        for place in strip.to_check() if strip else ():
            if (old := self._looks.get(place)) and old.settings == settings:
                continue
            other = View(*place, is_aside=True, progress=Progress(view.progress.cancelled))
            other.progress.give_way = partial(self._give_way, other)
            view.progress.check()
            self._looks[place] = self._look(other, view.version, settings)
            gc.collect()

    def _look(self, view: View, version: int, settings: int) -> Look:
        picture = None
        with view.failing():
            self.prepare(view)
            assert view.opened
            if prod(view.opened.image) <= _CHECKED_PIXELS:
                view.solve(view)
                assert view.after
                picture = encoded(thumbnail(view.after, _THUMBNAIL), "jpg")
        concerns = [*filter(None, [view.error]), *view.concerns]
        return Look(version, settings, concerns, view.stock, picture)

    def thumbnail(self, member: int, frame: int) -> bytes | None:
        look = self._looks.get((member, frame))
        return look.picture if look else None

    # --- For the page ---

    def status(self) -> dict[str, Any]:
        view = self.view
        is_done, strip = view.is_complete or view.error, self._strip(view)
        return {
            "version": view.version,
            "settings": self.settings,
            "place": [view.member, view.frame],
            "name": printable(self.names[view.member]),
            "image": view.opened and _image_facts(view, view.opened),
            "exactPixels": view.exact_pixels,
            "progress": None if is_done else [view.progress.stage, view.progress.share],
            "error": view.error and printable(view.error),
            "notices": [*map(printable, view.notices)],
            "concerns": [*map(printable, view.concerns)],
            "strip": strip and strip.described(self._looks, self.settings),
        }

    @abstractmethod
    def opening(self) -> dict[str, Any]:
        """What the page needs once, when it loads."""


def _image_facts(view: View, opened: Opened) -> dict[str, Any]:
    facts = {
        "id": f"{view.member} {view.frame}",
        "height": opened.image[0],
        "width": opened.image[1],
        "orientation": opened.orientation,
        "region": view.region,
        "reel": None,
    }
    if opened.frames == 1:
        return facts
    numbers, shot = frame_numbers(opened.source), view.shot
    reel = {
        "frames": opened.frames,
        "rate": float(frame_rate(opened.source.details) or _USUAL_RATE),
        "number": numbers[view.frame],
        "shot": None if view.cuts is None else [shot[0], shot[-1]],
        "shotNumbers": [numbers[shot[0]], numbers[shot[-1]]],
        "cuts": [numbers[cut] for cut in view.cuts or ()],
    }
    return facts | {"reel": reel}
