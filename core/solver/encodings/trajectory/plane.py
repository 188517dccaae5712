"""Samples, and where in a plane of k-space they were measured."""

from dataclasses import dataclass

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, constant, namespace
from aloha_mri.solver.encodings.trajectory.centred import kspace_of
from aloha_mri.solver.encodings.trajectory.weighted import WeightedSamples, within

_ON_GRID = 1e-3


@dataclass(frozen=True, eq=False)
class Plane:
    """A sample is the image's centred, orthonormal DFT at its position. On the grid, that is the Cartesian sample."""

    samples: Tensor  # (coil, sample)
    positions: Array  # (sample, 2): kx and ky in cycles a field of view, which are the grid's steps
    frame: Array  # (sample,), counted from 0

    @property
    def frames(self) -> int:
        return int(self.frame.max(initial=0)) + 1

    def trajectory(self, frame: int) -> Array:
        return np.asarray(self.positions[self.frame == frame])

    def only(self, frame: int) -> "Plane":
        own = self.frame == frame
        return Plane(self.samples[:, own], self.positions[own], self.frame[own] - frame)

    def gridded(self, shape: tuple[int, int]) -> Tensor:
        """Centred (coil, frame, ky, kx), by density weights. What lies outside the field of view does not fold in."""
        frames = (WeightedSamples.of(*self.of_frame(frame, shape)) for frame in range(self.frames))
        return namespace(self.samples).stack([kspace_of(frame.images(shape)) for frame in frames], axis=1)

    def of_frame(self, frame: int, shape: tuple[int, int]) -> tuple[Tensor, Array]:
        """A frame's samples and positions, without those that are finer than an image of (ny, nx) can show."""
        chosen = np.flatnonzero((self.frame == frame) & within(self.positions, (shape[0] / 2, shape[1] / 2)))
        samples = namespace(self.samples).take(self.samples, constant(chosen, self.samples), axis=1)
        return samples, self.positions[chosen].astype(np.float64)

    def on_grid(self, shape: tuple[int, int]) -> tuple[Tensor, Array] | None:
        """Centred (coil, frame, ky, kx) and its mask, if each sample has a point of the grid to itself."""
        steps = np.round(self.positions)
        x, y = (steps + np.array(shape[::-1]) // 2).astype(int).T
        inside = np.flatnonzero((x >= 0) & (x < shape[1]) & (y >= 0) & (y < shape[0]))
        source = np.full((self.frames, *shape), -1)
        source[self.frame[inside], y[inside], x[inside]] = inside
        mask = source >= 0
        if np.abs(self.positions - steps).max() > _ON_GRID or not 0 < len(inside) == np.count_nonzero(mask):
            return None
        xp = namespace(self.samples)
        placed = xp.take(self.samples, constant(np.maximum(source, 0).ravel(), self.samples), axis=1)
        return xp.where(constant(mask, placed), xp.reshape(placed, (-1, *mask.shape)), 0), mask
