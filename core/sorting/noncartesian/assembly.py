"""Turns waiting non-Cartesian readouts into a buffer: their samples, and the k-space that gridding makes of them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aloha_mri.corrections.spikes.outshining import without_spikes
from aloha_mri.data.calibration import Calibration
from aloha_mri.data.finding import CHOICE, Rule
from aloha_mri.data.kspace import Frame, KSpace
from aloha_mri.data.memory import check_memory
from aloha_mri.fourier import Array
from aloha_mri.mrd import Acquisition
from aloha_mri.mrd.header import EncodingSpace, Space
from aloha_mri.mrd.messages import Meta
from aloha_mri.mrd.trajectory import path_of
from aloha_mri.sorting.assembly import Placing
from aloha_mri.sorting.bucket import Arrival, Bucket, Numbered
from aloha_mri.sorting.checks import ZERO_LINES, mixed_positions
from aloha_mri.sorting.endings import BROKE_OFF, ENDED_EARLY, energy_beyond
from aloha_mri.sorting.geometry import geometry
from aloha_mri.sorting.grid import Grid
from aloha_mri.sorting.inventory import Inventory
from aloha_mri.sorting.noncartesian.planes import sort_into_planes
from aloha_mri.sorting.noncartesian.tracing import Choices, Interleaves, Tracer, Trajectory
from aloha_mri.sorting.placement import Axis
from aloha_mri.sorting.steps import STEPS
from aloha_mri.trajectories.columns import Column, third_column

INTERPOLATED = Rule(
    "trajectory-interpolated",
    CHOICE,
    "the trajectory reaches only {value:.0%} of the image's matrix, so it is solved on a smaller grid and interpolated",
    share=0.8,
)


def assemble_non_cartesian(bucket: Bucket, placing: Placing, choices: Choices, calibration: Calibration) -> KSpace:
    (readouts, steps), frame_of, encoding, grid = bucket.lines, bucket.frame_of, bucket.encoding, Grid()
    assert bucket.numbers is not None
    sizes = readouts.heads["active_channels"].max(), readouts.heads["number_of_samples"].sum()
    check_memory("a buffer's samples (coils, samples)", sizes, placing.limit)
    readouts = readouts.loaded()
    inventory, lines, count = Inventory.of(Numbered(readouts, steps)), list(readouts.lines()), len(bucket.frames)
    coils, partitions = inventory.coils, _partitions(lines, steps[:, 0], encoding, choices.third_column, grid)
    grid.add_axis(partitions, inventory.energy, bucket, placing.centres[0], calibration.scan)
    tracer = Tracer(encoding, choices, bucket.key.grid, calibration)
    trajectory = tracer.trace(Interleaves(lines, frame_of, partitions, bucket.numbers))
    kept, paths, spikes, doubts = without_spikes(trajectory.data, trajectory.paths)
    trajectory = trajectory._replace(data=kept, paths=paths)

    shape = calibration.scan.settle(("grid", bucket.key.grid), lambda: _grid_shape(trajectory))
    grid.axes += [Axis(size, 0, slice(0, size), True) for size in shape]
    check_memory("a k-space buffer (coils, frames, kz, ky, kx)", (coils, count, *grid.shape), placing.limit)
    fov, recon = geometry(grid, _as_traced(encoding, trajectory))
    rows = partitions + grid.axes[0].shift
    samples = sort_into_planes(trajectory, frame_of, rows)
    data, mask = samples.gridded(count, grid.shape), samples.visited(count, grid.shape)
    extent = grid.extent_of(mask, axes=1)

    off_centre = np.abs(rows - grid.shape[0] // 2)
    frames = []
    for index, arrival in enumerate(bucket.frames):
        own = frame_of == index
        lost = energy_beyond(np.outer(rows[own], (1, 0)), inventory.energy[own], grid.axes)
        frames.append(_frame(arrival, inventory.heads[own], off_centre[own], lost, encoding))
    for row, findings in spikes.items():
        frames[frame_of[row]] = frames[frame_of[row]].found(*findings)
    buffer = KSpace(data, mask, extent, tuple(frames), fov, recon, encoding=samples)
    buffer = buffer.noted(AlohaTrajectory=trajectory.shape)
    if trajectory.delays:
        figures = [f"{value:z.3f}" for value in trajectory.delays]
        found: Meta = {"AlohaGradientDelays": figures[:3], "AlohaEddyPhases": figures[3:]}
        buffer = replace(buffer, meta=buffer.meta | found)
    return buffer.found(*trajectory.scale.findings, *grid.findings, *doubts).with_frames(frames)


def _partitions(
    lines: Sequence[Acquisition], counted: Array, encoding: EncodingSpace, column: Column | None, grid: Grid
) -> Array:
    """Each readout's partition: by the trajectory's kz, which outranks the counters."""
    stored = [path for line in lines if (path := path_of(line)) is not None]
    if len(stored) < len(lines):
        return counted
    steps, findings = third_column(stored, column, encoding.encoded.matrix[0], bool(np.ptp(counted)))
    grid.findings += findings
    return counted if steps is None else steps + encoding.centre(STEPS[0])


def _grid_shape(trajectory: Trajectory) -> tuple[int, int]:
    """(ky, kx): the image's matrix, unless that is interpolated."""
    radius = max(float(np.hypot(*(path / trajectory.scale.matrix).T).max()) for path in trajectory.paths)
    share = 2 * radius if INTERPOLATED.below(2 * radius, INTERPOLATED.share) else 1
    nx, ny = (min(size, max(4, 2 * math.ceil(share * size / 2 - 0.01))) for size in trajectory.scale.matrix.tolist())
    return ny, nx


def _as_traced(encoding: EncodingSpace, trajectory: Trajectory) -> EncodingSpace:
    """The header's z, with the plane that the trajectory was scaled to."""
    matrix, fov = trajectory.scale.matrix[::-1].tolist(), trajectory.scale.fov[::-1].tolist()
    encoded, recon = (Space((old.matrix[0], *matrix), (old.fov[0], *fov)) for old in (encoding.encoded, encoding.recon))
    return replace(encoding, encoded=encoded, recon=recon)


def _frame(arrival: Arrival, heads: Array, off_centre: Array, lost_share: float, encoding: EncodingSpace) -> Frame:
    """Gaps in the plane are for the solver to judge, whatever left them. `lost_share` is that of partitions."""
    limit = encoding.limits.get(STEPS[1])
    is_whole = limit and len(heads) >= limit.count * max(1, encoding.encoded.matrix[0])
    cut = () if arrival.closed else ENDED_EARLY.above(lost_share, ENDED_EARLY.energy)
    return Frame(heads[off_centre.argmin()].copy(), arrival.wanted).found(
        *ZERO_LINES.when(arrival.zeros),
        *mixed_positions(heads),
        *BROKE_OFF.when(arrival.broken_off and not is_whole) or cut,
    )
