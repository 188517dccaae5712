"""Writing ISMRMRD raw-data files. `aloha_mri.readers` reads them."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from aloha_mri.atomic import replacing
from aloha_mri.mrd.header import Header
from aloha_mri.mrd.layout import ACQUISITION_HEAD, WAVEFORM_HEAD
from aloha_mri.mrd.messages import Acquisition, Waveform

_FLOATS = h5py.vlen_dtype(np.float32)
ACQUISITION_ROW = np.dtype([("head", ACQUISITION_HEAD), ("traj", _FLOATS), ("data", _FLOATS)])
WAVEFORM_ROW = np.dtype([("head", WAVEFORM_HEAD), ("data", h5py.vlen_dtype(np.uint32))])
BLOCK = 128  # readouts that are read or written at a time


def store_header(group: Any, header: Header) -> None:
    group.create_dataset("xml", data=[header.xml.encode()], dtype=h5py.string_dtype("ascii"))


def write_scan(path: str | Path, header: Header, items: Iterable[Acquisition | Waveform]) -> None:
    with replacing(Path(path)) as scratch, h5py.File(scratch, "w") as file:
        group = file.create_group("dataset")
        store_header(group, header)
        readouts, waveforms = _Table(group, "data", ACQUISITION_ROW), _Table(group, "waveforms", WAVEFORM_ROW)
        for item in items:
            if isinstance(item, Acquisition):
                samples = np.ascontiguousarray(item.data, np.complex64).view(np.float32)
                readouts.append((item.head, item.trajectory.ravel(), samples.ravel()))
            else:
                waveforms.append((item.head, item.data.ravel()))
        readouts.flush()
        if waveforms.rows:
            waveforms.flush()


class _Table:
    def __init__(self, group: Any, name: str, layout: np.dtype[Any]) -> None:
        self.group, self.name, self.layout = group, name, layout
        self.rows: list[tuple[object, ...]] = []

    def append(self, row: tuple[object, ...]) -> None:
        self.rows.append(row)
        if len(self.rows) == BLOCK:
            self.flush()

    def flush(self) -> None:
        if self.name not in self.group:
            self.group.create_dataset(self.name, (0,), self.layout, maxshape=(None,), chunks=(BLOCK,))
        if self.rows:
            table = self.group[self.name]
            table.resize((len(table) + len(self.rows),))
            table[-len(self.rows) :] = np.array(self.rows, self.layout)
            self.rows = []
