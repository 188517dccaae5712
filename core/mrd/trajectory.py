"""Whether a stored trajectory lies on a Cartesian grid, and where. MRD fixes its layout, but no unit.

`is_row` judges one readout, and `grid_steps` the readouts of an image together.
"""

import math
from typing import NamedTuple

import numpy as np

from aloha_mri.errors import UnsupportedError
from aloha_mri.fourier import Array
from aloha_mri.mrd.header import EncodingSpace
from aloha_mri.mrd.messages import Acquisition

TURNED = 1 << 47  # a flag that MRD leaves unused: the readout ran against kx by its trajectory, and was turned round

_JITTER = 0.35  # of a step. A simulator's samples stray by 0.14, so the steps between them by twice that.
_JUMP = 4  # times the usual step between samples
_TYPICAL_JITTER = 0.15
_OVERSHOOT = 1.125  # of the header's matrix
_ROUND_UP = 0.7  # a grid that is half a step off k = 0 must always round the same way


class Row(NamedTuple):
    """A straight readout, in the trajectory's unit. NaN stands for a column that is not stored."""

    kz: float
    ky: float
    kx: float  # of its middle
    step: float  # along kx; negative for a readout that runs backward

    def centre_sample(self, samples: int) -> int:
        """The sample at kx = 0, once the readout runs forward."""
        return math.floor((samples - 1) / 2 - self.kx / abs(self.step) + _ROUND_UP)


class UnevenRows(UnsupportedError):
    """Rows that are unevenly spaced."""


def path_of(line: Acquisition) -> Array | None:
    """(sample, two or three axes) of the samples that are kept, or None unless the trajectory moves in a plane."""
    points = _points(line)
    return points if points is not None and points.shape[1] > 1 and (points[:, :2] != points[0, :2]).any() else None


def placed_samples(trajectory: Array) -> Array:
    """Which rows of (sample, column) are positions: neither NaN, nor zeros that pad a path which ends far from them."""
    placed = np.asarray(np.isfinite(trajectory[:, :3]).all(axis=1))
    moved = np.flatnonzero(placed & trajectory[:, :2].any(axis=1))
    if len(moved) > 2:
        path = trajectory[moved, :2].astype(np.float64)
        jump = _JUMP * np.linalg.norm(np.diff(path, axis=0), axis=1).mean()
        placed[: moved[0]] &= np.linalg.norm(path[0]) <= jump
        placed[moved[-1] + 1 :] &= np.linalg.norm(path[-1]) <= jump
    return placed


def level_of(line: Acquisition) -> float:
    """The middle of the trajectory's third column, or 0."""
    path = path_of(line)
    return float(path[len(path) // 2, 2]) if path is not None and path.shape[1] > 2 else 0.0


def row_of(line: Acquisition) -> Row | None:
    """Where a readout lies, or None if its trajectory is absent or says nothing, as one of zeros does."""
    points = _points(line)
    if points is None or points[0, 0] == points[-1, 0]:
        return None
    kx, ky, kz = (*points.mean(axis=0).tolist(), math.nan, math.nan)[:3]
    return Row(kz, ky, kx, float(points[-1, 0] - points[0, 0]) / (len(points) - 1))


def is_row(line: Acquisition) -> bool:
    """Whether a readout is sampled evenly along kx, as far as its trajectory tells."""
    points = _points(line)
    if points is None:
        return True
    steps = np.diff(points[:, 0])
    step, half = float(steps.mean()), len(points) // 2
    across = points[:, 1:]
    if across.shape[1] == 2 and across[:, 1].min() >= 0:  # the third column may be a density weight
        across = across[:, :1]
    if across.size:
        drift = np.abs(across[:half].mean(axis=0) - across[half:].mean(axis=0)).max()
        if drift > abs(step) / 2 or np.ptp(across, axis=0).max() > 2 * abs(step):
            return False
    # Jitter wanders off the grid as a random walk does. A ramp does so smoothly, and gets no such allowance.
    allowance = abs(step) / 2 + np.diff(steps).std() * math.sqrt(len(steps))
    return bool(
        np.abs(steps - step).max() <= _JITTER * abs(step) and np.abs(np.cumsum(steps - step)).max() <= allowance
    )


def grid_steps(rows: Array, axis: int, encoding: EncodingSpace) -> Array | None:
    """The steps from k = 0 along kz (axis 0) or ky (1) of `Row`s, or None if the trajectory does not tell them."""
    values, along_x = rows[:, axis], float(np.abs(rows[:, 3]).mean())
    size = encoding.encoded.matrix[axis]
    expected = _steps_in_known_units(along_x, axis, encoding)
    least = min(along_x, *expected) / 2 if expected else along_x / 2
    if not np.ptp(values) > least or (axis == 0 and size <= 1 and values.min() > -least):  # or a density weight
        return None
    fits = [steps for step in expected if (steps := _fit(values, step)) is not None and _fits_matrix(steps, size)]
    if fits:
        return max(fits, key=np.ptp)  # a step too coarse would pass undersampled lines off as a full scan
    gaps = np.diff(np.sort(values))
    reaching_the_edge = [2 * float(np.abs(values).max()) / size] if size > 1 and values.min() < 0 else []
    narrow_gap = [float(np.quantile(gaps[gaps > least], 0.2))] if gaps.max() > least else []
    for step in (*reaching_the_edge, *narrow_gap):
        if (steps := _fit(values, step)) is not None:
            return steps
    raise UnevenRows(f"the readouts are unevenly spaced along k{'zy'[axis]}")


def _points(line: Acquisition) -> Array | None:
    """(sample, up to three axes) of the samples that are kept."""
    if not line.trajectory.size:
        return None
    first, stop = int(line.head["discard_pre"]), len(line.trajectory) - int(line.head["discard_post"])
    points = line.trajectory[first : max(stop, 0), :3].astype(np.float64)
    return points if len(points) >= 3 and np.isfinite(points).all() else None


def _steps_in_known_units(along_x: float, axis: int, encoding: EncodingSpace) -> list[float]:
    (matrix, fov), recon = encoding.encoded, encoding.recon
    ratios = [
        (fov[2], fov[axis]),  # 1/m, or any other scale that all axes share
        (matrix[2], matrix[axis]),  # cycles a pixel
        (recon.matrix[2], matrix[axis]),  # the same, of the image without its oversampling
    ]
    steps = [along_x * above / below for above, below in ratios if above and below]
    in_cycles = any(math.isclose(along_x * oversampling, 1, rel_tol=0.05) for oversampling in (1, 2))
    return steps + [1.0] * in_cycles  # cycles a field of view


def _fit(values: Array, step: float) -> Array | None:
    """Whole steps, if the values lie on a grid of about that spacing. Counting gap by gap forgives its error."""
    order = np.argsort(values)
    gaps, spacing = np.diff(values[order]), step
    for _ in range(2):
        counted = np.concatenate([[0], np.cumsum(np.round(gaps / spacing))])
        if not 0 < counted[-1] < 2**15:
            return None
        spacing, start = np.polyfit(counted, values[order], 1)
    misses = np.abs((values[order] - start) / spacing - counted)
    if abs(spacing / step - 1) > 0.2 or misses.max() > _JITTER or np.sqrt(np.mean(misses**2)) > _TYPICAL_JITTER:
        return None
    steps = np.empty(len(values), np.int64)
    steps[order] = counted - math.floor(np.clip(-start / spacing, -(2**15), 2**15) + _ROUND_UP)
    return steps


def _fits_matrix(steps: Array, size: int) -> bool:
    needed = 2 * np.abs(steps).max() if steps.min() < 0 else np.ptp(steps)
    return bool(needed <= _OVERSHOOT * size)
