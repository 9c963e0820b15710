"""The interface through which a step declares its work.

A recipe is handed an ``Image`` with no pixels in it, declares what to gather from its tiles, what
to solve and how to map each tile, and returns the new image. Nothing runs until the engine has
the whole pipeline, so it can fuse passes, count tasks and budget memory beforehand.

Every function named in a recipe must pickle, give the same result when repeated, and leave its
arguments unchanged. Among the ``given`` arguments, a ``Later`` or a list of them arrives as values.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol

from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Shape, Window

if TYPE_CHECKING:
    from bigenhance.steps._shared.base import NamedFile

# Quantiles for ``steady``. Dust only widens a range, so each bound takes a quantile on its inside.
LOW, MIDDLE, HIGH = 0.9, 0.5, 0.1

Scope = Literal["image", "shot", "all", "batch"]


class Later:
    """A placeholder for a value that tasks will compute."""


class Image(Protocol):
    """The colour channels of one image, as seen after some steps."""

    @property
    def shape(self) -> Shape: ...

    @property
    def picture(self) -> Window:
        """The part that statistics are taken from: all of it, unless borders are graded too."""

    @property
    def channels(self) -> int: ...

    @property
    def tile(self) -> int:
        """The side of the square that a task owns."""

    @property
    def integers(self) -> bool:
        """Whether tiles still hold uint8 or uint16 samples."""

    @property
    def gaps(self) -> bool:
        """Whether samples may be missing."""

    def gather(
        self,
        name: str,
        summarise: Callable[..., Any],
        merge: Callable[[list[Any]], Any],
        *given: Any,
        halo: int = 0,
        where: Later | Sequence[Window] | None = None,
        within: Window | None = None,
        planes: float = 0,
        size: int = 0,
        additive: bool = False,
    ) -> Later:
        """One pass: ``summarise(tile, window, *given)`` on each window, merged in a fixed order.

        The tile holds the window and ``halo`` pixels around it, as far as the image reaches.
        ``where`` is a list of windows that will do in place of the whole image, and may overlap.
        Only the ``picture`` is seen, less what ``input.mask`` leaves out, unless ``within`` is
        another area, such as the whole image.
        ``planes`` counts the tile-sized float32 temporaries; ``size`` is the result's bytes.
        An ``additive`` summary, such as a histogram, is that large for each window.
        """

    def sample(self, name: str, rows: Array, columns: Array, masked: bool = True) -> Later:
        """The ``(c, row, column)`` values, from 0 to 1, where rising rows and columns cross.

        It is quicker than a gather, since pointwise maps are applied to those values alone. If
        ``masked``, those that ``input.mask`` leaves out are missing.
        """

    def read(self, file: "NamedFile", side: int) -> Floats:
        """The ``(c, y, x)`` values of an image that a key names, reduced to at most ``side``."""

    @property
    def whole_frame(self) -> Window:
        """Where the input's edges lie, in this image's rows and columns."""

    @property
    def frame(self) -> Later:
        """This frame's index, from 0."""

    def index_of(self, number: int, key: str) -> int | None:
        """The index of the frame whose number a key gives. None if there is only one image."""

    @property
    def recorded(self) -> Later | None:
        """In a replay of an earlier revision of the step: what that estimated for this frame."""

    def map(
        self,
        transform: Callable[..., Tile],
        *given: Any,
        halo: int = 0,
        planes: float = 0,
        cost: float,
        rounds: bool = False,
        pointwise: bool = False,
    ) -> "Image":
        """The image whose windows are ``transform(tile, window, *given)``.

        ``cost``, in rough nanoseconds a sample, decides between storing and recomputing it.
        A transform that ``rounds`` may be given ``into``, a tile of the output's integer codes, to
        fill and return. That spares the last map of a pipeline its floats. If it is ``pointwise``,
        each sample's result depends on that sample and its channel alone, and may be tabulated.
        """

    def solve(
        self, name: str, function: Callable[..., Any], *given: Any, size: int = 0, memory: int = 0
    ) -> Later:
        """One task, ``function(*given)``, with ``memory`` bytes of temporaries."""

    def spread(
        self, name: str, function: Callable[..., Any], count: int, *given: Any, size: int = 0
    ) -> Later:
        """The lists ``function(parts, *given)`` joined, for ranges that make up ``range(count)``.

        On a cluster, each of the ``count`` parts is a task.
        """

    @property
    def scope(self) -> Scope:
        """What ``pool`` pools over. The images of a ``batch`` may differ in size and type."""

    def pool(
        self,
        name: str,
        function: Callable[..., Any],
        merge: Callable[[list[Any]], Any],
        own: Later,
        *given: Any,
        size: int = 0,
        memory: int = 0,
        including: Sequence[int] = (),
    ) -> Later:
        """``function(merged, *given)``, where ``merge`` joins ``own`` over the step's scope.

        ``given`` may hold only constants and pooled values. A result that a map takes goes in the
        record, so it must be a number, text, an array, or a list of those. A long reel is sampled,
        but never without the frames whose indices are ``including``.
        """

    def along(
        self,
        name: str,
        function: Callable[[list[Any]], Any],
        own: Later,
        *,
        reach: int,
        across_cuts: bool = False,
    ) -> Later:
        """This frame's item of ``function(values)``, for the small ``own`` values of its shot.

        An item may depend on ``reach`` frames each way: a long shot is taken in overlapping parts.
        With ``across_cuts``, ``function`` takes a list of adjoining shots, and gives an item for
        each of their frames. What it sees of other shots may change notes, but no pixels.
        """

    @property
    def steadied(self) -> bool:
        """Whether statistics are smoothed or pooled over frames, so that ``steady`` acts."""

    def steady(self, statistic: Later, *quantiles: float) -> Later:
        """A ``(c, k)`` statistic, taken over the step's scope or else over ``temporal.window``.

        ``quantiles`` gives the one to take over those frames for each column: 0.5 is the median.
        """

    def note(self, key: str, value: Any) -> None:
        """Put a derived value, or a ``Later`` measurement, in the provenance record as JSON.

        The key ``encoding`` says that samples now stand for light in another way, which the
        output's metadata then follows. Text under the key ``warning`` is shown to the user.
        """
