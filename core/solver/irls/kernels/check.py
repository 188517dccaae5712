"""Holds kernels to their definitions, on the device that is to run them."""

from collections.abc import Callable, Iterator
from types import ModuleType

import numpy as np

from aloha_mri.errors import one_line
from aloha_mri.solver import backend
from aloha_mri.solver.backend import Tensor, namespace, to_host
from aloha_mri.solver.irls.hankel import Lifting
from aloha_mri.solver.irls.pixelwise import ChannelAxis

LARGEST_DIFFERENCE = 1e-3
_SCALES = (0.1, 0.25, 0.3, 0.2)
_IMAGES = (2, 3, 2, 11, 24)  # no size fills a block of threads
_VECTORS = (2, 3, 2, 47, 240)  # and these have more values than threads


def cuda_objection(definitions: ModuleType) -> str:
    """What is wrong with the CUDA kernels on this GPU, if anything. A failure of the definitions is raised."""
    expected = [(name, to_host(result)) for name, result in results(definitions, backend.to_cuda)]
    try:
        from aloha_mri.solver.irls.kernels import cuda

        for (name, wanted), (_, result) in zip(expected, results(cuda, backend.to_cuda), strict=True):
            difference = np.linalg.norm(to_host(result) - wanted) / np.linalg.norm(wanted)
            if not difference < LARGEST_DIFFERENCE:
                return f"the one for {name} differs from its definition by {difference:.2g}"
    except MemoryError:
        raise
    except Exception as error:
        return f"they do not compile or run ({one_line(f'{type(error).__name__}: {error}', 200)})"
    return ""


def results(algebra: ModuleType, move: Callable[[Tensor], Tensor]) -> Iterator[tuple[str, Tensor]]:
    """Of every function, on the same random input each time. Later functions are given what earlier ones made."""
    random = np.random.default_rng(0)

    def vector(shape: tuple[int, ...]) -> Tensor:
        return move(random.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0])

    def factor(*shape: int) -> Tensor:
        return move(0.5 + random.random(shape, np.float32))

    yield from _of_a_penalty(algebra, vector(_IMAGES), factor(2, 1, 1, 1, 1))
    yield "mix_columns", algebra.mix_columns(vector((2, 21, 3, 5)), vector((2, 5, 19, 21)))
    yield from _of_a_step(algebra, vector, factor)


def _of_a_penalty(algebra: ModuleType, images: Tensor, noise: Tensor) -> Iterator[tuple[str, Tensor]]:
    grid, products = images.shape[-2:], {axis: algebra.products(images, _SCALES, axis) for axis in ChannelAxis}
    yield from (("products", each) for each in products.values())
    signal = algebra.signal_in(products[ChannelAxis.BAND], noise, 2)
    yield from (("signal_in", each) for each in signal)
    epsilon = algebra.epsilon_for(signal, 0.1, 6, 0.3)
    yield "epsilon_for", epsilon
    filters = algebra.learn_filters(Lifting((3, 4), grid, images), products[ChannelAxis.COIL], epsilon, 30, 0.6)
    yield "learn_filters", filters
    penalties = {
        axis: algebra.local_inverse(products[axis], epsilon, 2) for axis in (ChannelAxis.FRAME, ChannelAxis.BAND)
    }
    yield from (("local_inverse", each) for each in penalties.values())
    penalties[ChannelAxis.COIL] = algebra.spread(filters, grid)
    yield "spread", penalties[ChannelAxis.COIL]
    for some in (penalties, *({axis: field} for axis, field in penalties.items())):
        operator = algebra.penalty_operator(some, _SCALES, images.shape)
        yield "diagonal", algebra.diagonal(some, _SCALES, grid)
        yield "penalty_operator", operator(images)
    yield "through_images", algebra.through_images(operator, images)


def _of_a_step(
    algebra: ModuleType, vector: Callable[..., Tensor], factor: Callable[..., Tensor]
) -> Iterator[tuple[str, Tensor]]:
    (batch, coils, frames, *grid), gradient, curved = _VECTORS, vector(_VECTORS), vector(_VECTORS)
    coverage, xp = factor(batch, 1, frames, *grid), namespace(gradient)
    descent = algebra.begin(vector(_VECTORS), gradient, factor(batch, coils, 1, *grid), coverage)
    estimate, direction, preconditioner, progress = descent
    yield from (("begin", xp.asarray(each, copy=True)) for each in descent)
    length = progress, algebra.add_weighted(curved, coverage, direction)
    yield from (("add_weighted", each) for each in (curved, length[1]))
    kept = algebra.descend(gradient, length, curved, preconditioner), progress
    yield from (("descend", each) for each in (gradient, kept[0]))
    algebra.turn(estimate, length, direction, kept, preconditioner, gradient)
    yield from (("turn", each) for each in (estimate, direction))
    yield "weighted_energy", algebra.weighted_energy(estimate, factor(frames, *grid))
