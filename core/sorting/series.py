"""Groups the frames of a slice: alone if they share one sampling, else in sliding windows."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from aloha_mri.sorting.lines import Key

FRAME_AXES = ("repetition", "phase", "contrast")


class Window(NamedTuple):
    keys: tuple[Key, ...]
    wanted: frozenset[Key]


class Series:
    def __init__(self, counts: Mapping[str, int], width: int, joint: bool | None) -> None:
        """`counts` are the header's frames on each axis; a `joint` of None lets the sampling decide."""
        self._counts, self._width, self._joint = counts, width, joint
        self._keys: list[Key] = []
        self._sent = 0
        self._patterns: set[int] = set()
        self._gaps_waiting = False

    def add(self, key: Key, pattern: int, full: bool) -> None:
        self._keys.append(key)
        self._patterns.add(pattern)
        self._gaps_waiting |= not full

    def windows(self, closing: bool) -> Iterator[Window]:
        """The windows that need no further frame."""
        last = closing or len(self._keys) == math.prod(self._counts.values())
        joint = self._joint if self._joint is not None else len(self._patterns) > 1
        if joint and self._gaps_waiting and self._width > 1:
            yield from self._slide(last)
        elif last or not self._gaps_waiting or self._joint is False or self._width == 1 or self._every_axis_seen():
            yield from (Window((key,), frozenset([key])) for key in self._keys[self._sent :])
            self._sent = len(self._keys)
        self._gaps_waiting &= self._sent < len(self._keys)

    def _slide(self, last: bool) -> Iterator[Window]:
        """A frame near a window's edge has neighbours on one side only, so it is left to the next window."""
        margin, total = self._width // 8, len(self._keys)
        while self._sent < total:
            start = max(0, self._sent - margin)
            if total > start + self._width:
                stop = start + self._width - margin
            elif last:
                stop = total
                start = max(0, min(start, total - self._width // 2))
            else:
                return
            keys = self._keys[start : start + self._width]
            yield Window(tuple(sorted(keys)), frozenset(self._keys[self._sent : stop]))
            self._sent = stop

    def _every_axis_seen(self) -> bool:
        """Equal sampling proves something only after each frame counter has changed once."""
        return len(self._keys) > self._width or all(
            len({getattr(key, axis) for key in self._keys}) > 1 for axis, count in self._counts.items() if count > 1
        )
