"""Puts EPI's readouts on the header's grid: forward, evenly spaced, and as many samples as its matrix has."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aloha_mri.corrections.epi.ramps import Regridding, positions_on, regridding
from aloha_mri.data.finding import CHOICE, Rule
from aloha_mri.errors import InputError
from aloha_mri.fourier import Array
from aloha_mri.mrd import Acquisition, Flag, Header
from aloha_mri.mrd.epi import Trapezoid, trapezoid_of
from aloha_mri.mrd.layout import changed
from aloha_mri.mrd.trajectory import row_of

OVERSAMPLED = Rule(
    "epi-oversampling-unstated",
    CHOICE,
    "taking EPI's readouts as oversampled, though the header's matrix leaves that out, as one stylesheet does",
    samples=1.5,  # for each step of the matrix
)


class Regridder(NamedTuple):
    """For one encoding space."""

    trapezoid: Trapezoid | None
    size: int
    fov: float
    image_pixels: int

    @classmethod
    def of(cls, header: Header, space: int) -> "Regridder":
        encoding = header.encoding(space)
        size, fov = encoding.encoded.matrix[2], encoding.encoded.fov[2]
        kept = encoding.recon.fov[2] / fov if fov and encoding.recon.fov[2] else 1
        return cls(trapezoid_of(header, space), size, fov, min(size, max(1, round(size * kept))))

    def apply(self, line: Acquisition) -> tuple[Acquisition, float] | None:
        """With the share of the image's width that it resolves. None for a readout that only needs reflecting."""
        kept = slice(int(line.head["discard_pre"]), line.data.shape[1] - int(line.head["discard_post"]))
        positions = self._positions(line) if self.size else None
        if positions is None or len(positions[kept]) < 3:
            return None
        offset = float(line.head["position"] @ line.head["read_dir"]) / self.fov if self.fov else 0.0
        ramps_known_here = row_of(line) is None and np.isfinite(offset)  # a stored trajectory's maker knows better
        offset = round(offset, 5) if ramps_known_here else 0.0
        matrix, noise_gain, share = _regridding(positions[kept].tobytes(), self.size, self.image_pixels, offset)
        head = changed(line.head, discard_pre=0, discard_post=0, number_of_samples=self.size)
        head["center_sample"], head["trajectory_dimensions"] = self.size // 2, 0
        head["sample_time_us"] /= noise_gain  # the dwell time that would give this noise
        head["flags"] = _flags(line, bool(positions[-1] < positions[0]))
        even = matrix.T @ line.data[:, kept].T  # with few coils, BLAS is faster this way round
        return Acquisition(head, np.ascontiguousarray(even.T)), share

    def _positions(self, line: Acquisition) -> Array | None:
        samples, sign = line.data.shape[1], -1 if line.has(Flag.REVERSE) else 1
        if row_of(line):
            stored = line.trajectory[:, 0].astype(float)
            steps = np.diff(stored)
            if not ((steps > 0).all() or (steps < 0).all()):
                raise InputError("an EPI readout's trajectory turns back; send each line as a readout of its own")
            if np.ptp(steps) < 0.05 * np.abs(steps).max() and not self._is_oversampled(samples):
                return None
            # Its unit is unknown, so its farthest sample is taken to lie at the edge of the matrix.
            edge = np.abs(stored).max() + np.abs(steps).min() / 2
            sign = sign if steps[0] > 0 else 1  # some writers store the forward trajectory for both directions
            return np.asarray(np.round(sign * stored * self.size / (2 * edge), 4))
        if self.trapezoid:
            dwell = self.trapezoid.dwell or float(line.head["sample_time_us"])
            return sign * positions_on(self.trapezoid, samples, dwell, self.size)
        if self._is_oversampled(samples):
            return np.asarray(sign * (np.arange(samples) - (samples - 1) / 2) * self.size / samples)
        return None

    def _is_oversampled(self, samples: int) -> bool:
        return bool(
            OVERSAMPLED.when(samples >= OVERSAMPLED.samples * self.size, samples / self.size, OVERSAMPLED.samples)
        )


@lru_cache(256)
def _regridding(positions: bytes, size: int, image_pixels: int, offset: float) -> Regridding:
    return regridding(np.frombuffer(positions), size, image_pixels, offset)


def with_direction(line: Acquisition, backward: bool) -> Acquisition:
    return replace(line, head=changed(line.head, flags=_flags(line, backward)))


def _flags(line: Acquisition, backward: bool) -> int:
    return int(line.head["flags"]) & ~Flag.REVERSE.bit | Flag.REVERSE.bit * backward
