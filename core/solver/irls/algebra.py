"""The operations that take a solve's time: as they are defined on the array API, or compiled for the CPU or CUDA."""

import sys
import warnings
from types import ModuleType

from aloha_mri.errors import AlohaWarning
from aloha_mri.solver.backend import Tensor, fft, ifft, on_cuda, on_host
from aloha_mri.solver.compression import mix_columns
from aloha_mri.solver.irls.half_steps import half_step_operator
from aloha_mri.solver.irls.hankel import learn_filters, spread
from aloha_mri.solver.irls.kernels import check
from aloha_mri.solver.irls.measures import diagonal, epsilon_for, signal_in
from aloha_mri.solver.irls.pixelwise import local_inverse, penalty_operator, products, through_images
from aloha_mri.solver.irls.vectors import add_weighted, begin, descend, turn, weighted_energy
from aloha_mri.solver.options import Options

__all__ = [
    "add_weighted",
    "begin",
    "descend",
    "diagonal",
    "epsilon_for",
    "fft",
    "half_step_operator",
    "ifft",
    "learn_filters",
    "local_inverse",
    "mix_columns",
    "penalty_operator",
    "products",
    "signal_in",
    "spread",
    "through_images",
    "turn",
    "weighted_energy",
]

DEFINITIONS = sys.modules[__name__]

_cuda_objection: str | None = None  # None until this process has tried the kernels


def algebra_for(array: Tensor, options: Options) -> ModuleType:
    """A module with the functions of `__all__`. Kernels are slow to load, and only a worker needs them."""
    if options.cpu_kernels and on_host(array):
        from aloha_mri.solver.irls.kernels import cpu

        return cpu
    if options.cpu_kernels and on_cuda(array):
        if _cuda_objection is None and cuda_objection():
            warnings.warn(f"The GPU does without its fast kernels: {_cuda_objection}.", AlohaWarning, stacklevel=2)
        if not _cuda_objection:
            from aloha_mri.solver.irls.kernels import cuda

            return cuda
    return DEFINITIONS


def cuda_objection(found: str = "") -> str:
    """Why this process does without the CUDA kernels; empty if it uses them. A caller may have `found` a reason."""
    global _cuda_objection
    if found or _cuda_objection is None:
        _cuda_objection = found or check.cuda_objection(DEFINITIONS)
    return _cuda_objection
