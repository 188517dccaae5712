"""What each kind of file provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from aloha_mri.data.finding import Findings
from aloha_mri.mrd import Acquisition, Flag, Header, Waveform


class ScanReader(ABC):
    """One scan of a file. It can be read any number of times, and never holds more than one image's samples."""

    kind: str  # as `info` names it

    @property
    @abstractmethod
    def header(self) -> Header: ...

    @abstractmethod
    def __len__(self) -> int:
        """The number of readouts."""

    @abstractmethod
    def readouts(self) -> Iterator[Acquisition]: ...

    def __iter__(self) -> Iterator[Acquisition | Waveform]:
        return self.readouts()

    def check(self) -> Findings:
        """Raise if the scan cannot give an image; else say what had to be guessed."""
        return ()

    def count_noise(self) -> int:
        return sum(line.has(Flag.NOISE) for line in self.readouts())


@dataclass(frozen=True)
class Scans:
    """The scans of a file, by the names that --group takes."""

    by_name: Mapping[str, ScanReader]
    default: str | None = None
    one_session: bool = False  # whether the format promises that the noise of any scan suits the others
