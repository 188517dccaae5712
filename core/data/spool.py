"""A file of MRD messages that readouts wait in: a scan's input journal, or a temporary file where there is none."""

import io
import os
import struct
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from aloha_mri.atomic import storage_error
from aloha_mri.errors import StorageError
from aloha_mri.fourier import Array
from aloha_mri.mrd.layout import ACQUISITION_HEAD, changed
from aloha_mri.mrd.messages import NO_TRAJECTORY, Acquisition
from aloha_mri.wire import mrd

# `quiet` says that the middle sample of a readout's first coil is zero.
PLACE = np.dtype([("offset", "i8"), ("size", "i8"), ("quiet", "?")])
_ReadInto = Callable[[Any, int], int]  # fills a buffer from an offset, and gives the number of bytes
_PADDING = -mrd.HEAD_END % 8  # in front of a message, so that its samples are aligned


class Stored(NamedTuple):
    """A readout without its samples."""

    head: bytes
    flags: int
    trajectory: Array
    place: tuple[int, int, bool]

    @classmethod
    def of(cls, line: Acquisition, offset: int, size: int) -> "Stored":
        quiet = bool(line.data.size) and not line.data[0, line.data.shape[1] // 2]
        return cls(line.head.tobytes(), int(line.head["flags"]), line.trajectory, (offset, size, quiet))


class Step(Protocol):
    """What a gadget has asked to be done to each readout as it is loaded."""

    def __call__(self, line: Acquisition) -> Acquisition: ...

    def changes(self, heads: Array) -> bool:
        """Whether it may change any of these."""


Loaded = tuple[Array, Sequence[Array], Sequence[Array] | Array]  # heads, trajectories and samples


@dataclass(frozen=True, eq=False)
class Spool:
    source: str | bytes  # the file's path, or the messages themselves
    steps: tuple[Step, ...] = ()
    keeper: object = None  # a temporary file lasts as long as this

    def __reduce__(self) -> tuple[Any, ...]:
        return Spool, (self.source, self.steps)

    def read(self, places: Array) -> Loaded:
        """Readouts of one shape that need no step, as most do, come as one (readout, coil, sample) array."""
        sizes = places["size"].tolist()
        rows = np.empty((len(sizes), (_PADDING + max(sizes) + 7) // 8 * 8), np.uint8)
        with self._opened() as read_into:
            for row, offset, size in zip(rows, places["offset"].tolist(), sizes, strict=True):
                self._fill(read_into, row[_PADDING : _PADDING + size], offset)
        heads = rows[:, _PADDING + 2 : _PADDING + mrd.HEAD_END].copy().view(ACQUISITION_HEAD)[:, 0]
        shapes = {mrd.readout_shape(row[_PADDING:].data) for row in rows}
        if len(shapes) == 1 and (shape := shapes.pop()) and not shape.columns and not self._changes(heads):
            samples = rows[:, _PADDING + mrd.HEAD_END :].view(np.complex64)
            return heads, (), samples.reshape(len(rows), shape.coils, shape.samples)
        messages = (row[_PADDING : _PADDING + size].data for row, size in zip(rows, sizes, strict=True))
        return self._stepped(cast(Iterator[Acquisition], mrd.read_parts(messages)))

    def read_heads(self, places: Array) -> Loaded:
        """The same with no coils."""
        spans = [(offset, offset + size) for offset, size, _ in places.tolist()]
        return self._stepped(map(_hollow, cast(Iterator[Stored], self.heads(spans))))

    def raw(self, places: Array) -> bytes:
        with self._opened() as read_into:
            return b"".join(self._fill(read_into, bytearray(size), offset) for offset, size, _ in places.tolist())

    def heads(self, spans: list[tuple[int, int]]) -> Iterator[Stored | mrd.Message]:
        """The messages between each start and stop."""
        start, sample, offset = bytearray(mrd.HEAD_END), bytearray(8), 0

        def onward(size: int) -> bytearray:
            nonlocal offset
            offset += size
            return cast(bytearray, self._fill(read_into, bytearray(size), offset - size))

        with self._opened() as read_into:
            for offset, stop in spans:
                while (first := offset) < stop:
                    shape = mrd.readout_shape(start) if read_into(start, offset) == len(start) else None
                    if shape is None:  # only reading it tells its size
                        message = mrd.read_message(onward, mrd.UNBOUNDED)
                        yield Stored.of(message, first, offset - first) if isinstance(message, Acquisition) else message
                        continue
                    offset, trajectory = offset + len(start), NO_TRAJECTORY
                    if shape.columns:
                        trajectory = np.frombuffer(onward(4 * shape.samples * shape.columns), "<f4")
                        trajectory = trajectory.reshape(-1, shape.columns)
                    middle, offset = offset + shape.samples // 2 * 8, first + shape.size
                    quiet = middle < offset and not any(struct.unpack("<ff", self._fill(read_into, sample, middle)))
                    yield Stored(bytes(start[2:]), mrd.readout_flags(start), trajectory, (first, shape.size, quiet))

    def _changes(self, heads: Array) -> bool:
        return any(step.changes(heads) for step in self.steps)

    def _stepped(self, lines: Iterator[Acquisition]) -> Loaded:
        for step in self.steps:
            lines = map(step, lines)
        return taken_apart(list(lines))

    def _fill(self, read_into: _ReadInto, buffer: Any, offset: int) -> Any:
        if read_into(buffer, offset) < len(buffer):
            raise StorageError("the scan's journal has lost readouts that it held; send the scan again")
        return buffer

    @contextmanager
    def _opened(self) -> Iterator[_ReadInto]:
        if isinstance(self.source, bytes):
            memory = io.BytesIO(self.source)

            def read_into(buffer: Any, offset: int) -> int:
                memory.seek(offset)
                return memory.readinto(buffer)

            yield read_into
            return
        try:
            with open(self.source, "rb", buffering=0) as file:
                yield lambda buffer, offset: os.preadv(file.fileno(), [buffer], offset)
        except OSError as error:
            raise storage_error("read", Path(self.source), error) from None


def taken_apart(lines: Sequence[Acquisition]) -> Loaded:
    heads = np.frombuffer(bytearray().join(line.head.tobytes() for line in lines), ACQUISITION_HEAD)
    return heads, [line.trajectory for line in lines], [line.data for line in lines]


def _hollow(stored: Stored) -> Acquisition:
    head = np.frombuffer(stored.head, ACQUISITION_HEAD)[0]
    return Acquisition(head, np.empty((0, int(head["number_of_samples"])), np.complex64), stored.trajectory)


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

    def put(self, line: Acquisition) -> Stored:
        """A plug-in may have changed its arrays and not its head."""
        offset, (coils, samples) = self._size, line.data.shape
        columns = line.trajectory.shape[1] if len(line.trajectory) == samples else 0
        sizes = {"active_channels": coils, "number_of_samples": samples, "trajectory_dimensions": columns}
        if line.trajectory.size != samples * columns or any(line.head[name] != size for name, size in sizes.items()):
            line = Acquisition(changed(line.head, **sizes), line.data, line.trajectory[:, :columns])
        try:
            for whole in mrd.encode(line):
                part = memoryview(whole)
                while part:
                    written = os.write(self._descriptor, part)
                    part, self._size = part[written:], self._size + written
        except OSError as error:
            raise storage_error("buffer readouts in", self._folder, error) from None
        return Stored.of(line, offset, self._size - offset)
