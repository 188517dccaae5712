"""A frame's pixels: the inverse FFT to the header's recon matrix, and the combination of the coils."""

from collections.abc import Collection, Iterable

import numpy as np
import scipy.fft

from aloha_mri.data.calibration import Entries
from aloha_mri.data.kspace import KSpace
from aloha_mri.data.memory import check_memory
from aloha_mri.fourier import Array, resize, root_sum_of_squares, to_image
from aloha_mri.imaging import walsh
from aloha_mri.imaging.replicas import NoiseMaps
from aloha_mri.solver.threads import usable_cores

MAPS = {"noise": NoiseMaps.deviation, "snr": NoiseMaps.snr, "gfactor": NoiseMaps.g_factor}
REAL = frozenset({"magnitude", "phase", *MAPS})
WITH_PHASE = frozenset({"phase", "complex", "coils"})


def check_size(buffer: KSpace, limit: int) -> None:
    for shape in (_padded_shape(buffer), buffer.recon.matrix):
        check_memory("an image (coils, z, y, x)", (len(buffer.data), *shape), limit)


def make_pixels(
    buffer: KSpace, index: int, contents: Collection[str], maps: NoiseMaps | None, calibration: Entries
) -> dict[str, Array]:
    """(channel, z, y, x) by content: the magnitude, and those that are wanted."""
    kspace = buffer.data[:, index]
    pixels = {"kspace": kspace} | {name: MAPS[name](maps, index)[None] for name in MAPS if maps and name in contents}
    if WITH_PHASE.isdisjoint(contents):
        return pixels | {"magnitude": magnitude(kspace, buffer)[None]}
    coils = np.empty((len(kspace), *buffer.recon.matrix), np.complex64)
    for coil, samples in enumerate(kspace):
        coils[coil] = resize(to_image(resize(samples, _padded_shape(buffer)), (-3, -2, -1)), buffer.recon.matrix)
    pixels |= {"magnitude": root_sum_of_squares(coils)[None], "coils": coils}
    if "phase" in contents or "complex" in contents:
        # One set of weights a slice, or phase differences would be lost.
        name = "coil weights", int(buffer.frames[index].head["measurement_uid"]), coils.shape
        pixels["complex"] = walsh.combine(coils, calibration.settle(name, lambda: walsh.coil_weights(coils)))[None]
        pixels["phase"] = np.angle(pixels["complex"])
    return pixels


def magnitude(coils: Iterable[Array], buffer: KSpace) -> Array:
    """Root sum of squares, a coil at a time to spare a volume's memory. Centring k-space would change only phase."""
    shape = _padded_shape(buffer)
    energy = np.zeros(shape)  # in double precision, where tiny and huge data keep their squares
    axes = [axis for axis, size in enumerate(shape) if size > 1] or [0]
    threads = usable_cores() if shape[0] > 1 else 1
    for samples in coils:
        image = scipy.fft.ifftn(resize(samples, shape), axes=axes, norm="ortho", workers=threads)
        for plane, total in zip(image, energy, strict=True):
            total += np.square(np.abs(plane), dtype=np.float64)
    return resize(scipy.fft.fftshift(np.sqrt(energy, out=energy).astype(np.float32)), buffer.recon.matrix)


def _padded_shape(buffer: KSpace) -> list[int]:
    """The k-space size that gives the recon pixel size over the encoded field of view."""
    return [max(1, round(fov * n / kept)) for fov, n, kept in zip(buffer.fov, *buffer.recon, strict=True)]
