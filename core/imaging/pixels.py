"""A frame's pixels: the inverse FFT to the header's recon matrix, and the combination of the coils."""

from collections.abc import Collection, Iterable
from itertools import islice

import numpy as np

from aloha_mri.data.calibration import Entries
from aloha_mri.data.kspace import KSpace
from aloha_mri.data.memory import check_memory
from aloha_mri.fourier import Array, power_profile, resize, root_sum_of_squares, to_image
from aloha_mri.imaging import walsh
from aloha_mri.imaging.replicas import NoiseMaps
from aloha_mri.solver.backend import ifft
from aloha_mri.solver.threads import share_out

MAPS = {"noise": NoiseMaps.deviation, "snr": NoiseMaps.snr, "gfactor": NoiseMaps.g_factor}
REAL = frozenset({"magnitude", "phase", *MAPS})
WITH_PHASE = frozenset({"phase", "complex", "coils"})
_PART_PIXELS = 1 << 17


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
    """Root sum of squares, a few coils at a time to spare memory. Centring k-space would change only phase."""
    shape, coils = _padded_shape(buffer), iter(coils)
    energy = np.zeros(shape)  # in double precision, where tiny and huge data keep their squares
    while some := list(islice(coils, max(1, _PART_PIXELS // energy.size))):
        _add_energy(energy, resize(np.stack(some) if len(some) > 1 else some[0][None], shape))
    return resize(np.fft.fftshift(np.sqrt(energy, out=energy).astype(np.float32)), buffer.recon.matrix)


def _add_energy(energy: Array, kspace: Array) -> None:
    """Of (coil, kz, ky, kx). A volume goes through the cache twice: by its planes, and then by its rows."""
    if len(energy) == 1:
        images = ifft(kspace)
        energy += power_profile(images.reshape(len(images), -1)).reshape(energy.shape)
        return
    hybrid = np.empty(kspace.shape, kspace.dtype)

    def of_plane(kz: int) -> None:
        hybrid[:, kz] = ifft(kspace[:, kz])

    def of_row(y: int) -> None:
        images = ifft(hybrid[:, :, y], (1,))
        energy[:, y] += power_profile(images.swapaxes(0, 1))

    share_out(of_plane, range(energy.shape[0]), kspace.size)
    share_out(of_row, range(energy.shape[1]), kspace.size)


def _padded_shape(buffer: KSpace) -> list[int]:
    """The k-space size that gives the recon pixel size over the encoded field of view."""
    return [max(1, round(fov * n / kept)) for fov, n, kept in zip(buffer.fov, *buffer.recon, strict=True)]
