"""Fills a one-sided margin of k-space from its mirror image."""

import numpy as np

from aloha_mri.fourier import Array, to_image, to_kspace

_STEPS = 8
_AXES = (-3, -2, -1)


def _sides(size: int, extent: slice) -> list[int]:
    return sorted((size // 2 - extent.start, extent.stop - 1 - size // 2))


def is_one_sided(size: int, extent: slice) -> bool:
    short, long = _sides(size, extent)
    return short >= 2 and long - short > max(3, long // 16)


def pocs(kspace: Array, extent: tuple[slice, ...]) -> None:
    """In place, alternate between the known samples and the smooth phase that their symmetric part shows."""
    window: Array = np.ones((), np.float32)
    reach: Array = np.ones((), bool)
    for size, box in zip(kspace.shape[-3:], extent, strict=True):
        short, long = _sides(size, box)
        distance = np.abs(np.arange(size) - size // 2)
        taper = np.cos(np.pi / 2 * np.minimum(distance / (short + 1), 1)) if is_one_sided(size, box) else np.ones(size)
        window = np.multiply.outer(window, taper.astype(np.float32))
        reach = np.multiply.outer(reach, distance <= long)
    reach[extent] = False
    for place in np.ndindex(kspace.shape[:-3]):
        phase = np.exp(1j * np.angle(to_image(kspace[place] * window, _AXES)))
        for _ in range(_STEPS):
            real = (to_image(kspace[place], _AXES) * phase.conj()).real
            np.copyto(kspace[place], to_kspace(real * phase, _AXES), where=reach)
