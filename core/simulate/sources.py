"""K-space for a simulated scan, as (slice, coil, frame, kz, ky, kx): from the phantom, or from a user's file."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal

import numpy as np

from aloha_mri import readers
from aloha_mri.errors import ConfigError
from aloha_mri.fourier import Array, to_kspace
from aloha_mri.readers import plausibility
from aloha_mri.readers.array_statistics import statistics_of
from aloha_mri.readers.arrays import NamedArray
from aloha_mri.readers.damage import reading
from aloha_mri.simulate import masks
from aloha_mri.simulate.phantom import phantom_kspace

AXES = ("slice", "coil", "frame", "kz", "ky", "kx")
Sampling = Literal["lines", "regular", "points"]


def from_phantom(shape: tuple[int, int], coils: int, slices: int = 1, frames: int = 1, partitions: int = 1) -> Array:
    """The lesion enhances from frame to frame."""
    lesions = [1.0 if frames == 1 else 0.5 + frame / frames for frame in range(frames)]
    return _stack(shape, coils, slices, partitions, [{"lesion": lesion} for lesion in lesions])


def echoes_from_phantom(
    shape: tuple[int, int], coils: int, slices: int, times: Sequence[float], partitions: int
) -> Array:
    """The frames are the echoes at those times, in ms."""
    return _stack(shape, coils, slices, partitions, [{"echo_ms": time} for time in times])


def _stack(shape: tuple[int, int], coils: int, slices: int, partitions: int, frames: list[dict[str, Any]]) -> Array:
    kspace = np.empty((slices, coils, len(frames), partitions, *shape), np.complex64)
    for seed, (index, frame, z) in enumerate(np.ndindex(slices, len(frames), partitions)):
        height = 0.8 * (index - slices // 2) / slices + 2 * (z - partitions // 2) / partitions
        kspace[index, :, frame, z] = phantom_kspace(shape, coils, z=height, seed=seed, **frames[frame])
    return to_kspace(kspace, (3,))


def from_file(path: Path, axes: str | None = None) -> tuple[Array, float]:
    """The k-space, and its readout oversampling where the file states it. Echoes count as frames."""
    with ExitStack() as stack, reading(path):
        array = NamedArray(readers.open_array(readers.locate(path), stack), axes)
        plausibility.check(statistics_of(array))
        sizes = array.sizes
        kspace = np.empty([sizes[name] for name in ("slice", "coil", "frame", "echo", "z", "y", "x")], np.complex64)
        for place, samples in array.images():
            kspace[place["slice"], :, place["frame"], place["echo"]] = samples
    encoding = array.stored.header.encodings[0] if array.stored.header else None
    encoded, recon = (encoding.encoded.fov[2], encoding.recon.fov[2]) if encoding else (0, 0)
    return kspace.reshape(*kspace.shape[:2], -1, *kspace.shape[4:]), encoded / recon if encoded and recon else 1


def sampling_mask(
    shape: tuple[int, ...], sampling: Sampling, acceleration: float, centre: int | None, seed: int
) -> Array:
    """(frame, kz, ky) for that shape. Random patterns differ from frame to frame."""
    frames, nz, ny = shape
    if sampling == "regular":
        if acceleration != int(acceleration):
            raise ConfigError("regular sampling needs a whole acceleration; round it")
        return masks.regular_lines(ny, int(acceleration), min(24, ny // 4) if centre is None else centre).reshape(
            1, 1, ny
        )
    if sampling == "points":
        if nz == 1:
            raise ConfigError("a 2-D scan measures whole lines; points need a 3-D scan (--partitions)")
        size = 7 if centre is None else centre
        return np.stack([masks.random_points((nz, ny), acceleration, size, seed + frame) for frame in range(frames)])
    size = (8 if frames == 1 else 4) if centre is None else centre
    return masks.kt_lines(frames, ny, acceleration, size, seed).reshape(frames, 1, ny)
