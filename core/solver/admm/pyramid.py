"""The pyramid: weight, complete and unweight the whole plane, then ever smaller windows around DC."""

from dataclasses import dataclass, replace

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.admm.completion import KnownValues, complete_planes
from aloha_mri.solver.admm.hankel import Hankel
from aloha_mri.solver.admm.presets import Preset
from aloha_mri.solver.backend import Tensor, constant, namespace
from aloha_mri.solver.job import Cancel
from aloha_mri.solver.options import Options

STEPS = (10, 20, 40)  # of ADMM, by level: a step costs most on the first
SMALLEST_WINDOW = 4
FLAT = np.ones((1, 1))


@dataclass(frozen=True)
class AdmmLevel:
    window: tuple[slice, slice]
    hankel: Hankel
    weights: tuple[Array, ...]  # applied one after another; each broadcasts over the window
    rim: Array  # where the window cuts the plane, few patches cover a sample: the level before knew it better
    tolerance: float
    mu: float
    steps: int


def wavelet_weight(length: int, centre: int, weighting: str) -> Array:
    """The Haar spectrum without its linear phase, which shifts the image and changes no rank."""
    frequency = 2 * np.pi * (np.arange(length) - centre) / (2 * max(centre, length - centre))
    if weighting == "undecimated":
        return np.sin(frequency / 2)
    return frequency / 2 * np.sinc(frequency / (4 * np.pi)) ** 2


def build_levels(
    coils: int, shape: tuple[int, int], centre: tuple[int, int | None], preset: Preset, options: Options
) -> list[AdmmLevel]:
    """From the whole plane inward. An axis with no centre is time, which is neither weighted nor cropped."""
    taps = options.filter_size or preset.taps
    levels: list[AdmmLevel] = []
    for depth in range(options.levels or len(preset.tolerances)):
        y, x = (_window(length, dc, depth) for length, dc in zip(shape, centre, strict=True))
        size = (y.stop - y.start, x.stop - x.start)
        # A filter needs at least as many positions as taps.
        fitting = (min(taps[0], (size[0] + 1) // 2), min(taps[1], (size[1] + 1) // 2))
        if levels and (size == levels[-1].hankel.shape or (not options.levels and fitting != levels[0].hankel.taps)):
            break
        weights = []
        if options.weighting != "none":
            if centre[1] is not None and size[1] > 1:
                weights.append(wavelet_weight(size[1], centre[1] - x.start, options.weighting)[None, :])
            if size[0] > 1:
                weights.append(wavelet_weight(size[0], centre[0] - y.start, options.weighting)[:, None])
        levels.append(
            AdmmLevel(
                window=(y, x),
                hankel=Hankel(coils, size, fitting, stacked=options.coil_layout == "stacked"),
                weights=tuple(weights) or (FLAT,),
                rim=_rim(y, shape[0], fitting[0])[:, None] | _rim(x, shape[1], fitting[1]),
                tolerance=preset.tolerances[min(depth, len(preset.tolerances) - 1)],
                mu=preset.mu,
                steps=STEPS[min(depth, len(STEPS) - 1)],
            )
        )
    return levels


def _window(length: int, centre: int | None, depth: int) -> slice:
    if centre is None or depth == 0:
        return slice(0, length)
    size = max(2 * max(centre, length - 1 - centre) >> depth, SMALLEST_WINDOW)
    start = centre - size // 2
    return slice(max(start, 0), min(start + size, length))


def _rim(window: slice, length: int, taps: int) -> Array:
    index = np.arange(window.start, window.stop)
    below = (window.start > 0) & (index < window.start + taps // 2)
    above = (window.stop < length) & (index >= window.stop - taps // 2)
    return np.asarray(below | above)


def descend(
    measured: Tensor, mask: Array, levels: list[AdmmLevel], noise: float | None, cancel: Cancel
) -> tuple[Tensor, list[int]]:
    """Complete (plane, coil, y, x) k-space under a (plane, 1, y, x) mask. Also gives each level's highest rank."""
    estimate = namespace(measured).asarray(measured, copy=True)
    ranks = []
    for level in levels:
        at = (..., *level.window)
        estimate[at], rank = _solve_level(estimate[at], measured[at], mask[at], level.rim, level, noise, cancel)
        ranks.append(rank)

    # No weight sees DC, nor the line ky = 0 of a (ky, t) plane. What is missing there comes from its neighbours.
    last = levels[-1]
    at = (..., *last.window)
    unseen = ~mask[at] & (sum(weight**2 for weight in last.weights) == 0)
    if unseen.any():
        flat = replace(last, weights=(FLAT,))
        estimate[at], _ = _solve_level(estimate[at], measured[at], mask[at], ~unseen, flat, None, cancel)
    return estimate, ranks


def _solve_level(
    estimate: Tensor,
    measured: Tensor,
    mask: Array,
    fixed: Array,
    level: AdmmLevel,
    noise: float | None,
    cancel: Cancel,
) -> tuple[Tensor, int]:
    """A better `estimate`, unchanged where it is `fixed`, and the highest rank used."""
    xp = namespace(estimate)
    data = mask & ~fixed
    kept = fixed | mask if noise is None else fixed
    if kept.all():
        return estimate, 0

    total, energy, rank = xp.zeros_like(estimate), np.zeros(level.hankel.shape), 0
    for table in level.weights:
        weight = constant(table, estimate)
        samples = KnownValues(
            values=weight * xp.where(constant(data, estimate), measured, estimate),
            # Where the weight is zero, so is the weighted sample, measured or not.
            known=xp.broadcast_to(constant(mask | fixed | (table == 0), estimate), estimate.shape),
            noise=None if noise is None else constant(noise * np.abs(table) * data, estimate),
        )
        completed, ranks = complete_planes(samples, level.hankel, level.tolerance, level.mu, level.steps, cancel)
        rank = max(rank, int(ranks.max()))

        # Unweight by least squares over the axes so far: where one weight is small or zero, the other speaks.
        total += weight * completed
        energy = energy + table**2
        unweighted = total / constant(np.where(energy > 0, energy, 1), estimate)
        estimate = xp.where(constant(kept | (energy == 0), estimate), estimate, unweighted)
    return estimate, rank
