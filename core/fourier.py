"""Centred, orthonormal transforms of host arrays (DC at n // 2), and what is measured with them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_SAFE_SQUARES = 1e-16, 1e30  # of the largest sample


def to_image(kspace: Array, axes: Sequence[int] = (-2, -1)) -> Array:
    return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(kspace, axes), axes=axes, norm="ortho"), axes)


def to_kspace(image: Array, axes: Sequence[int] = (-2, -1)) -> Array:
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(image, axes), axes=axes, norm="ortho"), axes)


def centred(outer: int, inner: int) -> slice:
    """The `inner` samples around the centre of an axis of length `outer`."""
    start = outer // 2 - inner // 2
    return slice(start, start + inner)


def resize(array: Array, sizes: Sequence[int]) -> Array:
    """Crop or zero-pad the last axes about their centres."""
    old = array.shape[-len(sizes) :]
    if old == tuple(sizes):
        return array
    resized = np.zeros((*array.shape[: -len(sizes)], *sizes), array.dtype)
    source = (centred(a, min(a, b)) for a, b in zip(old, sizes, strict=True))
    target = (centred(b, min(a, b)) for a, b in zip(old, sizes, strict=True))
    leading = [slice(None)] * (array.ndim - len(sizes))
    resized[*leading, *target] = array[*leading, *source]
    return resized


def root_sum_of_squares(coil_images: Array) -> Array:
    """Combine the first axis. Sums in double precision, where tiny and huge data keep their squares."""
    magnitude = np.abs(coil_images)
    combined: Array = np.sqrt(np.einsum("c...,c...->...", magnitude, magnitude, dtype=np.float64))
    return combined.astype(magnitude.dtype)


def power_profile(samples: Array) -> Array:
    """Of (..., coil, sample), over the coils. Only tiny and huge data need double precision to keep their squares."""
    is_plain = samples.dtype == np.complex64 and samples.strides[-1] == samples.itemsize
    parts = (samples if is_plain else np.ascontiguousarray(samples, np.complex64)).view(np.float32)
    squares = np.einsum("...cs,...cs->...s", parts, parts)
    if not _SAFE_SQUARES[0] < squares.max(initial=0) < _SAFE_SQUARES[1]:
        squares = np.einsum("...cs,...cs->...s", parts, parts, dtype=np.float64)
    return np.asarray(np.add(squares[..., ::2], squares[..., 1::2], dtype=np.float64))


def nmse(image: Array, reference: Array) -> float:
    reference = reference.astype(np.float64)
    return float(np.sum((image - reference) ** 2) / np.sum(reference**2))
