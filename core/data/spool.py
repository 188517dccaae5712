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
import xxhash

from aloha_mri.atomic import storage_error
from aloha_mri.errors import StorageError
from aloha_mri.fourier import Array
from aloha_mri.mrd.layout import ACQUISITION_HEAD, changed
from aloha_mri.mrd.messages import NO_TRAJECTORY, Acquisition
from aloha_mri.wire import mrd

# `quiet` says that the middle sample of a readout's first coil is zero. The checksum is that of its whole message.
PLACE = np.dtype([("offset", "i8"), ("size", "i8"), ("quiet", "?"), ("checksum", "u8")])
_ReadInto = Callable[[Any, int], int]  # fills a buffer from an offset, and gives the number of bytes
_SAMPLE = struct.Struct("<ff")
_PADDING = -mrd.HEAD_END % 8  # in front of a message, so that its samples are aligned


class Stored(NamedTuple):
    """A readout without its samples."""

    head: bytes
    flags: int
    trajectory: Array
    place: tuple[int, int, bool, int]

    @classmethod
    def of(cls, line: Acquisition, offset: int, message: mrd.Bytes) -> "Stored":
        quiet = bool(line.data.size) and not line.data[0, line.data.shape[1] // 2]
        place = offset, len(message), quiet, xxhash.xxh3_64_intdigest(message)
        return cls(line.head.tobytes(), int(line.head["flags"]), line.trajectory.copy(), place)


def stored_in(messages: bytes, offset: int) -> Iterator[Stored | mrd.Message]:
    """The messages that lie from `offset` on in a spool."""
    view, at = memoryview(messages), 0

    def onward(size: int) -> memoryview:
        nonlocal at
        at += size
        return view[at - size : at]

    while (first := at) < len(view):
        shape = mrd.readout_shape(view[at:]) if at + mrd.HEAD_END <= len(view) else None
        if shape is None or shape.columns or not shape.coils * shape.samples:
            message = mrd.read_message(onward, mrd.UNBOUNDED)
            yield Stored.of(message, offset + first, view[first:at]) if isinstance(message, Acquisition) else message
            continue
        whole = onward(shape.size)  # a plain Cartesian readout is not worth parsing
        quiet = not any(_SAMPLE.unpack_from(whole, mrd.HEAD_END + shape.samples // 2 * _SAMPLE.size))
        place = offset + first, shape.size, quiet, xxhash.xxh3_64_intdigest(whole)
        yield Stored(bytes(whole[2 : mrd.HEAD_END]), mrd.readout_flags(whole), NO_TRAJECTORY, place)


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
            for row, (offset, size, _, checksum) in zip(rows, places.tolist(), strict=True):
                _fill(read_into, row[_PADDING : _PADDING + size].data, offset, checksum)
        heads = rows[:, _PADDING + 2 : _PADDING + mrd.HEAD_END].copy().view(ACQUISITION_HEAD)[:, 0]
        shapes = {mrd.readout_shape(row[_PADDING:].data) for row in rows}
        if len(shapes) == 1 and (shape := shapes.pop()) and not shape.columns and not self._changes(heads):
            samples = rows[:, _PADDING + mrd.HEAD_END :].view(np.complex64)
            return heads, (), samples.reshape(len(rows), shape.coils, shape.samples)
        messages = (row[_PADDING : _PADDING + size].data for row, size in zip(rows, sizes, strict=True))
        return self._stepped(cast(Iterator[Acquisition], mrd.read_parts(messages)))

    def read_heads(self, places: Array) -> Loaded:
        """The same with no coils."""
        lines = cast(Iterator[Acquisition], mrd.read_parts(self.raw(places)))
        return self._stepped(Acquisition(line.head, line.data[:0].copy(), line.trajectory.copy()) for line in lines)

    def raw(self, places: Array) -> Iterator[memoryview]:
        with self._opened() as read_into:
            for offset, size, _, checksum in places.tolist():
                yield _fill(read_into, memoryview(bytearray(size)), offset, checksum)

    def _changes(self, heads: Array) -> bool:
        return any(step.changes(heads) for step in self.steps)

    def _stepped(self, lines: Iterator[Acquisition]) -> Loaded:
        for step in self.steps:
            lines = map(step, lines)
        return taken_apart(list(lines))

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


def _fill(read_into: _ReadInto, message: memoryview, offset: int, checksum: int) -> memoryview:
    if read_into(message, offset) < len(message) or xxhash.xxh3_64_intdigest(message) != checksum:
        raise StorageError(f"the scan's journal has lost readouts that it held, at byte {offset}; send the scan again")
    return message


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
        rest = message = memoryview(b"".join(mrd.encode(line)))
        try:
            while rest:
                written = os.write(self._descriptor, rest)
                rest, self._size = rest[written:], self._size + written
        except OSError as error:
            raise storage_error("buffer readouts in", self._folder, error) from None
        return Stored.of(line, offset, message)
