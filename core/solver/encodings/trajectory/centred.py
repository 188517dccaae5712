"""Centred k-space, with DC at n // 2, beside the uncentred images of `nufft`. The last two axes are (y, x)."""

from math import prod, sqrt

from aloha_mri.fourier import centred
from aloha_mri.solver.backend import Tensor, fft, ifft, namespace, zeros

_AXES = (-2, -1)


def kspace_of(images: Tensor) -> Tensor:
    return namespace(images).fft.fftshift(fft(images), axes=_AXES)


def images_of(kspace: Tensor) -> Tensor:
    return ifft(namespace(kspace).fft.ifftshift(kspace, axes=_AXES))


def padded(kspace: Tensor, shape: tuple[int, int]) -> Tensor:
    larger = zeros((*kspace.shape[:-2], *shape), kspace)
    larger[..., *map(centred, shape, kspace.shape[-2:])] = kspace
    return larger


def without_oversampling(kspace: Tensor, shape: tuple[int, int]) -> Tensor:
    """The k-space of the middle of its image. Of an object that fits, it keeps its scale."""
    if kspace.shape[-2:] == shape:
        return kspace
    xp, whole = namespace(kspace), kspace.shape[-2:]
    middle = xp.fft.fftshift(images_of(kspace), axes=_AXES)[..., *map(centred, whole, shape)]
    return kspace_of(xp.fft.ifftshift(middle, axes=_AXES)) * sqrt(prod(shape) / prod(whole))
