"""One destination's way through one scan's output journal."""

import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from aloha_mri.errors import AlohaError, StorageError
from aloha_mri.mrd import Image
from aloha_mri.server.logs import scan_log
from aloha_mri.server.scans.destinations import Destination, Feed
from aloha_mri.server.scans.journal import Entry, Reader, RecordKind
from aloha_mri.server.scans.positions import PendingDelivery, read_position, write_position
from aloha_mri.server.scans.store import ScanFolder, ScanRecord, decode_result

_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 15.0


class Output(NamedTuple):
    size: int | None  # how much of the journal is safe to send; None for all of it
    complete: bool


WHOLE = Output(None, complete=True)


class _Waiting(NamedTuple):
    entry: Entry
    key: tuple[int, int]  # series and index
    fits: bool
    corrects: bool


class Delivery:
    def __init__(
        self, folder: ScanFolder, record: ScanRecord, slot: int, target: Destination, output: Callable[[], Output]
    ) -> None:
        self.folder, self.record, self.position = folder, record, read_position(folder, slot)
        self.retry_at = 0.0  # on the monotonic clock
        self.abandoned = False
        self._slot, self._target, self._output, self._log = slot, target, output, scan_log(record.id)
        self._feed: Feed | None = None
        self._offset: int | None = None  # how far the journal has been read
        self._waiting: deque[_Waiting] = deque()
        self._corrected_at: dict[tuple[int, ...], int] = {}
        self._pause = _FIRST_PAUSE

    @property
    def pending(self) -> PendingDelivery:
        return PendingDelivery.of(self._target.name, self.record, self.position)

    def advance(self, go_on: Callable[[], bool] = lambda: True) -> bool:
        """Send what is ready for as long as `go_on` says, and tell whether there was any. Raises if it fails."""
        output, sent = self._output(), False
        feed = self._feed = self._feed or Feed(self._target, self.folder.header(), self.record.id)
        with Reader(self.folder.output) as reader:
            self._read_on(reader, feed, output)
            while self._waiting and (not self._waiting[0].fits or feed.is_ready(*self._waiting[0].key)):
                sent, first = True, self._waiting[0]
                if first.fits and self._corrected_at.get(first.key, 0) <= first.entry.number:
                    for files in feed.send(_image(reader, first.entry), self.position.files):
                        self._arrived(files)
                        if not go_on():
                            return True
                self._waiting.popleft()
                self.position.number, self.position.files = first.entry.number, 0
                self.position.images += not first.corrects
        if output.complete and not self._waiting:
            self.position.finished, self.position.error = True, ""
            self._log.info("%s has all %d images", self._target.name, self.position.images)
        if sent or self.position.finished:
            self._save()
        return sent

    def postpone(self, error: AlohaError) -> None:
        if str(error) != self.position.error:
            self._log.warning("%s (it will be tried again)", error)
            self.position.error = str(error)
            self._save()
        self.retry_at, self._pause = time.monotonic() + self._pause, min(2 * self._pause, _LONGEST_PAUSE)

    def _read_on(self, reader: Reader, feed: Feed, output: Output) -> None:
        """From the start, also after a restart, since the first images fix the scale and the order of the rest."""
        reader.offset = self._offset or reader.offset
        for entry in reader.entries(output.size):
            if entry.kind == RecordKind.IMAGE:
                image = _image(reader, entry)
                fits = feed.add(image)
                if image.replaces:
                    self._corrected_at[image.replaces] = entry.number
                if entry.number > self.position.number:
                    self._waiting.append(_Waiting(entry, (image.series, image.index), fits, bool(image.replaces)))
            self._offset = entry.end
        if output.complete:
            feed.end()

    def _arrived(self, files: int) -> None:
        self.position.files, self.position.error, self._pause = files, "", _FIRST_PAUSE
        self._save()

    def _save(self) -> None:
        try:
            write_position(self.folder, self._slot, self.position)
        except StorageError as error:  # at worst, a restart sends some images again
            self._log.error("%s", error)


def _image(reader: Reader, entry: Entry) -> Image:
    image = decode_result(entry, reader.payload(entry))
    assert isinstance(image, Image)
    return image
