"""The readouts of one image while they wait: where each lies in the spool and in k-space."""

import zlib
from array import array
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from aloha_mri.data.readouts import LABELS, Readouts
from aloha_mri.data.spool import PLACE, Spool
from aloha_mri.fourier import Array
from aloha_mri.mrd import Acquisition
from aloha_mri.mrd.header import EncodingSpace
from aloha_mri.mrd.layout import Head
from aloha_mri.mrd.trajectory import Row, UnevenRows, is_row, level_of, path_of, row_of
from aloha_mri.sorting.steps import STEPS, find_steps, signed
from aloha_mri.trajectories.columns import distinct_levels

_RECORD = np.dtype([("head", LABELS), ("place", PLACE)])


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
    def of(cls, head: Head) -> "Key":
        return cls(*map(int, cls._columns(head)))

    @classmethod
    def of_each(cls, heads: Array) -> Iterator["Key"]:
        return map(cls._make, zip(*(column.tolist() for column in cls._columns(heads)), strict=True))

    @classmethod
    def _columns(cls, heads: Array) -> list[Array]:
        return [heads["measurement_uid"], heads["encoding_space_ref"], *(heads["idx"][n] for n in cls._fields[2:])]

    @property
    def grid(self) -> tuple[int, int]:
        """The same for all images that number their lines alike."""
        return self.measurement, self.space

    @property
    def label(self) -> str:
        return ", ".join(f"{name} {value}" for name, value in self._asdict().items() if value or name == "slice")


def records_of(block: Readouts) -> list[bytes]:
    """What `Lines` keeps of each readout."""
    records = np.empty(len(block), _RECORD)
    records["head"], records["place"] = block.heads[list(LABELS.names or ())], block.places
    return list(records.view(f"V{_RECORD.itemsize}").tolist())


class Lines:
    def __init__(self) -> None:
        self._records = bytearray()
        self.numbers = array("q")  # their places in the scan, if angles are to follow from those
        # Of those with a trajectory:
        self.rows: dict[int, Row] = {}  # by index
        self.all_rows = True
        self.paths: set[int] = set()  # checksums of their trajectories in the plane
        self._levels = array("f")  # of their third columns

    def __len__(self) -> int:
        return len(self.numbers)

    def add(self, record: bytes, line: Acquisition, number: int = 0) -> None:
        if line.trajectory.size:
            self.all_rows = self.all_rows and is_row(line)
            if self.all_rows and (row := row_of(line)):
                self.rows[len(self)] = row
            if (path := path_of(line)) is not None:
                self.paths.add(zlib.crc32(path[:, :2].tobytes()))
                self._levels.append(level_of(line))
        self._records += record
        self.numbers.append(number)

    @property
    def records(self) -> Array:
        return np.frombuffer(bytes(self._records), _RECORD)

    @property
    def counters(self) -> Array:
        """(readout, kz and ky)"""
        counters = self.records["head"]["idx"]
        return np.stack([counters[name] for name in STEPS], axis=1)

    @property
    def averages(self) -> int:
        return len(set(self.records["head"]["idx"]["average"].tolist()))

    @property
    def lengths(self) -> set[int]:
        return set(self.records["head"]["number_of_samples"].tolist())

    def on_the_grid(self, encoding: EncodingSpace) -> Array | None:
        """(readout, kz and ky), or None if a stored trajectory leaves the grid."""
        try:
            return find_steps(self.counters, self.rows, encoding) if self.all_rows else None
        except UnevenRows:
            return None

    def steps(self, encoding: EncodingSpace) -> Array:
        """(readout, kz and ky). For non-Cartesian readouts, these are the counters."""
        steps = self.on_the_grid(encoding)
        return signed(self.counters.astype(np.int64)) if steps is None else steps

    def positions(self, encoding: EncodingSpace) -> Array:
        """One number for each readout, with its partition above and its line in the lower 16 bits."""
        steps = (self.steps(encoding) + 0x8000) & 0xFFFF
        return np.asarray(steps[:, 0] << 16 | steps[:, 1])

    def pattern(self, encoding: EncodingSpace) -> Array:
        return np.unique(self.positions(encoding))

    def order(self, encoding: EncodingSpace) -> Array:
        """The pattern, in the order of first arrival."""
        positions = self.positions(encoding)
        return positions[np.sort(np.unique(positions, return_index=True)[1])]

    def partitions(self, encoding: EncodingSpace) -> Array:
        counted = np.unique(self.positions(encoding) >> 16)
        if len(counted) == 1 and not self.all_rows and self._levels and encoding.encoded.matrix[0] > 1:
            return np.arange(len(distinct_levels(np.array(self._levels))))
        return counted


def readouts_of(groups: Sequence[Lines], spool: Spool) -> Readouts:
    records = np.frombuffer(b"".join(lines.records.data for lines in groups), _RECORD)
    return Readouts(records["head"], records["place"], spool)


def steps_of(groups: Sequence[Lines], encoding: EncodingSpace) -> Array:
    """(readout, kz and ky) on one grid for all."""
    on_the_grid = all(not lines.paths or lines.on_the_grid(encoding) is not None for lines in groups)
    firsts = accumulate(map(len, groups), initial=0)
    rows = {first + at: row for first, lines in zip(firsts, groups, strict=False) for at, row in lines.rows.items()}
    return find_steps(np.concatenate([lines.counters for lines in groups]), rows if on_the_grid else {}, encoding)
