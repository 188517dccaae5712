"""Launches hankel.cu. The products along y are large, and go to cuBLAS."""

from aloha_mri.solver.backend import Tensor, inverses, table
from aloha_mri.solver.irls.hankel import Lifting, hartley_waves, interpolation
from aloha_mri.solver.irls.kernels.cuda.launching import dense, launch, reals
from aloha_mri.solver.irls.pixelwise import channel_count
from aloha_mri.solver.irls.pyramid import LANES


def learn_filters(lifting: Lifting, products: Tensor, epsilon: Tensor, weight: float, conjugates: float) -> Tensor:
    batch, ny, blocks, _, _ = products.shape
    side, nx, (height, width) = channel_count(products), blocks * LANES, lifting.coarse
    waves = table(hartley_waves, lifting.size, like=products)
    points, taps = waves.shape

    rows = table(interpolation, ny, height, like=products, transposed=True) @ products.reshape((batch, ny, -1))
    covariance, to_x = reals(batch, height, width, side, side), table(interpolation, nx, width, like=products)
    scaling = 1 / (ny * nx), dense(epsilon), float(conjugates)
    _for_each_of(covariance, "covariances", dense(rows), side, height, width, nx, to_x, *scaling)

    gram = reals(batch, side * taps, side * taps)
    _for_each_of(gram, "shifted_gram", covariance, side, points, taps, waves)
    inverse = inverses(gram)

    filters, by_tap = reals(*covariance.shape), table(hartley_waves, lifting.size, like=products, transposed=True)
    _for_each_of(filters, "at_points", dense(inverse @ inverse), side, points, taps, by_tap, float(weight))
    return filters


def spread(filters: Tensor, grid: tuple[int, int]) -> Tensor:
    (batch, height, width, side, _), (ny, nx) = filters.shape, grid
    pairs, to_x = side * (side + 1) // 2, table(interpolation, nx, width, like=filters, transposed=True)
    rows = reals(batch, height, nx * pairs)
    _for_each_of(rows, "spread_along_x", dense(filters), side, height, width, nx, to_x)
    field = table(interpolation, ny, height, like=filters) @ rows
    return field.reshape((batch, ny, nx // LANES, pairs, LANES))


def _for_each_of(result: Tensor, name: str, *arguments: Tensor | int | float) -> None:
    launch("hankel.cu", name, result.size // len(result), len(result), *arguments, result)
