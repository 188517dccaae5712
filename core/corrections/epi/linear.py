"""The phase between EPI's two polarities, as a constant and a slope along the readout.

K-space is (channel, ky, kx), and `backward` marks its lines that were read in reverse.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from aloha_mri.fourier import Array

_MOST_SHIFT = 0.25  # of the readout, between the polarities' echoes
_SHIFT_STEPS = 16  # to a sample, in a search
_PHASES = 16  # at which the cost is tabulated for each column


class Phase(NamedTuple):
    """What the backward lines have over the forward ones."""

    constant: float
    shift: float  # of the echo, in samples

    def along(self, width: int) -> Array:
        """At each x of an uncentred transform."""
        return np.asarray(self.constant + 2 * np.pi * self.shift * scipy.fft.fftfreq(width))

    def toward(self, other: "Phase", share: float) -> "Phase":
        turn = float(np.angle(np.exp(1j * (other.constant - self.constant))))
        return Phase(self.constant + share * turn, self.shift + share * (other.shift - self.shift))

    def opposite(self) -> "Phase":
        """As good at removing the ghost, but it shifts the image by half its field of view."""
        return Phase(float(np.angle(-np.exp(1j * self.constant))), self.shift)


class Reading(NamedTuple):
    phase: Phase
    significance: float


def significance(by_column: Array) -> float:
    """A sum over the columns, in units of its noise. An object changes less from one to the next than noise does."""
    scaled = by_column / (np.abs(by_column).max() or 1)
    return float(scaled.sum() / np.sqrt(np.sum(np.diff(scaled) ** 2) / 2 + 1e-12))


def corrected(kspace: Array, backward: Array, phase: Phase) -> Array:
    """Each polarity gets half. `backward` may have further axes, between the channels and ky."""
    half = np.exp(0.5j * phase.along(kspace.shape[-1])).astype(np.complex64)
    columns = scipy.fft.ifft(kspace) * np.where(backward[..., None], half.conj(), half)
    return np.asarray(scipy.fft.fft(columns, overwrite_x=True))


def navigator_product(forward: Array, backward: Array) -> Array:
    """(x,) of two (coil, kx) lines without phase encoding. The sum of several is as good as one."""
    first, second = (scipy.fft.ifft(line.astype(complex)) for line in (forward, backward))
    return np.asarray(np.sum(second * first.conj(), axis=0))


def from_navigators(product: Array) -> Phase:
    """A search, since a slope from neighbouring samples is thrown off by a gap in the object."""
    width, count = len(product), _SHIFT_STEPS * len(product)
    sums = np.abs(scipy.fft.fft(scipy.fft.fftshift(product), count))
    best = int(np.argmax(sums * (np.abs(scipy.fft.fftfreq(count)) < _MOST_SHIFT)))
    before, at, after = sums.take([best - 1, best, best + 1], mode="wrap")
    between = (before - after) / (2 * (before - 2 * at + after)) if at > max(before, after) else 0
    shift = float(width * scipy.fft.fftfreq(count)[best] + between / _SHIFT_STEPS)
    return Phase(float(np.angle(np.vdot(np.exp(1j * Phase(0, shift).along(width)), product))), shift)


class Ghosting:
    """The image under any phase. A ghost spreads its energy, which raises the sum of the magnitude's square root."""

    def __init__(self, kspace: Array, backward: Array, fill: Callable[[Array], Array] | None = None) -> None:
        kspace = kspace / (np.abs(kspace).max() or 1)
        parts = (kspace * lines[:, None] for lines in (~backward, backward))
        ahead, back = (scipy.fft.ifft2(fill(part) if fill else part, overwrite_x=True) for part in parts)
        self._energy = np.sum(np.abs(ahead) ** 2 + np.abs(back) ** 2, axis=0).astype(float)  # (y, x)
        self._cross = 2 * np.sum(back * ahead.conj(), axis=0).astype(complex)
        self._floor = 1e-4 * self._energy.mean() + 1e-60

    def _search(self) -> Phase:
        """Roughly the best phase, or its opposite."""
        width, angles = self._energy.shape[1], 2 * np.pi * np.arange(_PHASES) / _PHASES
        table = np.stack([self._costs(angle) for angle in angles])  # (angle, x)
        shifts = np.arange(-_MOST_SHIFT * width, _MOST_SHIFT * width, 2 / _SHIFT_STEPS)
        lines = angles[:, None, None] + 2 * np.pi * np.outer(shifts, scipy.fft.fftfreq(width))  # (angle, shift, x)
        costs = table[np.round(lines / angles[1]).astype(int) % _PHASES, np.arange(width)].sum(axis=-1)
        angle, shift = np.unravel_index(np.argmin(costs), costs.shape)
        return Phase(angles[angle], shifts[shift])

    def read(self, near: Phase | None = None) -> Reading:
        """The nearest minimum, or else the lowest; and how far it stands out from the worst ghost."""
        best = self._refined(near or self._search())
        return Reading(best, self.gain(best, over=Phase(best.constant + np.pi / 2, best.shift))[1])

    def gain(self, phase: Phase, over: Phase) -> tuple[float, float]:
        """The share by which the cost is lower, and its significance."""
        own, other = (self._costs(each.along(self._energy.shape[1])) for each in (phase, over))
        return float(other.sum() / own.sum() - 1), significance(other - own)

    def _refined(self, phase: Phase) -> Phase:
        slope = Phase(0, 1).along(self._energy.shape[1])

        def cost_and_gradient(values: Array) -> tuple[float, Array]:
            turned = self._cross * np.exp(-1j * Phase(*values).along(len(slope)))
            power = (self._energy + turned.real + self._floor) / self._floor
            root = np.sqrt(np.sqrt(power))
            by_column = np.mean(root / power * turned.imag, axis=0) / (4 * self._floor)
            return root.mean(), np.array([by_column.mean(), (by_column * slope).mean()])

        return Phase(
            *scipy.optimize.minimize(
                cost_and_gradient, phase, jac=True, method="BFGS", options={"gtol": 1e-4}
            ).x.tolist()
        )

    def rows(self, phase: Phase) -> Array:
        """The sum of each row's magnitude. The image's middle comes first."""
        return np.asarray(np.sqrt(self._power(phase.along(self._energy.shape[1]))).sum(axis=1))

    def _costs(self, angles: Array | float) -> Array:
        """Of each column."""
        return np.asarray(np.sqrt(np.sqrt(self._power(angles))).sum(axis=0))

    def _power(self, angles: Array | float) -> Array:
        return np.asarray(np.maximum(self._energy + (self._cross * np.exp(-1j * angles)).real, 0) + self._floor)


def mirroring(kspace: Array, lines: Array) -> float:
    """Above zero if every second of these `lines` still runs the other way, by how alike their columns are.

    It grows with their energy, so a sum over several images follows the bright ones.
    """
    columns = scipy.fft.ifft(kspace[:, lines].astype(complex))
    first, second = (np.linalg.norm(columns[:, start::2], axis=1) for start in (0, 1))
    return float(np.sum(first * (np.roll(second[:, ::-1], 1, axis=1) - second)))
