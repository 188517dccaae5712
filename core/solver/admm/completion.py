"""Low-rank Hankel completion of weighted planes, by ADMM on two factors, with no SVD."""

from dataclasses import dataclass

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.admm.hankel import Hankel
from aloha_mri.solver.admm.lmafit import dagger, lmafit
from aloha_mri.solver.backend import Tensor, constant, inner, inverses, namespace, zeros
from aloha_mri.solver.job import Cancel

# 1 / mu is a threshold on singular values, so mu needs a scale: each lifted matrix gets about this Frobenius norm.
MATRIX_NORM = 10.0


@dataclass(frozen=True)
class KnownValues:
    """What is known of (plane, coil, y, x) weighted k-space."""

    values: Tensor  # a first guess where they are not known
    known: Tensor
    noise: Tensor | None = None  # each value's standard deviation in problem P'; None keeps the values exactly

    def scaled(self, factor: Tensor) -> "KnownValues":
        return KnownValues(self.values * factor, self.known, None if self.noise is None else self.noise * factor)

    def impose(self, estimate: Tensor) -> Tensor:
        """The data step: put the known values back or, in problem P', move towards them as far as they deserve."""
        xp = namespace(estimate)
        if self.noise is None:
            return xp.where(self.known, self.values, estimate)
        misfit = xp.where(self.known, self.values - estimate, 0)
        model_variance = self.mean_square(misfit) + 1e-30
        return estimate + misfit * (model_variance / (model_variance + self.noise**2))

    def mean_square(self, planes: Tensor) -> Tensor:
        """Over the known samples of each plane, shaped to broadcast."""
        xp = namespace(planes)
        count = xp.sum(xp.astype(self.known, xp.float32), axis=(1, 2, 3), keepdims=True)
        sampled = xp.where(self.known, planes, 0)
        return inner(sampled, sampled) / xp.maximum(count, xp.ones_like(count))


def complete_planes(
    samples: KnownValues, hankel: Hankel, tolerance: float, mu: float, steps: int, cancel: Cancel
) -> tuple[Tensor, Array]:
    """The completed planes, and the rank of each."""
    xp = namespace(samples.values)
    entries = hankel.matrix_shape[0] * hankel.matrix_shape[1]
    scale = xp.sqrt(samples.mean_square(samples.values) * entries) / MATRIX_NORM
    scale = xp.maximum(scale, xp.full_like(scale, 1e-12))  # `clip` would wait for the device
    samples = samples.scaled(1 / scale)
    left, ranks = lmafit(hankel.lift(samples.values), hankel.lift(samples.known), tolerance, max_rank(hankel), cancel)
    return _admm(samples, hankel, left, mu, steps, cancel) * scale, ranks


def max_rank(hankel: Hankel) -> int:
    """Noise keeps LMaFit from meeting a tight tolerance, and a rank that went on to fit the noise would fill nothing.

    The coils all see one object, so beyond a few of them the rank grows more slowly than their number.
    """
    rows, columns = hankel.matrix_shape
    share = min(0.25, 0.4 / hankel.coils**0.5)
    if hankel.stacked and hankel.coils > 1:
        share = 0.5  # one coil's taps must describe them all
    return max(1, min(int(rows * share), columns // 2))


def _admm(samples: KnownValues, hankel: Hankel, left: Tensor, mu: float, steps: int, cancel: Cancel) -> Tensor:
    xp = namespace(samples.values)
    ridge = constant(np.eye(left.shape[-1], dtype=complex) / mu, left)
    planes = samples.values
    multiplier = zeros((planes.shape[0], *hankel.matrix_shape), planes)
    unlifted_multiplier = xp.zeros_like(planes)  # kept in step with `multiplier`, which saves an unlift a step
    for _ in range(steps):
        cancel()
        multiplier += hankel.lift(planes)  # until the product is taken off, this is the matrix that the factors fit
        right = (inverses(dagger(left) @ left + ridge) @ dagger(left)) @ multiplier
        right_dagger = dagger(right)
        left = (multiplier @ right_dagger) @ inverses(right @ right_dagger + ridge)
        cancel()
        product = left @ right
        multiplier -= product
        cancel()
        low_rank = hankel.unlift(product)
        unlifted_multiplier += planes - low_rank
        planes = samples.impose(low_rank - unlifted_multiplier)
    # `planes` still swings with the multiplier after so few steps; the low-rank side has the same limit and is calmer.
    return samples.impose(low_rank)
