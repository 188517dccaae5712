"""Checks of what callers hand to `complete_off_grid`."""

from numbers import Integral
from typing import Any

import array_api_compat
import numpy as np

from aloha_mri.errors import InputError, UnsupportedError
from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, namespace, to_host
from aloha_mri.solver.encodings.trajectory.plane import Plane
from aloha_mri.solver.inputs import complex_array
from aloha_mri.solver.options import Options

_SIDES = range(4, 4097)
_LEAST_REACH = 0.51  # positions in cycles a pixel stay below this


def checked_shape(shape: Any) -> tuple[int, int]:
    sides = tuple(shape) if isinstance(shape, tuple | list | np.ndarray) else ()
    if len(sides) != 2 or not all(isinstance(side, Integral) and int(side) in _SIDES for side in sides):
        raise InputError(f"The shape is {shape!r}; give the image's (ny, nx), each from {_SIDES[0]} to {_SIDES[-1]}.")
    return int(sides[0]), int(sides[1])


def checked_samples(
    samples: Tensor, positions: Tensor, frame: Tensor | None, shape: tuple[int, int], options: Options
) -> Plane:
    if options.volume:
        raise UnsupportedError("Non-Cartesian samples lie in a plane; transform a stack along kz, and give each slice.")
    samples = complex_array(samples, "The samples' array")
    if samples.ndim < 2 or 0 in samples.shape:
        raise InputError(f"The samples have shape {samples.shape}; give (coil, ...), with a coil axis even for one.")
    each = tuple(samples.shape[1:])
    flat = namespace(samples).reshape(samples, (samples.shape[0], -1))
    return Plane(flat, _checked_positions(_on_host(positions), each, shape), _checked_frames(frame, each))


def _checked_positions(positions: Array, each: tuple[int, ...], shape: tuple[int, int]) -> Array:
    if positions.shape == (*each, 3) and positions.dtype.kind in "fiu":
        if np.ptp(positions[..., 2]) > 0:
            raise UnsupportedError("The positions have a third column that varies; give kx and ky of one plane.")
        positions = positions[..., :2]
    if positions.shape != (*each, 2) or positions.dtype.kind not in "fiu":
        raise InputError(
            f"The positions hold {positions.dtype} of shape {positions.shape}; give real (kx, ky) as {(*each, 2)}."
        )
    if not np.isfinite(positions).all():
        raise InputError("A position is NaN or infinite; leave its sample out.")
    if np.abs(positions).max() < _LEAST_REACH:
        raise InputError(
            f"The positions reach only {np.abs(positions).max():.3g}; give cycles a field of view, so multiply cycles"
            f" a pixel by {shape[::-1]}."
        )
    return positions.reshape(-1, 2).astype(np.float64)


def _checked_frames(frame: Tensor | None, each: tuple[int, ...]) -> Array:
    numbers = _on_host(0 if frame is None else frame)
    try:
        numbers = np.broadcast_to(numbers, each)
    except ValueError:
        raise InputError(f"The frames have shape {numbers.shape}; give one that broadcasts to {each}.") from None
    if numbers.dtype.kind not in "iu" or not np.array_equal(used := np.unique(numbers), np.arange(len(used))):
        raise InputError("The frames' numbers have gaps or are not whole; count them from 0.")
    return numbers.ravel()


def _on_host(array: Any) -> Array:
    return to_host(array) if array_api_compat.is_array_api_obj(array) else np.asarray(array)
