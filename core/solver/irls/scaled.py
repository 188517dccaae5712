"""A job as the iterations want it."""

from dataclasses import dataclass, replace
from math import prod

from aloha_mri.solver.backend import Tensor, constant, inner, namespace
from aloha_mri.solver.compression import Compression
from aloha_mri.solver.irls import tuning
from aloha_mri.solver.irls.algebra import algebra_for
from aloha_mri.solver.irls.vectors import TINY
from aloha_mri.solver.job import Job


@dataclass(frozen=True)
class Scaled:
    """A job in its principal coils, with each problem scaled to a largest sample of one."""

    job: Job
    compression: Compression
    scale: Tensor
    noise_power: Tensor
    visible: Tensor  # the power of a sample's error below which further work would not show

    @classmethod
    def of(cls, job: Job) -> "Scaled":
        compression = Compression.of(job, algebra_for(job.kspace, job.options).mix_columns)
        xp, job = namespace(job.kspace), compression.compressed(job)
        scale = xp.max(xp.abs(job.kspace), axis=(1, 2, 3, 4), keepdims=True) + TINY
        measured = job.kspace * (1 / scale)
        noise_power = xp.minimum(constant(job.noise.reshape(scale.shape), scale) / scale, xp.ones_like(scale)) ** 2
        mean_power = inner(measured, measured) / prod(measured.shape[1:])
        visible = noise_power + tuning.INVISIBLE * mean_power + TINY
        return cls(replace(job, kspace=measured), compression, scale, noise_power, visible)

    def restored(self, estimate: Tensor) -> Tensor:
        return self.compression.expanded(estimate, self.scale[..., 0])
