"""MRD version 1 messages. The TCP transport, the ZeroMQ frames and the journal all carry these same bytes."""

import math
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from aloha_mri.errors import LimitError, ProtocolError, UnsupportedError
from aloha_mri.fourier import Array
from aloha_mri.mrd.header import check_size
from aloha_mri.mrd.layout import ACQUISITION_HEAD, IMAGE_HEAD, PIXEL_TYPES, WAVEFORM_HEAD, Flag, Head, changed
from aloha_mri.mrd.messages import Acquisition, Image, Waveform
from aloha_mri.mrd.meta import format_meta, parse_meta
from aloha_mri.mrd.xml import decode_text
from aloha_mri.wire import nhlbi

Bytes = bytes | bytearray | memoryview
Read = Callable[[int], Bytes]  # gives exactly that many bytes, or raises EOFError

MAX_MESSAGE_BYTES = 64 << 20
UNBOUNDED = 1 << 62  # for bytes that are already in memory, or that we wrote ourselves
_NAME_BYTES = 1024
MRD2_MAGIC = b"yardl"
MRD2_REFUSAL = "this is an MRD version 2 stream, and only version 1 is supported; convert it to ISMRMRD first"


class Id(IntEnum):
    CONFIG_NAME = 1
    CONFIG_TEXT = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    QUERY = 6
    RESPONSE = 7
    ACQUISITION = 1008
    DEPENDENCY = 1019
    IMAGE = 1022
    WAVEFORM = 1026


@dataclass(frozen=True)
class ConfigName:
    name: str


@dataclass(frozen=True)
class ConfigText:
    text: str


@dataclass(frozen=True)
class HeaderText:
    raw: bytes


@dataclass(frozen=True)
class Text:
    text: str


@dataclass(frozen=True)
class Query:
    correlation: int
    name: str


@dataclass(frozen=True)
class Close:
    pass


Data = Acquisition | Waveform | Image
Message = Data | ConfigName | ConfigText | HeaderText | Text | Query | Close

CLOSE = struct.pack("<H", Id.CLOSE)
HEAD_END = 2 + ACQUISITION_HEAD.itemsize  # in a readout's message
_START = struct.Struct("<H2xQ24xH2xH136xH")  # a message's id; and a readout's flags, samples, coils and columns
_COMPRESSED = Flag.ZFP.bit | Flag.NHLBI.bit


class ReadoutShape(NamedTuple):
    samples: int
    coils: int
    columns: int  # of its trajectory

    @property
    def size(self) -> int:
        """Of its whole message."""
        return HEAD_END + self.samples * (4 * self.columns + 8 * self.coils)


def readout_shape(start: Bytes) -> ReadoutShape | None:
    """From a message's first `HEAD_END` bytes, far quicker than reading it. None unless it is a plain readout."""
    kind, flags, samples, coils, columns = _START.unpack_from(start)
    return ReadoutShape(samples, coils, columns) if kind == Id.ACQUISITION and not flags & _COMPRESSED else None


def readout_flags(start: Bytes) -> int:
    return int(_START.unpack_from(start)[1])


def data_flags(frames: Sequence[Bytes], limit: int) -> list[int]:
    """Check that these are whole data messages, and give the flags of those that are readouts."""
    flags = []
    for start, samples in zip(frames[::2], frames[1::2], strict=True) if len(frames) % 2 == 0 else [(b"", b"")]:
        shape = readout_shape(start) if len(start) >= HEAD_END else None
        if not shape or (len(samples), len(start) + len(samples)) != (
            8 * shape.coils * shape.samples or -1,
            shape.size,
        ):
            break
        flags.append(readout_flags(start))
    else:  # as `encode` parts them
        return flags
    items = list(read_parts(frames, limit))
    if not all(isinstance(item, Data) for item in items):
        raise ProtocolError("a data message may hold only acquisitions, waveforms and images")
    return [int(item.head["flags"]) for item in items if isinstance(item, Acquisition)]


def read_message(read: Read, limit: int = MAX_MESSAGE_BYTES, header_limit: int = UNBOUNDED) -> Message:
    """Read one message. Every length is checked against `limit` before it is read or allocated."""
    source = _Source(read, limit)
    match kind := source.integer(2):
        case Id.ACQUISITION:
            return _read_acquisition(source)
        case Id.WAVEFORM:
            head = source.head(WAVEFORM_HEAD)
            return Waveform(head, source.array("<u4", head["channels"], head["number_of_samples"]))
        case Id.IMAGE:
            return _read_image(source)
        case Id.CONFIG_NAME:
            return ConfigName(decode_text(bytes(read(_NAME_BYTES)).partition(b"\0")[0]).strip())
        case Id.CONFIG_TEXT:
            return ConfigText(decode_text(source.counted(4)))
        case Id.HEADER:
            size = source.check(source.integer(4))
            check_size(size, header_limit)
            return HeaderText(bytes(read(size)))
        case Id.TEXT:
            return Text(decode_text(source.counted(4)))
        case Id.QUERY:
            read(8)
            return Query(source.integer(8), decode_text(source.counted(8)))
        case Id.CLOSE:
            return Close()
    if kind == int.from_bytes(MRD2_MAGIC[:2], "little"):
        raise UnsupportedError(MRD2_REFUSAL)
    raise ProtocolError(f"unknown MRD message id {kind}; send an MRD version 1 stream")


def read_parts(parts: Iterable[Bytes], limit: int = UNBOUNDED) -> Iterator[Message]:
    """The messages in a row of buffers, as views. No field may straddle two buffers."""
    pending = [memoryview(part) for part in parts if len(part)][::-1]

    def read(count: int) -> Bytes:
        if not count:
            return b""
        if not pending or len(pending[-1]) < count:
            raise ProtocolError("a frame is shorter than its header says; send whole MRD messages")
        part = pending.pop()
        if len(part) > count:
            pending.append(part[count:])
        return part[:count]

    while pending:
        yield read_message(read, limit)


def encode(item: Data) -> tuple[bytes, memoryview]:
    """A message in two parts: everything before the samples, and the samples, which are not copied."""
    if isinstance(item, Image):
        meta = format_meta(item.meta).encode()
        head = changed(item.head, attribute_string_len=len(meta)).tobytes()
        return struct.pack("<H", Id.IMAGE) + head + struct.pack("<Q", len(meta)) + meta, _raw(item.data)
    if isinstance(item, Waveform):
        _check_shape(item.data, item.head["channels"], item.head["number_of_samples"])
        return struct.pack("<H", Id.WAVEFORM) + item.head.tobytes(), _raw(item.data, "<u4")
    _check_shape(item.data, item.head["active_channels"], item.head["number_of_samples"])
    trajectory = item.trajectory.astype("<f4").tobytes()
    return struct.pack("<H", Id.ACQUISITION) + item.head.tobytes() + trajectory, _raw(item.data, "<c8")


def encode_text(text: str, kind: Id = Id.TEXT) -> bytes:
    body = text.encode()
    return struct.pack("<HI", kind, len(body)) + body


def encode_response(query: Query, text: str) -> bytes:
    body = text.encode()
    return struct.pack("<HQQ", Id.RESPONSE, query.correlation, len(body)) + body


def encode_dependency(facts: dict[str, str | list[str]]) -> bytes:
    body = format_meta(facts).encode()
    return struct.pack("<HQ", Id.DEPENDENCY, len(body)) + body


def _raw(array: Array, dtype: str | None = None) -> memoryview:
    return np.ascontiguousarray(array, dtype).reshape(-1).view(np.uint8).data


def _check_shape(data: Array, channels: int, samples: int) -> None:
    if data.shape != (channels, samples):
        raise ProtocolError(f"data of shape {data.shape} have a head that says ({channels}, {samples}); correct it")


class _Source:
    def __init__(self, read: Read, limit: int) -> None:
        self.read, self.limit = read, limit

    def check(self, size: int) -> int:
        if size > self.limit:
            raise LimitError(f"a message of {size} bytes is over the limit of {self.limit} (limits.message_bytes)")
        return size

    def integer(self, width: int) -> int:
        return int.from_bytes(self.read(width), "little")

    def counted(self, width: int) -> bytes:
        return bytes(self.read(self.check(self.integer(width))))

    def head(self, layout: np.dtype[Any]) -> Head:
        return np.frombuffer(bytes(self.read(layout.itemsize)), layout)[0]

    def array(self, dtype: str | np.dtype[Any], *sizes: int) -> Array:
        shape = [int(size) for size in sizes]
        self.check(math.prod(max(size, 1) for size in shape))  # NumPy refuses vast shapes even when they are empty
        return np.frombuffer(self.read(self.check(math.prod(shape) * np.dtype(dtype).itemsize)), dtype).reshape(shape)


def _read_acquisition(source: _Source) -> Acquisition:
    head = source.head(ACQUISITION_HEAD)
    flags, coils, samples = int(head["flags"]), int(head["active_channels"]), int(head["number_of_samples"])
    trajectory = source.array("<f4", samples, head["trajectory_dimensions"])
    if flags & Flag.ZFP.bit:
        raise UnsupportedError("the samples are ZFP-compressed; send them uncompressed or with NHLBI compression")
    if flags & Flag.NHLBI.bit:
        source.check(8 * coils * samples)
        data = nhlbi.decompress(source.counted(4), 2 * coils * samples).view(np.complex64).reshape(coils, samples)
        return Acquisition(changed(head, flags=flags & ~Flag.NHLBI.bit), data, trajectory)
    return Acquisition(head, source.array("<c8", coils, samples), trajectory)


def _read_image(source: _Source) -> Image:
    head = source.head(IMAGE_HEAD)
    meta = parse_meta(source.counted(8))
    dtype = PIXEL_TYPES.get(int(head["data_type"]))
    if dtype is None:
        raise ProtocolError(f"an image has the unknown data type {head['data_type']}; MRD's are 1 to 8")
    return Image(head, source.array(dtype, head["channels"], *head["matrix_size"][::-1]), meta)
