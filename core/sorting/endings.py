"""Whether a scan ended before an image was whole. A file that was cut does not say so, so there are only `SIGNS`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from aloha_mri.data.finding import MARK, Findings, Rule
from aloha_mri.fourier import Array
from aloha_mri.mrd import Flag
from aloha_mri.sorting.bucket import Arrival
from aloha_mri.sorting.grid import Grid
from aloha_mri.sorting.placement import Axis, acquired_extent

BROKE_OFF = Rule("broke-off", MARK, "the scan broke off, so this image may lack data")
ENDED_EARLY = Rule(
    "ended-early",
    MARK,
    "the scan seems to have ended before this image was whole, so it lacks data",
    energy=0.003,  # of an image's, in the lines that are lost: about the NMSE that this would cause
    centre=2,  # lines on each side of k = 0 that any planned irregular sampling measures
    many_frames=8,  # a series this long may leave a frame's centre to its neighbours on purpose
    lent=0.25,  # of its lines: what a frame may lack if it has neighbours
)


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
    enough = (1 - ENDED_EARLY.lent if ending.has_neighbours else 1) * len(ending.longest)
    return len(ending.order) < enough and _begins(ending.longest, ending.order)


def stops_on_its_way_out(ending: Ending) -> bool:
    return bool(ending.lost_share > ENDED_EARLY.energy)


def opened_but_never_closed(ending: Ending) -> bool:
    """In linear order, the flag may have gone with a line that was removed to undersample the scan."""
    return ending.opened and not ending.in_linear_order


def leaves_holes_to_come_back_to(ending: Ending) -> bool:
    return ending.ragged_centre and not ending.in_linear_order


SIGNS: tuple[Callable[[Ending], bool], ...] = (
    stops_where_another_goes_on,
    stops_on_its_way_out,
    opened_but_never_closed,
    leaves_holes_to_come_back_to,
)


def was_cut(ending: Ending) -> Findings:
    sign = next((rule for rule in SIGNS if rule(ending)), None)
    value, threshold = (ending.lost_share, ENDED_EARLY.energy) if sign is stops_on_its_way_out else (None, None)
    return ENDED_EARLY.fire(value, threshold, place=f"it {sign.__name__.replace('_', ' ')}") if sign else ()


def early_end(arrival: Arrival, heads: Array, mask: Array, frame: int, lost: float, grid: Grid) -> Findings:
    """For one frame of a buffer's mask. `lost` is the buffer's `lost_share`."""
    kz, ky = grid.axes[:2]
    if kz.header_fits and ky.header_fits and mask[frame, kz.declared, ky.declared].any(axis=-1).all():
        return ()
    if (found := BROKE_OFF.when(arrival.broken_off)) or arrival.closed:
        return found
    opened = bool((heads["flags"] & np.uint64(Flag.FIRST_IN_SLICE.bit)).any())
    return was_cut(Ending(arrival.order, arrival.longest, opened, len(mask) > 1, lost, has_ragged_centre(mask, frame)))


def lost_share(
    frames: Sequence[Arrival], frame_of: Array, order: Array, rows: Array, energy: Array, grid: Grid
) -> float:
    """A buffer's `energy_beyond`, unless its frames have all ended. `order` sorts its readouts by their arrival."""
    announced = math.prod(axis.declared.stop - axis.declared.start for axis in grid.axes[:2])
    if all(frame.closed or (frame.zeros and frame.zeros + frame.readouts >= announced) for frame in frames):
        return 0.0
    # A cut may leave the last readout in a frame that lags behind the fullest.
    orders = order, order[frame_of[order] == np.bincount(frame_of).argmax()]
    return max(energy_beyond(rows[each], energy[each], grid.axes) for each in orders)


def has_ragged_centre(mask: Array, frame: int) -> bool:
    """Whether a frame of a buffer's mask lacks central lines that its neighbours cannot make up for."""
    sampled = mask[..., mask.shape[-1] // 2]  # (frame, kz, ky)
    in_all = _has_irregular_holes(np.asarray(sampled.any(axis=0)), ENDED_EARLY.centre)
    return in_all or (len(sampled) < ENDED_EARLY.many_frames and _has_irregular_holes(sampled[frame], 1))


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
