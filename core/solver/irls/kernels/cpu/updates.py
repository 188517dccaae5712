"""The functions of `vectors`, each in one pass over memory."""

from functools import lru_cache
from typing import Any

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.irls.kernels.cpu.compiling import aligned, interleaved, kernel
from aloha_mri.solver.irls.kernels.cpu.lanes import for_both_parts, load, load_wide, splat_wide, store
from aloha_mri.solver.irls.pyramid import LANES
from aloha_mri.solver.irls.vectors import Descent, Ratio, preconditioner_for, quotient
from aloha_mri.solver.threads import share


def begin(start: Array, gradient: Array, diagonal: Array, coverage: Array) -> Descent:
    preconditioner = preconditioner_for(diagonal, coverage)
    estimate, direction = aligned(start.shape, np.complex64), aligned(start.shape, np.complex64)
    vectors = np.ascontiguousarray(start), gradient, estimate, direction
    return Descent(estimate, direction, preconditioner, _by_channel(_begin, vectors, preconditioner, ()))


def weighted_energy(vector: Array, factor: Array) -> Array:
    factor = np.broadcast_to(factor, (len(vector), *((1,) * 5 + factor.shape)[-4:-2], *vector.shape[-2:]))
    # A copy, since a read-only array would be compiled for separately.
    return _by_channel(_weighted_energy, (np.ascontiguousarray(vector),), factor.copy(), ())


def add_weighted(total: Array, factor: Array, vector: Array) -> Array:
    return _by_channel(_add_weighted, (total, vector), factor, ())


def descend(residual: Array, length: Ratio, curved: Array, preconditioner: Array) -> Array:
    return _by_channel(_descend, (residual, curved), preconditioner, (quotient(length),))


def turn(estimate: Array, length: Ratio, direction: Array, kept: Ratio, preconditioner: Array, residual: Array) -> None:
    _by_channel(_turn, (estimate, direction, residual), preconditioner, (-quotient(length), quotient(kept)))


@lru_cache(16)
def _factor_of(factors: tuple[int, int], channels: tuple[int, int]) -> Array:
    return np.broadcast_to(np.arange(factors[0] * factors[1]).reshape(factors), channels).flatten()


def _by_channel(update: Any, vectors: tuple[Array, ...], factor: Array, scalars: tuple[Array, ...]) -> Array:
    """Each channel has a sum of its own, so the total does not depend on the threads."""
    batch, coils, frames, ny, nx = vectors[0].shape
    if not all(vector.flags.c_contiguous for vector in vectors):
        raise ValueError("kernels update only contiguous arrays in place")
    channels = [interleaved(vector).reshape(batch, coils * frames, -1) for vector in vectors]
    factors = np.ascontiguousarray(factor, np.float32).reshape(batch, -1, ny * nx)
    factor_of = _factor_of(factor.shape[1:3], (coils, frames))
    sums = aligned((batch, coils * frames, 2 * LANES))

    def work(start: int, stop: int) -> None:
        for at in range(batch):
            numbers = (float(scalar.flat[at]) for scalar in scalars)
            update(*(each[at] for each in channels), factors[at], *numbers, factor_of, start, stop, sums[at])

    share(work, coils * frames, vectors[0].size)
    return np.reshape(sums.sum(axis=(1, 2)), (batch, 1, 1, 1, 1))


@kernel
def _begin(
    starts: Array,
    gradients: Array,
    estimates: Array,
    directions: Array,
    factors: Array,
    factor_of: Array,
    start: int,
    stop: int,
    sums: Array,
) -> None:
    for channel in range(start, stop):
        factor, product = factors[factor_of[channel]], splat_wide(0)
        for k in range(0, len(factor), LANES):
            gradient = load_wide(gradients, (channel, 2 * k))
            direction = for_both_parts(load(factor, (k,))) * gradient
            store(estimates, (channel, 2 * k), load_wide(starts, (channel, 2 * k)))
            store(directions, (channel, 2 * k), direction)
            product = product + gradient * direction
        store(sums, (channel, 0), product)


@kernel
def _weighted_energy(vectors: Array, factors: Array, factor_of: Array, start: int, stop: int, sums: Array) -> None:
    for channel in range(start, stop):
        factor, product = factors[factor_of[channel]], splat_wide(0)
        for k in range(0, len(factor), LANES):
            vector = load_wide(vectors, (channel, 2 * k))
            product = product + for_both_parts(load(factor, (k,))) * vector * vector
        store(sums, (channel, 0), product)


@kernel
def _add_weighted(
    totals: Array, vectors: Array, factors: Array, factor_of: Array, start: int, stop: int, sums: Array
) -> None:
    for channel in range(start, stop):
        factor, product = factors[factor_of[channel]], splat_wide(0)
        for k in range(0, len(factor), LANES):
            vector = load_wide(vectors, (channel, 2 * k))
            total = load_wide(totals, (channel, 2 * k)) + for_both_parts(load(factor, (k,))) * vector
            store(totals, (channel, 2 * k), total)
            product = product + vector * total
        store(sums, (channel, 0), product)


@kernel
def _descend(
    residuals: Array, curved: Array, factors: Array, length: float, factor_of: Array, start: int, stop: int, sums: Array
) -> None:
    for channel in range(start, stop):
        factor, product = factors[factor_of[channel]], splat_wide(0)
        for k in range(0, len(factor), LANES):
            residual = load_wide(residuals, (channel, 2 * k)) - splat_wide(length) * load_wide(curved, (channel, 2 * k))
            store(residuals, (channel, 2 * k), residual)
            product = product + for_both_parts(load(factor, (k,))) * residual * residual
        store(sums, (channel, 0), product)


@kernel
def _turn(
    estimates: Array,
    directions: Array,
    residuals: Array,
    factors: Array,
    length: float,
    kept: float,
    factor_of: Array,
    start: int,
    stop: int,
    sums: Array,
) -> None:
    for channel in range(start, stop):
        factor = factors[factor_of[channel]]
        for k in range(0, len(factor), LANES):
            at = channel, 2 * k
            direction, descent = (
                load_wide(directions, at),
                for_both_parts(load(factor, (k,))) * load_wide(residuals, at),
            )
            store(estimates, at, load_wide(estimates, at) + splat_wide(length) * direction)
            store(directions, at, splat_wide(kept) * direction + descent)
        store(sums, (channel, 0), splat_wide(0))
