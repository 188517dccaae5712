"""Crops the readout direction to the image's field of view."""

import math
from dataclasses import replace

import numpy as np

from aloha_mri.data.kspace import KSpace
from aloha_mri.fourier import Array


def cropped_length(samples: int, fov: float, image_fov: float) -> int:
    return min(samples, max(1, math.ceil(samples * image_fov / fov - 1e-3)))


def remove_oversampling(kspace: Array, size: int) -> Array:
    """The k-space of the `size` central pixels along the last axis."""
    if size == kspace.shape[-1]:
        return kspace
    image = np.fft.ifft(np.fft.ifftshift(kspace, -1), norm="ortho")
    central = np.concatenate([image[..., : (size + 1) // 2], image[..., image.shape[-1] - size // 2 :]], axis=-1)
    return np.asarray(np.fft.fftshift(np.fft.fft(central, norm="ortho"), -1))


def crop_readout(buffer: KSpace) -> KSpace:
    """The buffer's data may have been cropped already; all else about it still has the old length."""
    old = buffer.mask.shape[-1]
    new = cropped_length(old, buffer.fov[2], buffer.recon.fov[2])
    if new == old:
        return buffer
    nearest = np.clip(np.round((np.arange(new) - new // 2) * old / new).astype(int) + old // 2, 0, old - 1)
    mask = buffer.mask[..., nearest]
    columns = np.flatnonzero(mask.any(axis=(0, 1, 2)))
    data = buffer.data
    if data.shape[-1] == old:
        if not len(columns):
            return buffer
        data = np.empty((*data.shape[:-1], new), data.dtype)
        for coil, samples in enumerate(buffer.data):  # one at a time, to spare memory
            data[coil] = remove_oversampling(samples, new)
    if len(columns) < new or (mask.any(axis=-1) != mask.all(axis=-1)).any():
        data *= mask  # interpolation leaks into the unmeasured part of an asymmetric echo
    reference = buffer.reference
    if reference is not None:
        reference = remove_oversampling(reference, max(1, round(reference.shape[-1] * new / old)))
    return replace(
        buffer,
        data=data,
        mask=mask,
        reference=reference,
        extent=(*buffer.extent[:2], slice(int(columns[0]), int(columns[-1]) + 1)),
        fov=(*buffer.fov[:2], buffer.fov[2] * new / old),
    )
