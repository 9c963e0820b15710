"""The rule that nothing in an input vanishes silently.

A reader first lists all that it finds: pages, fields, chunks, boxes, files beside the image. It
gets at an item by taking it, and hands the list over in ``Source.found``. What is left in it then
is named in a notice, whether or not the reader has heard of that kind. What was taken goes into
``Details``, and ``tags.left_behind`` names the part of that which an output cannot hold.
"""

from collections.abc import Hashable
from typing import Generic, TypeVar

_Item = TypeVar("_Item")
_SHOWN = 12


class Inventory(Generic[_Item]):
    def __init__(self, notice: str) -> None:
        """``notice`` is the sentence for what is left, with ``{}`` for the names."""
        self._notice = notice
        self._left: dict[Hashable, list[tuple[str, _Item]]] = {}

    def add(self, key: Hashable, item: _Item, name: str | None = None) -> None:
        self._left.setdefault(key, []).append((name or str(key), item))

    def __contains__(self, key: Hashable) -> bool:
        return key in self._left

    def take(self, key: Hashable) -> _Item | None:
        """The first item with this key. Any others stay."""
        if key not in self._left:
            return None
        _, item = self._left[key].pop(0)
        if not self._left[key]:
            del self._left[key]
        return item

    def take_all(self, *keys: Hashable) -> list[_Item]:
        return [item for key in keys for _, item in self._left.pop(key, ())]

    def notices(self) -> list[str]:
        names = list(dict.fromkeys(name for items in self._left.values() for name, _ in items))
        more = f" and {len(names) - _SHOWN:,} more" if len(names) > _SHOWN else ""
        return [self._notice.format(", ".join(names[:_SHOWN]) + more)] if names else []
