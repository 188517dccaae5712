"""The step between two reweightings: fit the measured samples under a fixed quadratic penalty."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple, Protocol

from aloha_mri.solver.backend import Tensor
from aloha_mri.solver.irls.algebra import DEFINITIONS
from aloha_mri.solver.job import Cancel


@dataclass(frozen=True)
class Penalty:
    on_images: Callable[[Tensor], Tensor]
    diagonal: Tensor  # of that operator in k-space
    data_weight: Tensor  # each problem's weight of the data term
    algebra: ModuleType = DEFINITIONS  # that `on_images` is written in


class Equations(NamedTuple):
    """The normal equations of a penalty and a data term together, on (batch, coil, frame, ky, kx)."""

    coverage: Tensor  # the data term's diagonal
    gradient: Callable[[Tensor], Tensor]  # at an estimate
    curvature: Callable[[Tensor], tuple[Tensor, Tensor]]  # along a direction, and the inner product of the two


class DataTerm(Protocol):
    def equations(self, penalty: Penalty) -> Equations: ...


@dataclass(frozen=True)
class CartesianSampling:
    """The data term of samples on the grid."""

    samples: Tensor  # (batch, coil, frame, ky, kx)
    confidence: Tensor  # (batch or 1, 1, frame, ky, kx), zero where nothing was measured

    def equations(self, penalty: Penalty) -> Equations:
        algebra, data_weight = penalty.algebra, penalty.data_weight * self.confidence

        def total(kspace: Tensor, misfit: Tensor) -> tuple[Tensor, Tensor]:
            penalised = algebra.through_images(penalty.on_images, kspace)
            return penalised, algebra.add_weighted(penalised, data_weight, misfit)

        return Equations(
            data_weight, lambda start: total(start, start - self.samples)[0], lambda step: total(step, step)
        )


class Solution(NamedTuple):
    estimate: Tensor
    residual: Tensor  # of the normal equations before the last step, preconditioned: so in the estimate's unit


def least_squares(start: Tensor, data: DataTerm, penalty: Penalty, steps: int, cancel: Cancel) -> Solution:
    """Preconditioned conjugate gradients: a fixed count of steps, from two up, so the host never waits for a device."""
    algebra, equations = penalty.algebra, data.equations(penalty)
    # The gradient is the residual with the other sign, so all steps go backward along their direction.
    gradient = equations.gradient(start)
    estimate, direction, preconditioner, progress = algebra.begin(start, gradient, penalty.diagonal, equations.coverage)
    for _ in range(steps - 1):
        cancel()
        curved, curvature = equations.curvature(direction)
        length, previous = (progress, curvature), progress
        progress = algebra.descend(gradient, length, curved, preconditioner)
        algebra.turn(estimate, length, direction, (progress, previous), preconditioner, gradient)
    # The last direction is known, and only its length would cost a product. That changes little from step to step.
    algebra.turn(estimate, length, direction, (0 * progress, progress), preconditioner, gradient)
    return Solution(estimate, direction)
