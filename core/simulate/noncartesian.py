"""A radial or spiral scan from the signal equation: each sample is a plain sum over the object, at its own k."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from aloha_mri.fourier import Array, resize, root_sum_of_squares, to_image, to_kspace
from aloha_mri.mrd import Acquisition, Flag, Header
from aloha_mri.mrd.layout import ACQUISITION_HEAD, TICK_SECONDS, new_head
from aloha_mri.mrd.messages import flag_bits
from aloha_mri.readers.elements import element, header_of, limit, space
from aloha_mri.simulate.phantom import add_noise, coil_maps, head

_FINE = 2  # points of the object for each pixel, along each axis
_SLICE_MM, _REPETITION_MS = 5.0, 5.0
_GOLDEN = (5**0.5 - 1) / 2
_ARM_STEP = 0.7  # grid steps from one sample of a spiral to the next
_MOST_TURNS = 6  # of an arm, when all are measured
_BLOCK = 512  # samples that are summed at a time


@dataclass(frozen=True)
class NonCartesianSimulation:
    """Pixels are 1 mm. The trajectory is stored in cycles a pixel, and knows nothing of the delays."""

    kind: Literal["radial", "spiral"] = "radial"
    shape: tuple[int, int] = (96, 96)
    coils: int = 8
    slices: int = 1
    frames: int = 1  # each with other angles
    partitions: int = 1  # more make a stack
    acceleration: float = 1.0  # the readouts that leave no gap, over those of a frame
    golden: bool = True  # spokes by the golden angle, or evenly over half a turn
    delays: tuple[float, float] = (0.0, 0.0)  # of the x and y gradients, in samples
    noise: float = 0.003
    seed: int = 0
    anatomy: Callable[[tuple[int, int], float, int], Array] | None = None  # from the grid, the height and the frame
    path: Callable[[int, int], Array] | None = None  # another trajectory, from the frame and the readout

    @property
    def readouts(self) -> int:
        """Of one frame and partition."""
        full = np.pi / 2 * max(self.shape) if self.kind == "radial" else self._arms
        return max(1, math.ceil(full / self.acceleration))

    @property
    def header(self) -> Header:
        depth = _SLICE_MM if self.partitions == 1 else float(self.partitions)
        grid = space((self.partitions, *self.shape), (depth, *map(float, self.shape)))
        limits = {
            "kspace_encoding_step_1": limit(self.readouts - 1),
            "kspace_encoding_step_2": limit(self.partitions - 1, self.partitions // 2),
            "slice": limit(self.slices - 1),
            "repetition": limit(self.frames - 1),
        }
        tree = {
            "measurementInformation": {"patientPosition": "HFS", "protocolName": "simulated"},
            "acquisitionSystemInformation": {"receiverChannels": self.coils},
            "experimentalConditions": {"H1resonanceFrequency_Hz": 127730000},
            "encoding": {"encodedSpace": grid, "reconSpace": grid, "encodingLimits": limits, "trajectory": self.kind},
            "sequenceParameters": {"TR": _REPETITION_MS, "TE": 2.0},
        }
        return header_of(element("ismrmrdHeader", tree))

    def truth(self, index: int = 0, frame: int = 0) -> Array:
        """The (z, y, x) magnitude of a Cartesian scan with no noise, without the corners of k-space."""
        y, x = ((np.arange(size) - size // 2) / size for size in self.shape)
        kspace = resize(to_kspace(self._spins(index, frame)), self.shape) / _FINE
        return root_sum_of_squares(to_image(kspace * (np.hypot(y[:, None], x) <= 0.5)))

    def __iter__(self) -> Iterator[Acquisition]:
        counter = 0
        for index, frame in np.ndindex(self.slices, self.frames):
            paths = [(self.path or self._path)(frame, readout) for readout in range(self.readouts)]
            true = np.concatenate([path - np.gradient(path, axis=0) * self.delays for path in paths])
            signal = to_kspace(_summed(self._spins(index, frame), true), (1,))  # (coil, kz, sample)
            signal = add_noise(signal, self.noise, self.seed + index * self.frames + frame)
            spokes = np.split(signal, np.cumsum([len(path) for path in paths])[:-1], axis=-1)
            for readout, kz in np.ndindex(self.readouts, self.partitions):
                counter += 1
                last = (readout, kz) == (self.readouts - 1, self.partitions - 1)
                flags = {
                    Flag.FIRST_IN_SLICE: (readout, kz) == (0, 0),
                    Flag.LAST_IN_SLICE: last,
                    Flag.LAST_IN_MEASUREMENT: last and (index, frame) == (self.slices - 1, self.frames - 1),
                }
                line = self._line(spokes[readout][:, kz], paths[readout], counter, index)
                line.head["flags"] = flag_bits(*(flag for flag, is_set in flags.items() if is_set))
                counters = line.head["idx"]
                counters["kspace_encode_step_1"], counters["kspace_encode_step_2"] = readout, kz
                counters["slice"], counters["repetition"] = index, frame
                yield line

    @property
    def _arms(self) -> int:
        return 4 * math.ceil(max(self.shape) / 2 / _MOST_TURNS / 4)

    @cached_property
    def _first_path(self) -> Array:
        """As kx + i ky. A spoke is oversampled twice. An arm's turns crowd at the centre if arms are left out."""
        size = max(self.shape)
        if self.kind == "radial":
            return (np.arange(2 * size) - size) / (2 * size) + 0j
        radius = np.linspace(0, size / 2, 64 * size)
        gap = np.interp(radius, [size / 16, size / 4], [1, self._arms / self.readouts])  # between neighbouring arms
        arm = radius * np.exp(2j * np.pi * np.cumsum(radius[1] / (gap * self.readouts)))
        length = np.concatenate([[0], np.cumsum(np.abs(np.diff(arm)))])
        return np.asarray(np.interp(np.arange(0, length[-1], _ARM_STEP), length, arm) / size)

    def _path(self, frame: int, readout: int) -> Array:
        if self.kind == "radial" and self.golden:
            angle = np.pi * _GOLDEN * (frame * self.readouts + readout)
        else:
            angle = np.pi * (1 if self.kind == "radial" else 2) * (readout + frame * _GOLDEN % 1) / self.readouts
        path = self._first_path * np.exp(1j * angle)
        return np.stack([path.real, path.imag], axis=1)

    def _spins(self, index: int, frame: int) -> Array:
        """(coil, z, y, x) on the fine grid."""
        fine, nz = (_FINE * self.shape[0], _FINE * self.shape[1]), self.partitions
        heights = (0.8 * (index - self.slices // 2) / self.slices + 2 * (z - nz // 2) / nz for z in range(nz))
        lesion = 1.0 if self.frames == 1 else 0.5 + frame / self.frames
        tissue = [self.anatomy(fine, z, frame) if self.anatomy else head(fine, z, lesion) for z in heights]
        return np.asarray(coil_maps(self.coils, fine)[:, None] * np.array(tissue), np.complex64)

    def _line(self, data: Array, path: Array, counter: int, index: int) -> Acquisition:
        line = new_head(
            ACQUISITION_HEAD,
            scan_counter=counter,
            acquisition_time_stamp=round(counter * _REPETITION_MS / 1000 / TICK_SECONDS),
            number_of_samples=len(path),
            center_sample=np.hypot(*path.T).argmin(),
            active_channels=self.coils,
            available_channels=self.coils,
            trajectory_dimensions=2,
            sample_time_us=5,
            position=(0, 0, (index - self.slices // 2) * (_SLICE_MM if self.partitions == 1 else self.partitions)),
            read_dir=(1, 0, 0),
            phase_dir=(0, 1, 0),
            slice_dir=(0, 0, 1),
        )
        return Acquisition(line, np.array(data, np.complex64), path.astype(np.float32))


def _summed(spins: Array, positions: Array) -> Array:
    """(coil, z, sample) at positions in cycles a pixel, scaled as an orthonormal transform is."""
    y, x = ((np.arange(size) - size // 2) / _FINE for size in spins.shape[-2:])
    rows, columns = spins.any(axis=(0, 1, 3)), spins.any(axis=(0, 1, 2))
    filled = np.ascontiguousarray(spins[:, :, rows][..., columns])
    signal = np.empty((*spins.shape[:2], len(positions)), np.complex64)
    for start in range(0, len(positions), _BLOCK):
        kx, ky = positions[start : start + _BLOCK].T
        along_x, along_y = (
            np.exp(-2j * np.pi * np.outer(at, k)).astype(np.complex64) for at, k in ((x[columns], kx), (y[rows], ky))
        )
        signal[..., start : start + _BLOCK] = ((filled @ along_x) * along_y).sum(axis=-2)
    return signal / np.float32(_FINE * math.sqrt(len(y) * len(x)))
