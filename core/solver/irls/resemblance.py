"""Whether a calibration still holds. Its filters describe the object as well as the coils, so the data must resemble
those that it was learned from: the same up to scale, phase and noise, at the low frequencies that filters span."""

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, constant, namespace, to_host
from aloha_mri.solver.irls import tuning
from aloha_mri.solver.job import Job

_REACH = 8  # samples from the centre


def fingerprints(job: Job) -> Tensor:
    """(batch, value): the central samples, weighted toward edges as the Hankel matrix is."""
    y, x = _block(job)
    central = job.kspace[..., y, x] * constant(_emphasis(job), job.kspace)
    return namespace(central).reshape(central, (central.shape[0], -1))


def compare(job: Job) -> tuple[Array, Array]:
    """For each problem, whether it resembles its calibration's fingerprint; and its phase against that, as a factor."""
    xp, now, earlier = namespace(job.kspace), fingerprints(job), job.learned("fingerprint")
    sums = xp.stack([xp.sum(xp.conj(a) * b, axis=1) for a, b in ((now, now), (earlier, earlier), (earlier, now))])
    energy, earlier_energy, shared = to_host(sums).astype(complex)
    unexplained = energy.real - np.abs(shared) ** 2 / (earlier_energy.real + 1e-60)
    noise = job.noise**2 * job.kspace.shape[1] * np.sum(_emphasis(job) ** 2)
    return unexplained <= tuning.UNLIKE_SHARE * energy.real + 2 * noise, np.exp(1j * np.angle(shared))


def _block(job: Job) -> tuple[slice, slice]:
    y, x = (
        slice(max(at - _REACH, 0), min(at + _REACH + 1, n))
        for at, n in zip(job.centre, job.mask.shape[1:], strict=True)
    )
    return y, x


def _emphasis(job: Job) -> Array:
    """(frame, y, x) in the block; zero where nothing is measured."""
    y, x = np.ogrid[_block(job)]
    return np.asarray(job.mask[:, *_block(job)] * np.hypot(y - job.centre[0], x - job.centre[1]))
