"""How findings name places. A slab is a partition of a volume, or else a frame."""

from collections.abc import Iterable

_NAMED = 8


def name_line(slab: int, line: int, volume: bool) -> str:
    return f"{line} of partition {slab}" if volume else str(line)


def name_lines(lines: Iterable[tuple[int, int]], volume: bool) -> str:
    return listed(name_line(slab, line, volume) for slab, line in lines)


def listed(places: Iterable[str]) -> str:
    every = list(places)
    return ", ".join(every[:_NAMED]) + " and more" * (len(every) > _NAMED)
