"""A scan's output journal, which holds each result once however often the chain starts over."""

import time
from collections import Counter
from collections.abc import Hashable

from aloha_mri.mrd import Image, Notice
from aloha_mri.server.scans.journal import Journal, intact_records
from aloha_mri.server.scans.store import ScanFolder, ScanRecord, decode_result, encode_result

_MOST_WARNINGS = 50  # in scan.json; the journal has them all


class Results:
    def __init__(self, folder: ScanFolder, record: ScanRecord) -> None:
        """Corrects `record` by what the journal holds, since a crash leaves scan.json behind."""
        self._tally, last = _Tally(record), None
        self._made_before: Counter[Hashable] = Counter()
        for last, payload in intact_records(folder.output):
            result = decode_result(last, payload)
            self._made_before[_identity(result)] += 1
            self._tally.add(result)
        self._journal = Journal(folder.output, last)
        self.size = self._journal.size  # how much of the journal is safe to send
        self.last_image: float | None = None  # on the monotonic clock

    def add(self, result: Image | Notice) -> bool:
        """Whether it is new. It is not while the chain catches up after a restart."""
        if self._made_before[_identity(result)]:
            self._made_before[_identity(result)] -= 1
            return False
        kind, parts = encode_result(result)
        self._journal.append(kind, self._journal.number + 1, parts)
        self._journal.sync()  # a client must never hold a number that a power cut could give to something else
        self._tally.add(result)
        self.size = self._journal.size
        if isinstance(result, Image):
            self.last_image = time.monotonic()
        return True

    def close(self) -> None:
        self._journal.close()


def bring_up_to_date(folder: ScanFolder, record: ScanRecord) -> None:
    """Count from the journal where scan.json cannot say: a scan under way, or one stored with no count of marks."""
    if record.outcome is None or (record.unreliable is None and record.warnings):
        tally = _Tally(record)
        for result in folder.results():
            tally.add(result)


class _Tally:
    """Keeps a record's counts, starting from nothing."""

    def __init__(self, record: ScanRecord) -> None:
        self._record = record
        self._marked: set[tuple[int, ...] | None] = set()
        record.images, record.unreliable, record.warnings, record.findings = 0, 0, [], []

    def add(self, result: Image | Notice) -> None:
        if isinstance(result, Image):
            self._marked.discard(result.replaces)
            if not result.reliable:
                self._marked.add((result.series, result.index))
            self._record.images += not result.replaces
            self._record.unreliable = len(self._marked)
            self._record.findings = list(dict.fromkeys([*self._record.findings, *result.rules]))
        elif result.level == "warning" and len(self._record.warnings) < _MOST_WARNINGS:
            self._record.warnings.append(result.text)


def _identity(result: Image | Notice) -> Hashable:
    return (result.series, result.index, result.replaces) if isinstance(result, Image) else result
