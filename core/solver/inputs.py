"""Checks of what callers hand to the solver."""

import array_api_compat
import numpy as np

from aloha_mri.errors import ConfigError, InputError, UnsupportedError
from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, namespace, on_host, to_device_of, to_host
from aloha_mri.solver.options import Options
from aloha_mri.solver.survey import has_whole_readouts


def checked_kspace(kspace: Tensor, options: Options) -> Tensor:
    kspace = complex_array(kspace, "K-space")
    if options.volume and kspace.ndim != 4:
        raise InputError(f"A volume's k-space has shape {kspace.shape}; give (coil, kz, ky, kx).")
    if kspace.ndim not in (3, 4) or 0 in kspace.shape:
        raise InputError(
            f"K-space has shape {kspace.shape}; give (coil, ky, kx) or (coil, frame, ky, kx), with a coil axis"
            " even for one coil."
        )
    return kspace


def checked_mask(mask: Tensor, shape: tuple[int, ...], options: Options) -> Array:
    """A host view of shape (frame or kz, ky, kx), for a coil of `shape`."""
    mask = to_host(mask) if array_api_compat.is_array_api_obj(mask) else np.asarray(mask)
    if mask.dtype != bool:
        raise InputError(f"The mask holds {mask.dtype}; give booleans, true where a sample was measured.")
    if mask.ndim != len(shape) or any(n not in (1, full) for n, full in zip(mask.shape, shape, strict=True)):
        lines = (*(1,) * (len(shape) - 2), shape[-2], 1)
        raise InputError(
            f"The mask has shape {mask.shape} and a coil has {shape}; give one axis for each of the coil's, of full"
            f" length or 1, such as {lines} for lines."
        )
    if not mask.any():
        raise InputError("The mask is empty; set it true where a sample was measured.")
    if options.volume and not has_whole_readouts(mask):
        raise UnsupportedError("A volume's mask varies along kx; crop the readouts to the part that all of them hold.")
    return np.broadcast_to(mask, shape if len(shape) == 3 else (1, *shape))


def checked_centre(centre: tuple[int, ...] | None, shape: tuple[int, ...]) -> tuple[int, ...]:
    if centre is None:
        return tuple(n // 2 for n in shape)
    if len(centre) != len(shape) or not all(0 <= at < n for at, n in zip(centre, shape, strict=True)):
        raise InputError(f"The centre {tuple(centre)} is not inside k-space of {shape}; give DC's index on each axis.")
    return tuple(int(at) for at in centre)


def checked_calibration(calibration: Tensor, kspace: Tensor, options: Options) -> Tensor:
    """In single precision beside `kspace`, and scaled to a maximum of one."""
    if options.solver != "irls":
        raise ConfigError("The admm solver cannot use separate calibration lines; use solver='irls'.")
    block, coils = complex_array(calibration, "The calibration"), kspace.shape[0]
    axes = "kz, ky, kx" if options.volume else "ky, kx"
    if block.ndim != (4 if options.volume else 3) or block.shape[0] != coils or 0 in block.shape:
        raise InputError(f"The calibration has shape {block.shape}; give (coil, {axes}) from the same {coils} coils.")
    if any(n < min(4, full) for n, full in zip(block.shape[1:], kspace.shape[1 - block.ndim :], strict=True)):
        raise InputError(f"The calibration of shape {block.shape} is too small; give 4 samples or more on each axis.")
    xp = namespace(block)
    largest = float(xp.max(xp.abs(block)))
    if not 0 < largest < np.inf:
        raise InputError("The calibration is all zero, or holds NaN or infinity; give a fully measured block.")
    block = xp.astype(block * (1 / largest), xp.complex64, copy=False)
    return to_host(block) if on_host(kspace) else to_device_of(block, kspace)


def complex_array(array: Tensor, name: str) -> Tensor:
    if not array_api_compat.is_array_api_obj(array):
        raise InputError(f"{name} is a {type(array).__name__}; give a NumPy or CuPy array.")
    if not namespace(array).isdtype(array.dtype, "complex floating"):
        raise InputError(f"{name} holds {array.dtype}; give complex samples.")
    return array
