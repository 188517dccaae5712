"""Turns a bucket of Cartesian readouts into a buffer."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aloha_mri.corrections.oversampling import crop_readout, cropped_length, remove_oversampling
from aloha_mri.corrections.spikes.outshining import spiked_lines
from aloha_mri.data.calibration import Entries
from aloha_mri.data.finding import WARNING, Findings, Rule
from aloha_mri.data.kspace import Frame, KSpace
from aloha_mri.data.memory import check_memory
from aloha_mri.data.readouts import Readouts
from aloha_mri.fourier import Array, power_profile
from aloha_mri.mrd.layout import CHANCE_ZEROS, ZEROS_MISSING, Head
from aloha_mri.mrd.trajectory import TURNED
from aloha_mri.solver.encodings.echo_train import EchoTrain
from aloha_mri.solver.threads import share_out
from aloha_mri.sorting.bucket import Bucket, Numbered
from aloha_mri.sorting.checks import ZERO_LINES, check_frame, check_numbering
from aloha_mri.sorting.endings import early_end, lost_share
from aloha_mri.sorting.geometry import geometry
from aloha_mri.sorting.grid import Grid, lay_out
from aloha_mri.sorting.inventory import Inventory
from aloha_mri.sorting.repeats import disagreement
from aloha_mri.sorting.steps import BY_TRAJECTORY, STEPS, signed
from aloha_mri.sorting.trains import are_backward, find_echo_train, zigzags

ZERO_SAMPLES = Rule(
    "zero-samples",
    WARNING,
    "samples within lines are exactly zero in every coil; taking them as not measured",
    share=CHANCE_ZEROS,
)
BIPOLAR_TRAJECTORY = Rule(
    "bipolar-trajectory", WARNING, "the trajectory runs in both directions; no phase is corrected, so look for ghosts"
)
BAD_REFERENCE = Rule(
    "bad-reference", WARNING, "the reference lines are not a full block from the same coils, so they are not used"
)


class Placing(NamedTuple):
    centres: tuple[int | None, ...]  # the user's counters at kz and ky = 0
    is_epi: bool  # by the header
    crop: bool  # whether a volume may lose its readout oversampling here, so that it is never held with it
    limit: int  # of a buffer's bytes


def assemble(bucket: Bucket, placing: Placing, calibration: Entries) -> KSpace:
    encoding, frame_of, (readouts, steps) = bucket.encoding, bucket.frame_of, bucket.lines
    is_volume = bool(np.ptp(steps[:, 0]))
    BY_TRAJECTORY.when((steps[:, 1] != signed(readouts.heads["idx"][STEPS[1]].astype(int))).any())
    if not is_volume and readouts.nbytes <= placing.limit:  # a volume is read twice rather than held twice
        readouts = readouts.loaded()
    inventory = Inventory.of(Numbered(readouts, steps))
    kept, spikes = _without_spikes(inventory, bucket, placing.is_epi)
    inventory, frame_of, readouts = inventory[kept], frame_of[kept], readouts if kept.all() else readouts[kept]

    grid = lay_out(inventory, bucket, placing.centres, calibration)
    shape = (inventory.coils, len(bucket.frames), *grid.shape)
    check_memory("a k-space buffer (coils, frames, kz, ky, kx)", shape, placing.limit)
    rows = inventory.steps + [axis.shift for axis in grid.axes[:2]]  # (readout, kz and ky)
    fov, recon = geometry(grid, encoding)
    is_epi = placing.is_epi or bool(zigzags(inventory.heads[frame_of == 0]))
    has_holes = encoding.description == ZEROS_MISSING
    if not has_holes and not is_epi and (found := ZERO_SAMPLES.above(inventory.zero_share, ZERO_SAMPLES.share)):
        has_holes, grid.findings = True, [*grid.findings, *found]
    # Cropping would hide which samples are zero, and needs all readouts to cover the same columns.
    alike = not (has_holes or np.ptp(inventory.heads["number_of_samples"]) or np.ptp(grid.starts))
    crops = placing.crop and is_volume and len(bucket.frames) == 1 and alike
    width = cropped_length(shape[-1], fov[2], recon.fov[2]) if crops else shape[-1]
    data, counts, energy = _fill(readouts, shape, (frame_of, *rows.T), grid.starts, width)
    inventory = inventory if energy is None else replace(inventory, energy=energy)
    if has_holes and data.any():
        counts *= data.any(axis=0)
    mask = counts > 0
    extent = grid.extent_of(mask)
    grid.findings += check_numbering(inventory, rows, mask, grid, encoding)

    train = find_echo_train(inventory.heads, (frame_of, *rows.T), mask.shape[:3]) if is_epi else None
    lost = lost_share(bucket.frames, frame_of, np.argsort(readouts.places["offset"]), rows, inventory.energy, grid)
    frames = []
    for index, arrival in enumerate(bucket.frames):
        own, own_rows = inventory[frame_of == index], rows[frame_of == index]
        frame = Frame(_central_head(own, own_rows, grid), arrival.wanted).found(*ZERO_LINES.when(arrival.zeros))
        frames.append(
            frame.found(
                *spikes[index],
                *disagreement(own, own_rows, data[:, index], counts[index]),
                *BIPOLAR_TRAJECTORY.when(not is_epi and np.ptp(own.heads["flags"] & np.uint64(TURNED))),
                *check_frame(own, train is not None),
                *early_end(arrival, own.heads, mask, index, lost, grid),
            )
        )
    averages = float(counts.sum(dtype=np.int64) / mask.sum())
    buffer = KSpace(data, mask, extent, tuple(frames), fov, recon, averages=averages, encoding=train)
    buffer = buffer.found(*grid.findings).with_frames(frames)
    if bucket.reference and (buffer.has_gaps or train):
        buffer = _with_reference(buffer, bucket.reference, placing.limit)
    return buffer if width == shape[-1] else crop_readout(buffer)


def _without_spikes(inventory: Inventory, bucket: Bucket, is_epi: bool) -> tuple[Array, list[Findings]]:
    """Which readouts to keep, and each frame's findings."""
    (kz, ky), frame_of, head = inventory.steps.T, bucket.frame_of, inventory.heads[inventory.energy.argmax()]
    is_volume, length, stated = bool(np.ptp(kz)), int(head["number_of_samples"]), int(head["center_sample"])
    centre = np.array([*map(bucket.encoding.centre, STEPS), stated if 0 < stated < length else length // 2])
    lines = np.column_stack([kz if is_volume else frame_of, ky])
    spiked = spiked_lines(inventory.power, lines, centre, is_volume, is_epi)
    kept = ~np.isin(np.arange(len(ky)), list(spiked))
    kept |= np.bincount(frame_of, kept)[frame_of] == 0  # a frame needs a readout, if only to be marked
    left_out = (np.flatnonzero(~kept & (frame_of == index)).tolist() for index in range(len(bucket.frames)))
    return kept, [tuple(finding for row in rows for finding in spiked[row]) for rows in left_out]


def _fill(
    readouts: Readouts, shape: Sequence[int], places: Sequence[Array], starts: Array, width: int
) -> tuple[Array, Array, Array | None]:
    """The mean of the samples at each position of (coil, ..., kx), and their count.

    With a smaller `width` the samples lose their oversampling, and each readout's remaining energy is given too.
    """
    data, counts = np.zeros((*shape[:-1], width), np.complex64), np.zeros(shape[1:], np.uint16)
    energy = np.zeros(len(readouts)) if width < shape[-1] else None
    is_repeated = len(np.unique(np.ravel_multi_index(tuple(places), shape[1:-1]))) < len(readouts)

    def place(span: slice) -> None:
        lines, lengths = readouts[span].loaded().samples, readouts.heads["number_of_samples"][span].tolist()
        if energy is not None:
            lines = _cropped(np.asarray(lines), starts[0], shape[-1], width)
            energy[span] = power_profile(lines).sum(axis=1)
        rows = np.column_stack([own[span] for own in (starts, *places)]).tolist()
        for samples, length, (start, *row) in zip(lines, lengths, rows, strict=True):
            columns = slice(start, start + length)
            counts[*row, columns] += 1
            target = data[:, *row, columns if energy is None else slice(None)]
            target[...] = target + samples if is_repeated else samples

    share_out(place, readouts.spans(), 0 if is_repeated else data.size)
    if is_repeated:
        data /= np.maximum(counts if energy is None else counts.max(axis=-1, keepdims=True), 1).astype(np.float32)
    return data, counts, energy


def _cropped(lines: Array, start: int, size: int, width: int) -> Array:
    """(readout, coil, sample), from column `start` of a grid of that `size`."""
    margins = start, size - start - lines.shape[-1]
    return remove_oversampling(np.pad(lines, [(0, 0), (0, 0), margins]) if any(margins) else lines, width)


def _with_reference(buffer: KSpace, lines: Numbered, limit: int) -> KSpace:
    """Add separate calibration lines, as the full block that they form."""
    readouts = lines.readouts.loaded()
    inventory = Inventory.of(Numbered(readouts, lines.steps))
    rows = [steps - steps.min() for steps in inventory.steps.T]
    size, starts = inventory.columns(0)
    shape = (inventory.coils, *(int(row.max()) + 1 for row in rows), size)
    check_memory("a block of reference lines", shape, limit)
    block, counts, _ = _fill(readouts, shape, rows, starts, size)
    measured = counts.any(axis=(0, 1))
    if inventory.coils != len(buffer.data) or not counts[..., measured].all():
        return buffer.found(*BAD_REFERENCE.fire())
    if (
        isinstance(buffer.encoding, EchoTrain)
        and (backward := are_backward(inventory.heads)).any()
        and not backward.all()
    ):
        by_line = np.zeros(shape[1:3], bool)
        by_line[*(row[backward] for row in rows)] = True
        buffer = replace(buffer, encoding=replace(buffer.encoding, reference_backward=by_line))
    return replace(buffer, reference=block[..., measured])


def _central_head(inventory: Inventory, rows: Array, grid: Grid) -> Head:
    distance = np.hypot(*(rows - [axis.size // 2 for axis in grid.axes[:2]]).T)
    return inventory.heads[np.lexsort((inventory.heads["acquisition_time_stamp"], distance))[0]].copy()
