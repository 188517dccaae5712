"""Turns waiting readouts into arrays."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from aloha_mri.corrections.oversampling import cropped_length
from aloha_mri.data.kspace import Frame, KSpace
from aloha_mri.data.memory import check_memory
from aloha_mri.fourier import Array
from aloha_mri.mrd import Acquisition, Flag
from aloha_mri.mrd.header import Encoding
from aloha_mri.mrd.layout import ZEROS_MISSING, Head
from aloha_mri.mrd.trajectory import TURNED
from aloha_mri.sorting.emptied import emptied_lines
from aloha_mri.sorting.endings import Ending, energy_beyond, has_ragged_centre, was_cut
from aloha_mri.sorting.geometry import geometry
from aloha_mri.sorting.grid import Grid, lay_out
from aloha_mri.sorting.inventory import Inventory
from aloha_mri.sorting.misnumbered import misnumbered
from aloha_mri.sorting.placement import acquired_extent
from aloha_mri.sorting.repeats import disagreement
from aloha_mri.sorting.spikes import spiked
from aloha_mri.sorting.spool import Lines, Spool
from aloha_mri.sorting.trains import are_backward, find_trains, zigzags
from aloha_mri.sorting.unencoded import unencoded_lines
from aloha_mri.sorting.volume import ExpectedVolume, Layout, Volume

BROKE_OFF = "the scan broke off, so this image may lack data"
ENDED_EARLY = "the scan seems to have ended before this image was whole, so it lacks data"
ALL_ZERO = "every line of this image is zero, so nothing in it was measured"

_PAST_CENTRE = 3  # the fewest lines on the short side from which a phase can be told
_SAME_PLACE_MM = 1.0
_SAME_DIRECTION = 0.1  # motion correction turns a slice by less


@dataclass(frozen=True)
class Source:
    """One frame's readouts, and how they ended."""

    lines: Lines
    embedded: list[Lines]  # calibration lines that are samples of it too
    wanted: bool
    zeros: int  # readouts that are all zero, which are not among `lines`
    closed: bool  # by an end flag
    broken_off: bool  # the sender went away before it was finished
    longest: Lines  # the scan's image with the most readouts


def fill(
    lines: Iterator[Acquisition], shape: Sequence[int], places: Sequence[Array], starts: Array
) -> tuple[Array, Array]:
    """The mean of the samples at each position of (coil, ..., kx), and their count."""
    data, counts = np.zeros(shape, np.complex64), np.zeros(shape[1:], np.uint16)
    for line, start, *place in zip(lines, starts.tolist(), *(each.tolist() for each in places), strict=True):
        where = (*place, slice(start, start + line.data.shape[1]))
        data[:, *where] += line.data
        counts[where] += 1
    if counts.max() > 1:
        data /= np.maximum(counts, 1).astype(np.float32)
    return data, counts


def assemble(
    spool: Spool,
    sources: Sequence[Source],
    encoding: Encoding,
    hints: dict[str, int],
    forced: dict[str, int | None],
    limit: int,
    crop: bool,
    expected: ExpectedVolume | None,
    epi: bool,
    keeps_spikes: bool,
) -> KSpace:
    """`hints` and `forced` are the centres that `lay_out` takes. `epi` is the header's word.

    With `crop`, a volume's data come back narrowed, and `crop_readout` must follow.
    """
    by_frame = [(frame, lines) for frame, source in enumerate(sources) for lines in (source.lines, *source.embedded)]
    groups = [lines for _, lines in by_frame]
    frame_of = np.concatenate([np.full(len(lines.offsets), frame) for frame, lines in by_frame])
    offsets = np.concatenate([np.array(lines.offsets) for lines in groups])
    inventory = Inventory.of(spool, groups, encoding)
    kept = ~spiked(inventory, frame_of, encoding) | keeps_spikes
    kept |= np.bincount(frame_of, kept)[frame_of] == 0  # a frame needs a readout, if only to be marked
    had_spike = np.bincount(frame_of, ~kept) > 0
    inventory, frame_of, offsets = inventory[kept], frame_of[kept], offsets[kept]

    grid = lay_out(inventory, encoding, hints, forced)
    shape = (inventory.coils, len(sources), *grid.shape)
    check_memory("a k-space buffer (coils, frames, kz, ky, kx)", shape, limit)
    rows = inventory.steps + [axis.shift for axis in grid.axes[:2]]  # (readout, kz and ky)
    fov, recon = geometry(grid, encoding)
    lines = compress(spool.read(*groups), kept)
    volume = expected.take() if expected else None
    is_epi = epi or zigzags(inventory.heads[frame_of == 0])
    said_to_have_holes = encoding.description == ZEROS_MISSING
    has_holes = said_to_have_holes or (inventory.has_holes and not is_epi)
    image_fov = recon.fov[2] if crop and not has_holes else fov[2]  # cropping would hide which samples are zero
    if layout := _volume_layout(inventory, grid, len(sources), fov[2], image_fov):
        if not (volume and volume.holds(layout, offsets, rows)):
            volume = None  # its memory first
            volume = Volume(layout)
            for offset, line, (kz, ky) in zip(offsets.tolist(), lines, rows.tolist(), strict=True):
                volume.add(offset, line, kz, ky)
        data, counts = volume.finish()
        inventory = replace(inventory, energy=volume.energies(offsets))
    else:
        volume = None
        data, counts = fill(lines, shape, (frame_of, *rows.T), grid.starts)
    if has_holes and data.any():
        counts *= data.any(axis=0)
        if not said_to_have_holes:
            grid.warnings.append("samples within lines are exactly zero in every coil; taking them as not measured")
    mask = counts > 0
    extent = tuple(
        acquired_extent(np.asarray(mask.any(axis=tuple({0, 1, 2, 3} - {index}))), axis.declared)
        for index, axis in enumerate(grid.axes, start=1)
    )
    check_coverage(grid, extent)
    for doubt in misnumbered(inventory, rows, mask, grid, encoding):
        grid.doubt(doubt)
    arrival = np.argsort(offsets)
    all_ended = all(source.closed or _is_padded_to_its_end(source, grid) for source in sources)
    # A cut may leave the last readout in a frame that lags behind the fullest.
    orders = () if all_ended else (arrival, arrival[frame_of[arrival] == np.bincount(frame_of).argmax()])
    lost_share = max((energy_beyond(rows[order], inventory.energy[order], grid.axes) for order in orders), default=0.0)

    trains = find_trains(inventory.heads, (frame_of, *rows.T), mask.shape[:3]) if is_epi else None
    frames = []
    for index, source in enumerate(sources):
        own, own_rows = inventory[frame_of == index], rows[frame_of == index]
        frame = Frame(_central_head(own, own_rows, grid), source.wanted)
        if source.zeros:
            frame = frame.warned("some lines are exactly zero in every coil; taking them as not measured")
        if had_spike[index]:
            frame = frame.warned("a spike outshines the echo; taking its line as not measured")
        if found := disagreement(own, own_rows, data[:, index], counts[index]):
            frame = frame.warned(found.warning, reliable=found.reliable)
        if not is_epi and len(np.unique(own.heads["flags"] & np.uint64(TURNED))) > 1:
            frame = frame.warned("the trajectory runs in both directions; no phase is corrected, so look for ghosts")
        doubts = [*foreign_lines(own.heads, trains is not None), *unencoded_lines(own), *emptied_lines(own)]
        if not own.energy.any():  # its neighbours would make it look measured
            doubts.append(ALL_ZERO)
        if not _is_whole(mask[index], grid):
            doubts += _early_end(source, own, mask, index, lost_share, encoding)
        frames.append(frame.warned(*doubts, reliable=not doubts))
    averages = float(counts.sum(dtype=np.int64) / mask.sum())
    buffer = KSpace(data, mask, extent, tuple(frames), fov, recon, averages=averages, trains=trains)
    return buffer.warned(*dict.fromkeys(grid.warnings), reliable=grid.reliable).with_frames(frames)


def _volume_layout(inventory: Inventory, grid: Grid, frames: int, fov: float, image_fov: float) -> Layout | None:
    """For a 3-D buffer whose readouts all cover the same columns, as they nearly always do."""
    lengths = inventory.heads["number_of_samples"]
    if frames > 1 or grid.shape[0] == 1 or np.ptp(lengths) or np.ptp(grid.starts):
        return None
    width = cropped_length(grid.shape[2], fov, image_fov)
    return Layout(inventory.coils, grid.shape, int(grid.starts[0]), int(lengths[0]), width)


def with_reference(buffer: KSpace, spool: Spool, lines: Lines, encoding: Encoding, limit: int) -> KSpace:
    """Add separate calibration lines, as the full block that they form."""
    inventory = Inventory.of(spool, [lines], encoding)
    rows = [steps - steps.min() for steps in inventory.steps.T]
    size, starts = inventory.columns(0)
    shape = (inventory.coils, *(int(row.max()) + 1 for row in rows), size)
    check_memory("a block of reference lines", shape, limit)
    block, counts = fill(spool.read(lines), shape, rows, starts)
    measured = counts.any(axis=(0, 1))
    if inventory.coils != len(buffer.data) or not counts[..., measured].all():
        return buffer.warned("the reference lines are not a full block from the same coils, so they are not used")
    if buffer.trains and (backward := are_backward(inventory.heads)).any() and not backward.all():
        by_line = np.zeros(shape[1:3], bool)
        by_line[*(row[backward] for row in rows)] = True
        buffer = replace(buffer, trains=buffer.trains._replace(reference_backward=by_line))
    return replace(buffer, reference=block[..., measured])


def check_coverage(grid: Grid, extent: Sequence[slice]) -> None:
    for label, axis, covered in zip(("partitions", "lines"), grid.axes, extent, strict=False):
        count, declared = covered.stop - covered.start, axis.declared.stop - axis.declared.start
        short_side = min(axis.size // 2 - covered.start, covered.stop - 1 - axis.size // 2)
        if short_side < min(_PAST_CENTRE, axis.size // 8):
            grid.doubt(f"the {label} stop short of the centre of k-space; the scan is probably incomplete")
        elif count < 0.95 * declared - 1:
            grid.warnings.append(f"the header announces {declared} {label}, but the data span only {count}")


def _central_head(inventory: Inventory, rows: Array, grid: Grid) -> Head:
    distance = np.hypot(*(rows - [axis.size // 2 for axis in grid.axes[:2]]).T)
    return inventory.heads[np.lexsort((inventory.heads["acquisition_time_stamp"], distance))[0]].copy()


def _is_padded_to_its_end(source: Source, grid: Grid) -> bool:
    announced = math.prod(axis.declared.stop - axis.declared.start for axis in grid.axes[:2])
    return source.zeros > 0 and source.zeros + len(source.lines.offsets) >= announced


def _is_whole(mask: Array, grid: Grid) -> bool:
    """Whether a frame holds every line that the header announces."""
    kz, ky = grid.axes[:2]
    return kz.header_fits and ky.header_fits and bool(mask[kz.declared, ky.declared].any(axis=-1).all())


def _early_end(
    source: Source, inventory: Inventory, mask: Array, frame: int, lost_share: float, encoding: Encoding
) -> Iterator[str]:
    if source.broken_off:
        yield BROKE_OFF
    elif not source.closed:
        opened = bool((inventory.heads["flags"] & np.uint64(Flag.FIRST_IN_SLICE.bit)).any())
        orders = source.lines.order(encoding), source.longest.order(encoding)
        ragged = has_ragged_centre(mask, frame)
        if was_cut(Ending(*orders, opened, len(mask) > 1, lost_share, ragged)):
            yield ENDED_EARLY


def foreign_lines(heads: Array, both_directions: bool) -> Iterator[str]:
    """`both_directions` says that the lines may run either way."""

    def differ(tolerance: float, *fields: str) -> bool:
        return any(np.ptp(heads[field], axis=0).max() > tolerance for field in fields)

    if not both_directions and len(set(are_backward(heads).tolist())) > 1:
        yield "the lines of one image were read in both directions and are not phase-corrected; expect ghosts"
    moved = differ(_SAME_PLACE_MM, "position", "patient_table_position")
    if moved or differ(_SAME_DIRECTION, "phase_dir", "slice_dir"):
        yield "the lines of one image come from different positions or directions; check the readouts' slice counter"
