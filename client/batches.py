"""Draws readouts from their source in a thread of its own, and groups them by size and by time."""

import atexit
import threading
import time
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from aloha_mri.mrd import Acquisition, Image, Waveform
from aloha_mri.mrd.layout import END_FLAGS
from aloha_mri.wire import mrd

BATCH_BYTES = 2 << 20
BATCH_SECONDS = 0.1  # the longest that a readout waits for others, unless an image is waiting for it
_MOST_ITEMS = 256
_MOST_WAITING = 8
_STOP_SECONDS = 1  # a live source may never give another item


@dataclass
class Batch:
    frames: list[mrd.Bytes] = field(default_factory=list)
    size: int = 0
    readouts: int = 0
    urgent: bool = False
    begun: float = field(default_factory=time.monotonic)


class Batches:
    def __init__(self, source: Iterable[Any], stopped: threading.Event | None = None) -> None:
        """`stopped` is set when no more items are wanted, so that a source that waits can end."""
        self.failure: Exception | None = None
        self._source = source
        self._waiting: deque[Batch] = deque()
        self._changed = threading.Condition()
        self._drained, self._stopped = False, stopped or threading.Event()
        self._thread: threading.Thread | None = None

    @property
    def exhausted(self) -> bool:
        return self._drained and not self._waiting

    def start(self, message_bytes: int) -> None:
        size = min(BATCH_BYTES, message_bytes // 2)  # the rest is room for the envelope
        self._thread = threading.Thread(target=self._draw, args=(size,), name="source", daemon=True)
        atexit.register(self.stop)
        self._thread.start()

    def stop(self) -> None:
        """Wait until the source is left alone: Python hangs if it exits while a thread is inside h5py."""
        with self._changed:
            self._stopped.set()
            self._changed.notify()
        if self._thread:
            self._thread.join(_STOP_SECONDS)
        atexit.unregister(self.stop)

    def take(self) -> Batch | None:
        """A batch that is full or has waited long enough."""
        with self._changed:
            if not self._waiting:
                return None
            if (
                len(self._waiting) == 1
                and not (self._drained or self._waiting[0].urgent)
                and time.monotonic() - self._waiting[0].begun < BATCH_SECONDS
            ):
                return None
            self._changed.notify()
            return self._waiting.popleft()

    def _draw(self, most_bytes: int) -> None:
        try:
            for item in self._source:
                if not isinstance(item, Acquisition | Waveform | Image):
                    item = _from_ismrmrd(item)
                prefix, samples = mrd.encode(item)
                size = len(prefix) + len(samples)
                with self._changed:
                    last = self._waiting[-1] if self._waiting else None
                    if last is None or last.size + size > most_bytes or len(last.frames) >= 2 * _MOST_ITEMS:
                        self._changed.wait_for(lambda: len(self._waiting) < _MOST_WAITING or self._stopped.is_set())
                        self._waiting.append(last := Batch())
                    if self._stopped.is_set():
                        return
                    last.frames += (prefix, samples)
                    last.size += size
                    last.readouts += isinstance(item, Acquisition)
                    last.urgent |= isinstance(item, Acquisition) and item.has(*END_FLAGS)
        except Exception as error:
            self.failure = error
        finally:
            self._drained = True


def _from_ismrmrd(item: Any) -> mrd.Data:
    """A copy of an `ismrmrd.Acquisition` or `ismrmrd.Waveform`, which its owner may then reuse."""
    kind = mrd.Id.ACQUISITION if hasattr(item, "traj") else mrd.Id.WAVEFORM
    (message,) = mrd.read_parts([kind.to_bytes(2, "little"), item.to_bytes()])
    assert isinstance(message, mrd.Data)
    return message
