"""What reference lines do for an accelerated scan: they unfold it, and they show its polarities' phase roughly.

They teach how a line follows from its two measured neighbours. Those run the other way, so the line and its
prediction differ by the phase, as two navigators do.
"""

from dataclasses import dataclass

import numpy as np

from aloha_mri.corrections.epi.linear import Reading, from_navigators, navigator_product, significance
from aloha_mri.fourier import Array
from aloha_mri.solver.irls import prediction
from aloha_mri.solver.lattice import Lattice, find_lattice

_TAPS = 3  # along the readout
_RIDGE = 1e-4  # of the mean energy
_NOISE_POWER = np.full(1, 1e-6, np.float32)  # of a reference block's largest sample, as a ridge


def from_neighbours(kspace: Array, backward: Array, reference: Array, step: int) -> Reading:
    """`kspace` is (coil, ky, kx), with a line at every `step` and zeros between them. `reference` is a full block."""
    width, measured = kspace.shape[-1], np.asarray(kspace.any(axis=(0, 2)))
    weights, product = _weights(reference, step), np.zeros(width, complex)
    # Whatever else parts the scan from its reference, such as off-resonance, cancels between the polarities.
    for is_backward in (False, True):
        own, other = (measured & (backward == which) for which in (is_backward, not is_backward))
        middle = step + np.flatnonzero(other[: -2 * step] & own[step:-step] & other[2 * step :])
        predicted = (weights @ _sources(kspace, middle, step)).reshape(-1, width)
        part = navigator_product(predicted, kspace[:, middle].reshape(-1, width))
        product += part if is_backward else part.conj()
    phase = from_navigators(product)
    return Reading(phase, significance((product * np.exp(-1j * phase.along(width))).real))


@dataclass(frozen=True, eq=False)
class Unfolding:
    """A linear guess at the missing lines of (coil, ky, kx)."""

    lattice: Lattice
    weights: Array

    def __call__(self, kspace: Array) -> Array:
        measured = self.lattice.holds(np.arange(kspace.shape[1])[:, None], np.zeros(1, int))
        return np.where(measured, kspace, prediction.predict(kspace[None], self.lattice, self.weights)[0])


def unfolding(measured: Array, reference: Array) -> Unfolding | None:
    """None if the reference lines cannot predict the lines that are not `measured`."""
    lattice = find_lattice(np.repeat(measured[:, None], 2, axis=1), (len(measured) // 2, 0))
    if lattice is None or not prediction.can_fit(lattice, reference.shape[1:], len(reference)):
        return None
    return Unfolding(lattice, prediction.fit_weights(reference[None] / np.abs(reference).max(), lattice, _NOISE_POWER))


def _weights(reference: Array, step: int) -> Array:
    """(coil, source). They are zero if the block has too few lines."""
    block, middle = reference.astype(complex) / np.abs(reference).max(), np.arange(step, reference.shape[1] - step)
    sources, targets = _sources(block, middle, step), block[:, middle].reshape(len(block), -1)
    gram = sources @ sources.conj().T
    gram += (_RIDGE * np.trace(gram) / len(gram) + 1e-30) * np.eye(len(gram))
    return np.linalg.solve(gram, sources @ targets.conj().T).conj().T


def _sources(kspace: Array, middle: Array, step: int) -> Array:
    """(source, line * kx)"""
    around = np.concatenate([kspace[:, middle - step], kspace[:, middle + step]])
    taps = [np.roll(around, tap - _TAPS // 2, axis=-1) for tap in range(_TAPS)]
    return np.concatenate(taps).reshape(_TAPS * len(around), -1)
