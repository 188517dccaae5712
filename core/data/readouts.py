"""A block of readouts: their heads as one array, and where their samples lie.

The server's process sorts heads. The samples stay in the spool, which for a server is the scan's input journal, until
a worker loads them.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np

from aloha_mri.data.spool import PLACE, Place, Prepare, Spool, TemporarySpool
from aloha_mri.fourier import Array
from aloha_mri.mrd.layout import ACQUISITION_HEAD, END_FLAGS, Flag
from aloha_mri.mrd.messages import Acquisition, flag_bits

# What sorting reads or may change of a head. It keeps no more, so that a long scan does not fill the memory.
_LABELS = "flags", "measurement_uid", "position", "idx", "number_of_samples", "active_channels"
LABELS = np.dtype([(name, ACQUISITION_HEAD[name]) for name in _LABELS])
_PART_BYTES = 1 << 21
_BLOCK = 64  # readouts


@dataclass(frozen=True, eq=False)
class Readouts:
    heads: Array  # whole, or only their `LABELS`
    places: Array  # a `PLACE` for each
    spool: Spool
    trajectories: Sequence[Array] = ()  # of each, (sample, column), if the heads are whole
    samples: Sequence[Array] = ()  # of each, (coil, sample), once they are loaded

    @classmethod
    def of(cls, lines: Sequence[Acquisition], places: Any, spool: Spool) -> "Readouts":
        heads = np.frombuffer(bytearray().join(line.head.tobytes() for line in lines), ACQUISITION_HEAD)
        return cls(heads, np.asarray(places, PLACE), spool, [line.trajectory for line in lines])

    def __len__(self) -> int:
        return len(self.heads)

    def __getitem__(self, chosen: slice | Array) -> "Readouts":
        rows = np.arange(len(self))[chosen].tolist()
        trajectories, samples = (each and [each[row] for row in rows] for each in (self.trajectories, self.samples))
        return Readouts(self.heads[chosen], self.places[chosen], self.spool, trajectories, samples)

    @property
    def nbytes(self) -> int:
        return int(self.places["size"].sum())

    def have(self, *flags: Flag) -> Array:
        """Whether each has any of the flags."""
        return np.asarray(self.heads["flags"] & np.uint64(flag_bits(*flags)) > 0)

    def runs(self, kinds: Array) -> Iterator[tuple[Any, "Readouts"]]:
        """Split wherever the readouts' kind changes."""
        ends = [0, *(np.flatnonzero(kinds[1:] != kinds[:-1]) + 1).tolist(), len(self)]
        return ((kinds[start], self[start:stop] if len(ends) > 2 else self) for start, stop in pairwise(ends))

    def lines(self) -> Iterator[Acquisition]:
        """One by one. Until they are loaded they have no coils, so that whatever is done to them costs nothing."""
        samples = self.samples or (np.empty((0, n), np.complex64) for n in self.heads["number_of_samples"].tolist())
        return map(Acquisition, self.heads, samples, self.trajectories)

    def relabelled(self) -> "Readouts":
        """With heads that may be changed in place. Loading keeps changes to their `LABELS`."""
        return replace(self, heads=np.frombuffer(bytearray(self.heads.tobytes()), self.heads.dtype))

    def prepared(self, prepare: Prepare, lines: Sequence[Acquisition] | None = None) -> "Readouts":
        """With a step that loading will apply to each readout. `lines` are what it makes of them, if it changes any."""
        spool = replace(self.spool, steps=(*self.spool.steps, prepare))
        return replace(self, spool=spool) if lines is None else Readouts.of(lines, self.places, spool)

    def loaded(self, samples: bool = True) -> "Readouts":
        """With whole heads, trajectories and samples."""
        if self.samples:
            return self
        lines = self.spool.read(self.places, samples)
        block = Readouts.of(lines, self.places, self.spool)
        for name in _LABELS:
            block.heads[name] = self.heads[name]
        return replace(block, samples=[line.data for line in lines]) if samples else block

    def parts(self) -> Iterable["Readouts"]:
        """Loaded a little at a time, to spare a volume's memory."""
        if self.samples:
            return [self]
        step = max(1, len(self) * _PART_BYTES // max(self.nbytes, 1))
        return (self[start : start + step].loaded() for start in range(0, len(self), step))

    def are_zero(self) -> Array:
        """Whether each is zero in every coil. One sample settles it for nearly all."""
        zero = self.places["quiet"] & (self.heads["number_of_samples"] > 0) & (self.heads["active_channels"] > 0)
        if zero.any():
            zero[zero] = [not samples.any() for part in self[zero].parts() for samples in part.samples]
        return np.asarray(zero)

    def packed(self) -> "Readouts":
        """With their bytes in place of the spool's path, for a worker on another machine."""
        places = self.places.copy()
        places["offset"] = np.cumsum(places["size"]) - places["size"]
        return replace(self, places=places, spool=replace(self.spool, source=self.spool.raw(self.places), keeper=None))


def is_imaging(message: object) -> TypeGuard[Readouts]:
    """A block holds noise lines only, or none."""
    return isinstance(message, Readouts) and not int(message.heads["flags"][0]) & Flag.NOISE.bit


def in_blocks(messages: Iterable[tuple[object, Place | None]], spool: Callable[[], Spool]) -> Iterator[object]:
    """Gather spooled readouts, which are the messages with a place.

    A block ends wherever an image may be due: at an end flag, and at a spoke, which a frame may be cut after.
    """
    lines: list[Acquisition] = []
    places: list[Place] = []

    def block() -> Iterator[Readouts]:
        if lines:
            gathered = Readouts.of(lines, places, spool())
            lines.clear()
            places.clear()
            yield gathered

    try:
        for message, place in messages:
            if place is None or not isinstance(message, Acquisition):
                yield from block()
                yield message
                continue
            if lines and message.has(Flag.NOISE) != lines[-1].has(Flag.NOISE):
                yield from block()
            lines.append(Acquisition(message.head, message.data[:0].copy(), message.trajectory))
            places.append(place)
            if len(lines) == _BLOCK or message.has(*END_FLAGS) or message.trajectory.size:
                yield from block()
    except Exception:  # what came before it may complete an image
        yield from block()
        raise
    yield from block()


def spooled(messages: Iterable[object], folder: Path | None, check_disk: Callable[[int], None]) -> Iterator[object]:
    """With each `Acquisition` moved to a temporary file, and into a block."""
    file = cache(lambda: TemporarySpool(folder))

    def placed() -> Iterator[tuple[object, Place | None]]:
        unchecked = 0
        for message in messages:
            if not isinstance(message, Acquisition):
                yield message, None
                continue
            if (unchecked := unchecked + ACQUISITION_HEAD.itemsize + message.data.nbytes) > _PART_BYTES:
                check_disk(unchecked)
                unchecked = 0
            yield message, file().put(message)

    return in_blocks(placed(), lambda: file().spool)


def unspooled(messages: Iterable[object]) -> Iterator[object]:
    """With each block as the `Acquisition`s that plug-ins know."""
    for message in messages:
        if isinstance(message, Readouts):
            yield from (line for part in message.parts() for line in part.lines())
        else:
            yield message
