"""Every kind of file that holds a scan, told apart by content."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Self

import h5py

from aloha_mri.errors import InputError, UnsupportedError
from aloha_mri.mrd import Acquisition, Header, Notice, Waveform
from aloha_mri.mrd.messages import notices
from aloha_mri.readers import bart, fastmri, hdf5, npy, siemens, stream
from aloha_mri.readers.array_readouts import ArrayReadouts
from aloha_mri.readers.array_scan import ArrayScan
from aloha_mri.readers.arrays import StoredArray
from aloha_mri.readers.choice import choose, noise_among
from aloha_mri.readers.damage import reading
from aloha_mri.readers.reader import ScanReader, Scans
from aloha_mri.readers.trajectory_file import ScanWithTrajectory
from aloha_mri.wire.mrd import MRD2_MAGIC, MRD2_REFUSAL

_START_BYTES = 64


class ScanFile:
    """A scan on disk, opened read-only and without a lock. Iterating gives its readouts and waveforms.

    It may be ISMRMRD, an MRD stream, Siemens .dat, fastMRI, BART .cfl or .npy. `group` chooses among a file's scans;
    `axes` names those of an array, such as "y,x,coil"; `trajectory` is a .npy or .cfl with the readouts' positions.
    `notices` says what had to be guessed.
    """

    def __init__(
        self, path: str | Path, group: str | None = None, axes: str | None = None, trajectory: str | Path | None = None
    ) -> None:
        with ExitStack() as stack, reading(Path(path)):
            self.path = locate(Path(path))
            self._reader = _open_scan(self.path, group, axes, stack, non_cartesian=trajectory is not None)
            if trajectory is not None:
                with reading(Path(trajectory)):
                    self._reader = _with_trajectory(self._reader, locate(Path(trajectory)))
            self.kind: str = self._reader.kind
            self.notices: list[Notice] = notices(self._reader.check())
            self.header: Header = self._reader.header
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._stack.close()

    def __len__(self) -> int:
        """The number of readouts."""
        with reading(self.path):
            return len(self._reader)

    def __iter__(self) -> Iterator[Acquisition | Waveform]:
        with reading(self.path):
            yield from self._reader

    def readouts(self) -> Iterator[Acquisition]:
        with reading(self.path):
            yield from self._reader.readouts()


def read_noise(path: str | Path) -> list[Acquisition]:
    """The noise lines of another file, to go in front of a scan that lacks its own."""
    with ExitStack() as stack, reading(Path(path)):
        contents = _open(locate(Path(path)), stack)
        lines = contents.as_noise() if isinstance(contents, StoredArray) else noise_among(contents)
    if not lines:
        raise InputError(f"{path} holds no noise lines; give the noise scan's file")
    return lines


def locate(path: Path) -> Path:
    """The file that holds the samples. BART's users name an array by its .cfl, its .hdr, or neither."""
    return bart.samples_named_by(path) or path


def _open_scan(path: Path, group: str | None, axes: str | None, stack: ExitStack, non_cartesian: bool) -> ScanReader:
    contents = _open(path, stack)
    if isinstance(contents, StoredArray):
        if group is not None:
            raise InputError(f"{path} holds one array; leave out --group")
        if non_cartesian:
            return ArrayReadouts(contents, axes)
        return fastmri.FastMriScan(contents, axes, contents.header) if contents.header else ArrayScan(contents, axes)
    if axes is not None:
        raise InputError(f"{path} holds readouts, not an array; leave out --axes")
    return choose(path, contents, group)


def _with_trajectory(scan: ScanReader, path: Path) -> ScanReader:
    start = _first_bytes(path)
    if not (npy.recognises(start) or bart.recognises(path)):
        raise InputError(f"{path} is no .npy, and no BART .cfl with its .hdr; give the trajectory as one of these")
    return ScanWithTrajectory(scan, npy.open_array(path, start) if npy.recognises(start) else bart.open_array(path))


def open_array(path: Path, stack: ExitStack) -> StoredArray:
    contents = _open(path, stack)
    if not isinstance(contents, StoredArray):
        raise InputError(f"{path} is a scan already; give k-space as a .npy, a BART .cfl or a fastMRI .h5")
    return contents


def _open(path: Path, stack: ExitStack) -> Scans | StoredArray:
    start = _first_bytes(path)
    if start.startswith(MRD2_MAGIC):
        raise UnsupportedError(f"{path}: {MRD2_REFUSAL}")
    if h5py.is_hdf5(path):
        file = stack.enter_context(h5py.File(path, "r", locking=False))
        if scans := hdf5.scans_in(path, file):
            return Scans(scans, default="dataset")
        if fastmri.recognises(file):
            return fastmri.open_array(path, file)
        raise InputError(f"{path} has no group with a header and readouts; give ISMRMRD raw data or fastMRI k-space")
    if npy.recognises(start):
        return npy.open_array(path, start)
    if bart.recognises(path):  # its samples may begin like anything below
        return bart.open_array(path)
    if siemens.recognises(start):
        return siemens.scans_in(path)
    if stream.recognises(start):
        return stream.scans_in(path)
    if path.suffix.lower() == ".cfl":
        raise InputError(f"{path} has no {path.stem}.hdr beside it; copy both files of the BART array")
    raise InputError(
        f"{path} is not an HDF5 file, an MRD stream, a Siemens .dat, a NumPy array or a BART .cfl; "
        "give the scan's raw data as one of these"
    )


def _first_bytes(path: Path) -> bytes:
    try:
        if path.is_fifo():
            raise InputError(f"{path} is a pipe; save it as a file, or send an MRD stream to `aloha-mri recon -`")
        with path.open("rb") as file:
            start = file.read(_START_BYTES)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if not start:
        raise InputError(f"{path} is empty; copy or convert the scan again")
    return start
