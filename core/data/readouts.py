"""A block of readouts: their heads as one array, and where their samples lie.

The server's process sorts heads. The samples stay in the spool, which for a server is the scan's input journal, until
a worker loads them.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np

from aloha_mri.data.spool import PLACE, Spool, Step, Stored, TemporarySpool, taken_apart
from aloha_mri.fourier import Array
from aloha_mri.mrd.layout import ACQUISITION_HEAD, END_BITS, Flag
from aloha_mri.mrd.messages import Acquisition, flag_bits

# What sorting reads or may change of a head. It keeps no more, so that a long scan does not fill the memory.
_LABELS = "flags", "measurement_uid", "position", "idx", "number_of_samples", "active_channels"
LABELS = np.dtype([(name, ACQUISITION_HEAD[name]) for name in _LABELS])
_PART_BYTES = 1 << 21
_BLOCK = 256  # readouts


@dataclass(frozen=True, eq=False)
class Readouts:
    heads: Array  # whole, or only their `LABELS`
    places: Array  # a `PLACE` for each
    spool: Spool
    trajectories: Sequence[Array] = ()  # of each, (sample, column), if the heads are whole and any has one
    samples: Sequence[Array] | Array = ()  # (readout, coil, sample), once they are loaded. A list if they differ.

    def __len__(self) -> int:
        return len(self.heads)

    def __getitem__(self, chosen: slice | Array) -> "Readouts":
        def of(values: Any) -> Any:
            if isinstance(values, np.ndarray) or isinstance(chosen, slice) or not values:
                return values[chosen] if len(values) else values
            return [values[row] for row in np.arange(len(self))[chosen].tolist()]

        return Readouts(self.heads[chosen], self.places[chosen], self.spool, of(self.trajectories), of(self.samples))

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
        lengths = self.heads["number_of_samples"].tolist()
        samples = self.samples if len(self.samples) else (_empty(0, length, "c8") for length in lengths)
        return map(Acquisition, self.heads, samples, self.trajectories or (_empty(n, 0, "f4") for n in lengths))

    def relabelled(self) -> "Readouts":
        """With heads that may be changed in place. Loading keeps changes to their `LABELS`."""
        return replace(self, heads=np.frombuffer(bytearray(self.heads.tobytes()), self.heads.dtype))

    def prepared(self, step: Step, lines: Sequence[Acquisition] | None = None) -> "Readouts":
        """With a step that loading will apply to each readout. `lines` are what it makes of them, if it changes any."""
        heads, trajectories, _ = (self.heads, self.trajectories, ()) if lines is None else taken_apart(lines)
        return Readouts(heads, self.places, replace(self.spool, steps=(*self.spool.steps, step)), trajectories)

    def loaded(self, samples: bool = True) -> "Readouts":
        """With whole heads, trajectories and samples."""
        if len(self.samples):
            return self
        heads, trajectories, data = (self.spool.read if samples else self.spool.read_heads)(self.places)
        for name in _LABELS:
            heads[name] = self.heads[name]
        return Readouts(heads, self.places, self.spool, trajectories, data if samples else ())

    def parts(self) -> Iterable["Readouts"]:
        """Loaded a little at a time, to spare a volume's memory."""
        return (self[span].loaded() for span in self.spans())

    def spans(self) -> list[slice]:
        """Of its `parts`."""
        step = max(1, len(self) if len(self.samples) else len(self) * _PART_BYTES // max(self.nbytes, 1))
        return [slice(start, start + step) for start in range(0, len(self), step)]

    def are_zero(self) -> Array:
        """Whether each is zero in every coil. One sample settles it for nearly all."""
        zero = self.places["quiet"] & (self.heads["number_of_samples"] > 0) & (self.heads["active_channels"] > 0)
        if zero.any():
            zero[zero] = [not samples.any() for part in self[zero].parts() for samples in part.samples]
        return np.asarray(zero)

    def packed(self) -> "Readouts":
        """With their bytes in place of the spool's path, for a worker on another machine."""
        places, arrived = self.places.copy(), np.argsort(self.places["offset"])  # offsets tell the order of arrival
        sizes, source = places["size"][arrived], b"".join(self.spool.raw(places[arrived]))
        places["offset"][arrived] = np.cumsum(sizes) - sizes
        return replace(self, places=places, spool=replace(self.spool, source=source, keeper=None))


@lru_cache(64)
def _empty(rows: int, columns: int, dtype: str) -> Array:
    return np.empty((rows, columns), dtype)


def is_imaging(message: object) -> TypeGuard[Readouts]:
    """A block holds noise lines only, or none."""
    return isinstance(message, Readouts) and not int(message.heads["flags"][0]) & Flag.NOISE.bit


def in_blocks(messages: Iterable[object], spool: Callable[[], Spool]) -> Iterator[object]:
    """Gather the `Stored` readouts.

    A block ends wherever an image may be due: at an end flag, and at a spoke, which a frame may be cut after.
    """
    gathered: list[Stored] = []

    def block() -> Iterator[Readouts]:
        if gathered:
            heads, _, trajectories, places = zip(*gathered, strict=True)
            gathered.clear()
            whole = np.frombuffer(bytearray().join(heads), ACQUISITION_HEAD)
            yield Readouts(whole, np.array(list(places), PLACE), spool(), trajectories)

    try:
        for message in messages:
            if not isinstance(message, Stored):
                yield from block()
                yield message
                continue
            if gathered and (message.flags ^ gathered[-1].flags) & Flag.NOISE.bit:
                yield from block()
            gathered.append(message)
            if len(gathered) == _BLOCK or message.flags & END_BITS or message.trajectory.size:
                yield from block()
    except Exception:  # what came before it may complete an image
        yield from block()
        raise
    yield from block()


def spooled(messages: Iterable[object], folder: Path | None, check_disk: Callable[[int], None]) -> Iterator[object]:
    """With each `Acquisition` moved to a temporary file, and into a block."""
    file, unchecked = cache(lambda: TemporarySpool(folder)), 0

    def stored(line: Acquisition) -> Stored:
        nonlocal unchecked
        if (unchecked := unchecked + ACQUISITION_HEAD.itemsize + line.data.nbytes) > _PART_BYTES:
            check_disk(unchecked)
            unchecked = 0
        return file().put(line)

    return in_blocks(
        (stored(each) if isinstance(each, Acquisition) else each for each in messages), lambda: file().spool
    )


def unspooled(messages: Iterable[object]) -> Iterator[object]:
    """With each block as the `Acquisition`s that plug-ins know."""
    for message in messages:
        if isinstance(message, Readouts):
            yield from (line for part in message.parts() for line in part.lines())
        else:
            yield message
