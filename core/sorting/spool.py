"""Readouts waiting for their buffer. They rest in a file, so a long scan does not fill the memory."""

import os
import struct
import zlib
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import SpooledTemporaryFile, gettempdir
from typing import NamedTuple, cast

import numpy as np

from aloha_mri.atomic import storage_error
from aloha_mri.fourier import Array
from aloha_mri.mrd import Acquisition
from aloha_mri.mrd.header import Encoding
from aloha_mri.mrd.layout import ACQUISITION_HEAD
from aloha_mri.mrd.trajectory import OffTheGrid, Row, is_row, level_of, path_of, row_of
from aloha_mri.sorting.steps import STEPS, find_steps, signed
from aloha_mri.trajectories.columns import distinct_levels
from aloha_mri.wire import mrd

_IN_MEMORY_BYTES = 16 << 20
# What placing a readout needs, worked out as it arrives and kept in front of it.
SUMMARY = np.dtype([("head", ACQUISITION_HEAD), ("energy", "f8"), ("peak", "i4"), ("zeros", "i4")])


class Key(NamedTuple):
    """One image's counters, in the order that images leave at the end of a scan."""

    measurement: int
    space: int
    slice: int
    set: int
    repetition: int
    phase: int
    contrast: int

    @classmethod
    def of(cls, line: Acquisition) -> "Key":
        counters = line.head["idx"]
        grid = int(line.head["measurement_uid"]), int(line.head["encoding_space_ref"])
        return cls(*grid, *(int(counters[name]) for name in cls._fields[2:]))

    @property
    def grid(self) -> tuple[int, int]:
        """The same for all images that number their lines alike."""
        return self.measurement, self.space

    @property
    def label(self) -> str:
        return ", ".join(f"{name} {value}" for name, value in self._asdict().items() if value or name == "slice")


@dataclass
class Lines:
    """Some spooled readouts: where each lies in the file and in k-space."""

    offsets: "array[int]" = field(default_factory=lambda: array("q"))
    counters: "array[int]" = field(default_factory=lambda: array("H"))  # `STEPS` of each in turn
    rows: dict[int, Row] = field(default_factory=dict)  # by index, of those with a trajectory
    averages: set[int] = field(default_factory=set)
    lengths: set[int] = field(default_factory=set)
    # For readouts that may lie off the grid:
    all_rows: bool = True
    paths: set[int] = field(default_factory=set)  # checksums of their trajectories in the plane
    levels: "array[float]" = field(default_factory=lambda: array("f"))  # of their third columns
    numbers: "array[int]" = field(default_factory=lambda: array("q"))  # their places in the scan

    def add(self, line: Acquisition, offset: int, number: int = 0) -> None:
        if line.trajectory.size:
            self._trace(line)
        self.numbers.append(number)
        self.offsets.append(offset)
        self.counters.extend(map(line.counter, STEPS))
        self.averages.add(line.counter("average"))
        self.lengths.add(line.data.shape[1])

    def _trace(self, line: Acquisition) -> None:
        self.all_rows = self.all_rows and is_row(line)
        if self.all_rows and (row := row_of(line)):
            self.rows[len(self.offsets)] = row
        if (path := path_of(line)) is not None:
            self.paths.add(zlib.crc32(path[:, :2].tobytes()))
            self.levels.append(level_of(line))

    def on_the_grid(self, encoding: Encoding) -> Array | None:
        """(readout, kz and ky), or None if a stored trajectory leaves the grid."""
        try:
            return find_steps(np.array(self.counters).reshape(-1, 2), self.rows, encoding) if self.all_rows else None
        except OffTheGrid:
            return None

    def steps(self, encoding: Encoding) -> Array:
        """(readout, kz and ky). Off the grid, these are the counters."""
        steps = self.on_the_grid(encoding)
        return signed(np.array(self.counters, np.int64).reshape(-1, 2)) if steps is None else steps

    def positions(self, encoding: Encoding) -> Array:
        """One number for each readout, with its partition above and its line in the lower 16 bits."""
        steps = (self.steps(encoding) + 0x8000) & 0xFFFF
        return np.asarray(steps[:, 0] << 16 | steps[:, 1])

    def pattern(self, encoding: Encoding) -> Array:
        return np.unique(self.positions(encoding))

    def order(self, encoding: Encoding) -> Array:
        """The pattern, in the order of first arrival."""
        positions = self.positions(encoding)
        return positions[np.sort(np.unique(positions, return_index=True)[1])]

    def partitions(self, encoding: Encoding) -> Array:
        counted = np.unique(self.positions(encoding) >> 16)
        if len(counted) == 1 and not self.all_rows and self.levels and encoding.encoded.matrix[0] > 1:
            return np.arange(len(distinct_levels(np.array(self.levels))))
        return counted


class Spool:
    def __init__(self, folder: Path | None) -> None:
        self._folder = folder or Path(gettempdir())
        self._file = SpooledTemporaryFile(_IN_MEMORY_BYTES, dir=str(self._folder))  # noqa: SIM115

    def close(self) -> None:
        self._file.close()

    def put(self, line: Acquisition) -> int:
        try:
            offset = self._file.seek(0, os.SEEK_END)
            for part in (_summary(line), *mrd.encode(line)):
                self._file.write(part)
        except OSError as error:
            raise storage_error("buffer readouts in", self._folder, error) from None
        return offset

    def read(self, *groups: Lines) -> Iterator[Acquisition]:
        for lines in groups:
            for offset in lines.offsets:
                self._file.seek(offset + SUMMARY.itemsize)
                yield cast(Acquisition, mrd.read_message(self._file.read, mrd.UNBOUNDED))

    def summaries(self, *groups: Lines) -> Array:
        packed = bytearray()
        for offset in (offset for lines in groups for offset in lines.offsets):
            self._file.seek(offset)
            packed += self._file.read(SUMMARY.itemsize)
        return np.frombuffer(packed, SUMMARY)


def energy_profile(samples: Array) -> Array:
    """Of (coil, sample), over the coils. In double precision, where tiny and huge data keep their squares."""
    parts = np.ascontiguousarray(samples, np.complex64).view(np.float32).astype(np.float64)
    squares: Array = np.einsum("cs,cs->s", parts, parts)
    return squares[::2] + squares[1::2]


def _summary(line: Acquisition) -> bytes:
    profile = energy_profile(line.data)
    peak, zeros = profile.argmax() if profile.size else 0, profile.size - np.count_nonzero(profile)
    return bytes(line.head.tobytes()) + struct.pack("=dii", profile.sum(), peak, zeros)
