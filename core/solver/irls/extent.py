"""How far the object reaches beyond the image, and how far the samples contradict each other.

Both show at the centre of k-space, where a trajectory measures more than the image needs: an image that is too small
cannot fit those samples, and no image can fit errors of the trajectory, off-resonance or motion.
A spiral measures hardly more than the image needs, so there it may show only in the solved image, at its rim.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from math import ceil, prod
from types import ModuleType

import numpy as np

from aloha_mri.fourier import Array, centred
from aloha_mri.solver.backend import Tensor, constant, namespace, to_host, zeros
from aloha_mri.solver.encodings.trajectory.centred import images_of
from aloha_mri.solver.encodings.trajectory.weighted import WeightedSamples
from aloha_mri.solver.irls.least_squares import Penalty, least_squares
from aloha_mri.solver.irls.pyramid import LANES
from aloha_mri.solver.irls.toeplitz import Toeplitz
from aloha_mri.solver.irls.vectors import TINY
from aloha_mri.solver.job import Cancel

WIDENINGS = (1.0, 1.12, 1.25, 1.5, 1.75, 2.0, 2.5)
NEGLIGIBLE = 2e-4  # of the centre's energy
_REACH, _MARGIN = 12, 4  # grid steps of k-space that are fitted, and free ones around them
_COILS, _FRAMES, _STEPS = 4, 3, 12
_RIM = 1.05  # a coarse pixel more, so that an object which touches the image's edge still fits
_DAMPING = 0.3  # of the preconditioner, which must not favour cells that are hardly measured
_OBJECT = 0.9  # the quantile of an image's power, or a rim's, that stands for the object
_BRIGHT_RIM = 0.1  # of the object's power
_FURTHER = 1.4  # times as wide, along an axis whose rim is bright
_LEAST_OUTSIDE = 0.005  # of the energy: less has not folded in visibly


@dataclass(frozen=True)
class ObjectExtent:
    widening: tuple[float, float]  # of the field of view along (y, x)
    contradiction: float  # the share of the centre's energy that neither so wide an image nor noise explains


def find_extent(
    frames: Sequence[WeightedSamples], noise_power: float, algebra: ModuleType, cancel: Cancel
) -> ObjectExtent:
    """The strongest coils must come first."""
    chosen = [frames[at] for at in np.unique(np.linspace(0, len(frames) - 1, _FRAMES).round().astype(int))]
    coils = min(_COILS, frames[0].samples.shape[0])
    centres = [replace(frame, samples=frame.samples[:coils, :]).within((_REACH, _REACH)) for frame in chosen]
    energy = float(sum(frame.energy() for frame in centres)) + TINY
    noise = noise_power * sum(frame.cells() for frame in centres) / energy

    @cache
    def misfit(widening: tuple[float, float]) -> float:
        cancel()
        return _unexplained(centres, (_RIM * widening[0], _RIM * widening[1]), algebra) / energy

    def cost(widening: tuple[float, float]) -> float:
        # More pixels fit any samples better, so they must lower the misfit by more than their number.
        return (misfit(widening) + noise + NEGLIGIBLE) * prod(widening)

    best = (1.0, 1.0)
    for factor in WIDENINGS[1:]:
        if (noise + NEGLIGIBLE) * factor**2 < cost(best):
            best = min(best, (factor, factor), key=cost)
    narrower = WIDENINGS[: WIDENINGS.index(best[0]) + 1]
    best = min(((y, best[1]) for y in narrower), key=cost)
    best = min(((best[0], x) for x in narrower), key=cost)
    return ObjectExtent(best, max(misfit(best) - noise, 0.0))


def widened(shape: tuple[int, int], widening: tuple[float, float]) -> tuple[int, int]:
    ny, nx = (n + 2 * ceil(n * (factor - 1) / 2) for n, factor in zip(shape, widening, strict=True))
    return ny, nx


def past_the_rim(kspace: Tensor, widening: tuple[float, float], noise_power: float) -> tuple[float, float] | None:
    """A further widening, if the image of centred (..., ky, kx) is bright at its edge."""
    power = _power(kspace)
    if np.quantile(power, _OBJECT) < 2 * noise_power * prod(kspace.shape[:-2]):  # as in an empty slice
        return None
    rims = _bright_rims(power)
    y, x = (min(own * _FURTHER, WIDENINGS[-1]) if rim else own for own, rim in zip(widening, rims, strict=True))
    return None if (y, x) == widening else (y, x)


def unfolds(kspace: Tensor, narrower: tuple[int, ...]) -> bool:
    """Whether its image shows an object that ends, and that would not fit into so many pixels."""
    power = _power(kspace)
    inside = power[*map(centred, power.shape, narrower)].sum()
    return not any(_bright_rims(power)) and bool(inside < (1 - _LEAST_OUTSIDE) * power.sum())


def _power(kspace: Tensor) -> Array:
    """Centred (y, x), of all coils and frames."""
    xp = namespace(kspace)
    return np.fft.fftshift(to_host(xp.sum(xp.abs(images_of(kspace)) ** 2, axis=tuple(range(kspace.ndim - 2)))))


def _bright_rims(power: Array) -> list[bool]:
    """Along (y, x). What leaves at one edge comes back at the other, so both are bright."""
    limit = _BRIGHT_RIM * np.quantile(power, _OBJECT)
    return [bool(np.quantile(lines[[0, -1]].min(axis=0), _OBJECT) > limit) for lines in (power, power.T)]


def _unexplained(centres: Sequence[WeightedSamples], widening: tuple[float, float], algebra: ModuleType) -> float:
    like = centres[0].samples
    ny, nx = (LANES * ceil(2 * (_REACH * factor + _MARGIN) / LANES) for factor in widening)
    wide = [replace(frame, positions=frame.positions * widening[::-1]) for frame in centres]
    data = Toeplitz.of([replace(each, weights=np.minimum(each.weights * prod(widening), 1)) for each in wide], (ny, nx))
    one = constant(np.ones((1,) * 5), like)
    no_penalty = Penalty(namespace(like).zeros_like, _DAMPING * one, one, algebra)
    images = algebra.ifft(
        least_squares(zeros(data.right_hand_side.shape, like), data, no_penalty, _STEPS, lambda: None).estimate
    )
    return float(sum(frame.less(images[0, :, at, ...]).energy() for at, frame in enumerate(wide)))
