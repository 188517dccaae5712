"""Short running filters along the last axis, mirrored at its ends.

SciPy has them too, but importing it takes longer than a small scan's whole check.
"""

from functools import reduce

import numpy as np

from aloha_mri.fourier import Array


def running_max(values: Array, size: int) -> Array:
    return reduce(np.maximum, _shifted(values, size))


def running_min(values: Array, size: int) -> Array:
    return reduce(np.minimum, _shifted(values, size))


def running_mean(values: Array, size: int) -> Array:
    return np.asarray(reduce(np.add, _shifted(values / size, size)))


def _shifted(values: Array, size: int) -> list[Array]:
    """`size` is odd."""
    length = values.shape[-1]
    places = np.arange(-(size // 2), length + size // 2) % (2 * length or 1)
    padded = np.take(values, np.minimum(places, 2 * length - 1 - places), axis=-1) if length else values
    return [padded[..., shift : shift + length] for shift in range(size)]
