"""The readouts of one buffer, as sorting hands them to a worker."""

from dataclasses import dataclass
from typing import NamedTuple

from aloha_mri.data.finding import Findings
from aloha_mri.data.readouts import Readouts
from aloha_mri.fourier import Array
from aloha_mri.mrd.header import EncodingSpace
from aloha_mri.sorting.lines import Key


class Arrival(NamedTuple):
    """How one frame's readouts came, and how they ended."""

    wanted: bool
    readouts: int
    zeros: int  # further readouts that are all zero
    closed: bool  # by an end flag
    broken_off: bool  # the sender went away before it was finished
    order: Array  # see `Lines.order`
    longest: Array  # the same, of the scan's image with the most readouts


class Numbered(NamedTuple):
    readouts: Readouts
    steps: Array  # (readout, kz and ky)


@dataclass(frozen=True, eq=False)
class Bucket:
    key: Key  # of its first wanted frame
    encoding: EncodingSpace
    lines: Numbered
    frame_of: Array  # (readout,)
    frames: tuple[Arrival, ...]
    numbers: Array | None  # each readout's place in the scan, for a non-Cartesian buffer
    reference: Numbered | None  # separate calibration lines
    findings: Findings

    @property
    def location(self) -> tuple[int, int]:
        return self.key.space, self.key.slice

    @property
    def nbytes(self) -> int:
        return self.lines.readouts.nbytes
