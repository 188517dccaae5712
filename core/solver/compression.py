"""Coil compression by principal components, for the whole image or for each position along the readout.

A column of the image is seen by few coils, so where whole readouts were measured, far fewer virtual ones keep the
signal (geometric compression, after Zhang, Pauly, Vasanawala and Lustig). A coil matrix is (knot, virtual, coil):
its values at evenly spaced positions along x. With one knot it is the same everywhere.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from aloha_mri.errors import InputError
from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, constant, fft, ifft, namespace, product, to_device_of, to_host
from aloha_mri.solver.job import Job
from aloha_mri.solver.survey import SampleSurvey, coil_covariance, knot_weights, survey

# The share of the signal's energy that may be lost by stopping at each count. Fewer than 8 would save little.
TOLERATED_LOSS = {8: 1e-4, 10: 3e-4, 12: 1e-3}
MOST_COILS = 16
GEOMETRIC_COUNTS = (4, 5, 6, 8, 10, 12)
# What a missing sample may lose to geometric compression: a multiple of the noise's power, or a share of the signal's.
FRAME_LOSS, SERIES_LOSS, NOISELESS_LOSS = 0.5, 2.0, 5e-6
_BACKGROUND_SHARE = 0.003  # of the mean covariance, added at each knot so that noise alone never decides
_EDGE = 2  # columns of a cropped block that a matrix which varies along x mixes with the other edge


def compression_matrix(kspace: Tensor, mask: Tensor, coils: int | None = None) -> Tensor:
    """(virtual, coil) with orthonormal rows, strongest first, from the measured samples of (coil, ..., ky, kx).

    One matrix serves all frames. Without `coils`, it keeps as many as hold the signal.
    """
    slabs = namespace(kspace).reshape(kspace, (kspace.shape[0], -1, *kspace.shape[-2:]))
    sampled = np.broadcast_to(to_host(mask), kspace.shape[1:]).reshape(slabs.shape[1:])
    if not sampled.any():
        raise InputError("The mask is empty; set it true where a sample was measured.")
    found = survey(slabs, sampled, (slabs.shape[2] // 2, slabs.shape[3] // 2))
    return constant(principal_coils(found.covariance, coils or useful_coils(found)), kspace)


def principal_coils(covariance: Tensor, count: int) -> Tensor:
    """(..., virtual, coil) from (..., coil, coil)"""
    xp = namespace(covariance)
    strongest_first = xp.flip(xp.linalg.eigh(covariance)[1], axis=-1)
    return xp.conj(strongest_first[..., : min(count, covariance.shape[-1])]).mT


def useful_coils(found: SampleSurvey) -> int:
    """How many virtual coils are worth their cost, which grows with the square of their number."""
    signal = _signal(found.covariance[None], found.noise)
    enough = (
        count for count, negligible in TOLERATED_LOSS.items() if signal[count:].sum() <= negligible * signal.sum()
    )
    return min(next(enough, MOST_COILS), len(signal))


def useful_geometric_coils(covariances: Array, found: SampleSurvey, acceleration: float, frames: int) -> int:
    """Unfolding one frame takes more coils than holding its signal does. In a series, the frames help."""
    least, loss = (4, SERIES_LOSS) if frames > 1 else (6 if acceleration < 2.2 else 8, FRAME_LOSS)
    signal = _signal(covariances, found.noise)
    signal *= found.power_outside / np.trace(covariances.mean(axis=0)).real  # measured samples are kept whole
    negligible = max(loss * found.noise**2, NOISELESS_LOSS * np.trace(found.covariance).real)
    enough = (count for count in GEOMETRIC_COUNTS if count >= least and signal[count:].sum() <= negligible)
    return min(next(enough, MOST_COILS), len(signal))


def _signal(covariances: Array, noise: float) -> Array:
    """The power of each principal coil that stands out of the noise, strongest first, as a mean over the knots."""
    energies = np.linalg.eigvalsh(covariances)[:, ::-1]
    return np.asarray(np.where(energies > 2 * noise**2, energies, 0).mean(axis=0))


def _coil_matrix(covariances: Array, count: int) -> Array:
    """From (knot, coil, coil). Its virtual coils are as smooth along x as their subspaces allow."""
    if len(covariances) == 1:
        return np.asarray(principal_coils(covariances, count))
    matrices = np.array(principal_coils(covariances + _BACKGROUND_SHARE * covariances.mean(axis=0), count))
    for knot in range(1, len(matrices)):
        left, _, right = np.linalg.svd(matrices[knot - 1] @ matrices[knot].conj().T)
        matrices[knot] = left @ right @ matrices[knot]
    # One more rotation for all knots puts the strongest first, which suits irls's diagonal preconditioner.
    return np.asarray(principal_coils((matrices @ covariances @ matrices.conj().mT).mean(axis=0), count) @ matrices)


def mix_columns(matrix: Tensor, lines: Tensor) -> Tensor:
    """(batch, x, new, old) on the coils of (batch, old, line, kx), at each position of an uncentred transform."""
    xp = namespace(lines)
    columns = ifft(xp.permute_dims(lines, (0, 3, 1, 2)), (1,))  # (batch, x, old, line)
    return xp.permute_dims(fft(matrix @ columns, (1,), overwrite=True), (0, 2, 3, 1))


@dataclass(frozen=True)
class Compression:
    """Into the principal coils of each problem of a job, and back. Even when all are kept, irls gains by them."""

    matrix: Tensor  # (batch, knot, virtual, coil)
    _at_each_x: Tensor
    _mix_columns: Callable[[Tensor, Tensor], Tensor]

    @classmethod
    def of(cls, job: Job, mix: Callable[[Tensor, Tensor], Tensor] = mix_columns) -> "Compression":
        xp, (batch, coils) = namespace(job.kspace), job.kspace.shape[:2]
        if job.coil_matrix is not None:
            matrix = to_device_of(job.coil_matrix, job.kspace)
        elif job.covariances is not None:
            matrix = constant([_coil_matrix(each, job.virtual_coils) for each in job.covariances], job.kspace)
        else:
            matrix = principal_coils(coil_covariance(xp.reshape(job.kspace, (batch, 1, coils, -1))), job.virtual_coils)
        return cls(matrix, _everywhere(matrix, job.kspace), mix)

    def compressed(self, job: Job) -> Job:
        block, nx = job.reference, job.kspace.shape[-1]
        if block is not None:
            block = self._mixed(self._at_each_x if block.shape[-1] == nx else _everywhere(self.matrix, block), block)
            if self.matrix.shape[1] > 1 and 8 * _EDGE <= block.shape[-1] < nx:
                block = block[..., _EDGE:-_EDGE]
        return replace(job, kspace=self._mixed(self._at_each_x, job.kspace), reference=block)

    def expanded(self, kspace: Tensor, scale: Tensor | float = 1.0) -> Tensor:
        """Back from the virtual coils, and times a (batch, 1, 1, 1) `scale`."""
        return self._mixed(namespace(kspace).conj(self._at_each_x).mT * scale, kspace)

    def _mixed(self, matrix: Tensor, kspace: Tensor) -> Tensor:
        """(batch, 1 or x, new, old) on the coils of (batch, old, ..., kx)."""
        xp, (batch, coils, *rest) = namespace(kspace), kspace.shape
        if matrix.shape[1] == 1:
            mixed = product(matrix[:, 0, ...], xp.reshape(kspace, (batch, coils, -1)))
        else:
            mixed = self._mix_columns(matrix, xp.reshape(kspace, (batch, coils, -1, rest[-1])))
        return xp.reshape(mixed, (batch, -1, *rest))


def _everywhere(matrix: Tensor, kspace: Tensor) -> Tensor:
    """From (batch, knot, virtual, coil) to one matrix for each x of an uncentred transform. One knot stays one."""
    xp, (batch, knots, *shape) = namespace(matrix), matrix.shape
    if knots == 1:
        return matrix
    weights = knot_weights(kspace.shape[-1]).T
    smooth = constant(weights / weights.sum(axis=1, keepdims=True) + 0j, matrix) @ xp.reshape(
        matrix, (batch, knots, -1)
    )
    smooth = xp.reshape(smooth, (batch, -1, *shape))
    for _ in range(4):  # Newton-Schulz steps make the rows orthonormal again
        smooth = 1.5 * smooth - 0.5 * (smooth @ xp.conj(smooth).mT) @ smooth
    return smooth
