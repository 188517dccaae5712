"""The functions of `pixelwise`, `vectors` and `half_steps`, and the FFT, fused and compiled for the CPU.

Those modules say what they compute. Each function shares its rows or channels among the solve's threads, in a way
that leaves every bit of the result the same. The rest of `algebra` is cheap here as it is defined.
"""

from aloha_mri.solver.irls.hankel import learn_filters, spread
from aloha_mri.solver.irls.kernels.cpu.columns import mix_columns
from aloha_mri.solver.irls.kernels.cpu.fourier import fft, ifft
from aloha_mri.solver.irls.kernels.cpu.half_steps import half_step_operator
from aloha_mri.solver.irls.kernels.cpu.learning import local_inverse, products
from aloha_mri.solver.irls.kernels.cpu.operator import penalty_operator, through_images
from aloha_mri.solver.irls.kernels.cpu.updates import add_weighted, begin, descend, turn, weighted_energy
from aloha_mri.solver.irls.measures import diagonal, epsilon_for, signal_in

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
