"""The cheap first guess for regular sampling: each missing sample as a weighted sum of the nearest measured ones.

This is GRAPPA's idea, and one special set of annihilating filters. It knows the coils and nothing of the object.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, by_spans, constant, namespace, zeros
from aloha_mri.solver.irls import tuning
from aloha_mri.solver.lattice import Lattice

_LEAST_RIDGE = 1e-6  # of the mean energy, for single precision


@dataclass(frozen=True, eq=False)
class Stencil:
    """(point, 2) offsets from a lattice point: of the samples that are read, and of those that they predict."""

    sources: Array
    targets: Array

    def places(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """The rows and the columns of a full block at which all of the stencil lies inside it."""
        points = np.concatenate([self.sources, self.targets])
        y, x = (np.arange(-low, n - high) for n, low, high in zip(shape, points.min(0), points.max(0), strict=True))
        return y, x


@lru_cache(16)
def stencil_for(rows: int, columns: int, shear: int) -> Stencil:
    """The lattice points nearest to the middle of a cell's missing samples."""
    targets = np.indices((rows, columns)).reshape(2, -1).T[1:]
    i, j = np.indices((9, 9)).reshape(2, -1) - 4
    points = np.stack([i * rows, (i * shear) % columns + j * columns], axis=1)
    middle = np.array([rows / 2 if rows > 1 else 0, columns / 2 if columns > 1 else 0])
    distance = np.hypot(*(points - middle).T)
    return Stencil(points[distance <= np.sort(distance)[tuning.PREDICTION_SOURCES - 1] + 1e-9], targets)


def can_fit(lattice: Lattice, block_shape: tuple[int, ...], coils: int) -> bool:
    """Whether a full block of that (y, x) shape determines the weights."""
    stencil = _stencil(lattice)
    y, x = stencil.places(block_shape)
    enough = min(len(y), len(x)) >= 3 and len(y) * len(x) >= 2 * coils * len(stencil.sources)
    return enough and coils >= lattice.factor and max(lattice.rows, lattice.columns) <= tuning.MOST_STEP


def fit_weights(block: Tensor, lattice: Lattice, noise_power: Tensor) -> Tensor:
    return fit_stencil(block, _stencil(lattice), noise_power)


def fit_stencil(block: Tensor, stencil: Stencil, noise_power: Tensor) -> Tensor:
    """(batch, coil * target, coil * source), from a (batch, coil, y, x) block whose largest sample is about one."""
    xp = namespace(block)
    y, x = stencil.places(block.shape[2:])

    def patches(offsets: Array) -> Tensor:
        """(batch, coil * offset, place)"""
        shifted = [block[..., y[0] + dy : y[-1] + 1 + dy, x[0] + dx : x[-1] + 1 + dx] for dy, dx in offsets.tolist()]
        return xp.reshape(xp.stack(shifted, axis=2), (block.shape[0], -1, len(y) * len(x)))

    known, noise = patches(stencil.sources), xp.reshape(noise_power, (-1, 1, 1))
    energy = xp.mean(xp.real(known) ** 2 + xp.imag(known) ** 2, axis=1, keepdims=True)
    # Unweighted, the few bright patches at the centre would decide, and they are the least like the missing ones.
    emphasis = (energy + noise + 1e-12) ** -0.5
    weighted = (xp.conj(known) * emphasis).mT  # (batch, place, coil * source)
    ridge = xp.sum(emphasis * (tuning.PREDICTION_RIDGE * noise + _LEAST_RIDGE * energy + 1e-20), axis=2, keepdims=True)
    gram = known @ weighted + ridge * constant(np.eye(known.shape[1]), block)
    return xp.linalg.solve(gram.mT, (patches(stencil.targets) @ weighted).mT).mT


def predict(kspace: Tensor, lattice: Lattice, weights: Tensor) -> Tensor:
    """All that lies off the lattice in (batch, coil, y, x). What lies on it is left meaningless."""
    xp, (batch, coils, ny, nx) = namespace(kspace), kspace.shape
    sources, order = (constant(table, kspace) for table in _tables(lattice, ny, nx))
    flat = xp.concat([xp.reshape(kspace, (batch, coils, -1)), zeros((batch, coils, 1), kspace)], axis=2)

    def of_cells(span: slice) -> Tensor:
        known = xp.take(flat, xp.reshape(sources[:, span], (-1,)), axis=2)  # (batch, coil, source * cell)
        return weights @ xp.reshape(known, (batch, weights.shape[2], -1))

    predicted = by_spans(of_cells, sources.shape[1], kspace)  # (batch, coil * target, cell)
    return xp.reshape(xp.take(xp.reshape(predicted, (batch, coils, -1)), order, axis=2), kspace.shape)


def _stencil(lattice: Lattice) -> Stencil:
    return stencil_for(lattice.rows, lattice.columns, lattice.shear)


@lru_cache(8)
def _tables(lattice: Lattice, ny: int, nx: int) -> tuple[Array, Array]:
    """Each cell's sources as (source, cell) in flat k-space, where ny * nx stands for a zero beyond the edge; and
    each sample's place in the flat (target, cell) predictions."""
    y, x = np.ogrid[-lattice.rows : ny, -lattice.columns : nx]
    starts = lattice.holds(y, x)
    cell_at = (np.cumsum(starts) - 1).reshape(starts.shape)
    cell_y, cell_x = (np.broadcast_to(each, starts.shape)[starts] for each in (y, x))
    offsets = _stencil(lattice).sources
    source_y, source_x = cell_y + offsets[:, :1], cell_x + offsets[:, 1:]
    inside = (source_y >= 0) & (source_y < ny) & (source_x >= 0) & (source_x < nx)

    y, x = np.ogrid[:ny, :nx]
    down, across = lattice.cell(y, x)
    target = np.maximum(down * lattice.columns + across - 1, 0)
    cell = cell_at[y - down + lattice.rows, x - across + lattice.columns]
    return np.where(inside, source_y * nx + source_x, ny * nx), (target * len(cell_y) + cell).ravel()
