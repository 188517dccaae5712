"""Whether a scan ended before an image was whole. A file that was cut does not say so, so `RULES` look for signs."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.mrd import Acquisition, Flag, Header, Notice
from aloha_mri.mrd.layout import FRAME_COUNTERS
from aloha_mri.sorting.placement import Axis, acquired_extent
from aloha_mri.sorting.spool import Key, Lines

MUCH_ENERGY = 0.003  # of an image's: about the NMSE that its loss would cause
_CENTRE = 2  # lines on each side of k = 0 that any planned irregular sampling measures
_MANY_FRAMES = 8  # a series this long may leave a frame's centre to its neighbours on purpose
_LENT = 0.25  # of its lines: what a frame may lack if it has neighbours


@dataclass(frozen=True)
class Ending:
    """A frame that no end flag has closed."""

    order: Array  # its positions, in the order of their first arrival
    longest: Array  # the same, of the scan's image with the most readouts
    opened: bool  # whether it began with a flag
    has_neighbours: bool
    lost_share: float  # see `energy_beyond`
    ragged_centre: bool  # see `has_ragged_centre`

    @property
    def in_linear_order(self) -> bool:
        """With either axis as the outer loop."""
        orders = (np.diff(self.order), np.diff(self.order << 16 & 0xFFFF0000 | self.order >> 16))
        return any((steps > 0).all() or (steps < 0).all() for steps in orders)


def stops_where_another_goes_on(ending: Ending) -> bool:
    enough = (1 - _LENT if ending.has_neighbours else 1) * len(ending.longest)
    return len(ending.order) < enough and _begins(ending.longest, ending.order)


def stops_on_its_way_out(ending: Ending) -> bool:
    return ending.lost_share > MUCH_ENERGY


def opened_but_never_closed(ending: Ending) -> bool:
    """In linear order, the flag may have gone with a line that was removed to undersample the scan."""
    return ending.opened and not ending.in_linear_order


def leaves_holes_to_come_back_to(ending: Ending) -> bool:
    return ending.ragged_centre and not ending.in_linear_order


RULES: tuple[Callable[[Ending], bool], ...] = (
    stops_where_another_goes_on,
    stops_on_its_way_out,
    opened_but_never_closed,
    leaves_holes_to_come_back_to,
)


def was_cut(ending: Ending) -> bool:
    return any(rule(ending) for rule in RULES)


def has_ragged_centre(mask: Array, frame: int) -> bool:
    """Whether a frame of a buffer's mask lacks central lines that its neighbours cannot make up for."""
    sampled = mask[..., mask.shape[-1] // 2]  # (frame, kz, ky)
    in_all = _has_irregular_holes(np.asarray(sampled.any(axis=0)), _CENTRE)
    return in_all or (len(sampled) < _MANY_FRAMES and _has_irregular_holes(sampled[frame], 1))


def _has_irregular_holes(sampled: Array, reach: int) -> bool:
    """Within `reach` lines of the centre of (kz, ky). Regular undersampling skips such lines on purpose."""
    kz, ky = (size // 2 for size in sampled.shape)
    gaps = np.diff(np.flatnonzero(sampled[kz]))
    if len(gaps) > 1 and gaps.min() == gaps.max() > 1:
        return False
    along_y, along_z = sampled[kz, max(ky - reach, 0) : ky + reach + 1], sampled[max(kz - 1, 0) : kz + 2, ky]
    return not (along_y.all() and along_z.all())


def energy_beyond(rows: Array, energy: Array, axes: list[Axis]) -> float:
    """The share of the energy in the announced lines that the readouts were heading for.

    `rows` is (readout, kz and ky) on the grid, in the order of arrival. Energy is taken to fall as 1 / k^2.
    """
    lost = 0.0
    for index, axis in enumerate(axes[:2]):
        along, across = rows[:, index], rows[:, 1 - index]
        if not along.min() < along.max() or along[-1] not in (along.min(), along.max()):
            continue
        sides = [side for side, edge in ((-1, along.min()), (1, along.max())) if edge != along[0]]
        whole = np.full(len(along), True) if not _last_plane_is_partial(along, across) else along != along[-1]
        profile = np.bincount(along[whole], energy[whole], axis.size)
        measured = np.bincount(along[whole], minlength=axis.size) > 0
        extent = acquired_extent(measured, axis.declared)
        distance = np.maximum(np.abs(np.arange(axis.size) - axis.size // 2), 1.0)
        for side in sides:
            beyond = slice(extent.stop, axis.declared.stop) if side > 0 else slice(axis.declared.start, extent.start)
            outermost = np.flatnonzero(measured)[::side][-2:]  # two, since one may lie in a null
            lost += (profile * distance**2)[outermost].mean() * (distance[beyond] ** -2).sum()
    return float(lost / energy.sum()) if lost else 0.0


def _last_plane_is_partial(along: Array, across: Array) -> bool:
    last = across[along == along[-1]]
    nearest = sorted(np.unique(along).tolist(), key=lambda plane: abs(plane - along[-1]))[1:3]
    others = (across[along == plane] for plane in nearest)
    return any(len(np.unique(last)) < len(np.unique(other)) and _begins(other, last) for other in others)


def _begins(whole: Array, start: Array) -> bool:
    return np.array_equal(whole[: len(start)], start)


class FlagLog:
    """The end flags that have come, whether or not they released anything."""

    def __init__(self) -> None:
        self._own: Counter[Key] = Counter()
        self._latest: dict[tuple[int, ...], int] = {}  # by slice: the last spooled readout that a flag followed
        self._scan_ended = False

    def add(self, line: Acquisition, offset: int) -> None:
        self._scan_ended |= line.has(Flag.LAST_IN_MEASUREMENT)
        if line.has(Flag.LAST_IN_SLICE, Flag.LAST_IN_REPETITION):
            key = Key.of(line)
            self._own[key] += 1
            self._latest[key.measurement, key.space, key.slice] = offset

    def forget(self, keys: Collection[Key]) -> None:
        for key in keys:
            self._own.pop(key, None)

    def closed(self, key: Key, lines: Lines) -> bool:
        """A flag that comes again and again, as after each partition, does not tell the end."""
        if self._own[key]:
            return self._own[key] <= len(lines.averages)
        return self._latest.get((key.measurement, key.space, key.slice), -1) >= lines.offsets[-1]

    def absent_images(self, keys: Collection[Key], header: Header) -> Iterator[Notice]:
        """Name what the header announces and the scan never began."""
        for space in sorted({key.space for key in keys}) if not self._scan_ended else ():
            limits = header.encoding(space).limits
            for counter in FRAME_COUNTERS:
                seen = {getattr(key, counter) for key in keys if key.space == space}
                if counter in limits and len(seen) < limits[counter].count:
                    yield Notice(
                        f"the header announces {limits[counter].count} {counter}s, but the scan holds {len(seen)}, so "
                        "the others have no image; it may have ended early"
                    )
