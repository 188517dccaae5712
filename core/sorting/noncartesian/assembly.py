"""Turns waiting readouts off the grid into a buffer: their samples, and the k-space that gridding makes of them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aloha_mri.data.kspace import Frame, KSpace
from aloha_mri.data.memory import check_memory
from aloha_mri.fourier import Array
from aloha_mri.mrd import Acquisition
from aloha_mri.mrd.header import Encoding, Space
from aloha_mri.mrd.messages import Meta
from aloha_mri.mrd.trajectory import path_of
from aloha_mri.sorting.assembly import BROKE_OFF, ENDED_EARLY, Source, check_coverage, foreign_lines
from aloha_mri.sorting.endings import MUCH_ENERGY, energy_beyond
from aloha_mri.sorting.geometry import geometry
from aloha_mri.sorting.grid import Grid, add_axis
from aloha_mri.sorting.inventory import Inventory
from aloha_mri.sorting.noncartesian.planes import sort_into_planes
from aloha_mri.sorting.noncartesian.spikes import without_spikes
from aloha_mri.sorting.noncartesian.tracing import Choices, Readouts, Tracer, Traces
from aloha_mri.sorting.placement import Axis, acquired_extent
from aloha_mri.sorting.spool import Spool
from aloha_mri.sorting.steps import STEPS
from aloha_mri.trajectories.columns import Column, third_column

_INTERPOLATED = 0.8  # a trajectory that reaches less of the image's matrix is solved on a smaller grid


class OffGridAssembler:
    """For one encoding space of one measurement."""

    def __init__(self, spool: Spool, encoding: Encoding, choices: Choices, centre: int | None, limit: int) -> None:
        """`centre` is the user's partition at kz = 0."""
        self._spool, self._encoding, self._choices, self._centre, self._limit = spool, encoding, choices, centre, limit
        self._tracer = Tracer(encoding, choices)
        self._hints: dict[str, int] = {}
        self._shape: tuple[int, int] | None = None

    def assemble(self, sources: Sequence[Source], keeps_spikes: bool) -> KSpace:
        groups, encoding, grid = [source.lines for source in sources], self._encoding, Grid()
        inventory = Inventory.of(self._spool, groups, encoding)
        coils = inventory.coils
        check_memory(
            "a buffer's samples (coils, samples)", (coils, inventory.heads["number_of_samples"].sum()), self._limit
        )
        lines = list(self._spool.read(*groups))
        frame_of = np.repeat(np.arange(len(groups)), [len(group.offsets) for group in groups])
        partitions = np.concatenate([group.steps(encoding)[:, 0] for group in groups])
        partitions = _partitions(lines, partitions, encoding, self._choices.third_column, grid)
        add_axis(grid, 0, partitions, inventory.energy, encoding, self._hints, self._centre)
        numbers = np.concatenate([np.array(group.numbers, int) for group in groups])
        traces = self._tracer.trace(Readouts(lines, frame_of, partitions, numbers))
        traces, spiked = (traces, []) if keeps_spikes else without_spikes(traces)

        shape = self._shape = self._shape or _grid_shape(traces)
        grid.axes += [Axis(size, 0, slice(0, size), True) for size in shape]
        check_memory("a k-space buffer (coils, frames, kz, ky, kx)", (coils, len(groups), *grid.shape), self._limit)
        fov, recon = geometry(grid, _as_traced(encoding, traces))
        rows = partitions + grid.axes[0].shift
        samples = sort_into_planes(traces, frame_of, rows)
        data, mask = samples.gridded(len(groups), grid.shape), samples.visited(len(groups), grid.shape)
        covered = acquired_extent(np.asarray(mask.any(axis=(0, 2, 3))), grid.axes[0].declared)
        extent = (covered, *(axis.declared for axis in grid.axes[1:]))
        check_coverage(grid, extent)

        off_centre = np.abs(rows - grid.shape[0] // 2)
        frames = []
        for index, source in enumerate(sources):
            own = frame_of == index
            lost = energy_beyond(np.outer(rows[own], (1, 0)), inventory.energy[own], grid.axes)
            frames.append(_frame(source, inventory.heads[own], off_centre[own], lost, encoding))
        for index in set(frame_of[spiked].tolist()):
            frames[index] = frames[index].warned("a spike outshines the echo; taking its samples as not measured")
        buffer = KSpace(data, mask, extent, tuple(frames), fov, recon, samples=samples.behind(data))
        buffer = buffer.noted(AlohaTrajectory=traces.shape)
        if traces.delays:
            figures = [f"{value:z.3f}" for value in traces.delays]
            found: Meta = {"AlohaGradientDelays": figures[:3], "AlohaEddyPhases": figures[3:]}
            buffer = replace(buffer, meta=buffer.meta | found)
        warnings = dict.fromkeys((*traces.scale.warnings, *grid.warnings, *traces.doubts))
        return buffer.warned(*warnings, reliable=grid.reliable and not traces.doubts).with_frames(frames)


def _partitions(
    lines: Sequence[Acquisition], counted: Array, encoding: Encoding, column: Column | None, grid: Grid
) -> Array:
    """Each readout's partition: by the trajectory's kz, which outranks the counters."""
    stored = [path for line in lines if (path := path_of(line)) is not None]
    if len(stored) < len(lines):
        return counted
    steps, warnings = third_column(stored, column, encoding.encoded.matrix[0], bool(np.ptp(counted)))
    grid.warnings += warnings
    return counted if steps is None else steps + encoding.centre(STEPS[0])


def _grid_shape(traces: Traces) -> tuple[int, int]:
    """(ky, kx): the image's matrix, unless that is interpolated."""
    radius = max(float(np.hypot(*(path / traces.scale.matrix).T).max()) for path in traces.paths)
    share = 2 * radius if 2 * radius < _INTERPOLATED else 1
    nx, ny = (min(size, max(4, 2 * math.ceil(share * size / 2 - 0.01))) for size in traces.scale.matrix.tolist())
    return ny, nx


def _as_traced(encoding: Encoding, traces: Traces) -> Encoding:
    """The header's z, with the plane that the trajectory was scaled to."""
    matrix, fov = traces.scale.matrix[::-1].tolist(), traces.scale.fov[::-1].tolist()
    encoded, recon = (Space((old.matrix[0], *matrix), (old.fov[0], *fov)) for old in (encoding.encoded, encoding.recon))
    return replace(encoding, encoded=encoded, recon=recon)


def _frame(source: Source, heads: Array, off_centre: Array, lost_share: float, encoding: Encoding) -> Frame:
    """Gaps in the plane are for the solver to judge, whatever left them. `lost_share` is that of partitions."""
    frame = Frame(heads[off_centre.argmin()].copy(), source.wanted)
    if source.zeros:
        frame = frame.warned("some lines are exactly zero in every coil; taking them as not measured")
    doubts = list(foreign_lines(heads, both_directions=True))
    limit = encoding.limits.get(STEPS[1])
    is_whole = limit and len(heads) >= limit.count * max(1, encoding.encoded.matrix[0])
    if source.broken_off and not is_whole:
        doubts.append(BROKE_OFF)
    elif not source.closed and lost_share > MUCH_ENERGY:
        doubts.append(ENDED_EARLY)
    return frame.warned(*doubts, reliable=not doubts)
