"""Adaptive coil combination (Walsh, Gmitro and Marcellin), which keeps an image's phase."""

import numpy as np
import scipy

from aloha_mri.fourier import Array

_MOST_BLOCKS = 64  # along an axis; sensitivities are smooth


def coil_weights(images: Array) -> Array:
    """The dominant direction of the coils' local covariance, on a coarse grid. Both are (coil, z, y, x)."""
    coils, _, ny, nx = images.shape
    images = images / max(float(np.abs(images).max()), 1e-30)
    by, bx = (max(2, -(-n // _MOST_BLOCKS)) for n in (ny, nx))
    flat = images.reshape(coils, -1)
    # A virtual coil that sees the whole object fixes the phase that an eigenvector leaves open.
    anchor = np.linalg.eigh(flat @ flat.conj().T)[1][:, -1]
    strongest = anchor[np.abs(anchor).argmax()]
    anchor = anchor * np.exp(-1j * np.angle(strongest))
    planes = []
    for plane in images.swapaxes(0, 1):
        padded = np.pad(plane, ((0, 0), (0, -ny % by), (0, -nx % bx)))
        blocks = padded.reshape(coils, -1, by, padded.shape[2] // bx, bx).transpose(1, 3, 0, 2, 4)
        blocks = blocks.reshape(*blocks.shape[:3], -1)
        covariance = scipy.ndimage.uniform_filter(blocks @ blocks.conj().swapaxes(-1, -2), 3, axes=(0, 1))
        dominant = np.linalg.eigh(covariance)[1][..., -1]
        planes.append(dominant * np.exp(-1j * np.angle(dominant @ anchor.conj()))[..., None])
    return np.stack(planes).transpose(3, 0, 1, 2).astype(np.complex64)


def combine(images: Array, weights: Array) -> Array:
    zoom = np.divide(images.shape, weights.shape)
    fine = np.stack([scipy.ndimage.zoom(coil, zoom[1:], order=1, mode="nearest", grid_mode=True) for coil in weights])
    combined: Array = (fine.conj() * images).sum(axis=0) / np.maximum(np.linalg.norm(fine, axis=0), 1e-6)
    return combined
