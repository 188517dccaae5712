"""ISMRMRD raw-data files, in blocks: the `ismrmrd` package's line-by-line access is 80 times slower."""

import heapq
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from aloha_mri.errors import InputError
from aloha_mri.mrd import Acquisition, Flag, Header, Waveform, parse_header
from aloha_mri.mrd.files import BLOCK
from aloha_mri.mrd.layout import ACQUISITION_HEAD, WAVEFORM_HEAD, Head
from aloha_mri.readers.reader import ScanReader


def scans_in(path: Path, file: Any) -> dict[str, ScanReader]:
    names = ["/"] if _holds_scan(file) else []
    file.visititems(lambda name, item: names.append(name) if _holds_scan(item) else None)
    return {name: Hdf5Scan(path, file[name]) for name in names}


def _holds_scan(item: Any) -> bool:
    return isinstance(item, h5py.Group) and "xml" in item and "data" in item


def header_in(dataset: Any) -> Header:
    return parse_header(bytes(np.ravel(dataset[()])[0]))


class Hdf5Scan(ScanReader):
    kind = "ISMRMRD (HDF5)"

    def __init__(self, path: Path, group: Any) -> None:
        self._path, self._group = path, group

    @cached_property
    def header(self) -> Header:
        return header_in(self._group["xml"])

    def __len__(self) -> int:
        return len(self._group["data"])

    def __iter__(self) -> Iterator[Acquisition | Waveform]:
        return heapq.merge(self.readouts(), self._waveforms(), key=_time_stamp)

    def readouts(self) -> Iterator[Acquisition]:
        for number, (head, row) in enumerate(self._rows("data", ACQUISITION_HEAD)):
            coils, samples = int(head["active_channels"]), int(head["number_of_samples"])
            values = np.asarray(row["data"], np.float32)
            if values.size != 2 * coils * samples:
                raise InputError(
                    f"readout {number} of {self._path} holds {values.size // 2} samples, but its header says "
                    f"{coils} coils x {samples}; convert the scan again"
                )
            trajectory = np.asarray(row["traj"], np.float32)
            head["trajectory_dimensions"] = trajectory.size // max(samples, 1)  # some writers announce one only
            trajectory = trajectory.reshape(samples, int(head["trajectory_dimensions"]))
            head["flags"] = int(head["flags"]) & ~(Flag.ZFP.bit | Flag.NHLBI.bit)  # files hold plain samples
            yield Acquisition(head, values.view(np.complex64).reshape(coils, samples), trajectory)

    def _waveforms(self) -> Iterator[Waveform]:
        for head, row in self._rows("waveforms", WAVEFORM_HEAD) if "waveforms" in self._group else ():
            shape = int(head["channels"]), int(head["number_of_samples"])
            yield Waveform(head, np.asarray(row["data"], np.uint32).reshape(shape))

    def _rows(self, name: str, layout: np.dtype[Any]) -> Iterator[tuple[Head, Any]]:
        table = self._group[name]
        for start in range(0, len(table), BLOCK):
            rows = table[start : start + BLOCK]
            heads = np.zeros(len(rows), layout)
            for field in layout.names or ():  # by name, since writers pad and order the fields differently
                heads[field] = rows["head"][field]
            yield from zip(heads, rows, strict=True)


def _time_stamp(item: Acquisition | Waveform) -> int:
    return int(item.head["acquisition_time_stamp" if isinstance(item, Acquisition) else "time_stamp"])
