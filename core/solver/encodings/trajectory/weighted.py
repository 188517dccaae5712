"""One frame's samples with their density weights, as the solver crops and widens them."""

from dataclasses import dataclass, replace

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, constant, namespace
from aloha_mri.solver.encodings.trajectory.density import density_weights
from aloha_mri.solver.encodings.trajectory.nufft import to_images, to_samples

RIM = 0.51  # grid steps beyond n / 2 that still count as inside: trajectories are rounded, and delays shift them


@dataclass(frozen=True, eq=False)
class WeightedSamples:
    samples: Tensor  # (coil, sample)
    positions: Array  # (sample, 2): kx and ky in grid steps
    weights: Array  # (sample,): the share of a grid cell that each stands for

    @classmethod
    def of(cls, samples: Tensor, positions: Array) -> "WeightedSamples":
        return cls(samples, positions, density_weights(positions))

    def within(self, reach: tuple[float, float]) -> "WeightedSamples":
        kept = np.flatnonzero(within(self.positions, reach))
        samples = namespace(self.samples).take(self.samples, constant(kept, self.samples), axis=1)
        return WeightedSamples(samples, self.positions[kept], self.weights[kept])

    def images(self, shape: tuple[int, int]) -> Tensor:
        """Uncentred (coil, y, x), by gridding."""
        return to_images(self.samples * constant(self.weights, self.samples), self.positions, shape)

    def less(self, images: Tensor) -> "WeightedSamples":
        """What uncentred (coil, y, x) leave unexplained."""
        return replace(self, samples=self.samples - to_samples(images, self.positions))

    def cells(self) -> float:
        """How many are measured, in all coils together."""
        return float(self.samples.shape[0] * self.weights.sum())

    def energy(self) -> Tensor:
        """Over the cells that are measured. It stays on the device."""
        xp = namespace(self.samples)
        return xp.sum(xp.abs(self.samples) ** 2 * constant(self.weights, self.samples))


def within(positions: Array, reach: tuple[float, float]) -> Array:
    """Which positions lie no farther out than `reach` along (ky, kx)."""
    return np.asarray((np.abs(positions[..., 1]) < reach[0] + RIM) & (np.abs(positions[..., 0]) < reach[1] + RIM))
