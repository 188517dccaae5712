"""What one image hands to the next: whitening, the coil basis, filters, EPI's phase, coil weights.

A job takes a copy of its scan's and its slice's entries, and brings back what it read and what it changed. So jobs can
run side by side on any worker. One that read an entry which an earlier job has changed since is run again, and the
images are those of running all jobs in order.
"""

import pickle
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar, cast

import xxhash

_Value = TypeVar("_Value")


def _digest(value: bytes | None) -> bytes | None:
    return None if value is None else xxhash.xxh3_128_digest(value)


@dataclass
class Entries:
    """Values are held as pickles: the server's process can then compare them and pass them on unopened."""

    stored: dict[Hashable, bytes] = field(default_factory=dict)
    read: dict[Hashable, bytes | None] = field(default_factory=dict)  # as digests, which are quick to bring back
    changed: dict[Hashable, bytes] = field(default_factory=dict)

    def get(self, name: Hashable, default: Any = None) -> Any:
        if (value := self.changed.get(name)) is None:
            value = self.stored.get(name)
            self.read.setdefault(name, _digest(value))
        return default if value is None else pickle.loads(value)

    def put(self, name: Hashable, value: object) -> None:
        self.changed[name] = pickle.dumps(value)

    def settle(self, name: Hashable, work_out: Callable[[], _Value]) -> _Value:
        """The first image that asks works it out for all."""
        if name not in self.stored and name not in self.changed:
            self.put(name, work_out())
            self.read[name] = _digest(self.changed[name])  # so it holds if another found the same
        return cast(_Value, self.get(name))


class Calibration(NamedTuple):
    scan: Entries
    slice: Entries
    number: int = 0  # of the job, among those of its slice

    def used(self) -> "Calibration":
        """Only what a job must bring back."""
        scan, own = (Entries({}, each.read, each.changed) for each in (self.scan, self.slice))
        return Calibration(scan, own, self.number)


class Calibrations:
    """All of one scan's, as of the jobs that have been accepted. `location` names a slice."""

    def __init__(self) -> None:
        self._stored: dict[Hashable, dict[Hashable, bytes]] = defaultdict(dict)  # by location; None is the scan
        self._begun: Counter[Hashable] = Counter()
        self._steady: dict[Hashable, bool] = {}

    def next_number(self, location: Hashable) -> int:
        self._begun[location] += 1
        return self._begun[location] - 1

    def copy_for(self, location: Hashable, number: int) -> Calibration:
        return Calibration(Entries(dict(self._stored[None])), Entries(dict(self._stored[location])), number)

    def accept(self, location: Hashable, used: Calibration) -> bool:
        """Take a job's changes over, unless what it read is out of date. Jobs come in order."""
        scopes = {None: used.scan, location: used.slice}
        for scope, entries in scopes.items():
            stored = self._stored[scope]
            if any(name in stored and _digest(stored[name]) != digest for name, digest in entries.read.items()):
                return False
        for scope, entries in scopes.items():
            stored = self._stored[scope]
            self._steady[scope] = scope not in self._steady or entries.changed.items() <= stored.items()
            stored.update(entries.changed)
        return True

    def is_steady(self, location: Hashable | None) -> bool:
        """Whether a job is likely to leave it as it is, so that the next need not wait. A slice's first never does."""
        return self._steady.get(location, location is None)
