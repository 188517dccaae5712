"""A file of MRD messages that readouts wait in: a scan's input journal, or a temporary file where there is none."""

import os
import struct
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np

from aloha_mri.atomic import storage_error
from aloha_mri.errors import StorageError
from aloha_mri.fourier import Array
from aloha_mri.mrd.layout import ACQUISITION_HEAD, Flag, changed
from aloha_mri.mrd.messages import Acquisition
from aloha_mri.wire import mrd

# `quiet` says that the middle sample of a readout's first coil is zero.
PLACE = np.dtype([("offset", "i8"), ("size", "i8"), ("quiet", "?")])
Place = tuple[int, int, bool]
Prepare = Callable[[Acquisition], Acquisition]
_Read = Callable[[int, int], memoryview]  # so many bytes at an offset

_START = struct.Struct("<H2xQ24xH2xH136xH")  # a message's id; and a readout's flags, samples, coils and columns
_HEAD_END = 2 + ACQUISITION_HEAD.itemsize
_PADDING = -_HEAD_END % 8  # in front of a message, so that its samples are aligned


@dataclass(frozen=True, eq=False)
class Spool:
    source: str | bytes  # the file's path, or the messages themselves
    steps: tuple[Prepare, ...] = ()  # what gadgets have asked to be done to each readout
    keeper: object = None  # a temporary file lasts as long as this

    def __reduce__(self) -> tuple[Any, ...]:
        return Spool, (self.source, self.steps)

    def read(self, places: Array, samples: bool = True) -> list[Acquisition]:
        with self._opened() as read:
            lines = [
                next(mrd.read_parts([read(size, offset)])) if samples else _head_at(read, offset)[0]
                for offset, size, _ in places.tolist()
            ]
        for step in self.steps:
            lines = [step(cast(Acquisition, line)) for line in lines]
        return cast(list[Acquisition], lines)

    def raw(self, places: Array) -> bytes:
        with self._opened() as read:
            return b"".join(read(size, offset) for offset, size, _ in places.tolist())

    def heads(self, spans: list[tuple[int, int]]) -> Iterator[tuple[mrd.Message, Place]]:
        """The messages between each start and stop. Readouts come with no coils."""
        with self._opened() as read:
            for offset, stop in spans:
                while offset < stop:
                    yield (found := _head_at(read, offset))
                    offset += found[1][1]

    @contextmanager
    def _opened(self) -> Iterator[_Read]:
        if isinstance(source := self.source, bytes):
            yield lambda size, offset: memoryview(bytes(_PADDING) + source[offset : offset + size])[_PADDING:]
            return

        def read(size: int, offset: int) -> memoryview:
            room = np.empty(_PADDING + size, np.uint8).data[_PADDING:]
            if os.preadv(file.fileno(), [room], offset) < size:
                raise StorageError(f"{source} has lost readouts that it held; send the scan again")
            return room

        try:
            with open(source, "rb", buffering=0) as file:
                yield read
        except OSError as error:
            raise storage_error("read", Path(source), error) from None


def _head_at(read: _Read, offset: int) -> tuple[mrd.Message, Place]:
    if int.from_bytes(read(2, offset), "little") == mrd.Id.ACQUISITION:
        start = bytes(read(_HEAD_END, offset))
        _, flags, samples, coils, columns = _START.unpack_from(start)
        if not flags & Flag.NHLBI.bit:
            first = offset + _HEAD_END + 4 * samples * columns
            trajectory = np.frombuffer(read(4 * samples * columns, offset + _HEAD_END), "<f4") if columns else None
            quiet = bool(coils and samples) and not any(struct.unpack("<ff", read(8, first + samples // 2 * 8)))
            line = Acquisition(
                np.frombuffer(start, ACQUISITION_HEAD, 1, 2)[0],
                np.empty((0, samples), np.complex64),
                np.empty((samples, 0), np.float32) if trajectory is None else trajectory.reshape(samples, columns),
            )
            return line, (offset, first + 8 * samples * coils - offset, quiet)
    end = offset

    def onward(size: int) -> memoryview:
        nonlocal end
        end += size
        return read(size, end - size)

    message = mrd.read_message(onward, mrd.UNBOUNDED)  # only reading it tells its size
    return message, (offset, end - offset, isinstance(message, Acquisition) and _is_quiet(message))


def _is_quiet(line: Acquisition) -> bool:
    return bool(line.data.size) and not line.data[0, line.data.shape[1] // 2]


class TemporarySpool:
    """Where /proc lets a worker open it, it has no name, so that no crash can leave raw data behind."""

    def __init__(self, folder: Path | None) -> None:
        self._folder, self._size = folder or Path(tempfile.gettempdir()), 0
        try:
            self._descriptor, name = tempfile.mkstemp(".spool", dir=self._folder)
        except OSError as error:
            raise storage_error("buffer readouts in", self._folder, error) from None
        weakref.finalize(self, os.close, self._descriptor)
        self._path = f"/proc/{os.getpid()}/fd/{self._descriptor}"
        if os.path.exists(self._path):
            os.unlink(name)
        else:
            self._path = name
            weakref.finalize(self, Path(name).unlink, True)

    @property
    def spool(self) -> Spool:
        return Spool(self._path, keeper=self)

    def put(self, line: Acquisition) -> Place:
        """A plug-in may have changed its arrays and not its head."""
        offset, (coils, samples) = self._size, line.data.shape
        columns = line.trajectory.shape[1] if len(line.trajectory) == samples else 0
        head = changed(line.head, active_channels=coils, number_of_samples=samples, trajectory_dimensions=columns)
        line = Acquisition(head, line.data, line.trajectory[:, :columns])
        try:
            for whole in mrd.encode(line):
                part = memoryview(whole)
                while part:
                    written = os.write(self._descriptor, part)
                    part, self._size = part[written:], self._size + written
        except OSError as error:
            raise storage_error("buffer readouts in", self._folder, error) from None
        return offset, self._size - offset, _is_quiet(line)
