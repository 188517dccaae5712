"""The functions of `algebra` for CuPy arrays. Each module launches the .cu file of its name.

The modules of the same names in `irls` say what they compute, and `kernels.check` holds them to it on the real device.
The FFT is cuFFT's, and `half_steps` and `mix_columns`, which are little else, run as they are defined.
"""

from aloha_mri.solver.backend import fft, ifft
from aloha_mri.solver.compression import mix_columns
from aloha_mri.solver.irls.half_steps import half_step_operator
from aloha_mri.solver.irls.kernels.cuda.hankel import learn_filters, spread
from aloha_mri.solver.irls.kernels.cuda.measures import diagonal, epsilon_for, signal_in
from aloha_mri.solver.irls.kernels.cuda.pixelwise import local_inverse, penalty_operator, products, through_images
from aloha_mri.solver.irls.kernels.cuda.vectors import add_weighted, begin, descend, turn, weighted_energy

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
