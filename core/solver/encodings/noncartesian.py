"""Samples along a trajectory, in one plane or a stack of them.

The buffer's data are their gridding, and its mask the cells that they visit. The solver works from the samples.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aloha_mri.data.encoding import Box, Encoding, Noise
from aloha_mri.data.finding import MARK, WARNING, Findings, Rule
from aloha_mri.errors import InputError, UnsupportedError
from aloha_mri.fourier import Array, to_kspace
from aloha_mri.solver.backend import Tensor, namespace, zeros
from aloha_mri.solver.completion import Completion, joined
from aloha_mri.solver.encodings.trajectory import coverage
from aloha_mri.solver.encodings.trajectory.cells import visited, visited_share
from aloha_mri.solver.encodings.trajectory.plane import Plane
from aloha_mri.solver.options import Options
from aloha_mri.solver.planning import Plan
from aloha_mri.solver.rim import outermost
from aloha_mri.solver.survey import survey_trajectory
from aloha_mri.solver.windows import by_windows

GRIDDED = Rule(
    "gridded",
    MARK,
    "the scan is undersampled and was only gridded, so it has streaks or swirls; use the aloha chain",
    # The share of cells that may be missed. Gaps near the centre fold the object over; further out they leave streaks.
    missed=0.2,
    missed_at_centre=0.05,
    centre=0.3,  # of the radius
)
_ONLY_GRIDDED = "the non-Cartesian samples are only gridded: {error}"
UNSOLVABLE = Rule("unsolvable-trajectory", WARNING, _ONLY_GRIDDED)
UNSOLVABLE_GAPS = Rule("unsolvable-trajectory-has-gaps", MARK, _ONLY_GRIDDED)

_PICTURE = 384, 384  # pixels
_ROUNDING = 1e-4  # of the largest value: coils that are mixed before gridding, or after it, differ by less


@dataclass(frozen=True, eq=False)
class NonCartesian(Encoding):
    """As many planes as partitions were measured, each with all of the buffer's frames. A plan or a job has one."""

    planes: tuple[Plane, ...]
    partitions: tuple[int, ...] = (0,)  # the rows of kz that were measured
    transformed: bool = False  # the planes are the partitions' transform along kz, which needs one trajectory for all

    plain = "gridded"
    gaps_left = GRIDDED

    def gridded(self, frames: int, shape: Sequence[int]) -> Array:
        """(coil, frame, kz, ky, kx), by density weights. `shape` is the last three."""
        data = np.zeros((len(self.planes[0].samples), frames, *shape), np.complex64)
        for row, plane in zip(self.partitions, self.planes, strict=True):
            data[:, : plane.frames, row] = plane.gridded((shape[1], shape[2]))
        self.to_partitions(data)
        return data

    def to_partitions(self, data: Array) -> None:
        """In place, on (coil, frame, kz, ky, kx) that holds each plane at its partition's row."""
        for place in np.ndindex(data.shape[:2]) if self.transformed else ():
            data[place][list(self.partitions)] = to_kspace(data[place][list(self.partitions)], (0,))

    def of_frame(self, index: int) -> Self:
        return replace(self, planes=tuple(plane.only(index) for plane in self.planes))

    def adjoint(self, data: Array, mask: Array, frame: int) -> Array:
        return self.of_frame(frame).gridded(1, mask.shape[1:])[:, 0]

    def is_adjoint(self, data: Array) -> bool:
        if self.partitions[-1] >= data.shape[2] or any(plane.frames > data.shape[1] for plane in self.planes):
            return False
        own = self.gridded(data.shape[1], data.shape[2:])
        rounding = _ROUNDING * np.nan_to_num(np.abs(own)).max()
        return own.shape == data.shape and np.allclose(data, own, rtol=0, atol=rounding, equal_nan=True)

    def mixed(self, matrix: Array) -> Self:
        if len(self.planes[0].samples) != matrix.shape[1]:  # a plug-in has changed the data's coils alone
            return self
        planes = (replace(plane, samples=matrix.astype(np.complex64) @ plane.samples) for plane in self.planes)
        return replace(self, planes=tuple(planes))

    def with_noise(self, data: Array, mask: Array, noise: Noise) -> tuple[Array, Self]:
        planes = (replace(plane, samples=plane.samples + noise(plane.samples.shape)) for plane in self.planes)
        noisy = replace(self, planes=tuple(planes))
        return noisy.gridded(len(mask), mask.shape[1:]), noisy

    def rim_covariance(self, data: Array, mask: Array, extent: Box) -> Array:
        plane = self.planes[0]
        return np.atleast_2d(np.cov(outermost(plane.samples, np.hypot(*plane.positions.T))))

    def visited(self, frames: int, shape: Sequence[int]) -> Array:
        """(frame, kz, ky, kx): the cells that a readout ran through."""
        mask = np.zeros((frames, *shape), bool)
        for index, plane in enumerate(self.planes[:1] if self.transformed else self.planes):
            rows = list(self.partitions) if self.transformed else self.partitions[index]
            for frame in range(frames):
                mask[frame, rows] = visited(plane.trajectory(frame), (shape[1], shape[2]))
        return mask

    def acceleration(self, mask: Array, extent: Box) -> float:
        return 1 / max(visited_share(mask[:, *extent]), 1 / mask[:, *extent].size)

    def has_gaps(self, mask: Array, extent: Box) -> bool:
        """Whether gridding would show folds or streaks."""
        inside = mask[extent]
        return bool(
            not inside.any(axis=(1, 2)).all()
            or visited_share(inside, GRIDDED.centre) < 1 - GRIDDED.missed_at_centre
            or visited_share(inside) < 1 - GRIDDED.missed
        )

    def picture(self, mask: Array, frame: int) -> Array:
        return self.drawn(frame, mask.shape, _PICTURE)

    def drawn(self, frame: int, shape: Sequence[int], size: tuple[int, int]) -> Array:
        """A frame's trajectory in the middle plane, as a mask of (rows, columns). `shape` ends in (ky, kx)."""
        positions = self.planes[len(self.planes) // 2].trajectory(frame)
        return visited(positions, size, (size[1] / shape[-1], size[0] / shape[-2]))

    def always_solved(self, options: Options) -> bool:
        return True

    def plans(self, data: Array, mask: Array, extent: Box, reference: Array | None, options: Options) -> list[Plan]:
        rows = zip(self.planes, self.partitions, strict=True)
        return [plan_trajectory(plane, mask.shape[2:], options, data[:, : plane.frames, row]) for plane, row in rows]

    def unsolved(self, error: Exception, gaps: Sequence[bool]) -> list[Findings]:
        return [UNSOLVABLE.fire(error=error) + UNSOLVABLE_GAPS.when(own, error=error) for own in gaps]

    def joined(self, data: Array, plans: Sequence[Plan], completions: Sequence[Completion]) -> Completion:
        whole = joined(completions, [work.frame_findings for work in plans], data.shape[1])
        self.to_partitions(data)
        return whole

    def skipped_partitions(self, mask: Array, extent: Box) -> Array | None:
        skipped = ~np.isin(np.arange(mask.shape[1]), self.partitions)
        return skipped if skipped[extent[0]].any() else None

    def window(self, kspace: Tensor, mask: Array, frames: slice, scale: float) -> tuple[Tensor, Self]:
        """Each frame's samples lie in a row, (1, coil, frame, 1, sample). Its plane keeps only their positions."""
        (plane,), xp = self.planes, namespace(kspace)
        samples, positions = zip(*(plane.of_frame(at, mask.shape[1:]) for at in range(len(mask))[frames]), strict=True)
        counts = [len(own) for own in positions]
        rows = xp.astype(zeros((1, kspace.shape[0], len(counts), 1, max(*counts, 1)), kspace), xp.complex64)
        for frame, own in enumerate(samples):
            rows[0, :, frame, 0, : counts[frame]] = xp.astype(own * (1 / scale), xp.complex64, copy=False)
        frame_of = np.repeat(np.arange(len(counts)), counts)
        return rows, replace(self, planes=(Plane(None, np.concatenate(positions), frame_of),))

    @property
    def batch_key(self) -> Hashable:
        return object()  # each job has a trajectory of its own

    # Plug-ins may call these, which kept a checksum when they were released.
    def behind(self, data: Array) -> Self:
        return self

    def are_behind(self, data: Array) -> bool:
        return self.is_adjoint(data)


def plan_trajectory(plane: Plane, shape: tuple[int, int], options: Options, kspace: Tensor | None = None) -> Plan:
    """Judge the sampling, with no heavy work. `shape` is the image's (ny, nx).

    The plan completes (coil, frame, ky, kx), of which no sample is measured. It may overwrite the given `kspace`.
    """
    if options.solver != "irls":
        raise UnsupportedError("The admm solver takes only Cartesian samples; use the irls solver.")
    samples, positions = zip(*(plane.of_frame(frame, shape) for frame in range(plane.frames)), strict=True)
    if not any(map(len, positions)):
        raise InputError("No sample lies inside the image's k-space; give positions in cycles a field of view.")
    radius = np.hypot(*(np.concatenate(positions) / shape[::-1]).T)
    found = survey_trajectory(namespace(plane.samples).concat(samples, axis=1), radius)

    whole, centre = (plane.samples.shape[0], plane.frames, *shape), (shape[0] // 2, shape[1] // 2)
    kspace, mask = zeros(whole, plane.samples) if kspace is None else kspace, np.broadcast_to(False, whole[1:])
    coils, factor = min(options.virtual_coils or whole[0], whole[0]), coverage.acceleration(positions, shape)
    findings = by_windows(lambda own: coverage.frame_findings(positions[own], shape, coils), mask.shape, options)
    return Plan(NonCartesian((plane,)), kspace, mask, whole, centre, centre, found, options, factor, findings)
