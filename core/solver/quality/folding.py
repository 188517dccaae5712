"""Whether the coils tell apart the places that regular sampling folds onto each other.

A ring of coils looks the same from every partition, and a row of them from every line across it. Along such an axis
they are as good as one coil, however many they are.
"""

from functools import reduce

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, ifft, to_host
from aloha_mri.solver.lattice import Lattice

_REACH = 12  # samples about the centre: coils' sensitivities are smooth
_LEAST_OVERLAP = 0.05  # of the energy; an object that is small enough does not fold onto itself


def coil_contrast(filled: Tensor, peak: tuple[int, ...], lattice: Lattice) -> float:
    """The mean squared sine between the coils' views of two such places, for the worst fold. 0 is no contrast at all.

    `filled` is (coil, ...), with an axis for each entry of `peak`. The lattice lies on the first two of those.
    """
    spans = [slice(max(at - _REACH, 0), min(at + _REACH, n)) for at, n in zip(peak, filled.shape[1:], strict=True)]
    block = to_host(filled[:, *spans])
    window = reduce(np.multiply, np.ix_(*(np.hanning(n + 2)[1:-1] for n in block.shape[1:])))
    block = (block * (window / (float(np.abs(block).max()) or 1))).astype(np.complex64)
    down, across, *_ = np.indices(block.shape[1:], sparse=True)
    # In cycles a step of k-space, which are shifts in fields of view.
    folds = [down / lattice.rows] * (lattice.rows > 1)
    folds += [(across - down * lattice.shear / lattice.rows) / lattice.columns] * (lattice.columns > 1)
    images = _images(block)
    return min(_contrast(images, _images(block * np.exp(2j * np.pi * fold).astype(np.complex64))) for fold in folds)


def _images(block: Array) -> Array:
    return np.asarray(ifft(block, tuple(range(1, block.ndim))).reshape(len(block), -1))


def _contrast(here: Array, there: Array) -> float:
    own, other = (np.sum(np.abs(each) ** 2, axis=0) for each in (here, there))
    both = own @ other
    if both <= _LEAST_OVERLAP * (own @ own):
        return 1.0
    return float(1 - np.sum(np.abs(np.sum(here.conj() * there, axis=0)) ** 2) / both)
