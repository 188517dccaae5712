"""A trajectory in a file of its own, for a scan that stores none."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from aloha_mri.data.finding import CHOICE, WARNING, Findings, Rule
from aloha_mri.errors import InputError
from aloha_mri.fourier import Array
from aloha_mri.mrd import Acquisition, Flag, Header, Waveform
from aloha_mri.mrd.layout import changed
from aloha_mri.readers.arrays import StoredArray
from aloha_mri.readers.reader import ScanReader

_NOT_IMAGING = Flag.NOISE, Flag.NAVIGATOR, Flag.PHASE_CORRECTION, Flag.HP_FEEDBACK, Flag.RT_FEEDBACK, Flag.DUMMY
_SHARING = "slice", "contrast", "set", "kspace_encode_step_2"  # counters under which a trajectory is used again
_COLUMNS = 2, 3

FILE_ORDER = Rule(
    "trajectory-file-order",
    WARNING,
    "taking {file} in the order of acquisition, which is not that of the line counters",
)
FILE_AXES = Rule(
    "trajectory-file-axes",
    CHOICE,
    "two axes of the trajectory are as long as a readout; taking the first, which runs through the radii",
)


class ScanWithTrajectory(ScanReader):
    """Another reader's scan, whose imaging readouts get their trajectory from an array."""

    def __init__(self, scan: ScanReader, stored: StoredArray) -> None:
        self.kind, self._scan = scan.kind, scan
        heads = np.array([line.head for line in scan.readouts() if not line.has(*_NOT_IMAGING)])
        if not len(heads):
            raise InputError("the scan holds no imaging lines; check the file, and its readouts' flags")
        lengths = heads["number_of_samples"].astype(int)
        kept = lengths - heads["discard_pre"] - heads["discard_post"]
        self._trajectories = _by_readout(stored, [int(lengths[0]), int(kept[0])])
        if not ((lengths == self._trajectories.shape[1]) | (kept == self._trajectories.shape[1])).all():
            raise InputError(f"the scan's readouts differ in length, so {stored.path} cannot fit; store it with each")
        self._rows, self._findings = _match(heads["idx"], len(self._trajectories), stored)

    @property
    def header(self) -> Header:
        return self._scan.header

    def __len__(self) -> int:
        return len(self._scan)

    def check(self) -> Findings:
        return self._scan.check() + self._findings

    def readouts(self) -> Iterator[Acquisition]:
        return (item for item in self if isinstance(item, Acquisition))

    def __iter__(self) -> Iterator[Acquisition | Waveform]:
        rows = iter(self._rows)
        for item in self._scan:
            if isinstance(item, Acquisition) and not item.has(*_NOT_IMAGING):
                yield _with_trajectory(item, self._trajectories[next(rows)])
            else:
                yield item


def _with_trajectory(line: Acquisition, trajectory: Array) -> Acquisition:
    if len(trajectory) < line.data.shape[1]:
        discarded = int(line.head["discard_pre"]), int(line.head["discard_post"])
        trajectory = np.pad(trajectory, [discarded, (0, 0)], "edge")
    return replace(line, head=changed(line.head, trajectory_dimensions=trajectory.shape[1]), trajectory=trajectory)


def _by_readout(stored: StoredArray, lengths: list[int]) -> Array:
    """(readout, sample, column) from an array in NumPy's order of axes, or in BART's and MATLAB's."""
    misfit = InputError(
        f"{stored.path} holds {stored.dtype} of shape {stored.shape}, which is no trajectory for readouts of "
        f"{lengths[0]} samples; give (readout, sample, 2 or 3), or check the k-space's --axes"
    )
    if stored.dtype.kind not in "fiuc":
        raise misfit
    array = stored.read(()).squeeze()
    if array.dtype.kind == "c" and array.imag.any():
        array = np.stack([array.real, array.imag], axis=-1)
    elif array.ndim > 1 and array.shape[0] in _COLUMNS and not _ends_in_columns(array.shape, lengths):
        array = np.moveaxis(array, 0, -1)
    if array.ndim < 2 or array.shape[-1] not in _COLUMNS or not array.size:
        raise misfit
    with np.errstate(over="ignore"):
        array = array.real.astype(np.float32)
    if not np.isfinite(array).all():
        raise InputError(f"{stored.path} holds NaN or infinite positions; repair them")
    if array.ndim == 2 and (length := next((n for n in lengths if n > 0 and len(array) % n == 0), None)):
        return array.reshape(-1, length, array.shape[-1])
    radius = np.hypot(array[..., 0], array[..., 1])
    ends = [axis for axis in (array.ndim - 2, 0) if array.shape[axis] in lengths]
    if not ends:
        raise misfit
    along = max(ends, key=lambda axis: np.ptp(radius, axis=axis).mean())
    if along == 0 and (len(ends) == 1 or FILE_AXES.fire()):
        array = array.transpose(*range(array.ndim - 2, -1, -1), -1)
    return np.ascontiguousarray(array.reshape(-1, *array.shape[-2:]))


def _ends_in_columns(shape: tuple[int, ...], lengths: list[int]) -> bool:
    """Of a shape that may also begin with them, as that of two or three readouts does."""
    return shape[-1] in _COLUMNS and shape[-2] in lengths


def _match(counters: Array, count: int, stored: StoredArray) -> tuple[list[int], Findings]:
    """Each readout's trajectory, and a warning if that is a guess."""
    lines = counters["kspace_encode_step_1"].tolist()
    if count == len(lines):
        reordered = lines != sorted(lines) and sorted(lines) == list(range(count))
        return list(range(count)), FILE_ORDER.when(reordered, file=stored.path.name)
    if count == max(lines) + 1:
        return lines, ()
    rows, counts = [], Counter[tuple[int, ...]]()
    for place in zip(*(counters[name].tolist() for name in _SHARING), strict=True):
        rows.append(counts[place] % count)
        counts[place] += 1
    if any(used % count for used in counts.values()):
        raise InputError(
            f"{stored.path} has {count} readouts and the scan {len(lines)}; give one for each, or for each of a slice"
        )
    return rows, ()
