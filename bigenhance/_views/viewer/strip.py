"""The strip of a batch's images or a reel's shots, with what has been seen of each."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bigenhance._errors import printable

_LISTED, _CHECKED = 40, 1000  # items on each side of the current one
Place = tuple[int, int]  # the index of a batch's member, and of its frame


@dataclass(frozen=True)
class Look:
    """What the strip shows of a shot or an image."""

    version: int  # of the view that it was taken beside
    settings: int  # as in ``Session``
    concerns: list[str]
    stock: int | None
    picture: bytes | None


@dataclass(frozen=True)
class Strip:
    """It has an item for each name or, if there is only one, for each shot."""

    names: Sequence[str]
    starts: Sequence[int]  # the first frame of each shot, and then the number of frames
    numbers: Sequence[int]  # of the frames
    shown: Place

    @property
    def is_batch(self) -> bool:
        return len(self.names) > 1

    @property
    def count(self) -> int:
        return len(self.names) if self.is_batch else len(self.starts) - 1

    @property
    def current(self) -> int:
        return self.shown[0] if self.is_batch else bisect_right(self.starts, self.shown[1]) - 1

    def to_check(self) -> list[Place]:
        """The places that stand for the items, from the current one outwards."""
        near = sorted(self._near(_CHECKED), key=lambda index: abs(index - self.current))
        return [*map(self._place, near)]

    def described(self, looks: dict[Place, Look], settings: int) -> dict[str, Any]:
        places, listed = map(self._place, self._near(_CHECKED)), self._near(_LISTED)
        seen = {place: looks[place] for place in places if place in looks}
        checked = (look for look in seen.values() if look.picture or look.concerns)
        return {
            "kind": "image" if self.is_batch else "shot",
            "count": self.count,
            "current": self.current,
            "first": listed.start,
            "items": [self._item(index, seen.get(self._place(index))) for index in listed],
            "checked": sum(look.settings == settings for look in checked),
            "marked": [place for place, look in seen.items() if look.concerns],
        }

    def _item(self, index: int, look: Look | None) -> dict[str, Any]:
        if self.is_batch:
            label = printable(self.names[index])
        else:
            first, stop = self.starts[index : index + 2]
            label = f"{self.numbers[first]}\N{EN DASH}{self.numbers[stop - 1]}"
        return {
            "label": label,
            "place": self._place(index),
            "stock": look and look.stock,
            "concerns": [*map(printable, look.concerns)] if look else [],
            "picture": look.version if look and look.picture else None,
        }

    def _place(self, index: int) -> Place:
        return (index, 0) if self.is_batch else (0, sum(self.starts[index : index + 2]) // 2)

    def _near(self, reach: int) -> range:
        return range(self.count)[max(self.current - reach, 0) : self.current + reach + 1]
