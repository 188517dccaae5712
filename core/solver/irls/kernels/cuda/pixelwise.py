"""Launches pixelwise.cu."""

from collections.abc import Callable

import cupy
import numpy as np

from aloha_mri.solver.backend import Tensor
from aloha_mri.solver.irls.kernels.cuda.launching import dense, launch, reals
from aloha_mri.solver.irls.pixelwise import WINDOW, ChannelAxis, Penalties, channel_count
from aloha_mri.solver.irls.pyramid import LANES


def products(images: Tensor, scales: tuple[float, ...], axis: ChannelAxis) -> Tensor:
    batch, coils, frames, ny, nx = images.shape
    side = {ChannelAxis.COIL: 2 * coils, ChannelAxis.FRAME: 2 * frames, ChannelAxis.BAND: 4}[axis]
    packed = reals(batch, ny, nx // LANES, side * (side + 1) // 2, LANES)
    rest = ny, nx, *map(float, scales), packed
    if axis is ChannelAxis.BAND:
        launch("pixelwise.cu", "band_products", ny * nx, batch, dense(images), coils * frames, *rest)
    else:
        of_coils, of_frames = (coils, frames), (frames, 1)  # their count, and the images from one to the next
        members, groups = (of_coils, of_frames) if axis is ChannelAxis.COIL else (of_frames, of_coils)
        launch("pixelwise.cu", "channel_products", packed.size // batch, batch, dense(images), *members, *groups, *rest)
    return packed


def local_inverse(packed: Tensor, epsilon: Tensor, weight: float) -> Tensor:
    batch, ny, blocks, _, _ = packed.shape
    sizes, result = (channel_count(packed), ny, blocks * LANES), reals(*packed.shape)
    arguments = dense(packed), *sizes, *WINDOW[:3], dense(epsilon), float(weight), result
    launch("pixelwise.cu", "local_inverse", ny * blocks * LANES, batch, *arguments)
    return result


def penalty_operator(penalties: Penalties, scales: tuple[float, ...], shape: tuple[int, ...]) -> Callable[..., Tensor]:
    batch, *sizes = shape
    fixed = (
        *sizes,
        *map(float, scales),
        *(dense(penalties.get(axis)) for axis in (ChannelAxis.COIL, ChannelAxis.FRAME, ChannelAxis.BAND)),
    )

    def apply(images: Tensor, gain: float = 1.0) -> Tensor:
        result = cupy.empty(shape, np.complex64)
        launch("pixelwise.cu", "apply_penalty", result.size // batch, batch, dense(images), *fixed, gain, result)
        return result

    return apply


def through_images(operator: Callable[..., Tensor], kspace: Tensor) -> Tensor:
    """CuPy would scale each transform in a pass of its own, so these are unscaled, and the operator makes up for it."""
    images = cupy.fft.ifftn(kspace, axes=(-2, -1), norm="forward")
    return cupy.fft.fftn(operator(images, 1 / (kspace.shape[-2] * kspace.shape[-1])), axes=(-2, -1), norm="backward")
