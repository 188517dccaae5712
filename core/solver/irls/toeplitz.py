"""The data term of non-Cartesian samples: their weighted misfit, with nothing but FFTs in the loop.

The transform to the samples and back convolves an image with the trajectory's point spread function. That is a product
on a grid of k-space with twice the points along each axis, which is four copies of the plain grid, half a step apart.
The plain grid's own share needs no transform at all.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aloha_mri.solver.backend import Tensor, constant, fft, namespace
from aloha_mri.solver.encodings.trajectory.nufft import to_images
from aloha_mri.solver.encodings.trajectory.weighted import WeightedSamples
from aloha_mri.solver.irls.half_steps import SHIFTS
from aloha_mri.solver.irls.least_squares import Equations, Penalty

# Rounding can leave the convolution slightly negative where nothing was measured, and conjugate gradients then diverge.
RIDGE = 1e-4


@dataclass(frozen=True)
class Toeplitz:
    right_hand_side: Tensor  # (batch, coil, frame, ky, kx): the weighted samples, gridded
    coverage: Tensor  # (frame, ky, kx): the convolution's diagonal
    on_grid: Tensor  # (frame, ky, kx): its factor on the plain grid
    between: Tensor  # (shift, frame, ky, kx): and on the others
    data_weight: float  # beside that of Cartesian samples

    @classmethod
    def of(cls, frames: Sequence[WeightedSamples], grid: tuple[int, int], data_weight: float = 1.0) -> "Toeplitz":
        """The grid is uncentred."""
        xp, like = namespace(frames[0].samples), frames[0].samples
        doubled = 2 * grid[0], 2 * grid[1]
        # (frame, y lag, x lag), scaled so that its orthonormal transform is the factor over the four grids.
        spread = xp.concat([to_images(constant(f.weights[None] + 0j, like), 2 * f.positions, doubled) for f in frames])
        spread *= constant(np.outer(*(np.arange(2 * n) != n for n in grid)) + 0.0, like)  # no two pixels are n apart
        factors = xp.real(fft(spread))

        # A lag counts for the diagonal as often as it occurs in the image.
        spread *= constant(np.outer(*(1 - np.abs(np.fft.fftfreq(2 * n, 0.5)) for n in grid)), like)
        folded = xp.sum(xp.reshape(spread, (-1, 2, grid[0], 2, grid[1])), axis=(1, 3))
        coverage = xp.abs(fft(folded)) * 2

        return cls(
            right_hand_side=fft(xp.stack([frame.images(grid) for frame in frames], axis=1)[None, ...]),
            coverage=coverage,
            on_grid=factors[:, ::2, ::2] + RIDGE,
            between=xp.stack([factors[:, down::2, across::2] for down, across in SHIFTS]),
            data_weight=data_weight,
        )

    def equations(self, penalty: Penalty) -> Equations:
        algebra, data_weight = penalty.algebra, penalty.data_weight * self.data_weight
        on_grid, add_between = (
            data_weight * self.on_grid,
            algebra.half_step_operator(data_weight[0, ...] * self.between),
        )

        def curvature(kspace: Tensor) -> tuple[Tensor, Tensor]:
            images = algebra.ifft(kspace)
            total = penalty.on_images(images)
            add_between(total, images)
            total = algebra.fft(total, overwrite=True)
            return total, algebra.add_weighted(total, on_grid, kspace)

        def gradient(kspace: Tensor) -> Tensor:
            total, _ = curvature(kspace)
            total -= data_weight * self.right_hand_side
            return total

        return Equations(data_weight * self.coverage, gradient, curvature)
